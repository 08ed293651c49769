"""From a candidate for the optimum to its status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon
from cfpjax._src.linalg.count import count
from cfpjax._src.problem import reductions
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.status import UNFINISHED, Status
from cfpjax._src.verify.candidate import Candidate
from cfpjax._src.verify.feasible import is_clear
from cfpjax._src.verify.objective import is_not_convex, is_unbounded_ray
from cfpjax._src.verify.optimal import is_plainly_nearest, optimality


class Verdict(NamedTuple):
    status: Array
    """`FEASIBLE`, `UNBOUNDED`, `NONCONVEX` for the objective, or else `UNFINISHED`."""
    violation: Array
    """Infinite if it is within `tol` only by rounding."""
    value: Array
    """With `gap`, that of an objective that is a function."""
    gap: Array


def verdict(problem: Problem, candidate: Candidate, axis: str | None = None) -> Verdict:
    """`axis` is that of a batch that runs in step, so that rare tests cost nothing."""
    objective, values = problem.objective, problem.values(candidate.x)
    feasible = worst(values) <= problem.promised

    def in_full() -> tuple[Array, Array]:
        """A result that is yet to be rounded is judged again then, so here it may miss by that."""
        holds, _, gap, ranges = optimality(problem, candidate)
        rounding = 0 if problem.coarse is None else 4 * problem.data_error * ranges
        return holds & (values <= problem.promised + rounding).all(), gap

    if isinstance(objective, Cost) or axis is None or problem.shape.curved_rows:
        holds, gap = in_full()
    else:  # In a batch of small projections, the full test would cost as much as the solve.
        plain, gap = feasible & is_plainly_nearest(problem, candidate), 0 * candidate.x[0]
        needed = count(~plain & (feasible | (problem.coarse is not None)), axis) > 0
        holds = lax.cond(needed, lambda: plain | in_full()[0], lambda: plain)
    found = of_feasible_point(problem, candidate, axis, holds)
    solved = holds & (found.status == UNFINISHED) & (found.violation < jnp.inf)
    status = jnp.where(solved, jnp.int32(Status.FEASIBLE), found.status)
    if isinstance(objective, Cost) and objective.is_opaque:
        bent = is_not_convex(problem, objective, candidate.x) & (found.violation < jnp.inf)
        status = jnp.where(bent, jnp.int32(Status.NONCONVEX), status)
    return found._replace(status=status, gap=jnp.where(status == Status.FEASIBLE, gap, jnp.inf))


def of_feasible_point(
    problem: Problem, candidate: Candidate, axis: str | None, optimal: Array | bool = False
) -> Verdict:
    """For a point that claims no more than to be feasible, and perhaps to begin a ray."""
    x, objective = candidate.x, problem.objective
    violation = jnp.where(jnp.isfinite(x).all(), worst(problem.values(x)), jnp.inf)
    feasible, status, value = violation <= problem.promised, jnp.int32(UNFINISHED), 0 * x[0]
    clear = is_clear(problem, x, feasible, axis, optimal)
    if isinstance(objective, Cost):
        value = objective.function(x)[0]
        if candidate.ray is not None:
            endless = feasible & is_unbounded_ray(problem, objective, x, candidate.ray, axis)
            status = jnp.where(clear & endless, jnp.int32(Status.UNBOUNDED), status)
    return Verdict(
        status, jnp.where(clear, violation, jnp.inf), value, jnp.full_like(value, jnp.inf)
    )


def of_rows(problem: Problem, rows: Problem, candidate: Candidate, axis: str | None) -> Verdict:
    """For a candidate of `reductions.as_rows(problem)`. The user's values must agree with those."""
    found, own = verdict(rows, candidate, axis), problem.values(candidate.x)
    pieces = reductions.by_value(problem, rows.split(rows.values(candidate.x)))
    largest_pieces = problem.join([each.max(0) for each in pieces])
    looser = (own < largest_pieces - problem.promised - epsilon(own) ** 0.5 * jnp.abs(own)).any()
    violation = jnp.where(found.violation < jnp.inf, worst(own), jnp.inf)
    status = jnp.where(looser | (violation > problem.promised), UNFINISHED, found.status)
    return found._replace(status=status.astype(jnp.int32), violation=violation)


def of_closed_form(problem: Problem, violation: Array, finite: Array) -> tuple[Array, Array]:
    """The status of one set's own projection, which defines it, and a value whose bounds cross."""
    (block,) = problem.blocks
    allowed = problem.promised + problem.data_error * jnp.abs(block.upper)
    empty = jnp.broadcast_to(block.floors() > allowed, block.size)
    faults = [empty.any(), ~finite, violation > problem.promised]
    status = jnp.select(
        faults, [Status.INFEASIBLE, Status.NONFINITE, Status.STALLED], Status.FEASIBLE
    )
    return status.astype(jnp.int32), empty & (jnp.cumsum(empty) == 1)
