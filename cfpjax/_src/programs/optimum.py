"""The jobs of `project` and `minimize`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from cfpjax._src import derivative, route, verify
from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.engine.rules import Budget, Recording, Stall
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods import polyhedral
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.optimum.base import Search
from cfpjax._src.optimum.haugazeau import DualAscent
from cfpjax._src.optimum.spectral import Spectral
from cfpjax._src.optimum.splitting import project_polyhedron
from cfpjax._src.problem import reductions
from cfpjax._src.problem.problem import worst
from cfpjax._src.programs import warm_starts
from cfpjax._src.programs.candidates import CandidateProgram
from cfpjax._src.programs.feasibility import run_stage
from cfpjax._src.qp.pivoting import Basis
from cfpjax._src.route import Kind, Step
from cfpjax._src.route.costs import Patience
from cfpjax._src.status import UNFINISHED, Status
from cfpjax._src.verify import Candidate


class OptimumProgram(CandidateProgram):
    def job(self, step: Step) -> Job:
        problem, shape = self.structure, self.template.shape
        match step.kind:
            case Kind.CLOSED_FORM:
                return Job(self._closed_form, "lanes", 4 * (shape.unknowns + shape.rows))
            case Kind.SPLITTING:
                return Job(self._split, "lanes", shape.unknowns + shape.rows)
            case Kind.PIVOTS_ON_PIECES:
                assert problem.rows is not None
                return Job(self._by_pivots_on_pieces, "groups", problem.rows.rows * shape.unknowns)
            case Kind.GRADIENTS:
                run = functools.partial(self._by_gradients, step.patience)
                return Job(run, "groups", Spectral()._footprint(shape))
            case Kind.ASCENT:
                assert step.patience is not None
                run = functools.partial(self._search_by, DualAscent(), step.patience.most)
                return Job(run, "turns", DualAscent()._footprint(shape))
            case Kind.SEARCH:
                search = route.searches(problem, self.method)[step.number]
                run = functools.partial(self._search, step.number, step.patience)
                return Job(run, search.spread(shape), search._footprint(shape))
            case Kind.DIAGNOSIS:
                method = route.stages(problem, self.method)[step.number].method
                run = functools.partial(self._diagnose, step.number)
                return Job(run, "turns", method._footprint(shape))
        return super().job(step)

    def _by_gradients(self, patience: Patience | None, inputs: Inputs, *rest: Any) -> Result:
        steps = Spectral().patience if patience is None else self.steps_for(patience, inputs)
        return self._search_by(Spectral(steps, self.structure.sites), None, inputs, *rest)

    def _closed_form(self, inputs: Inputs, previous: None, _: Rules, axis: str | None) -> Result:
        problem = self.unpack(inputs)[0]
        (block,), start = problem.blocks, problem.start
        x = block.project(start)
        finite = jnp.isfinite(x * problem.objective.metric).all()  # type: ignore[union-attr]
        x = jnp.where(finite, x, start)
        duals = derivative.closed_form_duals(problem, x)
        violation = problem.evaluate(x).violation
        if not block.affine and problem.coarse is None:  # Rounding can leave the point outside.
            found = round_inside(problem, x, lambda x: x, finite, axis)
            x, violation = found.x, worst(found.values)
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

    def by_pivots(
        self, inputs: Inputs, previous: Result | None, _: Rules, axis: str | None
    ) -> Result:
        """Pivots for a projection onto linear rows. They can also prove that there is no point."""
        problem, method, max_steps = self.unpack(inputs)
        plain, restored = reductions.unweighted(problem)
        begun, earlier = self.begin(problem, None), getattr(method, "warm", None)
        found, candidate, basis = polyhedral.solve_qp(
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

    def _by_pivots_on_pieces(
        self, inputs: Inputs, previous: Any, _: Rules, axis: str | None
    ) -> Result:
        """Pivots for any other quadratic program, once it is reduced to such a projection."""
        problem, _method, max_steps = self.unpack(inputs)
        rows, begun = reductions.as_rows(problem), self.begin(problem, None)
        plain, restored = reductions.unweighted(rows)
        start = dataclasses.replace(begun, x=plain.start)
        found, candidate, _basis = polyhedral.solve_qp(plain, start, max_steps, axis, certify=False)
        begun.steps, begun.evaluations = found.steps, found.evaluations
        x, duals = restored(candidate.x), rows.split(candidate.duals)
        verdict = verify.of_rows(problem, rows, candidate._replace(x=x), axis)
        own = Candidate(x, reductions.summed(problem, duals))
        return self.conclude(
            problem,
            begun,
            own,
            found.success,
            warm=warm_starts.iterate_at(self.structure, problem, x, duals),
            verdict=verdict._replace(candidate=own),
        )

    def _split(self, inputs: Inputs, previous: None, rules: Rules, axis: str | None) -> Result:
        problem, _, max_steps = self.unpack(inputs)
        plain, restored = reductions.unweighted(problem)
        z, duals, converged, rounds = project_polyhedron(plain, max_steps, axis)
        begun = dataclasses.replace(
            self.begin(problem, None), steps=rounds, evaluations=jnp.int32(1)
        )
        return self.conclude(problem, begun, Candidate(restored(z), duals), converged, axis=axis)

    def _search(self, index: int, patience: Patience | None, inputs: Inputs, *rest: Any) -> Result:
        search = route.searches(self.structure, self.unpack(inputs)[1])[index]
        return self._search_by(search, patience and self.steps_for(patience, inputs), inputs, *rest)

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
            before.violation <= jnp.maximum(found.violation, problem.promised),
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
        self, index: int, inputs: Inputs, previous: Result, rules: Rules, axis: str | None
    ) -> Result:
        """No candidate passed. Prove the set empty, or at least end at a feasible point.

        The last candidate may have had a ray but no point.
        """
        problem, method, max_steps = self.unpack(inputs)
        carry, begun = previous.extra, self.begin(problem, previous)
        clear = verify.is_clear(problem, begun.x, begun.violation <= problem.promised, axis)
        begun.x = jnp.where(carry.ray.any() | ~clear, problem.start, begun.x)
        stage = route.stages(self.structure, method)[index]
        found, _ = run_stage(stage, problem, begun, max_steps, rules, axis)
        offered, found.status = found.success, jnp.where(found.success, carry.failure, found.status)
        found.violation = jnp.full_like(found.violation, jnp.inf)
        moved = Candidate(found.x, carry.duals, ray=carry.ray)
        verdict = verify.of_feasible_point(problem, moved, None)
        result = self.conclude(problem, found, moved, offered, verdict=verdict)
        return result._replace(extra=previous.extra)
