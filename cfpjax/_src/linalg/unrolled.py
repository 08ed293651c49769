"""Vector operations in the forms that XLA turns into fast native code.

It vectorises a sum of slices, and a reduction it does not. Long sums loop over blocks of rows, so
their compile time does not grow, and they can stop at the rows that are in use. An accelerator
would wait for the host at each block, so it gets plain products.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import settings

Stored = Callable[[Array], Array]
"""Keeps an array from being fused into its users."""

ROW_MULTIPLE = 4
"""What the height of a matrix for `add_outer` must be a multiple of."""
_MOST_UNROLLED, _BLOCK = 24, 8


def fold(join: Callable[[Array, Array], Array], vector: Array) -> Array:
    """A reduction as a tree, whose branches need not wait for each other."""
    if len(vector) == 1:
        return vector[0]
    half = len(vector) // 2
    folded = fold(join, join(vector[:half], vector[half : 2 * half]))
    return join(folded, vector[-1]) if len(vector) % 2 else folded


def lesser(a: Array, b: Array) -> Array:
    return lax.select(a < b, a, b)


def first(flags: Array) -> Array:
    """The index of the first that holds, or else the last index."""
    return fold(lax.min, jnp.where(flags, lax.iota(jnp.uint32, len(flags)), len(flags) - 1))


def extent(flags: Array) -> Array:
    """One more than the index of the last that holds, or else 0."""
    return fold(lax.max, jnp.where(flags, lax.iota(jnp.uint32, len(flags)) + 1, 0))


def at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def put(array: Array, entry: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, index, axis)


def weighted_sum(stored: Stored, weights: Array, rows: Array, used: Array | None = None) -> Array:
    """`weights @ rows`, where the weights from `used` on are zero."""

    def total(weights: Array, rows: Array, *before: Array) -> Array:
        terms = [*before, *(weights[k] * rows[k] for k in range(len(rows)))]
        return stored(functools.reduce(operator.add, terms))

    if not settings.on_cpu():
        return (weights.reshape(len(rows), -1) * rows).sum(0)
    if len(rows) <= _MOST_UNROLLED:
        return total(weights, rows)
    head = len(rows) % _BLOCK or _BLOCK

    def add_block(index: Array, before: Array) -> Array:
        own = (lax.dynamic_slice_in_dim(a, head + _BLOCK * index, _BLOCK) for a in (weights, rows))
        return total(*own, before)

    end = np.uint32(len(rows)) if used is None else jnp.maximum(used, head)
    blocks = (end - head + _BLOCK - 1) // _BLOCK
    return lax.fori_loop(np.uint32(0), blocks, add_block, total(weights[:head], rows[:head]))


def add_outer(matrix: Array, left: Array, right: Array, used: Array) -> Array:
    """`matrix + outer(left, right)`, where the entries of `left` from `used` on are zero."""
    if len(matrix) <= _MOST_UNROLLED or not settings.on_cpu():
        return matrix + jnp.outer(left, right)

    def add_block(index: Array, matrix: Array) -> Array:
        top = ROW_MULTIPLE * index
        own, weights = (lax.dynamic_slice_in_dim(a, top, ROW_MULTIPLE) for a in (matrix, left))
        return lax.dynamic_update_slice_in_dim(matrix, own + jnp.outer(weights, right), top, 0)

    blocks = (used + ROW_MULTIPLE - 1) // ROW_MULTIPLE
    return lax.fori_loop(np.uint32(0), blocks, add_block, matrix)
