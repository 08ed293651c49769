"""Products, norms and noise that are safe in float32 and cheap to compile."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import settings
from cfpjax._src.linalg import products


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, where a GPU would otherwise round to TF32."""
    dimensions = ((a.ndim - 1,), (0,)), ((), ())
    is_small = b.ndim <= 2 and products.is_small_product(a.shape, b.shape, dimensions)
    if is_small and not settings.in_step.value:
        return products.summed_product(a, b, dimensions, a.dtype)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def largest(a: Array, axis: int | None = None) -> Array:
    """The largest magnitude, or zero if there are no entries."""
    return jnp.max(jnp.abs(a), axis=axis, initial=0)


def typical(sizes: Array) -> Array:
    """The geometric mean of those that are positive and finite, with no derivative."""
    known = (sizes > 0) & (sizes < jnp.inf)
    logs = jnp.log(jnp.where(known, lax.stop_gradient(sizes), 1))
    return jnp.exp(divide(logs.sum(), known.sum(dtype=logs.dtype)))


def finite(array: Array) -> Array:
    """With zero in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def divide(a: Array | float, b: Array) -> Array:
    """`a / b`, and zero where `b` is zero."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def total(a: Array, axes: Sequence[int] = (-1,)) -> Array:
    """`a.sum(axes)`. In a batch, XLA's CPU library runs that three times slower than these do."""
    kept = [size for k, size in enumerate(a.shape) if k not in axes and k - a.ndim not in axes]
    size = math.prod(a.shape[k] for k in axes)
    a = jnp.moveaxis(a, axes, range(-len(axes), 0)).reshape(*kept, size)
    if 0 < size <= 4:
        return functools.reduce(jnp.add, jnp.unstack(a, axis=-1))
    return jnp.matmul(a, jnp.ones(size, a.dtype), precision=lax.Precision.HIGHEST)


def plain_norm(a: Array, axis: int = -1) -> Array:
    """The Euclidean norm, for hot paths where an overflow is caught further on."""
    return jnp.sqrt(jnp.sum(jnp.square(a), axis))


def norm(a: Array, axis: int = -1) -> Array:
    """The Euclidean norm, scaled so that the squares neither overflow nor vanish."""
    tiny, top = float(jnp.finfo(a.dtype).tiny), lax.stop_gradient(largest(a, axis))
    # XLA may merge this divisor with one in `a`, and a product with `tiny` would be flushed to 0.
    scale = jnp.where(top < tiny, 1, jnp.minimum(top, 1 / tiny))
    # With `a * (1 / scale)`, XLA would square the factors of a constant `a` one by one.
    squares = jnp.sum(jnp.square(a / jnp.expand_dims(scale, axis)), axis)
    return jnp.where(squares == 0, 0, scale * jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def noise(seed: Array | int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Repeatable numbers spread evenly over (-1, 1).

    An integer hash of the position is random enough for probes, and unlike `jax.random` it adds
    almost nothing to the compile time.
    """
    bits = _scrambled(lax.iota(jnp.uint32, math.prod(shape)), seed)
    return (((bits >> 9).astype(dtype) + 0.5) / 2**22 - 1).reshape(shape)


def checksum(arrays: Sequence[Array], seed: int) -> Array:
    """32 bits that depend on every bit of the arrays."""
    total = jnp.uint32(seed)
    for array in map(jnp.asarray, arrays):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        narrow = array.dtype.itemsize < 4
        words = (array.astype(jnp.float32) if narrow else array).ravel().view(jnp.uint32)
        mixed = _scrambled(words + _scrambled(lax.iota(jnp.uint32, words.size), 0), total)
        total += (mixed ^ (mixed >> 16)).sum(dtype=jnp.uint32)
    return total


def _scrambled(bits: Array, seed: Array | int) -> Array:
    bits += (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for shift, odd in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(odd)
    return bits


def select(condition: Array | bool, chosen: Any, other: Any) -> Any:
    """`jnp.where` with one condition over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
