"""The least point by proximal steps on cuts, for a hidden kink or with no second derivative.

Each step projects a point far below the epigraph onto the cuts, in a metric that BFGS learns. For
smooth functions that is sequential quadratic programming, and at kinks it is a proximal bundle
method (Kiwiel, 1990). The multipliers of the step give a lower bound, which ends the solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, plain_norm, select
from cfpjax._src.methods.base import Best, Move, Stage
from cfpjax._src.methods.cuts import (
    Cuts,
    cut_all,
    cut_rows,
    keep,
    most_useful,
    stack,
    transient_rows,
)
from cfpjax._src.optimum.base import Search, secant_terms
from cfpjax._src.optimum.duals import most_normals
from cfpjax._src.optimum.haugazeau import is_dense
from cfpjax._src.problem import reductions
from cfpjax._src.problem.problem import Point, Problem, Shape, worst
from cfpjax._src.qp.polyhedron import Polyhedron, Projected, project_origin
from cfpjax._src.verify import Candidate
from cfpjax._src.verify.infeasible import check_certificate, check_convexity

_LARGEST_METRIC = 1024
_MOST_FAILURES = 4
_RESET = 15  # After this many steps with no gain, kinks have shrunk the metric too far.
_LEAST_CURVATURE = 0.1  # The share of its curvature that the metric keeps along a flat step.


class _Bound(NamedTuple):
    """What the multipliers of the last step show."""

    level: Array
    """The cuts' value after it."""
    residual: Array
    """The weighted sum of their slopes: a subgradient of the Lagrangian."""
    dual_residual_term: Array
    """`norm(residual) * scale`, the part of the gap that is due to that."""
    ray: Array

    def gap(self, value: Array) -> Array:
        return jnp.abs(value - self.level) + self.dual_residual_term


class _Memory(NamedTuple):
    centre: Array
    values: Array
    """At the centre."""
    metric: Array
    """A step is `u @ metric` for a short `u`. In a large problem this is one number."""
    step: Array
    """The last `u`."""
    kept: Cuts
    duals: Array
    penalties: Array
    bound: _Bound
    variation: Array
    """About how much the objective varies."""
    plateau: Plateau
    """That of the gap."""
    failures: Array
    """Projections that failed. After each, the metric and the cuts start afresh."""


class Descent(Search):
    """It works on the epigraph. The level stays at zero, so the first value is `f(x)`."""

    def init(self, point: Point) -> _Memory:
        problem, x, size = point.problem, point.x, point.x.size - 1
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(point.values)
        return _Memory(
            centre=x,
            values=zeros + jnp.inf,
            metric=_plain(x),
            step=jnp.zeros(size, x.dtype),
            kept=Cuts.blank(_capacity(problem.shape, any(b.kinked for b in problem.blocks)), x),
            duals=zeros,
            penalties=zeros,
            bound=_Bound(zero, 0 * x[:-1], zero + jnp.inf, 0 * x[:-1]),
            variation=zero,
            plateau=Plateau.fresh(x),
            failures=jnp.int32(0),
        )

    def step(self, point: Point, memory: _Memory) -> Move:
        problem, x, capacity = point.problem, point.x, len(memory.kept.rows)
        kept = memory.kept.shifted(x)
        convexity = check_convexity(problem, kept.minorants(x), point.values)
        if is_dense(problem.shape):
            fresh, transient = cut_all(problem, point), transient_rows(problem)
        else:
            rows = lax.top_k(point.values.at[0].set(jnp.inf), min(capacity, point.values.size))[1]
            fresh, transient = cut_rows(point, rows), np.ones(len(rows), bool)
        cuts, transient = stack(kept, fresh), np.append(np.ones(capacity, bool), transient)
        gap = memory.bound.gap(objective_at(point)) + jnp.maximum(point.violation, 0)
        memory = _learn(point, memory)
        about = cuts.shifted(memory.centre - x)
        step, level, weights, projected = _propose(about, memory, point.margin)

        failed, step = ~projected.solved, jnp.where(projected.solved, step, 0)
        moved = memory.centre + jnp.append(_times(step, memory.metric), 0)
        duals = jnp.zeros_like(point.values).at[cuts.rows].add(weights * cuts.scales)
        exact = 1.5 * jnp.zeros_like(point.values).at[cuts.rows].add(jnp.abs(weights) * cuts.scales)
        useful = most_useful(about, projected, transient, capacity)
        far = epsilon(x) * largest(moved) > jnp.maximum(largest(problem.start), 1)
        residual = dot(weights, cuts.normals)[:-1]
        term = jnp.where(failed, jnp.inf, norm(residual) * jnp.maximum(norm(moved), 1))
        bound = _Bound(level, residual, term, jnp.where(far, moved - memory.centre, 0)[:-1])
        memory = memory._replace(
            step=step,
            kept=keep(
                cuts.take(useful),
                x,
                jnp.asarray(transient)[useful] & ~(convexity.nonconvex | failed),
            ),
            duals=duals,
            values=jnp.where(failed, jnp.inf, memory.values),
            failures=memory.failures + failed,
            penalties=jnp.where(failed, 0, jnp.maximum(exact, (memory.penalties + exact) / 2)),
            bound=bound,
            plateau=memory.plateau.after(gap, memory.plateau.ends_at(gap)),
        )
        stuck = (
            (memory.failures > _MOST_FAILURES)
            | far
            | (convexity.conflict * problem.assumed_convex).any()
            | (memory.plateau.length > 200 + 10 * x.size)
        )
        ray = jnp.where(projected.empty, projected.weights, 0)
        minorants = cuts.take(projected.rows).minorants(x, ray)
        finding = check_certificate(problem, minorants, jnp.abs(ray))[0]
        return Move(moved, memory, evaluations=1, stuck=stuck, finding=finding)

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return (Stage(self, careful=True, patience=2**29),)

    def _footprint(self, shape: Shape) -> int:
        return (min(shape.rows, 2**22 // shape.unknowns) + 5 * _capacity(shape)) * shape.unknowns

    def _evaluate(self, problem: Problem, x: Array) -> Point:
        point = problem.evaluate(x)
        sound = point.violation < jnp.inf
        return point._replace(violation=jnp.where(sound, worst(point.raw[1:]), jnp.inf))

    def _judge(
        self, point: Point, memory: _Memory, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        """The merit is the objective, which counts once a point is feasible."""
        value, tol = objective_at(point), point.problem.tol
        scale = jnp.clip(jnp.abs(value), jnp.minimum(memory.variation, 1), memory.variation)
        # While the steps are long, a gain that is lost in rounding may only be the first of many.
        short = norm(point.x - memory.centre) <= jnp.maximum(norm(point.x), 1) / 10
        roundoff = jnp.where(short, 16 * epsilon(tol) * jnp.abs(value), 0)
        # The longer the gap has stood still, the likelier it is that rounding holds it up.
        late = jnp.minimum(memory.plateau.length / 40, 1).astype(tol.dtype)
        allowed = epsilon(tol) ** (0.75 - late / 4) * scale + (1 + 9 * late) * roundoff
        feasible = point.violation <= tol
        solved = feasible & (memory.bound.gap(value) <= allowed)
        better = jnp.where(
            best.violation <= tol, feasible & (value < best.merit), point.violation < best.violation
        )
        return value, solved | better, solved

    def posed(self, problem: Problem) -> tuple[Problem, Array, Callable[[Array], Array]]:
        lifted = reductions.epigraph(problem)
        return lifted, lifted.start, lambda z: z[:-1]

    def candidate(self, problem: Problem, x: Array, memory: _Memory) -> Candidate:
        bound, value = memory.bound, problem.values(x.at[-1].set(0))[0]
        # The residual moves into the error, by what it could gain over a move as large as `x`.
        error = jnp.abs(value - bound.level) + dot(jnp.abs(bound.residual), jnp.abs(x[:-1]))
        error -= 4 * epsilon(x) * jnp.abs(value)
        duals = problem.signed(memory.duals, x)[1:]
        metric = memory.metric
        terms = secant_terms(
            divide(1, jnp.square(metric).sum(0) if metric.ndim else metric**2), x[:-1]
        )
        return Candidate(x, duals, 0 * bound.residual, jnp.maximum(error, 0), bound.ray, terms)


def _capacity(shape: Shape, kinked: bool = True) -> int:
    """Smooth functions need few old cuts, since the metric learns their curvature."""
    most = min(2 * shape.unknowns + 4, most_normals(shape.unknowns))
    return most if kinked or not is_dense(shape) else 4


def _plain(x: Array) -> Array:
    return (
        jnp.eye(x.size - 1, dtype=x.dtype) if x.size <= _LARGEST_METRIC else jnp.ones((), x.dtype)
    )


def objective_at(point: Point) -> Array:
    return point.raw[0] + point.x[-1]


def _times(a: Array, metric: Array) -> Array:
    return dot(a, metric) if metric.ndim else a * metric


def _learn(point: Point, memory: _Memory) -> _Memory:
    """Update the metric from the last step, and move the centre if that step paid."""
    problem, values, eps = (
        point.problem,
        point.values.at[0].set(objective_at(point)),
        epsilon(point.x),
    )
    first, length = memory.values[0] == jnp.inf, jnp.maximum(norm(point.x), 1)
    slope = norm(point.gradient(jnp.zeros_like(values).at[0].set(1))[:-1])

    # The guard may have shortened the step.
    planned = _times(memory.step, memory.metric)
    step = memory.step * divide(dot(planned, (point.x - memory.centre)[:-1]), dot(planned, planned))
    weights = jnp.where(transient_rows(problem), jnp.abs(memory.duals), 0)
    change = (point.gradient(weights) - problem.evaluate(memory.centre).gradient(weights))[:-1]
    metric = _bfgs(memory.metric, step, _times(change, memory.metric.T))
    metric = jnp.where(jnp.isfinite(metric).all(), metric, memory.metric)

    def merit(values: Array) -> Array:
        return values[0] + dot(memory.penalties[1:], jnp.maximum(values[1:], 0))

    old, new = merit(memory.values), merit(values)
    noise = 8 * eps * (jnp.abs(old) + slope * norm(point.x))
    paid = first | (new <= old - 0.01 * jnp.maximum(old - memory.bound.level, 0) + noise)
    centre, values = select(paid, (point.x.at[-1].set(0), values), (memory.centre, memory.values))
    if any(block.piecewise for block in problem.blocks):  # A kink is for the cuts to learn.
        metric = jnp.where(paid, metric, 0.95 * memory.metric)
    plain = _plain(point.x) * jnp.where(slope > 0, jnp.sqrt(divide(length, slope)), 1)
    return memory._replace(
        centre=centre,
        values=values,
        metric=jnp.where(first | (memory.plateau.length % _RESET == _RESET - 1), plain, metric),
        variation=jnp.where(paid, jnp.maximum(memory.variation, slope * length), memory.variation),
    )


def _bfgs(metric: Array, step: Array, change: Array) -> Array:
    """Powell's damped update, in product form and in the metric's own coordinates."""
    squared, bend = dot(step, step), dot(step, change)
    share = jnp.where(
        bend < _LEAST_CURVATURE * squared,
        divide((1 - _LEAST_CURVATURE) * squared, squared - bend),
        1,
    )
    change = share * change + (1 - share) * step
    bend = dot(step, change)
    if not metric.ndim:
        return metric * jnp.where(bend > 0, jnp.sqrt(divide(squared, bend)), 1)
    left = divide(step, jnp.sqrt(bend) * jnp.sqrt(squared)) - divide(change, bend)
    return metric + jnp.outer(left, dot(step, metric))


def _propose(cuts: Cuts, memory: _Memory, margin: Array) -> tuple[Array, Array, Array, Projected]:
    """The step from the centre, the cuts' level after it, their multipliers, and the projection."""
    slopes, drops = _times(cuts.normals[:, :-1], memory.metric.T), cuts.normals[:, -1]
    # So far below the cuts that the squared distance is nearly linear in the level.
    steep = jnp.where(
        (cuts.rows == 0) & jnp.isfinite(cuts.upper), plain_norm(slopes) / cuts.scales, 0
    )
    depth = 4 * steep[len(memory.kept.rows)] + 4 * jnp.minimum(steep.max(), 10 * norm(memory.step))
    depth = jnp.where(depth > 0, depth, 1)
    origin = memory.values[0] - depth**2
    normals = jnp.column_stack([slopes, drops * depth])
    inverse = jnp.where(normals.any(1), divide(1, norm(normals)), 1)
    inset = jnp.where(cuts.rows == 0, 0, jnp.minimum(margin, (cuts.upper - cuts.lower) / 2))
    lower, upper = cuts.lower + inset - drops * origin, cuts.upper - inset - drops * origin
    slack = (cuts.noise + epsilon(depth) * jnp.abs(drops * origin)) * inverse
    projected = project_origin(
        Polyhedron(normals * inverse[:, None], lower * inverse, upper * inverse, slack)
    )
    step, level = projected.point[:-1], origin + depth * projected.point[-1]
    weights = jnp.zeros_like(slack).at[projected.rows].add(projected.weights) * inverse
    weights *= divide(1, -dot(weights, drops))
    there = jnp.append(_times(step, memory.metric), level)
    return (
        step,
        level,
        weights,
        projected._replace(
            point=there,
            weights=projected.weights * inverse[projected.rows],
            solved=projected.solved & weights.any(),
        ),
    )
