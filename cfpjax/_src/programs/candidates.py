"""From a stage's candidate for the optimum to the result that it hands on."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src import route, verify
from cfpjax._src.engine.job import Result
from cfpjax._src.kkt import Iterate
from cfpjax._src.linalg.basics import select
from cfpjax._src.problem.problem import Problem
from cfpjax._src.programs import results, warm_starts
from cfpjax._src.programs.program import Program
from cfpjax._src.route import Resuming
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.verify import Candidate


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


def conclude(
    program: Program,
    problem: Problem,
    begun: Solution,
    candidate: Candidate,
    offered: Array | None,
    previous: Result | None = None,
    *,
    warm: Any = None,
    axis: str | None = None,
    verdict: verify.Verdict | None = None,
) -> Result:
    """The verifier's status if it has one, and the better of the candidate and `begun`.

    `offered` says whether the stage claims a success. It is None if that is known not to be so.
    The result stays in the working precision, and only the last one is rounded.
    """
    judge = verify.of_feasible_point if offered is None else verify.verdict
    found, tol = verdict or judge(problem, candidate, axis), problem.promised
    candidate = found.candidate
    accepted = offered is not None and offered & (found.status != UNFINISHED)
    better = found.violation <= begun.violation
    if program.goal == "least":
        lower = (found.violation <= tol) & ~(found.value > begun.value)
        better = jnp.where(begun.violation <= tol, lower, better)
    solution = dataclasses.replace(
        begun,
        x=jnp.where(accepted | (better & jnp.isfinite(candidate.x).all()), candidate.x, begun.x),
        status=jnp.where(accepted, found.status, begun.status),
        violation=jnp.where(accepted | better, found.violation, begun.violation),
        conflict=jnp.where(accepted, 0, begun.conflict),
    )
    solution.duals = jnp.where(solution.success, candidate.duals, 0)
    solution.notes |= ((solution.violation <= tol) & ~solution.success) * int(Note.HAS_POINT)
    if program.goal == "least":
        solution.value = jnp.where(accepted | better, found.value, begun.value)
        solution.gap = jnp.where(solution.success, found.gap, jnp.inf)
        broken = (solution.status == Status.STALLED) & ~jnp.isfinite(solution.value)
        solution.status = jnp.where(broken, jnp.int32(Status.NONFINITE), solution.status)
    if (polished := candidate.iterate) is not None and program.structure.takes_newton:
        warm = polished if warm is None else warm
        warm = select(solution.success, warm._replace(x=polished.x, y=polished.y), warm)
    extra = carry(program, problem, candidate, warm)
    if previous is not None:
        x, duals, ray = select(better, extra[:3], previous.extra[:3])
        extra = extra._replace(x=x, duals=duals, ray=ray)
    return Result(results.structured(program.template, solution), extra)


def carry(program: Program, problem: Problem, candidate: Candidate, warm: Any) -> Carry:
    """It has the same structure after every stage."""
    (x, duals), structure = candidate[:2], program.structure
    ray = jnp.zeros_like(x) if candidate.ray is None else candidate.ray
    iterate = warm
    if not isinstance(warm, Iterate):
        blockwise = candidate.blockwise or problem.split(duals)
        iterate = warm_starts.iterate_at(structure, problem, x, blockwise)
    if not isinstance(program.method, Resuming):
        warm = None
    elif route.warm_kind(structure) is Iterate:
        warm = iterate
    elif not isinstance(warm, route.warm_kind(structure)):
        warm = warm_starts.cold(structure, problem)
    return Carry(x, duals, ray, jnp.int32(Status.STALLED), warm, iterate)
