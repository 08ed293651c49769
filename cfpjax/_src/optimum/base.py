"""What a method for the optimum supplies beyond a step."""

from collections.abc import Callable
from typing import Any, Literal

from jax import Array

from cfpjax._src.methods.base import Best, Method
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.verify import Candidate

PATIENCE = 2000


class Search(Method):
    """Its own test only says when to stop and ask the verifier. A feasible point is not enough."""

    even = False
    """Whether like problems take about as many steps, of about the same cost."""

    def _has_converged(self, point: Point, memory: Any) -> Array:
        raise NotImplementedError

    def candidate(self, problem: Problem, x: Array, memory: Any) -> Candidate:
        """What it claims once the loop has ended, with `x` as its best point."""
        raise NotImplementedError

    def posed(self, problem: Problem) -> tuple[Problem, Array, Callable[[Array], Array]]:
        """The problem in the form that it takes, its start, and the way back to the unknowns."""
        return problem, problem.start, lambda x: x

    def spread(self, shape: Shape) -> Literal["groups", "turns"]:
        """How a CPU runs a batch. Running in step pays for small members that take like times."""
        in_step = self.even and self._footprint(shape) < 2**17
        return "groups" if in_step else "turns"

    def _warm(self, memory: Any) -> Any:
        """What a similar call can start from."""
        return None

    def _judge(
        self, point: Point, memory: Any, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        solved = (point.violation <= point.problem.promised) & self._has_converged(point, memory)
        return point.violation, solved | (point.violation < best.merit), solved

    def _will_do(self, problem: Problem, best: Best) -> bool:
        return False

    def _comes_back(self) -> bool:
        return True


def secant_terms(curvature: Array, x: Array) -> Array:
    """What a gradient's terms count for, where only secants have shown the `curvature`.

    Those miss a flat direction, along which a small gradient can gain much. So it is a small share.
    """
    return 1e-3 * curvature * abs(x)
