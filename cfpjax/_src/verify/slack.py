"""The KKT conditions of the least slack, for a stage that solves for it without more unknowns."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, largest
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify.candidate import Accuracy, Candidate, slack_of
from cfpjax._src.verify.residuals import forces_of, ranges_of


def is_least_slack(
    problem: Problem, weights: Array, norm: float, tie_break: float, candidate: Candidate
) -> Array:
    """Values with finite `weights` may be loosened, at a cost of the `norm` of `weights * slack`.

    The duals must balance each other on the loosened rows, and be a subgradient of that cost. For
    the norm 2 it is half the square. For `inf` it includes `tie_break` times the sum.
    """
    (x, duals), accuracy, is_kept = candidate[:2], Accuracy.of(problem), weights == jnp.inf
    values, weights = problem.values(x), jnp.where(is_kept, 0, weights)
    slack, prices = jnp.maximum(values, 0), divide(jnp.abs(duals), weights)
    (levels, pullback), norms = problem.levels(x), problem.row_norms(x)
    noise = Tolerances.of(x).dual_noise * largest(duals * norms) * divide(duals != 0, norms)
    forces = forces_of(problem, pullback, accuracy.terms * jnp.abs(duals) + noise)
    ranges = ranges_of(problem, x, 2 * jnp.abs(x) + 0.4 * largest(x))
    gaps = jnp.abs(duals) * slack_of(problem, duals, levels)
    balanced = (jnp.abs(pullback(duals)) <= forces).all()
    balanced &= (gaps <= accuracy.terms * dot(jnp.abs(duals), ranges)).all()
    weighted, roundoff = (
        weights * slack,
        weights * (problem.promised + accuracy.point * ranges),
    )
    if norm == 2:
        fits = (jnp.abs(prices - weighted) <= roundoff + accuracy.terms * weighted).all()
    elif norm == 1:
        fits = (
            (prices <= 1 + accuracy.terms)
            & ((weighted <= roundoff) | (prices >= 1 - accuracy.terms))
        ).all()
    else:
        cost = largest(weighted) + tie_break * weighted.sum()
        fits = jnp.maximum(prices - tie_break, 0).sum() <= 1 + accuracy.terms
        fits &= cost - (prices * weighted).sum() <= accuracy.terms * cost + largest(roundoff)
    kept = ((values <= problem.promised) | ~is_kept).all() & (worst(values) < jnp.inf)
    free = (weights == 0) & ~is_kept & (duals != 0)
    return kept & fits & balanced & ~free.any()
