"""What a method for the nearest point supplies beyond a step."""

from typing import Any

from jax import Array

from cfpjax._src.methods.base import Best, Method
from cfpjax._src.nearest.duals import Duals
from cfpjax._src.problem.problem import Point, Problem

PATIENCE = 2000


class NearestMethod(Method):
    """It approaches from outside. A feasible point is the answer only if the method accepts it."""

    def _accepts(self, point: Point, memory: Any) -> Array:
        raise NotImplementedError

    def _settled(self, memory: Any) -> tuple[Array, Array]:
        """The last point, and whether it was accurate although outside `tol`."""
        raise NotImplementedError

    def _duals(self, problem: Problem, x: Array, memory: Any) -> Duals:
        raise NotImplementedError

    def _warm(self, memory: Any) -> Any:
        """What another projection onto the same set can start from."""
        return None

    def _judge(
        self, point: Point, memory: Any, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        solved = (point.violation <= point.problem.tol) & self._accepts(point, memory)
        return point.violation, solved | (point.violation < best.merit), solved

    def _will_do(self, problem: Problem, best: Best) -> bool:
        return False

    def _comes_back(self) -> bool:
        return True
