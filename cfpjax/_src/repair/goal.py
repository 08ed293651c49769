"""What makes one slack less than another."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, largest
from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, static

TIE_BREAK = 1e-4
"""The share of the mean slack in the cost, when the largest is what counts."""


class Least(Method):
    """The options of `loosen`, in the place where a program takes those of a method."""

    weights: PyTree
    norm: float = static()
    memory_limit: int | None = static()


def cost(weighted: Array, norm: float) -> Array:
    """The norm of the weighted slack, or its square."""
    if norm == 2:
        return jnp.square(weighted).sum()
    size = jnp.abs(weighted).sum()
    return size if norm == 1 else largest(weighted) + TIE_BREAK * size / max(weighted.size, 1)


def typical(slopes: Any) -> Array:
    """The geometric mean of those that are positive and finite."""
    known = (slopes > 0) & (slopes < jnp.inf)
    logs = jnp.log(jnp.where(known, lax.stop_gradient(slopes), 1))
    return jnp.exp(divide(logs.sum(), known.sum(dtype=logs.dtype)))
