"""Block-iterative projections, after Aharoni and Censor."""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.methods.base import Method, Move, scalar
from cfpjax._src.methods.classical.parts import group_count, stored_norms, visit_group
from cfpjax._src.node import Scalar, check_between, check_count, static
from cfpjax._src.problem.problem import Point

_Norms = list[Array | None]


class BlockIterative(Method):
    """Average the projections within each block of sets, and take the blocks in turn.

    Attributes:
        blocks: Into how many consecutive blocks of nearly equal length the sets are split.
        omega: The relaxation, strictly between 0 and 2.
    """

    blocks: int = static(default=8)
    omega: Scalar = 1.0

    def __post_init__(self) -> None:
        blocks = check_count("blocks", self.blocks, 1)
        self._set(blocks=blocks, omega=check_between("omega", self.omega, 0, 2))

    def init(self, point: Point) -> _Norms:
        return stored_norms(point.problem)

    def step(self, point: Point, memory: _Norms) -> Move:
        problem = point.problem
        omega, blocks = scalar(self.omega, point.x), group_count(problem, self.blocks)

        def average(block: Array, x: Array) -> Array:
            zero = jnp.zeros_like(x)
            return x + visit_group(
                problem, memory, block, blocks, zero, omega.__truediv__, point.margin, x
            )

        return Move(lax.fori_loop(0, blocks, average, point.x), memory, omega)
