"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import dot

_MOST_ITERATIONS = 1000


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    is_large: Callable[[Array], Array],
) -> Array:
    """The solution once its residual is no longer large, or NaN if the matrix is not definite."""

    def step(state: Any) -> Any:
        x, residual, direction, before, count = state
        descent = precondition(residual)
        squared = dot(residual, descent)
        direction = descent + squared / before * direction
        image = times(direction)
        bend = dot(direction, image)
        rate = jnp.where(bend > 0, squared / bend, jnp.nan)
        return x + rate * direction, residual - rate * image, direction, squared, count + 1

    begun = 0 * right, right, 0 * right, jnp.ones((), right.dtype), jnp.int32(0)
    return lax.while_loop(lambda s: is_large(s[1]) & (s[4] < _MOST_ITERATIONS), step, begun)[0]
