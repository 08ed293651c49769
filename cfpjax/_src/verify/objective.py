"""Evidence against an objective: that it falls for ever, or that it is not convex."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, epsilon, largest
from cfpjax._src.linalg.count import count
from cfpjax._src.linalg.minres import minres
from cfpjax._src.problem.blocks import Halfspaces, Slabs
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify import probes

_MOST_PRODUCTS = 8


def is_unbounded_ray(problem: Problem, cost: Cost, x: Array, ray: Array, axis: str | None) -> Array:
    """Whether the constraints hold along the ray from `x`, and the objective's fall does not slow.

    It is followed until squares would overflow. A value may rise by what a tiny relative change of
    the ray's entries could do to it, so each row is held to its own terms. An entry that should be
    zero must then be exactly so, and the ray is also tried without its smaller entries.
    """
    eps, ray = epsilon(x), divide(ray, largest(ray))
    angle = Tolerances(eps).ray_angle
    far = jnp.maximum(float(jnp.finfo(x.dtype).max) ** 0.4, 1e3 * largest(x))
    lower, upper = problem.bounds
    # A linear row's bound may lie farther still, so there the rate alone decides.
    linear = problem.join([jnp.full(b.size, isinstance(b, Slabs)) for b in problem.blocks]) > 0

    def holds(cutoff: Array) -> Array:
        way = far * jnp.where(jnp.abs(ray) > cutoff, ray, 0)
        bent = way * (1 + angle * probes.signs(0, x))
        points = x + jnp.vstack([0 * x, way * eps**0.5, way, bent])
        levels = jax.vmap(lambda z: problem.join([b.levels(z)[0] for b in problem.blocks]))(points)
        values = jax.vmap(cost.function)(points)[:, 0]
        roundoff, rise = (
            probes.spread(levels[3:] - levels[2]) + problem.promised,
            levels[2] - levels[0],
        )
        over = jnp.where(linear & (upper < jnp.inf), rise, levels[2] - upper)
        under = jnp.where(linear & (lower > -jnp.inf), -rise, lower - levels[2])
        inside = ((over <= roundoff) | (upper == jnp.inf)) & (
            (under <= roundoff) | (lower == -jnp.inf)
        )
        here, midway, end = values[:3]
        doubt = max(1, 4 * problem.data_error / angle) * probes.spread(values[3:] - end)
        falls = (midway < here) & (midway - end > jnp.maximum(doubt, eps**0.25 * (here - midway)))
        # A fall that quickens is not convex. It is what rounding does to a singular Gram matrix.
        return inside.all() & falls & (eps**0.5 * (here - end) < 2 * (here - midway))

    cutoffs = jnp.array([0, eps**0.75, eps**0.5, eps**0.25], x.dtype)
    return lax.cond(
        count(ray.any(), axis) > 0, lambda: lax.map(holds, cutoffs).any(), lambda: jnp.array(False)
    )


def is_not_convex(problem: Problem, cost: Cost, x: Array) -> Array:
    """Whether the objective lies above one of a few long chords through `x`.

    The chords keep to the linear equalities, which may be what makes a matrix symmetric. An
    objective that bends upward at `x`, as `1 / x` does, may do what it likes outside the set.
    """
    eps, moves = epsilon(x), probes.signs(0, x) * jnp.where(x.any(), largest(x), 1)
    moves = jnp.vstack([moves, moves.at[:, ::2].multiply(-1)])  # Both signs of a product.
    moves = _along_equalities(problem, moves)
    moves = jnp.stack([-moves, moves])
    points = x + jnp.stack([moves, eps**0.5 * moves])
    (ends, _), (_, slopes) = jax.vmap(jax.vmap(jax.vmap(cost.evaluate)))(points)
    middle, rates = cost.function(x)[0], slopes * moves[1]
    above = 2 * middle - ends.sum(0) > problem.epsilon**0.5 * (largest(ends, 0) + jnp.abs(middle))
    straight = (rates[1] - rates[0]).sum(-1) <= 16 * eps * jnp.abs(rates).sum((0, -1))
    inside = (jax.vmap(jax.vmap(problem.values))(points[0]) <= problem.promised).all((0, -1))
    return (above & (straight | inside)).any()


def _along_equalities(problem: Problem, moves: Array) -> Array:
    """Each move's projection onto their null space, as far as a few steps of MINRES get."""
    rows = [b for b in problem.blocks if isinstance(b, Slabs) and not isinstance(b, Halfspaces)]
    rows = [b for b in rows if not b.exact]
    if not rows:
        return moves

    def normal(v: Array) -> Array:
        images = [b.operator.times(v) * (b.lower == b.upper) for b in rows]
        return jnp.stack([b.operator.transposed(u) for b, u in zip(rows, images, strict=True)]).sum(
            0
        )

    def projected(move: Array) -> Array:
        return move - minres(normal, normal(move), _MOST_PRODUCTS)[0]

    return jax.vmap(projected)(moves)
