"""From a candidate for the optimum to its status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest, noise
from cfpjax._src.linalg.count import count
from cfpjax._src.problem import reductions
from cfpjax._src.problem.objective import Cost, Objective
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.status import UNFINISHED, Status
from cfpjax._src.verify.candidate import Accuracy, Candidate, Optimality, slack_of
from cfpjax._src.verify.chord import lies_above_a_chord, may_be_concave
from cfpjax._src.verify.feasible import is_clear
from cfpjax._src.verify.newton import by_newton
from cfpjax._src.verify.ray import is_unbounded_ray, may_be_unbounded
from cfpjax._src.verify.residuals import by_residuals, is_plainly_nearest


class Verdict(NamedTuple):
    status: Array
    """`FEASIBLE`, `UNBOUNDED`, `NONCONVEX` for the objective, or else `UNFINISHED`."""
    violation: Array
    """Infinite if it is within `tol` only by rounding."""
    value: Array
    """With `gap`, that of an objective that is a function."""
    gap: Array
    candidate: Candidate
    """The one that was judged in the end. The verifier may have polished it."""


def verdict(problem: Problem, candidate: Candidate, axis: str | None = None) -> Verdict:
    """`axis` is that of a batch that runs in step, so that rare tests cost nothing."""
    objective, rounding = problem.objective, None
    is_dear = isinstance(objective, Cost) or axis is None or problem.shape.curved_rows
    if candidate.iterate is not None or is_dear:
        found = (
            by_residuals(problem, candidate) if candidate.iterate is None else by_newton(candidate)
        )
        candidate, (holds, gap) = found.candidate, _judged(problem, found)
        rounding = Accuracy.of(problem).rounding * found.ranges
    else:
        holds, gap = is_nearest(problem, candidate, axis), 0 * candidate.x[0]
    judged = of_feasible_point(problem, candidate, axis, holds, rounding)
    solved = holds & (judged.status == UNFINISHED) & (judged.violation < jnp.inf)
    status = jnp.where(solved, jnp.int32(Status.FEASIBLE), judged.status)
    if isinstance(objective, Cost) and not candidate.is_convex and may_be_concave(objective):
        bent = lies_above_a_chord(problem, objective, candidate.x, candidate.may_bend, axis)
        status = jnp.where(bent, jnp.int32(Status.NONCONVEX), status)
    return judged._replace(status=status, gap=jnp.where(status == Status.FEASIBLE, gap, jnp.inf))


def _judged(problem: Problem, found: Optimality) -> tuple[Array, Array]:
    """Whether the user's own values bear out a test of optimality, and the whole gap."""
    (x, duals), objective, eps = found.candidate[:2], problem.objective, epsilon(found.gap)
    assert objective is not None
    levels = problem.levels(x)[0]
    value, slope = objective.evaluate(x)
    slack, accuracy = slack_of(problem, duals, levels), Accuracy.of(problem).terms
    central: Array | float = 0
    if problem.smoothing is not None:  # On the central path, each dual times its slack is that.
        explained = jnp.clip(slack, 0, divide(problem.smoothing, jnp.abs(duals)))
        slack, central = slack - explained, dot(jnp.abs(duals), explained)
    gap = found.gap + dot(jnp.abs(duals), jnp.maximum(slack, 0))
    holds = found.holds & (gap <= accuracy * found.work + 4 * eps * abs(value))
    if found.lengths is not None:
        holds &= ~(slope.any() & _is_inflated(problem, found, gap, value, slope, central))
    if found.candidate.iterate is not None:
        # Multipliers that cancel each other inflate the work, but not the objective's own terms.
        priced = dot(jnp.abs(duals), jnp.maximum(slack - 2 * problem.promised, 0))
        holds &= priced <= accuracy * (abs(value) + dot(jnp.abs(finite(slope)), jnp.abs(x)) / 10)
    # A result that is yet to be rounded is judged again then, so here it may miss by that.
    rounding = 0 if problem.coarse is None else 4 * problem.data_error * found.ranges
    holds &= (problem.values(x) <= problem.promised + rounding).all() & jnp.isfinite(value)
    holds &= ~_is_made_by_rounding(problem, found, *_since_the_start(problem, x, value, slope))
    return holds, central + gap + eps * (jnp.abs(value) + found.work)


def _is_inflated(
    problem: Problem, found: Optimality, gap: Array, value: Array, slope: Array, central: Any
) -> Array:
    """Whether a stage's scales have excused an error that is large beside the objective itself.

    They are huge after a visit to a pole, or from an engine's cone that is out of balance.
    """
    assert problem.objective is not None and found.lengths is not None
    own = central + _variation(problem.objective, found.candidate.x, value, slope, found.lengths)
    allowed = Accuracy.of(problem).terms * (own + 100 * abs(value))
    is_vague = gap + epsilon(gap) * found.work > allowed
    if found.candidate.iterate is None:
        return is_vague
    return is_vague | (dot(jnp.abs(found.pull), found.lengths) > own / 100)


def _variation(objective: Objective, x: Array, value: Array, slope: Array, lengths: Array) -> Array:
    """How much the objective changes over these lengths. It is NaN if its domain hides that."""
    move = lengths * (2 + noise(0, x.shape, x.dtype)) / 6
    values = jax.vmap(lambda z: objective.evaluate(z)[0])(jnp.stack([x + move, x - move]))
    return jnp.fmax(*jnp.abs(values - value)) + dot(jnp.abs(finite(slope)), lengths)


def _since_the_start(problem: Problem, x: Array, value: Array, slope: Array) -> tuple[Array, Array]:
    """How much the objective has risen, and its first slope. A Hessian spares an evaluation."""
    objective, start = problem.objective, problem.start
    if isinstance(objective, Cost) and objective.hessian is not None:
        assert objective.slope is not None
        first_slope = objective.slope + dot(objective.hessian, start)
        return dot(slope + first_slope, x - start) / 2, first_slope
    assert objective is not None
    first, first_slope = objective.evaluate(start)
    return value - first, first_slope


def _is_made_by_rounding(
    problem: Problem, found: Optimality, rise: Array, first_slope: Array
) -> Array:
    """Whether the point lies far out, where only the rounding of the data has made an answer.

    Rows that conflict but for that do meet, with huge multipliers. And a smooth objective that has
    no least is still falling where the ridge of a rounded Gram matrix stops it. So it is far
    along a valley, where the rounding of the gradient hides the slope that led there.
    """
    (x, duals), objective = found.candidate[:2], problem.objective
    meet = (rise > problem.promised * jnp.abs(duals).sum()) & (
        rise <= 4 * problem.data_error * found.prices
    )
    is_smooth = isinstance(objective, Cost) and not objective.function.trace.kinked
    if is_smooth and problem.epsilon > epsilon(x) and not any(b.kinked for b in problem.blocks):
        fall = jnp.abs(dot(found.pull, x - problem.start))
        meet |= (fall > -rise / 100) & (fall < -4 * rise)
    if isinstance(objective, Cost) and may_be_unbounded(problem, objective):
        way, rounding = x - problem.start, Accuracy.of(problem).rounding
        led_there = -dot(first_slope, way) > rounding * largest(first_slope) * largest(way)
        meet |= led_there & (dot(found.noise, jnp.abs(way)) > jnp.abs(rise) / 10)
    return meet & (largest(x) > 16 * largest(problem.start))


def is_nearest(problem: Problem, candidate: Candidate, axis: str | None) -> Array:
    """In a batch of small projections, the full test would cost as much as the solve."""
    feasible = worst(problem.values(candidate.x)) <= problem.promised
    plain = feasible & is_plainly_nearest(problem, candidate)
    needed = count(~plain & (feasible | (problem.coarse is not None)), axis) > 0
    return lax.cond(
        needed, lambda: plain | _judged(problem, by_residuals(problem, candidate))[0], lambda: plain
    )


def of_feasible_point(
    problem: Problem,
    candidate: Candidate,
    axis: str | None,
    optimal: Array | bool = False,
    rounding: Array | None = None,
) -> Verdict:
    """For a point that claims no more than to be feasible, and perhaps to begin a ray.

    One that is `optimal` may come with a bound on the `rounding` of each value.
    """
    x, objective, values = candidate.x, problem.objective, problem.values(candidate.x)
    violation = jnp.where(jnp.isfinite(x).all(), worst(values), jnp.inf)
    feasible, status, value = violation <= problem.promised, jnp.int32(UNFINISHED), 0 * x[0]
    has_room = rounding is not None and optimal & (values + rounding <= problem.promised).all()
    clear = is_clear(problem, x, feasible & jnp.logical_not(has_room), axis, optimal)
    if isinstance(objective, Cost):
        value = objective.function(x)[0]
        if candidate.ray is not None and may_be_unbounded(problem, objective):
            endless = feasible & is_unbounded_ray(problem, objective, x, candidate.ray, axis)
            status = jnp.where(clear & endless, jnp.int32(Status.UNBOUNDED), status)
    violation, gap = jnp.where(clear, violation, jnp.inf), jnp.full_like(value, jnp.inf)
    return Verdict(status, violation, value, gap, candidate)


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
