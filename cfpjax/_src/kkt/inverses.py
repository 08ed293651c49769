"""Approximate inverses of Newton's system, from which its solution is refined."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import hessian
from cfpjax._src.kkt.lagrangian import Evaluation
from cfpjax._src.linalg.basics import divide
from cfpjax._src.linalg.minres import minres
from cfpjax._src.problem.objective import Distance
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances

_MANY_ENTRIES = 2000
"""From here on, a factor for each member of a batch costs more than products with shared rows."""


class Inverse(NamedTuple):
    times: Callable[[Array], Array]
    pull: Callable[[Array], Array]
    """What a change of the multipliers does to the gradient in `x`."""
    rates: Array
    """Each site's penalty over its weight: how its multiplier answers a miss."""
    aim: float
    """The share of the acceptable error below which another round is not worth its cost."""
    magnitudes: Callable[[Array], Array] = jnp.abs
    """About `abs(H) @ abs(x)`, for the Hessian in `x`."""
    memory: int | None = None


def stiffness(problem: Problem) -> float:
    """Stiffer, a round gains more at a small angle between rows, and the factor loses a weak
    curvature sooner. This resolves both down to about 1e-10."""
    return 1.0 if suits_gram(problem) else min(1e4, Tolerances.of(problem.start).stiffest)


def by_multipliers(model: hessian.Model, damping: Array) -> Inverse:
    """A round of the method of multipliers: a Newton step in `x`, and then an update of `y`.

    The step is by a dense factor for a small problem, and by conjugate gradients for a large one.
    """
    system, rates = hessian.factorize(model, damping), divide(model.seen.rho, model.weights)

    def times(misses: Array) -> Array:
        forces, gaps = jnp.split(misses, [damping.size])
        step = system.solve(forces, 1e-3)
        return jnp.append(step, (rates != 0) * model.turn(step) - rates * gaps)

    def pull(turn: Array) -> Array:
        return model.pull(divide(turn, rates))

    return Inverse(times, pull, rates, 1.0 if model.hessian is None else 0.01, system.magnitudes)


def suits_gram(problem: Problem) -> bool:
    shape, objective = problem.shape, problem.objective
    plain = isinstance(objective, Distance) and objective.weights is None and not shape.curved_rows
    return plain and problem.smoothing is None and shape.rows * shape.unknowns >= _MANY_ENTRIES


def by_gram(problem: Problem, at: Array, seen: Evaluation, residual: float) -> Inverse:
    """For a plain projection onto linear rows, which `sqrt(rho)` brings to unit length.

    Eliminating `x` leaves the Gram matrix of the active rows, for MINRES. That needs no factor, so
    a batch that shares its rows pays only for products.
    """
    (lower, upper), pullback, rho, size = problem.bounds, problem.levels(at)[1], seen.rho, at.size
    held = (seen.multipliers != 0) | (lower == upper)
    scales = jnp.where(held, jnp.sqrt(rho), 0)

    def rows(x: Array) -> Array:
        return scales * problem.slopes(at)(x)

    def gram(y: Array) -> Array:
        return rows(pullback(scales * y))

    def times(misses: Array) -> Array:
        (forces, gaps), most = jnp.split(misses, [size]), min(20 * misses.size + 100, 20_000)
        right = rows(forces) - scales * gaps
        y = minres(gram, right, most, residual, problem.data_error)[0]
        step = forces - pullback(scales * y)
        # The penalties carry a part of `y`.
        return jnp.append(step, jnp.where(scales > 0, scales * (y - rows(step)), -rho * gaps))

    return Inverse(times, lambda turn: pullback(held * turn), rho, aim=1.0, memory=1)
