"""Projections in the objective's metric, until the residuals are rounding or show why not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest, plain_norm, select
from cfpjax._src.linalg.count import count
from cfpjax._src.optimum.quadratic.metric import Quadratic, times
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.qp.pivoting import Basis, Noise, project_origin
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify.residuals import with_noise

_MOST_ROUNDS = 60
_MOST_GROWTH = 1e4
"""Of the step along a flat direction, in one round."""


class Found(NamedTuple):
    x: Array
    duals: Array
    ray: Array
    """A direction in which the objective falls for ever, or zero."""
    rows: Array
    weights: Array
    """Those of the `rows`, if they may show that there is no point. Otherwise zero."""
    steps: Array
    violation: Array
    solved: Array

    @classmethod
    def nothing(cls, problem: Problem, basis: Basis) -> "Found":
        x, no, rows = problem.start, jnp.array(False), jnp.zeros(len(basis.rows) + 1, jnp.int32)
        duals, weights = jnp.zeros(problem.shape.rows, x.dtype), rows.astype(x.dtype)
        return cls(x, duals, jnp.zeros_like(x), rows, weights, rows[0], weights[0] + jnp.inf, no)


class _Plan(NamedTuple):
    """What a round is to do."""

    free: Array
    """The Lagrangian's way down, in the plain unknowns."""
    stride: Array
    """The multiple of that which it steps, before it projects. The pivots' duals grow with it."""
    allowance: Array
    """How far each row's bounds are moved out. Against rounding they are moved in."""
    lower: Array
    upper: Array
    """With `lower`, the bounds about the end of that step."""


class _Round(NamedTuple):
    found: Found
    plan: _Plan
    going: Array


def run(
    problem: Problem,
    objective: Quadratic,
    pivots: Array,
    earlier: Basis,
    wanted: Array,
    axis: str | None,
) -> tuple[Found, Basis]:
    start, rows, plain_rows = problem.start, problem.linearize(problem.start), objective.rows
    way_down = -times(objective.gradient(start), objective.back)
    least_stride = _first_stride(objective, start, rows, way_down)

    def one_round(state: tuple[_Round, Basis, Array]) -> tuple[_Round, Basis, Array]:
        last, basis, number = state
        before, plan, free = last.found, last.plan, last.plan.stride * last.plan.free
        in_data = 2 * problem.data_error * objective.plain_size(before.x)
        noise = Noise(4 * epsilon(free) * largest(free), in_data, problem.promised / 16)
        given, pulled = (plain_rows, plan.lower, plan.upper), plan.stride * before.duals
        pivoted = project_origin(given, noise, pivots * last.going, basis, pulled)
        point, places, weights, is_empty, is_done = pivoted.projected
        signed = jnp.zeros_like(before.duals).at[places].add(weights * pivoted.scales)
        x = objective.moved(before.x, free, point)
        duals = jnp.where(is_empty, 0, signed / plan.stride)
        is_done &= (number > 0) | objective.keeps_digits(x, free)
        here = problem.linearize(x)._replace(jacobian=rows.jacobian)
        values = jnp.maximum(here.lower, -here.upper)

        # Rows that conflict but for the rounding of their data meet far away, under huge duals.
        cancel = (number == 0) & (largest(point) < problem.epsilon**0.5 * largest(weights))
        suspects = places, weights * pivoted.scales
        places, weights = select(is_empty | cancel, suspects, (before.rows, before.weights))
        steps = before.steps + (pivots > 0) * (x != before.x).any()
        violation, is_near = worst(values), objective.is_near(x, duals, here.jacobian)
        solved = is_done & is_near & (violation <= problem.promised)
        found = Found(x, duals, before.ray, places, weights, steps, violation, solved)

        def reviewed() -> _Round:
            """Most problems are solved in one round, and need none of this."""
            gradient = objective.gradient(x) + dot(duals, here.jacobian)
            forces = dot(with_noise(problem, duals), jnp.abs(here.jacobian))
            is_stationary = is_done & (is_near | objective.is_rounding(x, gradient, forces))
            following = -times(gradient, objective.back)
            stride, is_flat = _next_stride(plan.stride, plan.free, following)
            stride /= jnp.maximum(stride * objective.curvature(following), 1)
            # Where the objective ends at zero, its residuals never become small beside their terms.
            moves = largest(free + point) > 16 * epsilon(x) * objective.plain_size(x)
            is_ray = is_flat & moves & ~is_stationary & _is_open(problem, plain_rows, free + point)
            # The first step also leads down into the valley. Another as short runs along it.
            stride = jnp.maximum(jnp.where(is_ray, 0, stride), least_stride)
            is_ray &= number > 0

            missed = ~(values <= problem.promised + jnp.maximum(plan.allowance, 0))
            by_rounding = missed & is_stationary & (number > 0)
            inward = jnp.where(
                by_rounding, _inward(problem, plan.allowance, values), plan.allowance
            )
            share = _shared_miss(problem, here, x, is_empty * signed)
            allowance = jnp.where(is_empty & (signed != 0), jnp.maximum(inward, share), inward)

            has_no_room = (by_rounding & (allowance == plan.allowance)).any()
            is_stuck = (has_no_room | ~(moves | missed.any())) & (number > 3)
            failed = (share == jnp.inf) | is_ray | is_stuck | ~jnp.isfinite(x).all()
            own = found._replace(ray=is_ray * (x - before.x), solved=is_stationary & ~missed.any())
            shift = stride * dot(plain_rows, following)
            bounds = here.lower - allowance - shift, here.upper + allowance - shift
            going = ~(own.solved | failed) & (pivots > 0)
            return _Round(own, _Plan(following, stride, allowance, *bounds), going)

        ended = _Round(found, plan, jnp.zeros_like(solved))
        own = lax.cond(count(last.going & ~solved, axis) > 0, reviewed, lambda: ended)
        own = own._replace(
            found=select(last.going, own.found, before), going=last.going & own.going
        )
        return own, pivoted.basis, number + 1

    def going(state: tuple[_Round, Basis, Array]) -> Array:
        return (count(state[0].going, axis) > 0) & (state[2] < _MOST_ROUNDS)

    nothing = Found.nothing(problem, earlier)
    shift = 0 if objective.hessian is None else least_stride * dot(plain_rows, way_down)
    plan = _Plan(way_down, least_stride, nothing.duals, rows.lower - shift, rows.upper - shift)
    begun = _Round(nothing, plan, wanted)
    end, basis, _ = lax.while_loop(going, one_round, (begun, earlier, jnp.int32(0)))
    return end.found, basis


def _first_stride(objective: Quadratic, start: Array, rows: Rows, way_down: Array) -> Array:
    """Newton's is 1. A damping knows nothing of the slope's units, so then the rows set the length.

    The step goes far past the nearest, but not so far that its rounding would hide that row. Far
    rows say nothing, as 1e20 may stand for no bound. Nor need the step resolve less than the size
    of the start, or of the way to a row that it misses.
    """
    if not objective.is_dense:
        return jnp.ones_like(way_down[0])
    misses = finite(divide(jnp.stack([rows.lower, -rows.upper]), plain_norm(objective.rows)))
    nearest = finite(jnp.min(jnp.abs(misses), where=misses != 0, initial=jnp.inf))
    length = jnp.max(misses, initial=jnp.maximum(nearest, objective.plain_size(start)))
    fitted = divide(epsilon(start) ** -0.75 * length, largest(way_down))
    fitted = jnp.where(objective.hessian.any(), jnp.minimum(fitted, 1), fitted)
    return jnp.where((objective.damping > 0) & (fitted > 0), fitted, 1)


def _next_stride(stride: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """Barzilai and Borwein's, and whether the last step met no curvature and no row.

    The damping is far too strong for a gentle slope, which would otherwise take many rounds.
    """
    used = divide(dot(before, before - after), dot(before, before))
    is_flat = (jnp.abs(used) < jnp.clip(stride, 1, 100) / _MOST_GROWTH) & before.any()
    longer = stride / jnp.maximum(used, 1 / _MOST_GROWTH)
    return jnp.where(before.any(), longer, 0), is_flat


def _is_open(problem: Problem, rows: Array, way: Array) -> Array:
    """Whether no row lies ahead. The way is known only to the noise of a far point's gradient."""
    (lower, upper), rates = problem.bounds, dot(rows, way)
    noise = 10 * Tolerances.of(way).ray_angle * plain_norm(way) * plain_norm(rows)
    return (
        ((rates <= noise) | (upper == jnp.inf)) & ((-rates <= noise) | (lower == -jnp.inf))
    ).all()


def _inward(problem: Problem, allowance: Array, values: Array) -> Array:
    """For a row that the point misses by its rounding, as far as the row has room."""
    lower, upper = problem.bounds
    return jnp.maximum(allowance - 2 * values, (lower - upper) / 2)


def _shared_miss(problem: Problem, rows: Rows, x: Array, ray: Array) -> Array:
    """What the rows of a Farkas `ray` must each give. Infinite unless that is `tol` or rounding."""
    gap = -dot(ray, jnp.where(ray > 0, rows.upper, jnp.where(ray < 0, rows.lower, 0)))
    miss = divide(gap, jnp.abs(ray).sum())
    rounding = problem.data_error * largest(dot(jnp.abs(rows.jacobian), jnp.abs(x)) * (ray != 0))
    return jnp.where(miss <= problem.promised + rounding, 1.25 * miss, jnp.inf)
