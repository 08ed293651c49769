"""The KKT conditions of the least slack, for a stage that solves for it without more unknowns."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, largest
from cfpjax._src.problem.objective import Distance
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.verify.candidate import Candidate
from cfpjax._src.verify.optimal import Accuracy, optimality


def is_least_slack(
    problem: Problem, weights: Array, norm: float, tie_break: float, candidate: Candidate
) -> Array:
    """The first values may be loosened, at a cost of the `norm` of `weights * slack`.

    The duals must balance each other on the loosened rows, and be a subgradient of that cost. For
    the norm 2 it is half the square. For `inf` it includes `tie_break` times the sum.
    """
    (x, duals), accuracy, count = candidate[:2], Accuracy.of(problem), len(weights)
    values = problem.values(x)
    slack, prices = jnp.maximum(values[:count], 0), divide(jnp.abs(duals[:count]), weights)
    flat = dataclasses.replace(problem, objective=Distance(x, jnp.zeros_like(x)))
    balance = optimality(flat, candidate)
    weighted, roundoff = (
        weights * slack,
        weights * (problem.promised + accuracy.point * balance.ranges[:count]),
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
    kept = (worst(values[count:]) <= problem.promised) & (worst(values) < jnp.inf)
    free = (weights == 0) & (duals[:count] != 0)
    return kept & fits & balance.holds & ~free.any()
