"""What all stages of `project` and `minimize` share: from a candidate to the user's solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import derivative, route, settings, verify, words
from cfpjax._src.batching import Batch
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.kkt import Iterate, Sites
from cfpjax._src.kkt.iterate import on_rows, scaled
from cfpjax._src.linalg.basics import select
from cfpjax._src.optimum.haugazeau import Warm
from cfpjax._src.optimum.multipliers.handed import refined
from cfpjax._src.problem.problem import Problem
from cfpjax._src.programs import results, warm_starts
from cfpjax._src.programs.feasibility import Program
from cfpjax._src.route import Resuming
from cfpjax._src.route.structure import Question
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.verify import Candidate

_AXIS = "cfpjax_finishing"


class Carry(NamedTuple):
    """What one stage leaves for the next, for the derivative, and for a warm start."""

    x: Array
    duals: Array
    ray: Array
    """With `x` and the `duals`, the best candidate's."""
    failure: Array
    """The status to give if no later stage does better than find some feasible point."""
    warm: Any
    iterate: Iterate | None


class CandidateProgram(Program):
    """For a template with an objective. A subclass has the stages.

    They hand on their results in the working precision, and only the last one is rounded.
    """

    fields_with_derivative: ClassVar[tuple[str, ...]] = "x", "duals", "multipliers", "value"

    @property
    def goal(self) -> Question:
        return "nearest" if self.template.cost is None else "least"

    def build(self) -> None:
        super().build()
        if isinstance(self.method, Resuming) and self.method.warm is not None:
            warm_starts.require_fit(self.outputs.solution.warm, self.method.warm)

    def unpack(self, inputs: Inputs) -> tuple[Problem, Any, Array]:
        """Cuts hold only for the data that they were taken for."""
        problem, method, max_steps = super().unpack(inputs)
        if not isinstance(method, Resuming):
            return problem, method, max_steps
        warm = method.warm if isinstance(method.warm, route.warm_kind(self.structure)) else None
        warm = results.converted(warm, problem.start.dtype)
        warm = warm.valid_for(self.template.digest(inputs)) if isinstance(warm, Warm) else warm
        return problem, Resuming(method.memory_limit, warm), max_steps

    def begin(self, problem: Problem, previous: Result | None) -> Solution:
        begun, zero = super().begin(problem, previous), jnp.zeros((), problem.start.dtype)
        begun.duals, begun.multipliers = jnp.zeros_like(begun.conflict), None
        if previous is None:
            begun.violation = zero + jnp.inf
            begun.value, begun.gap = (zero + jnp.inf,) * 2 if self.goal == "least" else (None,) * 2
        return begun

    def conclude(
        self,
        problem: Problem,
        begun: Solution,
        candidate: Candidate,
        offered: Array | None,
        *,
        previous: Result | None = None,
        warm: Any = None,
        axis: str | None = None,
        verdict: verify.Verdict | None = None,
    ) -> Result:
        """The verifier's status if it has one, and the better of the candidate and `begun`."""
        judge = verify.of_feasible_point if offered is None else verify.verdict
        found, tol = verdict or judge(problem, candidate, axis), problem.promised
        candidate = found.candidate
        accepted = offered is not None and offered & (found.status != UNFINISHED)
        better = found.violation <= begun.violation
        if self.goal == "least":
            lower = (found.violation <= tol) & ~(found.value > begun.value)
            better = jnp.where(begun.violation <= tol, lower, better)
        solution = dataclasses.replace(
            begun,
            x=jnp.where(
                accepted | (better & jnp.isfinite(candidate.x).all()), candidate.x, begun.x
            ),
            status=jnp.where(accepted, found.status, begun.status),
            violation=jnp.where(accepted | better, found.violation, begun.violation),
            conflict=jnp.where(accepted, 0, begun.conflict),
        )
        solution.duals = jnp.where(solution.success, candidate.duals, 0)
        solution.notes |= ((solution.violation <= tol) & ~solution.success) * int(Note.HAS_POINT)
        if self.goal == "least":
            solution.value = jnp.where(accepted | better, found.value, begun.value)
            solution.gap = jnp.where(solution.success, found.gap, jnp.inf)
            broken = (solution.status == Status.STALLED) & ~jnp.isfinite(solution.value)
            solution.status = jnp.where(broken, jnp.int32(Status.NONFINITE), solution.status)
        if isinstance(warm, Iterate) and (polished := candidate.iterate) is not None:
            warm = select(solution.success, warm._replace(x=polished.x, y=polished.y), warm)
        extra = self._extra(problem, candidate, warm)
        if previous is not None:
            x, duals, ray = select(better, extra[:3], previous.extra[:3])
            extra = extra._replace(x=x, duals=duals, ray=ray)
        return Result(self.present(problem, solution), extra)

    def _extra(self, problem: Problem, candidate: Candidate, warm: Any) -> Carry:
        """It has the same structure after every stage."""
        x, duals = candidate[:2]
        ray = jnp.zeros_like(x) if candidate.ray is None else candidate.ray
        iterate = warm
        if not isinstance(warm, Iterate):
            iterate = warm_starts.iterate_at(self.structure, problem, x, problem.split(duals))
        if not isinstance(self.method, Resuming):
            warm = None
        elif route.warm_kind(self.structure) is Iterate:
            warm = iterate
        elif not isinstance(warm, route.warm_kind(self.structure)):
            warm = warm_starts.cold(self.structure, problem)
        return Carry(x, duals, ray, jnp.int32(Status.STALLED), warm, iterate)

    def present(self, problem: Problem, solution: Solution, axis: str | None = None) -> Solution:
        return results.structured(self.template, solution)

    def answer(self, inputs: Inputs) -> Solution:
        working = self.working
        result = working.pipeline(None, hosted=True)(inputs)
        if working.template.coarse is None and not isinstance(self.method, Resuming):
            return result.solution
        return working._finishing(inputs, result, None, False).solution

    def run(self, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
        return self.working._finishing(inputs, super().run(inputs, batch, hosted), batch, True)

    @functools.cached_property
    def _finishing(self) -> Callable[[Inputs, Result, Batch | None, bool], Result]:
        def finish(inputs: Inputs, result: Result, batch: Batch | None, saves: bool) -> Result:
            def member(inputs: Inputs, result: Result) -> Result:
                solution = self.finished(inputs, result, batch and _AXIS)
                return Result(solution, words.packed(_saved(result.extra)) if saves else None)

            if batch is not None:
                member = jax.vmap(member, (list(batch.axes), 0), axis_name=_AXIS)
            return member(list(inputs), result)

        return settings.with_x64(self.template.x64, compiled(finish, static_argnums=(2, 3)))

    def finished(self, inputs: Inputs, result: Result, axis: str | None) -> Solution:
        """What the user gets, from the result of the last stage."""
        problem, solution = (
            self.unpack(inputs)[0],
            results.flattened(self.template, result.solution),
        )
        solution.warm = self.warm(inputs, result)
        return results.narrowed(self.template, results.rounded(problem, solution, axis))

    def warm(self, inputs: Inputs, result: Result) -> Any:
        """What the next call can start from. Cuts get a note of the data that they hold for."""
        warm = result.extra and result.extra.warm
        if not isinstance(warm, Warm):
            return warm
        own = (self.template.coarse or self.template).unknowns.dtype
        return warm.stored(own, result.extra.x).signed(self.template.digest(inputs))

    def _blank(self, inputs: Inputs) -> Result:
        problem = self.unpack(inputs)[0]
        solution, extra = self.begin(problem, None), self._first_carry(problem)
        solution.warm = extra and extra.warm
        return Result(results.narrowed(self.template, solution), words.packed(_saved(extra)))

    def _first_carry(self, problem: Problem) -> Carry | None:
        """Only its shapes count. A closed form has none."""
        if route.has_closed_form(self.structure, self.context(None, hosted=False)):
            return None
        duals = jnp.zeros(problem.shape.rows, problem.start.dtype)
        return self._extra(problem, Candidate(problem.start, duals), None)

    def differentiable(self, hosted: bool, inputs: Inputs, saved: Array) -> tuple[Any, Array]:
        problem, fixed = (self.unpack(each)[0] for each in (inputs, lax.stop_gradient(inputs)))
        at = words.unpacked(saved, jax.eval_shape(lambda: _saved(self._first_carry(fixed))))
        sites, trusted = at and self.structure.sites, jnp.array(True)
        if at is None:
            x, duals, value = derivative.of_closed_form(problem)
        elif sites is None:  # A function has no second derivative.
            x, duals, value, trusted = at.x, at.duals, at.x[0], ~trusted
        else:
            at, trusted = self._iterate(fixed, sites, at, hosted)
            x, duals, value = derivative.of_optimum(problem, fixed, sites, at)
        duals, sizes = map(self.template.values.unravel, (duals, abs(duals)))
        value = value if self.goal == "least" else None
        return (self.template.unknowns.unravel(x), duals, sizes, value), trusted

    def _iterate(
        self, problem: Problem, sites: Sites, at: Any, hosted: bool
    ) -> tuple[Iterate, Array]:
        """What another stage's answer lacks of Newton's iterate is found, if it can be."""
        if self.structure.is_polyhedral:
            return on_rows(problem, sites, at.x, at.duals), jnp.array(True)
        call = self.context(None, hosted=False)
        match "point" if hosted else route.iterate_found(self.structure, call):
            case "point":
                return refined(sites, problem, at)
            case "multipliers":
                at = scaled(sites, problem, at)
        return at, at.scaling.lengths.any()


def _saved(extra: Carry | None) -> Iterate | Candidate | None:
    """What the derivative goes on from."""
    return extra and (extra.iterate or Candidate(extra.x, extra.duals, error=None, is_convex=None))
