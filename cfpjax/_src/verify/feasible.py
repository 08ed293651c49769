"""Is a point feasible, or do its values only say so by rounding?"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import epsilon, largest
from cfpjax._src.linalg.count import count
from cfpjax._src.problem.problem import Problem, worst

_FAR = 16
"""A point is far if it, and the terms of its values, are this many times what the start shows."""
_ULPS = 64


def is_clear(
    problem: Problem,
    x: Array,
    wanted: Array,
    axis: str | None = None,
    optimal: Array | bool = False,
) -> Array:
    """Whether values that are within `tol` at `x` would be so in any order of summation.

    Rounding at the scale of the problem's own data is the user's affair. But cuts that nearly
    conflict can send a point so far out that its values are mostly rounding, and then an empty set
    can seem to hold it. So a far point must be inside by its rounding error, where that can be.
    Unless it is `optimal`, nor may the error of coarser data be a match for the start's violation.
    """
    eps = epsilon(x)

    def test() -> Array:
        moves = jnp.vstack([0 * x, _ULPS * eps * probes.signs(0, x, 2)])
        values = jax.vmap(problem.values)(jnp.vstack([problem.start, x + moves * x]))
        sums = problem.join([jnp.full(b.size, not (b.exact and b.affine)) for b in problem.blocks])
        rounding = sums * probes.spread(values[2:] - values[1]) / _ULPS  # A `Box` has none.
        floors = problem.join([jnp.full(b.size, b.floors()) for b in problem.blocks])
        # No point is inside an equality, so only the far side of that is rounding alone.
        allowed = jnp.where(floors > -rounding, eps**0.25, _FAR * eps) * jnp.abs(worst(values[0]))
        clear = ~(values[1] + rounding > problem.promised + allowed).any()
        if problem.epsilon <= eps:
            return clear
        doubt, first = (
            (values[1] + problem.epsilon / eps * rounding).max(initial=0),
            worst(values[0]),
        )
        return clear & (optimal | (first <= problem.promised) | (_FAR * doubt < first))

    far = wanted & (largest(x) > _FAR * largest(problem.start))
    return ~far | lax.cond(count(far, axis) > 0, test, lambda: far)


def has_point(problem: Problem, least_violation: Array | float, x: Array) -> Array:
    """Whether a feasible point has been seen: earlier, at `x` or at the start. That is a veto."""
    violations = jax.vmap(lambda z: worst(problem.values(z)))(jnp.stack([x, problem.start]))
    return jnp.minimum(least_violation, violations.min()) <= problem.promised
