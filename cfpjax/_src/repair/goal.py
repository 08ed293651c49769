"""What makes one slack less than another."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import largest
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
