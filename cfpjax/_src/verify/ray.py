"""Evidence that an objective falls for ever."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.graph import Node
from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import divide, epsilon, largest
from cfpjax._src.linalg.count import count
from cfpjax._src.problem import polynomials
from cfpjax._src.problem.blocks import Sphere
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites import curvature
from cfpjax._src.tolerances import Tolerances

_DISTANCES = 12
_POINTS = "cfpjax_ray"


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
    wanted = count(ray.any(), axis) > 0
    return lax.cond(wanted, lambda: _followed(problem, cost, x, ray), lambda: jnp.array(False))


def _followed(problem: Problem, cost: Cost, x: Array, ray: Array) -> Array:
    eps, ray = epsilon(x), divide(ray, largest(ray))
    angle, near = Tolerances(eps).ray_angle, jnp.maximum(largest(x), 1)
    far = jnp.maximum(float(jnp.finfo(x.dtype).max) ** 0.4, 1e3 * near)
    # The first few are a factor of `eps**-0.25` apart, and the last two `eps**-0.5`.
    distances = jnp.minimum(near * eps ** (-jnp.arange(_DISTANCES, dtype=x.dtype) / 4), far)
    distances = jnp.append(distances, far * jnp.array([eps**0.5, 1], x.dtype))
    bends = 1 + angle * jnp.vstack([0 * x, probes.signs(0, x)])
    lower, upper = problem.bounds

    def levels_at(points: Array) -> Array:
        return jax.vmap(lambda z: problem.levels(z)[0])(points)

    def holds(cutoff: Array) -> Array:
        way = jnp.where(jnp.abs(ray) > cutoff, ray, 0)
        levels = lax.map(lambda t: levels_at((x + t * way) * bends), jnp.append(0, distances))
        rise, rounding = (
            levels[:, 0] - levels[0, 0],
            jax.vmap(probes.spread)(levels - levels[:, :1]),
        )
        rounding += rounding[0] + angle * jnp.abs(levels[0, 0])
        below = (rise <= rounding) | (upper == jnp.inf) | (levels[:, 0] == -jnp.inf)
        inside = below & ((-rise <= rounding) | (lower == -jnp.inf))
        points = jnp.vstack([x, x + distances[-2] * way, (x + far * way) * bends])
        values = _along_valleys(cost.function, points)
        here, midway, end = values[:3]
        doubt = max(1, 4 * problem.data_error / angle) * probes.spread(values[2:] - end)
        falls = (midway < here) & (midway - end > jnp.maximum(doubt, eps**0.25 * (here - midway)))
        # A fall that quickens is not convex. It is what rounding does to a singular Gram matrix.
        return inside.all() & falls & (eps**0.5 * (here - end) < 2 * (here - midway))

    return lax.map(holds, jnp.array([0, eps**0.75, eps**0.5, eps**0.25], x.dtype)).any()


def _along_valleys(function: Function, points: Array) -> Array:
    """The values at the ray's start, on its way, at its end, and about that end.

    No ray of floats lies exactly along a slanted valley, as that of `(a @ x)**2`, and far out the
    square of its miss outgrows any fall. So a square stays as it began if its argument has moved
    only by rounding.
    """
    trace, own = function.trace, Tolerances.of(points)

    def is_still(argument: Array) -> Array:
        found = lax.all_gather(argument, _POINTS)
        terms = probes.spread(found[2:] - found[2]) / own.ray_angle
        return (jnp.abs(found[2] - found[0]) <= own.rounding * terms).all()

    def square(node: Node, inputs: list[Array]) -> Array:
        moving = [each for each, source in zip(inputs, node.inputs, strict=True) if source.varies]
        value, still = node.computed(inputs), jnp.array(list(map(is_still, moving))).all()
        return jnp.where(still, lax.all_gather(value, _POINTS)[0], value)

    def value(x: Array) -> Array:
        return polynomials.with_squares(trace.jaxpr, trace.arranged(x, function.inputs), square)[0]

    return jax.vmap(value, axis_name=_POINTS)(points)
