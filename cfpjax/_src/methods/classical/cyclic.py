"""Projection onto one set after another: POCS, and Kaczmarz's method or ART on linear rows."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.methods.base import Method, Move, scalar
from cfpjax._src.methods.classical.parts import set_count, stored_norms, visit_block
from cfpjax._src.node import Scalar, check_between, check_count, is_traced, static
from cfpjax._src.problem.problem import Point

_Memory = tuple[list[Array | None], Array]


class Cyclic(Method):
    """Sweep through the sets in turn: `x <- x + omega (P_i(x) - x)`. One step is one sweep.

    Attributes:
        omega: The relaxation, strictly between 0 and 2.
        random: Shuffle the constraints, and the rows within each, anew for every sweep.
        seed: The seed of that order.
    """

    omega: Scalar = 1.0
    random: bool = static(default=False)
    seed: int | Array = 0

    def __post_init__(self) -> None:
        self._set(
            omega=check_between("omega", self.omega, 0, 2),
            seed=self.seed if is_traced(self.seed) else check_count("seed", self.seed, 0),
        )

    def init(self, point: Point) -> _Memory:
        return stored_norms(point.problem), jnp.int32(0)

    def step(self, point: Point, memory: _Memory) -> Move:
        problem = point.problem
        (norms, sweeps), x, omega = memory, point.x, scalar(self.omega, point.x)
        count = len(problem.blocks)

        def shuffled(stream: int, length: int) -> Array:
            key = jax.random.fold_in(jax.random.key(self.seed), sweeps * (count + 1) + stream)
            return jax.random.permutation(key, length)

        def sweep(index: int, x: Array) -> Array:
            block, sets = problem.blocks[index], set_count(problem.blocks[index])
            rows = shuffled(index, sets) if self.random else jnp.arange(sets)
            return visit_block(
                block, norms[index], (0, sets), x, omega, point.margin, order=rows.__getitem__
            )

        if self.random and count > 1:
            branches = [functools.partial(sweep, index) for index in range(count)]
            x, _ = lax.scan(
                lambda x, i: (lax.switch(i, branches, x), None), x, shuffled(count, count)
            )
        else:
            for index in range(count):
                x = sweep(index, x)
        return Move(x, (norms, sweeps + 1), omega)
