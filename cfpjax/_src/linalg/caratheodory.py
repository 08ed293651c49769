"""Carathéodory's reduction: the same nonnegative combination, from independent rows only."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, largest, plain_norm


class _Tableau(NamedTuple):
    rows: Array
    """Each in the current basis. That begins as the unit vectors, which no row owns."""
    waiting: Array
    """The weights of the rows that have not been visited."""
    owners: Array
    weights: Array
    """Those of the owners."""


def reduced(rows: Array, negligible: float) -> Array:
    """Weights for independent `rows` that give the sum of all, but for a `negligible` share.

    Each row in turn joins the basis, or passes its weight on to it until some weight is zero.
    """
    count, size = rows.shape
    rows = divide(rows, jnp.abs(rows).sum(0))
    lengths = plain_norm(rows)

    def visit(last: _Tableau) -> _Tableau:
        index, owned = jnp.argmax(last.waiting), last.owners < count
        row, weight = last.rows[index], last.waiting[index]
        outside = jnp.abs(row) * ~owned
        is_independent = outside.max() > negligible * largest(row)
        rooms = jnp.where(owned & (row < -negligible), -last.weights / row, jnp.inf)
        passed = jnp.where(is_independent, 0, jnp.minimum(weight, rooms.min()))
        slot = jnp.where(is_independent, jnp.argmax(outside), jnp.argmin(rooms))
        here = (jnp.arange(size) == slot) & (passed < weight)
        pivot = jnp.where(here.any(), (row - here) / row[slot], 0)
        return _Tableau(
            last.rows - jnp.outer(last.rows[:, slot], pivot),
            last.waiting.at[index].set(0),
            jnp.where(here, index.astype(jnp.int32), last.owners),
            jnp.where(here, weight - passed, last.weights + passed * row * owned),
        )

    nobody = jnp.full(size, count, jnp.int32)
    begun = _Tableau(divide(rows, lengths[:, None]), lengths, nobody, jnp.zeros_like(rows[0]))
    end = lax.while_loop(lambda last: (last.waiting > 0).any(), visit, begun)
    weights = jnp.where(end.weights > negligible * end.weights.max(), end.weights, 0)
    return divide(jnp.zeros_like(lengths).at[end.owners].set(weights, mode="drop"), lengths)
