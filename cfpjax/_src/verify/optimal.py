"""The KKT conditions, each against the size of its own terms.

- Stationarity: each coordinate of the Lagrangian's gradient is small beside the terms that cancel
  in it. Where those give no scale, as at an interior minimum, a move that is small beside `x` must
  account for it.
- Complementarity: a value with a multiplier is at its bound.
- At a kink the subgradient is the candidate's, and the user's functions must not contradict it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest
from cfpjax._src.problem.function import AffineFunction
from cfpjax._src.problem.objective import Cost, Distance
from cfpjax._src.problem.operators import Dense, Operator
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify import probes
from cfpjax._src.verify.candidate import Candidate

_MOST_ENTRIES = 2**16
"""Up to here, the matrix of an affine function is cheaper than its probes."""


class Accuracy(NamedTuple):
    """Relative tolerances. A looser `tol` loosens them, up to a thousandth."""

    terms: Array
    """Of a sum, beside its own terms."""
    point: Array
    """Of the unknowns."""
    whole: Array
    """Of one term of the gap, beside all the terms of the Lagrangian."""
    duals: float
    """Of a multiplier, beside the largest. Below this, it may as well be zero."""
    step: float
    """Of the moves that probe the curvature. A jump in the slope counts for `point / step`."""

    @classmethod
    def of(cls, problem: Problem) -> "Accuracy":
        own = Tolerances.of(problem.start)
        tol = jnp.clip(problem.tol, own.kkt, 1e-3)
        return cls(tol, tol / own.kkt_per_point, tol / 50, own.dual_noise, own.probe)


class Optimality(NamedTuple):
    holds: Array
    value: Array
    gap: Array
    """By how much `value` may miss the least, if no move larger than `x` is needed."""
    ranges: Array
    """The size of the terms of each level."""


class _Linearization(NamedTuple):
    value: Array
    slope: Array
    levels: Array
    pullback: Callable[[Array], Array]
    """From a weight for each level."""


def _linearize(problem: Problem, x: Array) -> _Linearization:
    assert problem.objective is not None
    return _Linearization(*problem.objective.evaluate(x), *problem.levels(x))


def _magnitudes(problem: Problem) -> list[Operator] | None:
    """`abs(A)` for each block, if all are matrices."""
    operators = [getattr(block, "operator", None) for block in problem.blocks]
    large = problem.shape.rows * problem.shape.unknowns > _MOST_ENTRIES
    if any(each is None or (large and isinstance(each, AffineFunction)) for each in operators):
        return None
    stored = [
        Dense(each.dense()) if isinstance(each, AffineFunction) else each for each in operators
    ]
    return [each.map(jnp.abs) for each in stored]  # type: ignore[union-attr]


class _Scales(NamedTuple):
    """The sizes that the residuals are held against."""

    terms: Array
    """Those that cancel in each coordinate of the gradient."""
    bends: Array
    """About `abs(H) @ abs(x)`, for the Hessian `H`."""
    ranges: Array
    """The terms of each level."""
    jumps: Array
    """How much the gradient changes within a short move of every unknown, kinks included."""


def optimality(problem: Problem, candidate: Candidate) -> Optimality:
    """Whether a feasible candidate is optimal."""
    (x, duals), accuracy, eps = candidate[:2], Accuracy.of(problem), epsilon(candidate.x)
    here, size = _linearize(problem, x), _size(problem, x)
    own = here.slope + here.pullback(duals) + candidate.pull

    def at(z: Array) -> tuple[Array, Array]:
        there = _linearize(problem, z)
        inside = jnp.isfinite(there.value + dot(duals, jnp.where(duals == 0, 0, there.levels)))
        return jnp.where(
            inside, there.slope + there.pullback(duals) + candidate.pull, jnp.nan
        ), there.levels

    terms, bends, ranges, jumps = _scales(problem, candidate, here, own, at)
    claimed = None if _has_no_kink(problem) else candidate.subgradient
    claimed = None if claimed is None else jnp.where(jnp.isnan(claimed), own, claimed)
    residual = jnp.abs(own if claimed is None else claimed)
    stationary = residual <= accuracy.terms * terms + accuracy.point * bends

    slack = _slack(problem, duals, here.levels)
    gaps, slope = jnp.abs(duals * slack), jnp.abs(finite(here.slope))
    whole = dot(slope + accuracy.step * bends, size) + dot(jnp.abs(duals), ranges)
    tight = (slack <= accuracy.terms * ranges) | (gaps <= accuracy.whole * whole)
    holds, error = stationary.all() & tight.all() & jnp.isfinite(here.value), 0 * whole
    # Rows that conflict but for the rounding of their data do meet, far away. That is no answer.
    cancels = (slope <= 4 * problem.data_error * terms).all()
    holds &= ~cancels | (
        dot(finite(here.slope), x - problem.start) <= problem.promised * jnp.abs(duals).sum()
    )
    if problem.epsilon > eps and isinstance(problem.objective, Cost):
        holds &= ~_is_held_by_rounding(problem, x, own - candidate.pull)
    if claimed is not None:
        error, allowed = jnp.asarray(candidate.error, x.dtype), accuracy.terms * whole

        def slope_at(z: Array) -> Array:
            """No way down leaves a `Box`, outside which the functions need not be convex."""
            inside = problem.clipped(z)
            return jnp.where(inside == z, at(inside)[0] - claimed, 0)

        # Two ways down: where no kink explains the excess, and what is left of it past the kinks.
        excess, least = finite(own - claimed), accuracy.terms * terms + accuracy.point * bends
        past = finite(slope_at(x - accuracy.point * jnp.sign(excess) * _reach(x, size)))
        ways = [excess * (jnp.abs(excess) > least + 4 * jumps)]
        ways += [past * (past * jnp.sign(excess) > least + accuracy.terms * jumps)]
        refuted = jax.vmap(lambda way: _contradicts(slope_at, x, way, allowed + error))
        holds &= ~refuted(jnp.stack(ways)).any()
        holds &= error <= allowed + accuracy.point / 10 * dot(bends, size)
    gap = gaps.sum() + error + dot(residual, size) + eps * (jnp.abs(here.value) + whole)
    return Optimality(holds, here.value, gap, ranges)


def _is_held_by_rounding(problem: Problem, x: Array, gradient: Array) -> Array:
    """Whether a smooth objective was still falling when a ridge stopped it, far from the start."""
    assert isinstance(problem.objective, Cost)
    if problem.objective.function.trace.kinked or any(each.kinked for each in problem.blocks):
        return jnp.array(False)
    way = x - problem.start
    at_first, at_last = -dot(problem.objective.evaluate(problem.start)[1], way), -dot(gradient, way)
    far = largest(x) > 16 * largest(problem.start)
    return far & (at_last > at_first / 100) & (at_first > at_last / 4)


def is_plainly_nearest(problem: Problem, candidate: Candidate) -> Array:
    """The same conditions for a distance, against only the scales that cost nothing to find."""
    assert isinstance(problem.objective, Distance)
    (x, duals), accuracy = candidate[:2], Accuracy.of(problem)
    here, size = _linearize(problem, x), _size(problem, x)
    residual = jnp.abs(here.slope + here.pullback(duals))
    gaps = jnp.abs(duals) * _slack(problem, duals, here.levels)
    stationary = residual <= accuracy.point * problem.objective.metric * size
    return stationary.all() & (gaps <= accuracy.whole * dot(jnp.abs(here.slope), size)).all()


def _slack(problem: Problem, duals: Array, levels: Array) -> Array:
    """At the bound that each dual is for. Past it the objective is only lower, as `tol` allows."""
    lower, upper = problem.bounds
    return jnp.where(duals > 0, upper - levels, jnp.where(duals < 0, levels - lower, 0))


def _size(problem: Problem, x: Array) -> Array:
    """That of each unknown. The weights of a distance give them all one unit."""
    if not isinstance(problem.objective, Distance):
        return jnp.abs(x)
    roots, size = jnp.sqrt(problem.objective.metric), jnp.abs(x) + jnp.abs(problem.objective.point)
    return size + divide(largest(roots * size), roots) / 5


def _has_no_kink(problem: Problem) -> bool:
    """Whether the constraints are linear rows, and the objective has a known Hessian."""
    objective = problem.objective
    return not (problem.shape.curved_rows or (isinstance(objective, Cost) and objective.is_opaque))


def _wide(x: Array) -> float:
    """The share of the largest unknown by which a probe moves those that are zero."""
    return epsilon(x) ** 0.25 / 2


def _reach(x: Array, size: Array) -> Array:
    return size + _wide(x) * largest(x)


def _scales(
    problem: Problem,
    candidate: Candidate,
    here: _Linearization,
    gradient: Array,
    at: Callable[[Array], tuple[Array, Array]],
) -> _Scales:
    """Exact for matrices, and otherwise from probes. `at` gives the gradient and the levels."""
    (x, duals), accuracy = candidate[:2], Accuracy.of(problem)
    matrices, size, norms = _magnitudes(problem), _size(problem, x), finite(problem.row_norms(x))
    dual_noise = accuracy.duals * largest(duals * norms) * divide(duals != 0, norms)
    weights, terms = jnp.abs(duals) + dual_noise / accuracy.terms, jnp.abs(finite(here.slope))
    if matrices is None:
        terms += probes.terms(here.pullback, weights, 1)
    else:
        pairs = zip(matrices, problem.split(weights), strict=True)
        terms += sum(each.transposed(part) for each, part in pairs)
    if matrices is not None and _has_no_kink(problem):
        hessian = getattr(problem.objective, "hessian", None)
        metric = getattr(problem.objective, "metric", 0)
        bends = metric * size if hessian is None else dot(jnp.abs(hessian), size)
        return _Scales(terms, bends, problem.join([each(size) for each in matrices]), 0 * x)
    moves = [probes.signs(0, x) * size, probes.signs(2, x, 2) * _reach(x, size)]
    slopes, levels = jax.vmap(at)(x + accuracy.step * jnp.vstack(moves))
    changes = slopes - gradient, levels - here.levels
    bends, ranges = (probes.spread(each[:-2]) / accuracy.step for each in changes)
    return _Scales(terms, bends, ranges, probes.spread(changes[0]))


def _contradicts(slope: Callable[[Array], Array], x: Array, excess: Array, allowed: Array) -> Array:
    """Whether a convex function, whose `slope` at `x` has this `excess`, falls by over `allowed`.

    It does if, where its tangent has fallen by four times that, it still has half of its slope.
    """
    direction = divide(excess, largest(excess))
    rate = dot(excess, direction)
    visible = 8 * epsilon(x) * largest(direction * x) + float(jnp.finfo(x.dtype).tiny) ** 0.4
    there = slope(x - (divide(4 * allowed, rate) + visible) * direction)
    return (rate > 0) & (jnp.where(direction == 0, 0, there * direction).sum() > rate / 2)
