"""Small matrix products as sums, which XLA fuses and never hands to a library."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from cfpjax._src import jaxprs

_LARGEST_PRODUCT = 1000


def is_small_product(a: tuple[int, ...], b: tuple[int, ...], dimensions: Any) -> bool:
    (_, contracted), (_, batch) = dimensions
    free = (size for axis, size in enumerate(b) if axis not in (*contracted, *batch))
    return math.prod(a) * math.prod(free) <= _LARGEST_PRODUCT


def summed_product(a: Array, b: Array, dimensions: Any, dtype: Any) -> Array:
    """`lax.dot_general` as a broadcast product and a sum."""
    (a_sum, b_sum), (a_batch, b_batch) = dimensions
    a_free = [axis for axis in range(a.ndim) if axis not in (*a_sum, *a_batch)]
    b_free = [axis for axis in range(b.ndim) if axis not in (*b_sum, *b_batch)]
    first, middle = len(a_batch), len(a_batch) + len(a_free)
    last = middle + len(b_free)
    a = jnp.expand_dims(a.transpose((*a_batch, *a_free, *a_sum)), range(middle, last))
    b = jnp.expand_dims(b.transpose((*b_batch, *b_free, *b_sum)), range(first, middle))
    return jnp.sum(a.astype(dtype) * b.astype(dtype), tuple(range(last, a.ndim)), dtype)


def without_small_products(jaxpr: Any) -> Any:
    """Rewrite the small matrix products of a user's jaxpr as sums."""

    def replace(a: Any, b: Any, dimensions: Any, dtype: Any) -> Callable[..., Array] | None:
        if dtype.kind != "f" or not is_small_product(a.shape, b.shape, dimensions):
            return None
        return functools.partial(summed_product, dimensions=dimensions, dtype=dtype)

    return jaxprs.replace_products(jaxpr, replace)
