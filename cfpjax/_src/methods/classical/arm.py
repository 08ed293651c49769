"""The automatic relaxation method of Censor (1985)."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.methods.base import Method, Move, Stage, scalar
from cfpjax._src.methods.classical.parts import exact_norms, require_rows, sweep_rows
from cfpjax._src.node import Scalar, check_between
from cfpjax._src.problem.problem import Point, Shape


class ARM(Method):
    """Sweep through linear rows: half way to one that is far off, and all the way to a near one.

    Attributes:
        omega: The relaxation, strictly between 0 and 2.
    """

    omega: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(omega=check_between("omega", self.omega, 0, 2))

    def init(self, point: Point) -> list[Array]:
        return [exact_norms(block, point.x) for block in point.problem.blocks]

    def step(self, point: Point, memory: list[Array]) -> Move:
        x, omega = point.x, scalar(self.omega, point.x)

        def factor(gap: Array, width: Array) -> Array:
            return omega * (1 - gap / (2 * gap + width))

        for block, norms in zip(point.problem.blocks, memory, strict=True):
            x, _ = sweep_rows(block, norms, x, jnp.ones(block.size, bool), factor, point.margin)
        return Move(x, memory, omega)

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        require_rows(self, shape)
        return super()._stages(shape)
