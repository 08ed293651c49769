"""The stages of a projection: a fast path if there is one, the general method, and a diagnosis."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.engine import loop
from cfpjax._src.engine.pipeline import compiled
from cfpjax._src.engine.program import Program
from cfpjax._src.engine.spread import Batch, Inputs, Job, Result
from cfpjax._src.linalg.basics import epsilon, norm, select
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Finding, Stage
from cfpjax._src.nearest import optimality
from cfpjax._src.nearest.duals import Duals
from cfpjax._src.nearest.haugazeau import DENSE_ENTRIES, Haugazeau
from cfpjax._src.nearest.splitting import project_polyhedron
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import UNFINISHED, Solution, Status


class Extra(NamedTuple):
    duals: Duals
    warm: Any
    reached: Array
    """The last iterate of the search for the nearest point."""
    verdict: Array
    """The status to give if a feasible point is found afterwards, close to that iterate."""


class NearestProgram(Program):
    names = "point", "constraints"

    def stages(self, method: Any, batch: Batch | None) -> Sequence[Stage]:
        if not method._optimizes:
            raise TypeError(
                f"{type(method).__name__} finds some feasible point, not the nearest. "
                "Leave `method` out, or use `Dykstra()`."
            )
        shape = self.template.shape
        return *method._stages(shape), Auto()._stages(shape)[-1]

    @property
    def _has_shortcuts(self) -> bool:
        return isinstance(self.method, Haugazeau) and not self.options.history

    def jobs(self, batch: Batch | None) -> list[Job]:
        shape, (search, diagnosis) = self.template.shape, self.stages(self.method, batch)
        size = 4 * (shape.unknowns + shape.rows)
        if self._has_shortcuts and shape.single_set:
            return [Job(self._closed_form, False, size)]
        jobs = [
            Job(self._search, True, search.method._footprint(shape)),
            Job(self._diagnose, True, diagnosis.method._footprint(shape)),
        ]
        polyhedral = shape.curved_rows == 0 and 0 < shape.rows * shape.unknowns <= DENSE_ENTRIES
        if self._has_shortcuts and polyhedral and batch is not None:
            jobs.insert(0, Job(self._split, False, size // 4))
        return jobs

    def _direct(
        self, problem: Problem, x: Array, good: Array, steps: Array, failure: int
    ) -> Solution:
        """The solution at a point that was found without the loop."""
        violation = problem.evaluate(x).violation
        status = jnp.where(good & (violation <= problem.tol), Status.FEASIBLE, jnp.int32(failure))
        radius, conflict = Finding.nothing(problem)[2:]
        return Solution(x, status, violation, steps, jnp.int32(1), None, radius, conflict)

    def _closed_form(self, inputs: Inputs, previous: None, team: loop.Team) -> Result:
        problem, _, _ = self.unpack(inputs)
        (block,), start = problem.blocks, problem.start
        x = block.project(start)
        # From far away, rounding can leave the point outside. A second projection is local.
        x = jnp.where(problem.evaluate(x).violation <= problem.tol, x, block.project(x))
        finite = jnp.isfinite(x).all()
        x = jnp.where(finite, x, start)
        steps = (x != start).any().astype(jnp.int32)
        solution = self._direct(problem, x, finite, steps, Status.STALLED)
        status = jnp.where(finite, solution.status, jnp.int32(Status.NONFINITE))
        return Result(self.present(dataclasses.replace(solution, status=status)))

    def _split(self, inputs: Inputs, previous: None, team: loop.Team) -> Result:
        problem, method, max_steps = self.unpack(inputs)
        x, duals, converged, rounds = project_polyhedron(problem, max_steps, team.axis)
        solution = self._direct(problem, x, converged, rounds, UNFINISHED)
        warm = method._warm(method._init(problem, x))  # type: ignore[attr-defined]
        return Result(self.present(solution), Extra(duals, warm, x, solution.status))

    def _search(self, inputs: Inputs, previous: Result | None, team: loop.Team) -> Result:
        problem, method, max_steps = self.unpack(inputs)
        search: Any = method
        stage, budget = self.stages(method, None)[0], max_steps - max_steps // 10
        solution, memory = loop.run(stage, problem, self.begin(problem, None), budget, team)
        x, violation, status = solution.x, solution.violation, solution.status
        duals = search._duals(problem, x, memory)
        if isinstance(search, Haugazeau) and search.polish and problem.shape.curved_rows:
            x, violation = lax.cond(
                solution.success & (solution.steps > 0),
                lambda: optimality.polish(problem, x, violation, duals),
                lambda: (x, violation),
            )
        reached, accurate = search._settled(memory)
        out_of_steps = status == Status.MAX_STEPS
        verdict = jnp.where(out_of_steps, status, jnp.int32(Status.STALLED))
        solution = dataclasses.replace(
            solution,
            x=x,
            violation=violation,
            status=jnp.where(out_of_steps, jnp.int32(UNFINISHED), status),
        )
        verdict = jnp.where(accurate, jnp.int32(Status.FEASIBLE), verdict)
        return Result(self.present(solution), Extra(duals, search._warm(memory), reached, verdict))

    def _diagnose(self, inputs: Inputs, previous: Result, team: loop.Team) -> Result:
        """The search gave up. Prove the set empty, or at least end at a feasible point."""
        problem, method, max_steps = self.unpack(inputs)
        extra, begun = previous.extra, self.begin(problem, previous)
        accurate = extra.verdict == Status.FEASIBLE
        begun = dataclasses.replace(begun, x=select(accurate, extra.reached, begun.x))
        solution, _ = loop.run(self.stages(method, None)[1], problem, begun, max_steps, team)
        scale = jnp.maximum(norm(problem.start), norm(solution.x))
        near = norm(solution.x - extra.reached) <= problem.tol + 1000 * epsilon(scale) * scale
        verdict = jnp.where(accurate & ~near, jnp.int32(Status.STALLED), extra.verdict)
        status = jnp.where(solution.success, verdict, solution.status)
        return Result(self.present(dataclasses.replace(solution, status=status)), extra)

    @functools.cached_property
    def attach_derivative(self) -> Any:
        """`(inputs, result) -> x`: the same point, as a differentiable function of the inputs."""

        def attach(inputs: Inputs, result: Result) -> Any:
            problem, unknowns = self.unpack(inputs)[0], self.template.unknowns
            x = unknowns.ravel(result.solution.x)
            if result.extra is None:
                closed = problem.blocks[0].project(problem.start)
                x += jnp.where(jnp.isfinite(closed), closed - lax.stop_gradient(closed), 0)
            else:
                constant, duals = self.unpack(lax.stop_gradient(inputs))[0], result.extra.duals
                x = optimality.differentiable(problem, constant, x, duals, result.solution.success)
            return unknowns.unravel(x)

        return compiled(attach)
