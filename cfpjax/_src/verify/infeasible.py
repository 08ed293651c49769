"""Farkas certificates: do weighted cuts prove the set empty, and can they be believed?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, noise, norm, select
from cfpjax._src.linalg.count import if_any
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.tolerances import Tolerances

PROBES = 48


def farkas(
    gap: Any, residual: Any, mass: Any, allowed: Any, away: Any, scale: Any, data: float = 0
) -> Any:
    """Whether `gap + residual @ (y - x) <= 0` leaves no `y`, and the radius that it clears.

    Each coordinate must cancel on its own, or a thin wedge that opens far away would pass. The
    arrays are JAX's, or on the host NumPy's.

    Args:
        mass: The size of the terms that `residual` is the sum of.
        allowed: How much of it rounding explains.
        away: The distance of `x` from the start.
        scale: The size of the points that have been seen.
        data: The epsilon of the data, if that is coarser than the arrays are.
    """
    eps, xp = epsilon(residual), residual.__array_namespace__()
    bound = abs(residual) + eps * mass
    most = xp.maximum(bound.max(), xp.finfo(bound.dtype).tiny)
    radius = gap / most / xp.sqrt(xp.maximum(((bound / most) ** 2).sum(), 1)) - away
    reaches = radius > Tolerances(max(eps, data)).certified_radius * scale
    return (gap > 0) & (abs(residual) <= allowed).all() & reaches, radius


class Finding(NamedTuple):
    """What a method learned about the problem in one step."""

    infeasible: Array
    nonconvex: Array
    radius: Array
    conflict: Array
    """A weight for each constraint value."""
    nonfinite: Array

    @classmethod
    def nothing(cls, problem: Problem) -> "Finding":
        no, dtype = jnp.array(False), problem.start.dtype
        return cls(no, no, jnp.zeros((), dtype), jnp.zeros(problem.shape.rows, dtype), no)


class Minorants(NamedTuple):
    """Cuts with unit normals, which every feasible `y` satisfies if the problem is convex:

    `excess + normals @ (y - x) <= combine(values at y) <= 0`.
    """

    x: Array
    normals: Array
    excess: Array
    noise: Array
    """A bound on the rounding error in `excess`."""
    combine: Callable[[Array], Array]
    """The linear map from constraint values to the combination that each cut was taken from."""
    terms: Array | float = 0.0
    """Where each cut is itself a sum, the size of the terms in the sum of all their normals."""

    def conflict(self, weights: Array, like: Array) -> Array:
        """Spread weights on the cuts over the constraint values, to sum to 1."""
        (spread,) = jax.linear_transpose(self.combine, like)(weights)
        return divide(spread, spread.sum())


def overshoot(problem: Problem, minorants: Minorants, y: Array, values: Array) -> Array:
    """How far each cut lies above its constraint at `y`. Any positive entry disproves convexity."""
    huge = float(jnp.finfo(y.dtype).max) ** 0.9
    known = jnp.where(jnp.isfinite(values), values, huge)
    ceilings = jnp.clip(problem.ceilings(known), -huge, huge)
    cuts = minorants.excess + dot(minorants.normals, y - minorants.x)
    magnitude = dot(jnp.abs(minorants.normals), jnp.abs(y) + jnp.abs(minorants.x))
    magnitude += minorants.combine(jnp.abs(ceilings))
    allowance = 64 * minorants.noise + minorants.combine(jnp.full_like(values, problem.promised))
    above = cuts - minorants.combine(ceilings) - allowance - problem.epsilon**0.5 * magnitude
    return jnp.where(above > 0, above, 0)


def check_convexity(problem: Problem, minorants: Minorants, values: Array) -> Finding:
    """Test the cuts against the values at the current point, which costs no evaluation."""
    above = overshoot(problem, minorants, minorants.x, values)
    return Finding.nothing(problem)._replace(
        nonconvex=above.any(), conflict=minorants.conflict(above, values)
    )


def check_certificate(
    problem: Problem, minorants: Minorants, weights: Array
) -> tuple[Finding, Array, Array]:
    """Check a claimed contradiction among the cuts, from the cuts and `weights >= 0` alone.

    Returns the finding, a point to go on from, and the number of evaluations spent.
    """
    nothing = Finding.nothing(problem)
    weights = divide(weights, weights.max())
    weights = jnp.where(weights > epsilon(weights), weights, 0)
    minorants = minorants._replace(excess=jnp.where(weights > 0, minorants.excess, 0))
    certified, radius = _certify(problem, minorants, weights)

    if not (problem.assumed_convex | problem.nonconvex).any():
        conflict = jnp.where(certified, minorants.conflict(weights, nothing.conflict), 0)
        found = nothing._replace(
            infeasible=certified, radius=jnp.where(certified, radius, 0), conflict=conflict
        )
        return found, minorants.x, jnp.int32(0)

    def probe() -> tuple[Finding, Array, Array]:
        above, escape = _probe(problem, minorants, weights)
        above += weights * minorants.combine(jnp.asarray(problem.nonconvex, weights.dtype))
        convex = ~above.any()
        conflict = minorants.conflict(jnp.where(convex, weights, above), nothing.conflict)
        finding = Finding(
            convex, ~convex, jnp.where(convex, radius, 0), conflict, nothing.nonfinite
        )
        return finding, escape, jnp.int32(PROBES)

    return if_any(certified, probe, (nothing, minorants.x, jnp.int32(0)))


def _certify(problem: Problem, minorants: Minorants, weights: Array) -> tuple[Array, Array]:
    """Sum the weighted cuts, for `farkas`."""
    x = minorants.x
    tolerated = minorants.combine(jnp.full(problem.shape.rows, problem.promised))
    residual, sizes = dot(weights, minorants.normals), jnp.abs(minorants.normals)
    mass = jnp.maximum(dot(weights, sizes), minorants.terms)
    in_data = problem.data_error * (dot(mass, jnp.abs(x)) + dot(weights, abs(minorants.excess)))
    gap = dot(weights, minorants.excess - tolerated)
    gap -= jnp.maximum(dot(weights, minorants.noise), in_data)
    # Each weight is uncertain beside the largest. A coefficient is not, however small.
    rounding = Tolerances.of(x).rounding
    noise = min(rounding, 1e-8) * weights.sum() * dot((weights > 0).astype(x.dtype), sizes)
    allowed = max(rounding, 2 * problem.data_error) * mass + noise
    scale = jnp.maximum(norm(x), norm(problem.start))
    return farkas(gap, residual, mass, allowed, norm(x - problem.start), scale, problem.epsilon)


def _probe(problem: Problem, minorants: Minorants, weights: Array) -> tuple[Array, Array]:
    """Look for a point where a cut of the certificate lies above its constraint.

    The probes go both ways along random directions and along the cuts' own normals, at distances
    over five decades. Returns each cut's overshoot, and the least-violating point that shows one.
    """
    x = minorants.x
    scale = norm(x - problem.start) + jnp.abs(minorants.excess).max()

    def visit(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, escape, least = state
        pair = index // 2
        across = dot(weights * noise(pair, weights.shape, x.dtype), minorants.normals)
        direction = jnp.where(pair % 4 == 3, across, noise(pair, x.shape, x.dtype))
        length = scale * 10 ** (10 * pair.astype(x.dtype) / PROBES - 2.5)
        length *= jnp.where(index % 2 == 0, 1, -1).astype(x.dtype)
        y = jnp.where(pair % 3 == 2, problem.start, x) + length * divide(direction, norm(direction))
        values = problem.values(y)
        above = jnp.where(weights > 0, overshoot(problem, minorants, y, values), 0)
        better = above.any() & (worst(values) < least)
        escape, least = select(better, (y, worst(values)), (escape, least))
        return jnp.maximum(total, above), escape, least

    start = (jnp.zeros_like(weights), x, jnp.full((), jnp.inf, x.dtype))
    total, escape, _ = lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), visit, start)
    return total, escape
