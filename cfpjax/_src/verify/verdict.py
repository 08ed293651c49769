"""From a candidate for the optimum to its status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.solution import UNFINISHED, Status
from cfpjax._src.verify.candidate import Candidate
from cfpjax._src.verify.feasible import is_clear
from cfpjax._src.verify.objective import is_not_convex, is_unbounded_ray
from cfpjax._src.verify.optimal import optimality


class Verdict(NamedTuple):
    status: Array
    """`FEASIBLE`, `UNBOUNDED`, `NONCONVEX` for the objective, or else `UNFINISHED`."""
    violation: Array
    """Infinite if it is within `tol` only by rounding."""
    value: Array
    gap: Array


def verdict(problem: Problem, candidate: Candidate, axis: str | None = None) -> Verdict:
    """`axis` is that of a batch that runs in step, so that rare tests cost nothing."""
    x, objective = candidate.x, problem.objective
    violation = jnp.where(jnp.isfinite(x).all(), worst(problem.values(x)), jnp.inf)
    feasible, found = violation <= problem.tol, optimality(problem, candidate)
    status = jnp.where(feasible & found.holds, Status.FEASIBLE, UNFINISHED)
    if isinstance(objective, Cost):
        if candidate.ray is not None:
            endless = feasible & is_unbounded_ray(problem, objective, x, candidate.ray, axis)
            status = jnp.where(endless, Status.UNBOUNDED, status)
        if not objective.function.trace.affine:
            status = jnp.where(is_not_convex(problem, objective, x), Status.NONCONVEX, status)
    clear = is_clear(problem, x, feasible, axis)
    status = jnp.where(clear, status, UNFINISHED).astype(jnp.int32)
    gap = jnp.where(status == Status.FEASIBLE, found.gap, jnp.inf)
    return Verdict(status, jnp.where(clear, violation, jnp.inf), found.value, gap)


def of_closed_form(problem: Problem, violation: Array, finite: Array) -> tuple[Array, Array]:
    """The status of one set's own projection, which defines it, and a value whose bounds cross."""
    (block,) = problem.blocks
    empty = jnp.broadcast_to(block.floors() > problem.promised, block.size)
    faults = [empty.any(), ~finite, violation > problem.tol]
    status = jnp.select(
        faults, [Status.INFEASIBLE, Status.NONFINITE, Status.STALLED], Status.FEASIBLE
    )
    return status.astype(jnp.int32), empty & (jnp.cumsum(empty) == 1)
