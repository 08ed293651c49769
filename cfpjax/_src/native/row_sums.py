"""`weights @ matrix` at the cost of the rows whose weight is not zero.

A cut weights only the violated rows, and near the end those are few. On a CPU, skipping the others
saves nearly one of a step's two passes over the matrix.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import compat
from cfpjax._src.linalg.basics import dot
from cfpjax._src.linalg.products import replace_products
from cfpjax._src.native import kernel

_WORD = 32
_LEAST_ENTRIES = 2**16
_LEAST_COLUMNS = 16
_MOST_USED = 1 / 3  # Past this share of the rows, the plain product is faster.


def row_sum(weights: Array, matrix: Array) -> Array:
    """It has no derivative. Under `vmap` it is the plain product."""
    if not _pays(matrix.shape):
        return dot(weights, matrix)
    return kernel.unless_batched(_skip_if_sparse, otherwise=dot)(weights, matrix)


def with_row_sums(function: Callable[[Array], Array], y: Array) -> Array:
    """`function(y)`, with `row_sum` for each product of a vector and a large matrix."""

    def replace(a: Any, b: Any, dimensions: Any, dtype: Any) -> Callable[..., Array] | None:
        fits = (a.ndim, b.ndim) == (1, 2) and dimensions == (((0,), (0,)), ((), ()))
        real = a.dtype == b.dtype == dtype and dtype in (jnp.float32, jnp.float64)
        return row_sum if fits and real and _pays(b.shape) else None

    closed = jax.make_jaxpr(function)(y)
    return jax.core.eval_jaxpr(replace_products(compat.opened(closed), replace), closed.consts, y)[
        0
    ]


def _pays(shape: tuple[int, ...]) -> bool:
    rows, columns = shape
    return columns >= _LEAST_COLUMNS and rows * columns >= _LEAST_ENTRIES and kernel.is_available()


def _skip_if_sparse(weights: Array, matrix: Array) -> Array:
    used = jnp.pad(weights != 0, (0, -len(weights) % _WORD)).reshape(-1, _WORD)
    bits = used.astype(jnp.uint32) << jnp.arange(_WORD, dtype=jnp.uint32)
    words = bits.sum(1, dtype=jnp.uint32)
    return lax.cond(
        lax.population_count(words).sum() <= int(_MOST_USED * len(weights)),
        lambda: kernel.mark_as_is(_add_rows)(words, weights, matrix),
        lambda: dot(weights, matrix),
    )


def _add_rows(words: Array, weights: Array, matrix: Array) -> Array:
    """Add the rows whose bits are set."""

    def add_word(index: Array, total: Array) -> Array:
        def add_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
            word, total = state
            row = index * _WORD + lax.population_count(~word & (word - 1))
            return word & (word - 1), total + weights[row] * matrix[row]

        return lax.while_loop(lambda state: state[0] != 0, add_row, (words[index], total))[1]

    zero = jnp.zeros(matrix.shape[1], matrix.dtype)
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(words)), add_word, zero)
