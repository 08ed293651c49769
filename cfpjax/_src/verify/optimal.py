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

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest
from cfpjax._src.linalg.operators import Dense, Operator
from cfpjax._src.problem.function import AffineFunction
from cfpjax._src.problem.objective import Cost, Distance
from cfpjax._src.problem.problem import Problem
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
        eps = epsilon(problem.start)
        fine = eps < 1e-10
        tol = jnp.clip(problem.tol, 1e-6 if fine else 3e-4, 1e-3)
        return cls(
            tol, tol / (10 if fine else 30), tol / 50, max(eps, 3e-8), 1e-3 if fine else 1e-2
        )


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
    parts = [block.levels(x) for block in problem.blocks]

    def pullback(weights: Array) -> Array:
        total = jnp.zeros_like(x)
        for block, (_, pull), own in zip(
            problem.blocks, parts, problem.split(weights), strict=True
        ):
            # A constraint that plays no part may have no derivative.
            total += pull(own) if block.affine else jnp.where(own.any(), pull(own), 0)
        return total

    levels = problem.join([part[0] for part in parts])
    return _Linearization(*problem.objective.evaluate(x), levels, pullback)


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


def optimality(problem: Problem, candidate: Candidate) -> Optimality:
    """Whether a feasible candidate is optimal."""
    (x, duals), accuracy, eps = candidate[:2], Accuracy.of(problem), epsilon(candidate.x)
    here, (lower, upper), size = _linearize(problem, x), problem.bounds, jnp.abs(x)
    own = here.slope + here.pullback(duals)
    objective, matrices = problem.objective, _magnitudes(problem)
    straight = isinstance(objective, Cost) and objective.function.trace.affine

    def at(z: Array) -> tuple[Array, Array]:
        there = _linearize(problem, z)
        inside = jnp.isfinite(there.value + dot(duals, jnp.where(duals == 0, 0, there.levels)))
        return jnp.where(inside, there.slope + there.pullback(duals), jnp.nan), there.levels

    if isinstance(objective, Distance):  # Its weights give the unknowns one unit.
        roots, size = jnp.sqrt(objective.metric), size + jnp.abs(objective.point)
        size += divide(largest(roots * size), roots) / 5
    if matrices is not None and (straight or isinstance(objective, Distance)):
        bends = objective.metric * size if isinstance(objective, Distance) else 0 * x
        ranges, claimed, rounding = problem.join([each(size) for each in matrices]), None, 0 * x
    else:
        # The last moves also reach an unknown that is zero, and cross a kink that it has there.
        wide = eps**0.25 / 2
        moves = [probes.signs(0, x) * size, probes.signs(2, x, 2) * (size + wide * largest(x))]
        slopes, levels = jax.vmap(at)(x + accuracy.step * jnp.vstack(moves))
        bends, ranges = (
            probes.spread(each[:-2]) / accuracy.step
            for each in (slopes - own, levels - here.levels)
        )
        jumps = probes.spread(slopes - own)
        rounding = 32 * eps * jumps / (accuracy.step * wide)
        claimed = candidate.subgradient
        claimed = None if claimed is None else jnp.where(jnp.isnan(claimed), own, claimed)

    norms = jnp.nan_to_num(problem.row_norms(x), posinf=0)
    doubt = accuracy.duals * largest(duals * norms) * divide(duals != 0, norms)
    weights = jnp.abs(duals) + doubt / accuracy.terms
    if matrices is None:
        terms = probes.terms(here.pullback, weights, 1)
    else:
        pairs = zip(matrices, problem.split(weights), strict=True)
        terms = sum((each.transposed(part) for each, part in pairs), 0 * x)
    slope = jnp.abs(jnp.nan_to_num(here.slope, posinf=0, neginf=0))
    terms += slope
    residual = jnp.abs(own if claimed is None else claimed)
    stationary = residual <= accuracy.terms * terms + accuracy.point * bends + rounding

    # A value that is past its bound only lowers the objective, and `tol` has allowed that.
    slack = jnp.where(duals > 0, upper - here.levels, jnp.where(duals < 0, here.levels - lower, 0))
    gaps = jnp.abs(duals * slack)
    whole = dot(slope + accuracy.step * bends, size) + dot(jnp.abs(duals), ranges)
    tight = (slack <= accuracy.terms * ranges) | (gaps <= accuracy.whole * whole)
    holds, error = stationary.all() & tight.all() & jnp.isfinite(here.value), 0 * whole
    if claimed is not None:
        error = jnp.asarray(candidate.error, x.dtype)
        allowed = accuracy.terms * whole
        holds &= error <= allowed
        excess = jnp.where(jnp.isfinite(own), own - claimed, 0)
        excess *= jnp.abs(excess) > accuracy.terms * terms + 4 * jumps
        holds &= ~_contradicts(lambda z: at(z)[0] - claimed, x, excess, allowed + error)
    rounding = eps * (jnp.abs(here.value) + whole)
    gap = gaps.sum() + error + dot(residual, size) + rounding
    return Optimality(holds, here.value, gap, ranges)


def _contradicts(slope: Callable[[Array], Array], x: Array, excess: Array, allowed: Array) -> Array:
    """Whether a convex function, whose `slope` at `x` has this `excess`, falls by over `allowed`.

    It does if, where its tangent has fallen by four times that, it still has half of its slope.
    """
    direction = divide(excess, largest(excess))
    rate = dot(excess, direction)
    visible = 8 * epsilon(x) * largest(direction * x) + float(jnp.finfo(x.dtype).tiny) ** 0.4
    there = slope(x - (divide(4 * allowed, rate) + visible) * direction)
    return (rate > 0) & (jnp.where(direction == 0, 0, there * direction).sum() > rate / 2)
