"""Optimality for a candidate that brings no Newton system, from the user's own gradients.

The Hessian of a quadratic is known, so its Newton step is at most the one that ignores the
constraints. Any other stage has judged its own step, on a model of the functions: an engine's, or
one of cuts. Then the functions must not contradict that model.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest
from cfpjax._src.problem.function import AffineFunction
from cfpjax._src.problem.objective import Cost, Distance
from cfpjax._src.problem.problem import Problem
from cfpjax._src.verify.candidate import Accuracy, Candidate, Optimality, slack_of


def by_residuals(problem: Problem, candidate: Candidate) -> Optimality:
    objective, (x, duals), accuracy = problem.objective, candidate[:2], Accuracy.of(problem)
    assert objective is not None
    (value, slope), (levels, pullback) = objective.evaluate(x), problem.levels(x)
    own, claimed = slope + pullback(duals), candidate.subgradient
    residual = own if claimed is None else jnp.where(jnp.isnan(claimed), own, claimed)
    if candidate.ridge is not None:
        residual += candidate.ridge * (x - problem.start)
    terms, size = jnp.abs(finite(slope)), jnp.abs(x)
    if candidate.terms is None:
        terms += forces_of(problem, pullback, with_noise(problem, duals))
    else:
        terms += candidate.terms
    if isinstance(objective, Distance):
        size += jnp.abs(objective.point)
    elif objective.hessian is not None:
        terms += dot(jnp.abs(objective.hessian), size)
    noise = accuracy.rounding * terms
    if isinstance(objective, Distance):
        noise += accuracy.rounding * objective.metric * size
    if candidate.terms is not None:
        ranges, holds = ranges_of(problem, x, size), (abs(residual) <= accuracy.terms * terms).all()
    else:
        step, reach = _free_step(objective, candidate.back, residual, terms)
        size += reach + accuracy.rounding / accuracy.point * largest(size)
        ranges, holds = ranges_of(problem, x, size), (abs(step) <= accuracy.point * size).all()
        holds |= (jnp.abs(residual) <= noise).all()  # As where the Hessian is singular.
        holds &= (slack_of(problem, duals, levels) <= accuracy.terms * ranges).all()
    work = dot(terms, size)
    if candidate.slack is not None:  # A model that has lost digits prices a value that has room.
        room = slack_of(problem, duals, levels) - problem.promised - problem.data_error * ranges
        priced = dot(jnp.abs(duals), jnp.maximum(room - accuracy.rounding * ranges, 0))
        holds &= priced <= 2 * candidate.slack
    if claimed is not None:
        allowed = accuracy.terms * work + candidate.error
        holds &= ~_is_refuted(problem, candidate, own, residual, terms, allowed)
    gap = candidate.error + dot(jnp.abs(residual), size)
    if isinstance(objective, Cost) and candidate.terms is not None:
        # A model's terms can far exceed the function's, so they are held against its value too.
        work = jnp.clip(100 * jnp.abs(value), 1e-5 * work, work)
    noise = jnp.minimum(noise, jnp.abs(residual))
    prices, lengths = dot(terms, jnp.abs(x)), None if candidate.terms is None else size
    return Optimality(holds, candidate, gap, work, prices, ranges, own, noise, lengths)


def is_plainly_nearest(problem: Problem, candidate: Candidate) -> Array:
    """A stricter test for a distance, against only the sizes that cost nothing to find."""
    objective, (x, duals), accuracy = problem.objective, candidate[:2], Accuracy.of(problem)
    assert isinstance(objective, Distance)
    slope, (levels, pullback) = objective.evaluate(x)[1], problem.levels(x)
    size = jnp.abs(x) + jnp.abs(objective.point)
    stationary = jnp.abs(slope + pullback(duals)) <= accuracy.point * objective.metric * size
    least = jnp.where(slope == 0, jnp.inf, objective.metric * size**2).min()
    gaps = jnp.abs(duals) * slack_of(problem, duals, levels)
    return stationary.all() & (gaps <= accuracy.terms * least).all()


def _free_step(
    objective: Distance | Cost, back: Any, residual: Array, terms: Array
) -> tuple[Array, Array]:
    """Newton's step with no constraint, and how far the `terms` alone would move each unknown."""
    if isinstance(objective, Distance):
        return residual / objective.metric, divide(terms, objective.metric)
    return dot(back, dot(residual, back)), 0 * terms


def with_noise(problem: Problem, duals: Array) -> Array:
    """The size that each dual of a linear row counts for. It is uncertain beside the largest.

    That shows only in an unknown that has no cost, which a plain distance has none of.
    """
    is_plain = isinstance(problem.objective, Distance) and problem.objective.weights is None
    if is_plain or problem.shape.curved_rows:
        return jnp.abs(duals)
    norms = problem.row_norms(problem.start)
    return jnp.abs(duals) + divide(duals != 0, norms) * largest(duals * norms) / 100


def _matrices(problem: Problem) -> list[Any] | None:
    """`abs(A)` for each block, if all are matrices."""
    operators: list[Any] = [getattr(block, "operator", None) for block in problem.blocks]
    stored = not any(isinstance(each, AffineFunction | None) for each in operators)
    return [each.map(jnp.abs) for each in operators] if stored else None


def forces_of(problem: Problem, pullback: Callable[[Array], Array], duals: Array) -> Array:
    """About `abs(J).T @ abs(duals)`, for the Jacobian `J` of the levels."""
    if (matrices := _matrices(problem)) is None:
        return probes.terms(pullback, duals, 1)
    pairs = zip(matrices, problem.split(jnp.abs(duals)), strict=True)
    return sum((each.transposed(part) for each, part in pairs), jnp.zeros_like(problem.start))


def ranges_of(problem: Problem, x: Array, size: Array) -> Array:
    """About `abs(J) @ size`."""
    if (matrices := _matrices(problem)) is not None:
        return problem.join([each(size) for each in matrices])
    return probes.terms(problem.slopes(x), size, 0)


def _is_refuted(
    problem: Problem, candidate: Candidate, own: Array, claimed: Array, terms: Array, allowed: Array
) -> Array:
    """Whether the Lagrangian falls below the `claimed` plane by more than is `allowed`.

    The way down is what is left of its `own` slope just past the kinks. A convex function falls so
    far if, where its tangent has fallen by four times that, it still has half of its slope.
    """
    objective: Any = problem.objective
    (x, duals), accuracy, eps = candidate[:2], Accuracy.of(problem), epsilon(candidate.x)

    @jax.jit
    def excess_at(z: Array) -> Array:
        """No way down leaves a `Box`, outside which the functions need not be convex."""
        inside = problem.clipped(z)
        (value, slope), (levels, pullback) = objective.evaluate(inside), problem.levels(inside)
        defined = jnp.isfinite(value + dot(duals, jnp.where(duals == 0, 0, levels)))
        return jnp.where(defined & (inside == z), finite(slope + pullback(duals) - claimed), 0)

    sides = jnp.sign(finite(own - claimed))
    past = excess_at(x - accuracy.point * sides * (jnp.abs(x) + eps**0.25 * largest(x)))
    way = past * (past * sides > accuracy.terms * terms)
    direction = divide(way, largest(way))
    rate = dot(way, direction)
    visible = 8 * eps * largest(direction * x) + float(jnp.finfo(x.dtype).tiny) ** 0.4
    there = excess_at(x - (divide(4 * allowed, rate) + visible) * direction)
    return (rate > 0) & (dot(there, direction) > rate / 2)
