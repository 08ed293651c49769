"""What a method for the optimum supplies beyond a step."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Rules
from cfpjax._src.engine.rules import Budget, Recording, Stall
from cfpjax._src.methods.base import Best, Method
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED
from cfpjax._src.verify import Candidate

PATIENCE = 2000


class Search(Method):
    """Its own test only says when to stop and ask the verifier. A feasible point is not enough."""

    even = False
    """Whether like problems take about as many steps, of about the same cost."""

    def run(
        self,
        problem: Problem,
        begun: Solution,
        max_steps: Array,
        patience: Any,
        rules: Rules,
        axis: str | None,
    ) -> tuple[Solution, Candidate, Any]:
        """Its best point, its claim, and its warm start. A tenth of the steps is left over."""
        own, start, restored = self.posed(problem)
        begun = dataclasses.replace(begun, x=start, conflict=jnp.zeros(own.shape.rows, start.dtype))
        (stage,), budget = self._stages(problem.shape), max_steps - max_steps // 10
        if stage.careful:
            stage = stage if patience is None else stage._replace(patience=patience)
            found, (memory, _) = loop.run_stage(stage, own, begun, budget, rules, axis)
        else:
            watching = [Budget(budget), Stall(UNFINISHED), *rules, Recording()]
            found, memory = loop.run(self, watching, own, begun, axis)
        candidate = self.candidate(own, found.x, memory)
        if found.history is not None and found.history.iterates is not None:
            iterates = jax.vmap(restored)(found.history.iterates)
            found.history = found.history._replace(iterates=iterates)
        found.x = restored(found.x)
        found.conflict = found.conflict[own.shape.rows - problem.shape.rows :]
        return found, candidate._replace(x=restored(candidate.x)), self._warm(memory)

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
