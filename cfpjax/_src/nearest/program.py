"""The stages of a projection: a fast path if there is one, the general method, and a diagnosis."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.batching import Batch
from cfpjax._src.engine.job import Inputs, Job, Result, Rules, compiled
from cfpjax._src.engine.program import Program, run_stage
from cfpjax._src.handover.method import Conic
from cfpjax._src.linalg.basics import epsilon, norm, select
from cfpjax._src.linalg.pivoting import Basis
from cfpjax._src.methods import polyhedral
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Stage
from cfpjax._src.methods.bundle.boxed import Boxed
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.nearest import optimality
from cfpjax._src.nearest.base import PATIENCE, NearestMethod
from cfpjax._src.nearest.duals import Duals, duals_from_engine
from cfpjax._src.nearest.haugazeau import Haugazeau, is_dense, step_time
from cfpjax._src.nearest.splitting import project_polyhedron
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import UNFINISHED, Solution, Status

_FEW_STEPS = 10
_MANY_ENTRIES = 2000
_CHEAP_STEP = 40_000  # With steps of fewer nanoseconds, the search always has its full patience.


class Extra(NamedTuple):
    duals: Duals
    warm: Any
    reached: Array
    """The last iterate of the search for the nearest point."""
    verdict: Array
    """The status to give if a feasible point is found afterwards, close to that iterate."""


class NearestProgram(Program):
    names = "point", "constraints"
    goal = "nearest"

    def stages(self, method: Any) -> Sequence[Stage]:
        method = Haugazeau() if isinstance(method, Auto | Conic) else method
        if not isinstance(method, NearestMethod):
            raise TypeError(
                f"{type(method).__name__} finds some feasible point, not the nearest. "
                "Leave `method` out, or use `Conic()` or `Dykstra()`."
            )
        shape = self.template.shape
        return *method._stages(shape), *Boxed.if_suited(shape), Auto()._stages(shape)[-1]

    def jobs(self, batch: Batch | None, hosted: bool) -> Sequence[Job]:
        shape, jobs = self.template.shape, self.searches()
        has_shortcuts = isinstance(self.method, Auto | Haugazeau) and not self.options.history
        if has_shortcuts and shape.single_set:
            return [Job(self._closed_form, "lanes", 4 * (shape.unknowns + shape.rows))]
        if isinstance(self.method, Conic):
            return self.plan.direct(jobs, hosted and batch is None)
        shortcuts = self._shortcuts(batch) if has_shortcuts else []
        if not (hosted and isinstance(self.method, Auto)):
            return shortcuts + jobs
        return [
            *shortcuts,
            *self._with_engine(jobs, batch is None or bool(shortcuts)),
            *self.plan.last_resort(),
        ]

    def searches(self) -> list[Job]:
        """The general method, and the stages that explain its failure."""
        stages = self.stages(self.method)
        runs = [functools.partial(self._diagnose, index) for index in range(1, len(stages))]
        pairs = zip([functools.partial(self._search, None), *runs], stages, strict=True)
        return [
            Job(run, "turns", each.method._footprint(self.template.shape)) for run, each in pairs
        ]

    def _shortcuts(self, batch: Batch | None) -> list[Job]:
        """For linear rows: one factorisation if a batch shares many, and pivots if they are few."""
        shape, specs = self.template.shape, self.template.specs
        entries, jobs = shape.rows * shape.unknowns, [self.polyhedral_job] * polyhedral.suits(shape)
        if batch is None or shape.curved_rows or not shape.rows or not is_dense(shape):
            return jobs
        own = sum(
            spec.size for spec, axis in zip(specs, batch.axes, strict=False) if axis is not None
        )
        if jobs and (entries < _MANY_ENTRIES or own > entries / 8):
            return jobs
        return [Job(self._split, "lanes", shape.unknowns + shape.rows), *jobs]

    def settle(self, inputs: Inputs, previous: Result | None, _: Rules, axis: str | None) -> Result:
        problem, method, max_steps = self.unpack(inputs)
        solution, multipliers, basis = polyhedral.settle(
            problem, self.begin(problem, None), max_steps, axis, earlier=self.basis(method)
        )
        duals = Duals(tuple(problem.split(multipliers)))
        warm = self.remembered(self._cold(method, problem), basis)
        return Result(
            self.present(problem, solution), Extra(duals, warm, solution.x, solution.status)
        )

    def basis(self, method: Any) -> Basis | None:
        """The rows that pivots start from."""
        return None

    def remembered(self, warm: Any, basis: Basis | None = None) -> Any:
        """What a stage leaves for the next call."""
        return warm

    def _with_engine(self, jobs: list[Job], may_lead: bool) -> list[Job]:
        """The engine leads if it beats a few steps, and follows a brief search if it beats many."""
        shape, plan = self.template.shape, self.plan
        step, finite = step_time(shape), shape.curved_rows == 0 and is_dense(shape)
        many = 0 if step < _CHEAP_STEP or (finite and may_lead) else step * PATIENCE
        leading = plan.early(step * (1 if finite else _FEW_STEPS)) if may_lead else []
        if not (following := plan.early(many)):
            return [*leading, *jobs]
        patience = functools.partial(plan.patience, step=step, most=PATIENCE, rival=many)
        brief = jobs[0]._replace(run=functools.partial(self._search, patience))
        return [*leading, brief, *following, *jobs]

    def extra(
        self, inputs: Inputs, previous: Result | None, solution: Solution, answer: Any
    ) -> Any:
        problem, method, _ = self.unpack(inputs)
        duals = duals_from_engine(problem, answer)
        if previous is not None:
            return previous.extra._replace(
                duals=select(solution.success, duals, previous.extra.duals),
                reached=select(solution.success, solution.x, previous.extra.reached),
            )
        warm = self.remembered(self._cold(method, problem))
        return Extra(duals, warm, solution.x, solution.status)

    def _cold(self, method: Any, problem: Problem) -> Any:
        search: Any = self.stages(method)[0].method
        return search._warm(search.init(problem.evaluate(problem.start)))

    def _closed_form(
        self, inputs: Inputs, previous: None, rules: Rules, axis: str | None
    ) -> Result:
        problem, _, _ = self.unpack(inputs)
        (block,), start = problem.blocks, problem.start
        x = block.project(start)
        finite = jnp.isfinite(x).all()
        x = jnp.where(finite, x, start)
        if block.affine:
            violation = problem.evaluate(x).violation
        else:  # Rounding can leave the point outside.
            x, violation = round_inside(problem, x, lambda x: x, finite)
        empty = jnp.broadcast_to(block.floors() > problem.promised, block.size)
        verdicts = (
            [empty.any(), ~finite, violation > problem.tol],
            [Status.INFEASIBLE, Status.NONFINITE, Status.STALLED],
        )
        solution = dataclasses.replace(
            self._direct(problem, x, violation, (x != start).any()),
            status=jnp.select(*verdicts, Status.FEASIBLE).astype(jnp.int32),
            radius=jnp.where(empty.any(), jnp.finfo(x.dtype).max, 0).astype(x.dtype),
            conflict=(empty & (jnp.cumsum(empty) == 1)).astype(x.dtype),
        )
        return Result(self.present(problem, solution))

    def _split(self, inputs: Inputs, previous: None, rules: Rules, axis: str | None) -> Result:
        problem, method, max_steps = self.unpack(inputs)
        x, duals, converged, rounds = project_polyhedron(problem, max_steps, axis)
        solution = self._direct(problem, x, problem.evaluate(x).violation, rounds)
        solved = converged & (solution.violation <= problem.tol)
        solution.status = jnp.where(solved, Status.FEASIBLE, solution.status)
        warm = self.remembered(self._cold(method, problem))
        return Result(self.present(problem, solution), Extra(duals, warm, x, solution.status))

    def _direct(self, problem: Problem, x: Array, violation: Array, steps: Array) -> Solution:
        """The unfinished solution at a point that was found without the loop."""
        return dataclasses.replace(
            self.begin(problem, None),
            x=x,
            violation=violation,
            steps=steps.astype(jnp.int32),
            evaluations=jnp.int32(1),
        )

    def _search(
        self, patience: Any, inputs: Inputs, previous: Result | None, rules: Rules, axis: str | None
    ) -> Result:
        stage = self.stages(self.unpack(inputs)[1])[0]
        if patience is not None:
            stage = stage._replace(patience=patience(inputs))
        return self.search_by(stage, inputs, previous, rules, axis)

    def search_by(
        self, stage: Stage, inputs: Inputs, previous: Result | None, rules: Rules, axis: str | None
    ) -> Result:
        problem, _, max_steps = self.unpack(inputs)
        search: Any = stage.method
        budget = max_steps - max_steps // 10
        begun = self.begin(problem, None)
        if previous is not None:
            begun = dataclasses.replace(begun, notes=previous.solution.notes)
        solution, (memory, _) = run_stage(stage, problem, begun, budget, rules, axis)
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
        warm = self.remembered(search._warm(memory))
        return Result(self.present(problem, solution), Extra(duals, warm, reached, verdict))

    def _diagnose(
        self, index: int, inputs: Inputs, previous: Result, rules: Rules, axis: str | None
    ) -> Result:
        """The search gave up. Prove the set empty, or at least end at a feasible point."""
        problem, method, max_steps = self.unpack(inputs)
        extra, begun = previous.extra, self.begin(problem, previous)
        accurate = extra.verdict == Status.FEASIBLE
        begun = dataclasses.replace(begun, x=select(accurate, extra.reached, begun.x))
        solution, _ = run_stage(self.stages(method)[index], problem, begun, max_steps, rules, axis)
        scale = jnp.maximum(norm(problem.start), norm(solution.x))
        near = norm(solution.x - extra.reached) <= problem.tol + 1000 * epsilon(scale) * scale
        verdict = jnp.where(accurate & ~near, jnp.int32(Status.STALLED), extra.verdict)
        status = jnp.where(solution.success, verdict, solution.status)
        return Result(self.present(problem, dataclasses.replace(solution, status=status)), extra)

    def finish(self, inputs: Inputs, result: Result, traced: bool) -> Solution:
        """What the user gets."""
        if not traced:
            return result.solution
        return dataclasses.replace(result.solution, x=self.attach_derivative(inputs, result))

    def answer(self, inputs: Inputs, traced: bool) -> Solution:
        return self.finish(inputs, self.result(inputs, traced), traced)

    @functools.cached_property
    def attach_derivative(self) -> Any:
        """`(inputs, result) -> x`: the same point, as a differentiable function of the inputs."""

        def attach(inputs: Inputs, result: Result) -> Any:
            problem, unknowns = self.unpack(inputs)[0], self.template.unknowns
            x = unknowns.ravel(result.solution.x)
            if result.extra is None:
                closed = problem.blocks[0].project(problem.start)
                change = jnp.where(jnp.isfinite(closed), closed - lax.stop_gradient(closed), 0)
                x += optimality.nan_slope_unless(result.solution.success, change)
            else:
                extra, success = result.extra, result.solution.success
                fine = x if problem.coarse is None else extra.reached
                found = optimality.differentiable(
                    lambda each: self.unpack(each)[0], inputs, fine, extra.duals, success
                )
                x += found - lax.stop_gradient(found)
            return unknowns.unravel(x)

        return compiled(attach)
