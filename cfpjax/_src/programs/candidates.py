"""What all stages of `project` and `minimize` share: from a candidate to the user's solution."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src import derivative, route, verify
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.linalg.basics import select
from cfpjax._src.node import is_staging
from cfpjax._src.optimum.haugazeau import Warm
from cfpjax._src.optimum.multipliers import Iterate
from cfpjax._src.problem.problem import Problem
from cfpjax._src.programs import warm_starts
from cfpjax._src.programs.feasibility import Program
from cfpjax._src.route import Resuming
from cfpjax._src.route.structure import Question
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.verify import Candidate


class Carry(NamedTuple):
    """What one stage leaves for the next, for the derivative, and for a warm start."""

    candidate: Candidate
    failure: Array
    """The status to give if no later stage does better than find some feasible point."""
    warm: Any
    iterate: Iterate | None


class CandidateProgram(Program):
    """For a template with an objective. A subclass has the stages."""

    @property
    def goal(self) -> Question:
        return "nearest" if self.template.cost is None else "least"

    def build(self) -> None:
        super().build()
        if isinstance(self.method, Resuming) and self.method.warm is not None:
            warm_starts.require_fit(self.structure, self.method.warm)

    def unpack(self, inputs: Inputs) -> tuple[Problem, Any, Array]:
        """Cuts hold only for the data that they were taken for."""
        problem, method, max_steps = super().unpack(inputs)
        if isinstance(warm := getattr(method, "warm", None), Warm):
            method = dataclasses.replace(method, warm=warm.valid_for(self.template.digest(inputs)))  # type: ignore[call-arg]
        if isinstance(method, Resuming) and not isinstance(warm, route.warm_kind(self.structure)):
            method = Resuming(method.memory_limit)
        return problem, method, max_steps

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
        found, tol = verdict or judge(problem, candidate, axis), problem.tol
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
        extra = self._extra(problem, candidate, warm)
        if previous is not None:
            extra = extra._replace(
                candidate=select(better, extra.candidate, previous.extra.candidate)
            )
        return Result(self.present(problem, solution), extra)

    def _extra(self, problem: Problem, candidate: Candidate, warm: Any) -> Carry:
        """It has the same structure after every stage."""
        x, duals, subgradient, error, ray = candidate
        subgradient = jnp.full_like(x, jnp.nan) if subgradient is None else subgradient
        whole = Candidate(x, duals, subgradient, error + 0 * x[0], 0 * x if ray is None else ray)
        iterate = warm
        if not isinstance(warm, Iterate):
            iterate = warm_starts.iterate_at(self.structure, problem, x, problem.split(duals))
        if not isinstance(self.method, Resuming):
            warm = None
        elif route.warm_kind(self.structure) is Iterate:
            warm = iterate
        elif not isinstance(warm, route.warm_kind(self.structure)):
            warm = warm_starts.cold(self.structure, problem)
        return Carry(whole, jnp.int32(Status.STALLED), warm, iterate)

    def present(self, problem: Problem, solution: Solution) -> Solution:
        return self._with_duals(super().present(problem, solution), solution.duals)

    def _with_duals(self, solution: Solution, duals: Array) -> Solution:
        unravel = self.template.values.unravel
        return dataclasses.replace(solution, duals=unravel(duals), multipliers=unravel(abs(duals)))

    def answer(self, inputs: Inputs, traced: bool) -> Solution:
        """What the user gets."""
        result = self.result(inputs, traced)
        solution = result.solution
        if traced:
            solution = self._differentiable(inputs, result, is_staging(inputs[-1]))
        if isinstance(self.method, Resuming) and result.extra is not None:
            solution.warm = self.warm(inputs, result)
        return solution

    def warm(self, inputs: Inputs, result: Result) -> Any:
        """What the next call can start from. Cuts get a note of the data that they hold for."""
        warm = result.extra and result.extra.warm
        return self._signed(inputs, warm) if isinstance(warm, Warm) else warm

    @functools.cached_property
    def _signed(self) -> Any:
        return compiled(lambda inputs, warm: warm.signed(self.template.digest(inputs)))

    @functools.cached_property
    def _differentiable(self) -> Any:
        return compiled(self._with_derivative, static_argnums=2)

    def _with_derivative(self, inputs: Inputs, result: Result, staged: bool) -> Solution:
        """The same solution, as a differentiable function of the inputs."""
        (found, extra), unknowns = result, self.template.unknowns

        def problem_of(own: Inputs) -> Problem:
            return self.unpack(own)[0]

        duals, value = self.template.values.ravel(found.duals), found.value
        rule: Any
        if extra is None:
            rule = derivative.of_closed_form
        elif extra.iterate is None:
            rule = derivative.of_polyhedron if self.structure.is_polyhedral else derivative.unknown
        else:
            assert self.structure.sites is not None
            call = self.context(None, hosted=False)
            given = route.iterate_found(self.structure, call) if staged else "point"
            rule = functools.partial(derivative.of_saddle_point, self.structure.sites, given)
        x = unknowns.ravel(found.x)
        at = extra and (extra.iterate or extra.candidate)
        x, duals, value = derivative.attached(
            rule, problem_of, inputs, (x, duals, value), at, found.success
        )
        return self._with_duals(
            dataclasses.replace(found, x=unknowns.unravel(x), value=value), duals
        )
