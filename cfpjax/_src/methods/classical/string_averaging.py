"""String-averaging projections, after Censor, Elfving and Herman."""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.methods.base import Method, Move, scalar
from cfpjax._src.methods.classical.parts import group_count, stored_norms, visit_group
from cfpjax._src.node import Scalar, check_between, check_count, static
from cfpjax._src.problem.problem import Point

_Norms = list[Array | None]


class StringAveraging(Method):
    """Sweep along each string of sets from the same point, and average where the strings end.

    Attributes:
        strings: Into how many consecutive strings of nearly equal length the sets are split.
        omega: The relaxation of each projection, strictly between 0 and 2.
    """

    strings: int = static(default=8)
    omega: Scalar = 1.0

    def __post_init__(self) -> None:
        strings = check_count("strings", self.strings, 1)
        self._set(strings=strings, omega=check_between("omega", self.omega, 0, 2))

    def init(self, point: Point) -> _Norms:
        return stored_norms(point.problem)

    def step(self, point: Point, memory: _Norms) -> Move:
        problem = point.problem
        x, omega = point.x, scalar(self.omega, point.x)
        strings = group_count(problem, self.strings)

        def add(string: Array, total: Array) -> Array:
            end = visit_group(problem, memory, string, strings, x, lambda _: omega, point.margin)
            return total + (end - x)

        return Move(x + lax.fori_loop(0, strings, add, jnp.zeros_like(x)) / strings, memory, omega)
