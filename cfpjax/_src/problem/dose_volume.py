"""The projector for dose-volume constraints, whose set is not convex."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.node import check_number


def projection_dose_volume(x: Array, count: Any, *, above: Any = None, below: Any = None) -> Array:
    """Project onto the points with at most `count` entries `above` a bound, or `below` one.

    The entries that are farthest out stay, and the others are moved onto the bound. The set is not
    convex, so a solve may miss a point that exists, `project` finds a point that is nearest only
    locally, and no certificate rests on it.

    Example:
        >>> import cfpjax as cfp, jax.numpy as jnp
        >>> cfp.projection_dose_volume(jnp.array([1.0, 5, 3, 4]), 1, above=2).tolist()
        [1.0, 5.0, 2.0, 2.0]
    """
    if (above is None) == (below is None):
        raise ValueError("`projection_dose_volume` needs one bound: `above` or `below`.")
    count = check_number(
        "count", count, lambda n: n >= 0 and n % 1 == 0, "a whole number, at least 0"
    )
    x = jnp.asarray(x, jnp.result_type(x, float))
    sign, bound = (1, above) if below is None else (-1, below)
    return sign * _cap_all_but(sign * x, sign * jnp.asarray(bound, x.dtype), count)


@jax.jit
def _cap_all_but(x: Array, bound: Array, count: Array) -> Array:
    ranks = jnp.argsort(jnp.argsort(bound - x, axis=None)).reshape(x.shape)
    return jnp.where(ranks.astype(count.dtype) < count, x, jnp.minimum(x, bound))


NONCONVEX = "_cap_all_but"
"""The name by which a trace shows that it holds this projector."""
