"""The stages of `project` and `minimize`, and which of them a problem gets."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src import derivative, verify
from cfpjax._src.batching import Batch
from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.engine.program import run_stage
from cfpjax._src.engine.rules import Budget, Recording, Stall
from cfpjax._src.handover import price
from cfpjax._src.handover.method import Conic
from cfpjax._src.linalg.basics import norm, select
from cfpjax._src.linalg.pivoting import Basis
from cfpjax._src.methods import polyhedral
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Stage
from cfpjax._src.methods.bundle.boxed import Boxed
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.methods.working_set import WorkingSet
from cfpjax._src.optimum import haugazeau
from cfpjax._src.optimum.base import PATIENCE, Search
from cfpjax._src.optimum.descent import Descent
from cfpjax._src.optimum.dykstra import Dykstra
from cfpjax._src.optimum.haugazeau import Haugazeau, Warm
from cfpjax._src.optimum.judging import Judging, Resuming
from cfpjax._src.optimum.multipliers import Iterate, Multipliers
from cfpjax._src.optimum.spectral import LEAST_UNKNOWNS, Spectral
from cfpjax._src.optimum.splitting import project_polyhedron
from cfpjax._src.problem import reductions
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import UNFINISHED, Status
from cfpjax._src.verify import Candidate

_FEW_STEPS = 10
_MANY_ENTRIES = 2000
_CHEAP_STEP = 40_000  # With steps of fewer nanoseconds, the search always has its full patience.
_LEAST_PATIENCE = 60


class OptimumProgram(Judging):
    @property
    def has_closed_form(self) -> bool:
        kinds, chosen = self.template.shape.kinds, isinstance(self.method, Auto)
        single = kinds == ("box",) or (kinds == ("set",) and not self.is_weighted)
        return single and chosen and self.goal == "nearest" and not self.options.history

    def searches(self, method: Any) -> list[Search]:
        """The compiled methods that suit any data, in order."""
        if isinstance(method, Search):
            return [method]
        warm = getattr(method, "warm", None)
        plain = self.goal == "nearest" and not self.is_weighted
        cuts = Haugazeau(warm if isinstance(warm, Warm) else None) if plain else Descent()
        if self.sites is None or not self.takes_newton:
            return [cuts]
        newton = Multipliers(self.sites, warm if isinstance(warm, Iterate) else None)
        return [newton, cuts] if self.sites.hidden else [newton]

    def stages(self, method: Any) -> Sequence[Stage]:
        """Those that explain a failure: with a certificate, or at least a feasible point."""
        shape, name = self.template.shape, type(method).__name__
        if self.goal == "least" and not isinstance(method, Auto | Conic):
            raise TypeError(f"`minimize` takes `Auto()` or `Conic()`, not {name}.")
        if not isinstance(method, Auto | Conic | Search):
            raise TypeError(
                f"{name} finds some feasible point, not the nearest. "
                "Leave `method` out, or use `Conic()` or `Dykstra()`."
            )
        if isinstance(method, Search):
            method._stages(shape._replace(kinds=("curved",)) if self._bends_sets else shape)
        *earlier, last = Auto()._stages(shape)
        is_cheap = isinstance(last.method, WorkingSet) and len(earlier) == 1
        return (last,) if is_cheap else (*Boxed.if_suited(shape), last)

    @property
    def _bends_sets(self) -> bool:
        return self.is_weighted and self.template.shape.curved_rows > 0

    @property
    def given_when_staged(self) -> str:
        by_newton = isinstance(self.searches(self.method)[0], Multipliers)
        if self.has_plain_rows or self._by_gradients(False) or not by_newton:
            return "point"
        return "multipliers" if self._pivots else "all"

    @property
    def _pivots(self) -> list[Job]:
        """For a small quadratic program."""
        shape, chosen = self.rows, isinstance(self.method, Auto) and not self.options.history
        if not (chosen and shape and polyhedral.suits(shape)) or self._by_gradients(False):
            return []
        if self.has_plain_rows:
            return [self.polyhedral_job]
        return [
            Job(self._settle_as_rows, "groups", shape.rows * shape.unknowns)
        ] * self.takes_newton

    def jobs(self, batch: Batch | None, hosted: bool) -> Sequence[Job]:
        shape, plan = self.template.shape, self.plan
        if self.has_closed_form:
            return [Job(self._closed_form, "lanes", 4 * (shape.unknowns + shape.rows))]
        searches = self.searches(self.method)
        # Under a trace every verdict is compiled, and Newton's method gets inside by itself.
        retries = hosted or not isinstance(searches[-1], Multipliers)
        jobs = [
            Job(
                functools.partial(self._search, index, None),
                each.spread(shape),
                each._footprint(shape),
            )
            for index, each in enumerate(searches)
        ] + [
            Job(
                functools.partial(self._diagnose, index, retries),
                "turns",
                each.method._footprint(shape),
            )
            for index, each in enumerate(self.stages(self.method))
        ]
        if isinstance(self.method, Conic):
            return plan.direct(jobs, hosted and batch is None)
        hosted &= isinstance(self.method, Auto)
        if self.goal == "least":
            engines = plan.early(np.inf) if hosted and batch is None else []
            return [*self._by_gradients(bool(engines)), *engines, *self._pivots, *jobs]
        shortcuts = self._shortcuts(batch)
        if hosted:
            jobs = self._with_engine(jobs, searches[0], batch is None or bool(shortcuts))
        return [*shortcuts, *jobs, *(plan.last_resort() if hosted else [])]

    def _shortcuts(self, batch: Batch | None) -> list[Job]:
        """For linear rows: one factorisation if a batch shares many, and pivots if they are few."""
        shape, specs = self.template.shape, self.template.specs
        if self.options.history or isinstance(self.method, Dykstra):
            return []
        entries, jobs = shape.rows * shape.unknowns, self._pivots
        if batch is None or shape.curved_rows or not shape.rows or not haugazeau.is_dense(shape):
            return jobs
        own = sum(
            spec.size for spec, axis in zip(specs, batch.axes, strict=False) if axis is not None
        )
        resumes = isinstance(self.method, Resuming)
        if jobs and (entries < _MANY_ENTRIES or own > entries / 8 or resumes):
            return jobs
        return [Job(self._split, "lanes", shape.unknowns + shape.rows), *jobs]

    def _by_gradients(self, engine_follows: bool) -> list[Job]:
        """For a smooth function of many unknowns, in at most one set that has a projection."""
        shape = self.template.shape
        if shape.unknowns < LEAST_UNKNOWNS or (shape.kinds and not shape.single_set):
            return []
        if self.goal != "least" or (self.sites is not None and self.sites.objective_has_kinks):
            return []

        def run(inputs: Inputs, previous: None, rules: Rules, axis: str | None) -> Result:
            method = Spectral()
            if engine_follows:
                step = price.step_time(shape, self.plan.size)
                worth = self.plan.patience(inputs, step, method.patience, np.inf)
                method = Spectral(jnp.maximum(worth, _LEAST_PATIENCE))
            return self._search_by(method, None, inputs, None, rules, axis)

        return [Job(run, "groups", Spectral()._footprint(shape))]

    def _with_engine(self, jobs: list[Job], search: Search, may_lead: bool) -> list[Job]:
        """The engine leads if it beats a few steps, and follows a brief search if it beats many."""
        shape, plan = self.template.shape, self.plan
        if isinstance(search, Multipliers):
            return [*(plan.early(price.newton_time(shape, plan.size)) if may_lead else []), *jobs]
        step = haugazeau.step_time(shape)
        finite = shape.curved_rows == 0 and haugazeau.is_dense(shape)
        many = 0 if step < _CHEAP_STEP or (finite and may_lead) else step * PATIENCE
        leading = plan.early(step * (1 if finite else _FEW_STEPS)) if may_lead else []
        if not (following := plan.early(many)):
            return [*leading, *jobs]
        patience = functools.partial(plan.patience, step=step, most=PATIENCE, rival=many)
        brief = jobs[0]._replace(run=functools.partial(self._search, 0, patience))
        return [*leading, brief, *following, *jobs]

    def _closed_form(self, inputs: Inputs, previous: None, *_: Any) -> Result:
        problem = self.unpack(inputs)[0]
        (block,), start = problem.blocks, problem.start
        x = block.project(start)
        finite = jnp.isfinite(x * problem.objective.metric).all()  # type: ignore[union-attr]
        x = jnp.where(finite, x, start)
        duals = derivative.closed_form_duals(problem, x)
        if block.affine:
            violation = problem.evaluate(x).violation
        else:  # Rounding can leave the point outside.
            x, violation = round_inside(problem, x, lambda x: x, finite)
        status, empty = verify.of_closed_form(problem, violation, finite)
        solution = dataclasses.replace(
            self.begin(problem, None),
            x=x,
            status=status,
            violation=violation,
            steps=(x != start).any().astype(jnp.int32),
            evaluations=jnp.int32(1),
            radius=jnp.where(empty.any(), jnp.finfo(x.dtype).max, 0).astype(x.dtype),
            conflict=empty.astype(x.dtype),
            duals=jnp.where(status == Status.FEASIBLE, duals, 0),
        )
        return Result(self.present(problem, solution))

    def settle(self, inputs: Inputs, previous: Result | None, _: Rules, axis: str | None) -> Result:
        """Pivots for a projection onto linear rows. They can also prove that there is no point."""
        problem, method, max_steps = self.unpack(inputs)
        plain, restored = reductions.unweighted(problem)
        begun, earlier = self.begin(problem, None), getattr(method, "warm", None)
        found, candidate, basis = polyhedral.settle(
            plain,
            dataclasses.replace(begun, x=plain.start),
            max_steps,
            axis,
            earlier=earlier if isinstance(earlier, Basis) else None,
        )
        solution = dataclasses.replace(
            found,
            x=problem.start,
            status=jnp.where(found.success, jnp.int32(UNFINISHED), found.status),
            violation=jnp.where(found.success, jnp.inf, found.violation),
            radius=found.radius * restored(jnp.ones_like(plain.start)).min(),
        )
        candidate = candidate._replace(x=restored(candidate.x))
        return self.conclude(problem, solution, candidate, found.success, warm=basis, axis=axis)

    def _settle_as_rows(self, inputs: Inputs, previous: Any, _: Rules, axis: str | None) -> Result:
        """Pivots for any other quadratic program, once it is reduced to such a projection."""
        problem, _method, max_steps = self.unpack(inputs)
        rows, begun = reductions.as_rows(problem), self.begin(problem, None)
        plain, restored = reductions.unweighted(rows)
        start = dataclasses.replace(begun, x=plain.start)
        found, candidate, _basis = polyhedral.settle(plain, start, max_steps, axis, certify=False)
        begun.steps, begun.evaluations = found.steps, found.evaluations
        x, duals = restored(candidate.x), rows.split(candidate.duals)
        return self.conclude(
            problem,
            begun,
            Candidate(x, reductions.summed(problem, duals)),
            found.success,
            warm=self._iterate(problem, x, duals),
            verdict=verify.of_rows(problem, rows, candidate._replace(x=x), axis),
        )

    def _split(self, inputs: Inputs, previous: None, rules: Rules, axis: str | None) -> Result:
        problem, _, max_steps = self.unpack(inputs)
        plain, restored = reductions.unweighted(problem)
        z, duals, converged, rounds = project_polyhedron(plain, max_steps, axis)
        begun = dataclasses.replace(
            self.begin(problem, None), steps=rounds, evaluations=jnp.int32(1)
        )
        return self.conclude(problem, begun, Candidate(restored(z), duals), converged, axis=axis)

    def _search(
        self, index: int, patience: Callable[[Inputs], Array] | None, inputs: Inputs, *rest: Any
    ) -> Result:
        search = self.searches(self.unpack(inputs)[1])[index]
        return self._search_by(search, patience and patience(inputs), inputs, *rest)

    def _search_by(
        self,
        search: Search,
        patience: Any,
        inputs: Inputs,
        previous: Result | None,
        rules: Rules,
        axis: str | None,
    ) -> Result:
        """A search starts afresh, with most of the steps. The rest are for the diagnosis."""
        problem, _, max_steps = self.unpack(inputs)
        before, fresh = self.begin(problem, previous), self.begin(problem, None)
        own, fresh.x, restored = search.posed(problem)
        fresh.conflict = jnp.zeros(own.shape.rows, own.start.dtype)
        (stage,), budget = search._stages(problem.shape), max_steps - max_steps // 10
        stage = stage if patience is None else stage._replace(patience=patience)
        if stage.careful:
            found, (memory, _) = run_stage(stage, own, fresh, budget, rules, axis)
        else:
            watching = [Budget(budget), Stall(UNFINISHED), *rules, Recording()]
            found, memory = loop.run(search, watching, own, fresh, axis)
        candidate, history = search.candidate(own, found.x, memory), found.history
        if history is not None and history.iterates is not None:
            history = history._replace(iterates=jax.vmap(restored)(history.iterates))
        seen = restored(found.x), found.violation
        before.x, before.violation = select(
            before.violation <= jnp.maximum(found.violation, problem.tol),
            (before.x, before.violation),
            seen,
        )
        blames = (found.status == Status.NONCONVEX) & (own is problem)
        solution = dataclasses.replace(
            before,
            status=jnp.where(blames, found.status, jnp.int32(UNFINISHED)),
            steps=found.steps,
            evaluations=found.evaluations,
            history=history,
            conflict=found.conflict if own is problem else before.conflict,
        )
        result = self.conclude(
            problem,
            solution,
            candidate._replace(x=restored(candidate.x)),
            (max_steps > 0) | found.success,
            previous=previous,
            warm=search._warm(memory),
            axis=axis,
        )
        out_of_steps = found.status == Status.MAX_STEPS
        failure = jnp.where(out_of_steps, found.status, jnp.int32(Status.STALLED))
        return result._replace(extra=result.extra._replace(failure=failure))

    def _diagnose(
        self,
        index: int,
        retries: bool,
        inputs: Inputs,
        previous: Result,
        rules: Rules,
        axis: str | None,
    ) -> Result:
        """No candidate passed. Prove the set empty, or at least end at a feasible point.

        The last candidate may have had a ray but no point. If it `retries`, it also asks if
        that was only a hair outside.
        """
        problem, method, max_steps = self.unpack(inputs)
        (candidate, failure, *_), begun = previous.extra, self.begin(problem, previous)
        close = norm(candidate.x - begun.x) <= 1e-3 * norm(candidate.x - problem.start)
        begun.x = jnp.where(close & (begun.violation > problem.tol), candidate.x, begun.x)
        begun.x = jnp.where(candidate.ray.any(), problem.start, begun.x)
        found, _ = run_stage(self.stages(method)[index], problem, begun, max_steps, rules, axis)
        offered, found.status = found.success, jnp.where(found.success, failure, found.status)
        found.violation = jnp.full_like(found.violation, jnp.inf)
        moved = candidate._replace(x=found.x, subgradient=self._moved(problem, candidate, found.x))
        verdict = (verify.verdict if retries else verify.of_ray)(problem, moved, None)
        result = self.conclude(problem, found, moved, offered, verdict=verdict)
        return result._replace(extra=previous.extra)

    def _moved(self, problem: Problem, candidate: Candidate, x: Array) -> Array:
        """A subgradient holds only at the point that it was claimed for, to rounding."""
        eps = float(jnp.finfo(x.dtype).eps)
        near = norm(x - candidate.x) <= 1000 * eps * norm(x) + 1e-7 * norm(x - problem.start)
        return jnp.where(near, candidate.subgradient, jnp.nan)  # type: ignore[arg-type]


class ProjectionProgram(OptimumProgram):
    names = "point", "constraints"
