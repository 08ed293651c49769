"""Approximate inverses of Newton's system, from which its solution is refined."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import hessian
from cfpjax._src.kkt.iterate import Iterate
from cfpjax._src.kkt.lagrangian import Lagrangian
from cfpjax._src.linalg.basics import divide, epsilon
from cfpjax._src.linalg.minres import minres
from cfpjax._src.problem.objective import Distance
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances

_MANY_ENTRIES = 2000
"""From here on, a factor for each member of a batch costs more than products with shared rows."""


class Inverse(NamedTuple):
    times: Callable[[Array], Array]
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


def by_multipliers(lagrangian: Lagrangian, at: Iterate, rho: Array, damping: float) -> Inverse:
    """A round of the method of multipliers: a Newton step in `x`, and then an update of `y`.

    The step is by a dense factor for a small problem, and by conjugate gradients for a large one.
    """
    model = hessian.linearize(lagrangian, at.x, at.y, rho)
    system = hessian.factorize(model, (epsilon(rho) + damping) * at.scaling.metric)
    rates = divide(model.seen.rho, model.weights)

    def times(misses: Array) -> Array:
        forces, gaps = jnp.split(misses, [at.x.size])
        step = system.solve(forces, 1e-3)
        return jnp.append(step, (rates != 0) * model.along(step)[1].multipliers - rates * gaps)

    return Inverse(times, rates, 1.0 if model.hessian is None else 0.01, system.magnitudes)


def suits_gram(problem: Problem) -> bool:
    shape, objective = problem.shape, problem.objective
    plain = isinstance(objective, Distance) and objective.weights is None and not shape.curved_rows
    return plain and shape.rows * shape.unknowns >= _MANY_ENTRIES


def by_gram(lagrangian: Lagrangian, at: Iterate, rho: Array) -> Inverse:
    """For a plain projection onto linear rows, which `sqrt(rho)` brings to unit length.

    Eliminating `x` leaves the Gram matrix of the active rows, for MINRES. That needs no factor, so
    a batch that shares its rows pays only for products.
    """
    problem, size = lagrangian.problem, at.x.size
    (lower, upper), pullback = problem.bounds, problem.levels(at.x)[1]
    held = lagrangian.evaluate(at.x, at.y, rho, 0 * rho)[1].multipliers != 0
    scales = jnp.where(held | (lower == upper), jnp.sqrt(rho), 0)

    def rows(x: Array) -> Array:
        return scales * problem.join([block.slopes(at.x)(x) for block in problem.blocks])

    def times(misses: Array) -> Array:
        (forces, gaps), most = jnp.split(misses, [size]), min(20 * misses.size + 100, 20_000)
        right = rows(forces) - scales * gaps
        y = minres(lambda y: rows(pullback(scales * y)), right, most, problem.data_error)[0]
        step = forces - pullback(scales * y)
        # The penalties carry a part of `y`.
        return jnp.append(step, jnp.where(scales > 0, scales * (y - rows(step)), -rho * gaps))

    return Inverse(times, rho, aim=1.0, memory=1)
