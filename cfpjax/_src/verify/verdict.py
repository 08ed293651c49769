"""From a candidate for the optimum to its status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import count
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.solution import UNFINISHED, Status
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
    x, objective = candidate.x, problem.objective
    violation = jnp.where(jnp.isfinite(x).all(), worst(problem.values(x)), jnp.inf)
    feasible, value = violation <= problem.tol, jnp.zeros_like(violation)
    gap = value + jnp.inf
    if isinstance(objective, Cost):
        holds, value, gap, _ = optimality(problem, candidate)
    elif axis is None or problem.shape.curved_rows:
        holds = optimality(problem, candidate).holds
    else:  # In a batch of small projections, the full test would cost as much as the solve.
        plain = is_plainly_nearest(problem, candidate)
        doubts = count(feasible & ~plain, axis) > 0
        holds = lax.cond(
            doubts, lambda: plain | optimality(problem, candidate).holds, lambda: plain
        )
    status = jnp.where(feasible & holds, Status.FEASIBLE, UNFINISHED)
    if isinstance(objective, Cost):
        if candidate.ray is not None:
            endless = feasible & is_unbounded_ray(problem, objective, x, candidate.ray, axis)
            status = jnp.where(endless, Status.UNBOUNDED, status)
        if not objective.function.trace.affine:
            status = jnp.where(is_not_convex(problem, objective, x), Status.NONCONVEX, status)
    clear = is_clear(problem, x, feasible, axis)
    status = jnp.where(clear, status, UNFINISHED).astype(jnp.int32)
    gap = jnp.where(status == Status.FEASIBLE, gap, jnp.inf)
    return Verdict(status, jnp.where(clear, violation, jnp.inf), value, gap)


def of_closed_form(problem: Problem, violation: Array, finite: Array) -> tuple[Array, Array]:
    """The status of one set's own projection, which defines it, and a value whose bounds cross."""
    (block,) = problem.blocks
    empty = jnp.broadcast_to(block.floors() > problem.promised, block.size)
    faults = [empty.any(), ~finite, violation > problem.tol]
    status = jnp.select(
        faults, [Status.INFEASIBLE, Status.NONFINITE, Status.STALLED], Status.FEASIBLE
    )
    return status.astype(jnp.int32), empty & (jnp.cumsum(empty) == 1)
