"""How large the terms of a black box are, from what small random changes of its inputs do."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, noise, norm

COUNT = 4
"""All of them fall short by a factor of ten for about one sum in 10,000."""


def signs(seed: int, like: Array, count: int = COUNT) -> Array:
    """Numbers of size 1, on a new leading axis. They are unequal, so that no two terms cancel."""
    spread = noise(seed, (count, *like.shape), like.dtype)
    return jnp.sign(spread) * (0.5 + jnp.abs(spread))


def spread(changes: Array) -> Array:
    """The root mean square over the leading axis, without the probes that left a domain."""
    known = jnp.isfinite(changes)
    return divide(norm(jnp.where(known, changes, 0), 0), jnp.sqrt(known.sum(0, changes.dtype)))


def terms(linear: Callable[[Array], Array], sizes: Array, seed: int) -> Array:
    """About `abs(M) @ sizes`, where `linear` multiplies by `M`."""
    return spread(jax.vmap(linear)(signs(seed, sizes) * sizes))
