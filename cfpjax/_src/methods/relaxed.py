"""Equation (1) of Li and Gao (2008) with one cut: the paper's baseline."""

from cfpjax._src.methods.base import Method, Move, scalar
from cfpjax._src.node import Scalar, check_between
from cfpjax._src.problem.problem import Point


class Relaxed(Method):
    """Relaxed subgradient projection: `x <- x + omega (P_S(x) - x)`.

    `S` is the cut from the largest constraint value.

    Attributes:
        omega: The relaxation, strictly between 0 and 2.
    """

    omega: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(omega=check_between("omega", self.omega, 0, 2))

    def step(self, point: Point, memory: None) -> Move:
        normal, distance = point.cut()
        omega = scalar(self.omega, point.x)
        return Move(point.x - omega * distance * normal, None, omega)
