"""The Douglas-Rachford iteration, for sets with exact projections."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import epsilon, largest
from cfpjax._src.methods.base import Method, Move, Stage, scalar
from cfpjax._src.node import Scalar, check_between
from cfpjax._src.problem.problem import Point, Shape


class DouglasRachford(Method):
    """Reflect through one set, then the other, and average: `z <- z + omega (P_B(2a - z) - a)`.

    Here `a = P_A(z)`, and that shadow of `z` is the iterate. For other than two sets, `A` is the
    diagonal of the product space and `B` the product of the sets. Every constraint must be a
    `Box`, a `Ball` or a `Projection`.

    Attributes:
        omega: The relaxation, strictly between 0 and 2.
    """

    omega: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(omega=check_between("omega", self.omega, 0, 2))

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        if not set(shape.kinds) <= {"box", "set"}:
            raise ValueError(
                "DouglasRachford needs exact projections: every constraint must be a Box, a Ball "
                "or a Projection. Use `Auto()` or `Cyclic()` for functions and `Linear`."
            )
        return super()._stages(shape)

    def init(self, point: Point) -> Array:
        problem, x = point.problem, point.x
        return x if len(problem.blocks) == 2 else jnp.tile(x, (max(len(problem.blocks), 1), 1))

    def step(self, point: Point, memory: Array) -> Move:
        omega, sets, z = scalar(self.omega, point.x), point.problem.blocks, memory
        if not sets:
            return Move(point.x, z, omega)
        if len(sets) == 2:
            shadow = sets[0].project(z)
            z += omega * (sets[1].project(2 * shadow - z) - shadow)
            x = sets[0].project(z)
        else:
            shadow = z.mean(0, keepdims=True)
            pairs = zip(sets, 2 * shadow - z, strict=True)
            z += omega * (jnp.stack([each.project(row) for each, row in pairs]) - shadow)
            x = z.mean(0)
        return Move(x, z, omega, busy=largest(z - memory) > 64 * epsilon(z) * largest(z))
