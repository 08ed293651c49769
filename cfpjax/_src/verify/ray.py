"""Evidence that an objective falls for ever."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, epsilon, largest
from cfpjax._src.linalg.count import count
from cfpjax._src.problem.blocks import Sphere
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites import curvature
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify import probes

_DISTANCES = 12


def may_be_unbounded(problem: Problem, cost: Cost) -> bool:
    """Whether the structure leaves that open."""
    in_a_ball = any(isinstance(block, Sphere) for block in problem.blocks)
    return not (in_a_ball or curvature.of(cost.function.trace).has_floor)


def is_unbounded_ray(problem: Problem, cost: Cost, x: Array, ray: Array, axis: str | None) -> Array:
    """Whether no constraint rises along the ray from `x`, and the objective's fall does not slow.

    It is followed until squares would overflow. A level may rise only by what the rounding of the
    ray's entries could do to it. Far out that hides a gentle slope beside a square, so this is
    asked at every scale. An entry that should be zero must be exactly so, and the ray is also tried
    without its smaller entries.
    """
    eps, ray = epsilon(x), divide(ray, largest(ray))
    angle, near = Tolerances(eps).ray_angle, jnp.maximum(largest(x), 1)
    far = jnp.maximum(float(jnp.finfo(x.dtype).max) ** 0.4, 1e3 * near)
    # The first few are a factor of `eps**-0.25` apart, and the last two `eps**-0.5`.
    distances = jnp.minimum(near * eps ** (-jnp.arange(_DISTANCES, dtype=x.dtype) / 4), far)
    distances = jnp.append(distances, far * jnp.array([eps**0.5, 1], x.dtype))
    bends = 1 + angle * jnp.vstack([0 * x, probes.signs(0, x)])
    lower, upper = problem.bounds

    def at(z: Array) -> tuple[Array, Array]:
        return problem.levels(z)[0], cost.function(z)[0]

    def holds(cutoff: Array) -> Array:
        way = jnp.where(jnp.abs(ray) > cutoff, ray, 0)
        levels, values = lax.map(
            lambda t: jax.vmap(at)((x + t * way) * bends), jnp.append(0, distances)
        )
        rise, rounding = (
            levels[:, 0] - levels[0, 0],
            jax.vmap(probes.spread)(levels - levels[:, :1]),
        )
        rounding += rounding[0] + angle * jnp.abs(levels[0, 0])
        inside = ((rise <= rounding) | (upper == jnp.inf)) & (
            (-rise <= rounding) | (lower == -jnp.inf)
        )
        here, midway, end = values[0, 0], values[-2, 0], values[-1, 0]
        doubt = max(1, 4 * problem.data_error / angle) * probes.spread(values[-1] - end)
        falls = (midway < here) & (midway - end > jnp.maximum(doubt, eps**0.25 * (here - midway)))
        # A fall that quickens is not convex. It is what rounding does to a singular Gram matrix.
        return inside.all() & falls & (eps**0.5 * (here - end) < 2 * (here - midway))

    cutoffs = jnp.array([0, eps**0.75, eps**0.5, eps**0.25], x.dtype)
    return lax.cond(
        count(ray.any(), axis) > 0, lambda: lax.map(holds, cutoffs).any(), lambda: jnp.array(False)
    )
