"""Pytrees as flat vectors."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.node import PyTree

NUMBERS = (bool, int, float, complex, np.number, np.bool_)
ARRAYS = (jax.Array, jax.core.Tracer, np.ndarray, *NUMBERS)


def _is_numbers(node: Any) -> bool:
    """Whether this is a list of numbers, or a list of such lists with one length."""
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(entry, NUMBERS) for entry in node):
        return True
    return all(map(_is_numbers, node)) and len({np.shape(entry) for entry in node}) == 1


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Read each list of numbers as one array, where JAX would see a pytree of scalars."""
    return jax.tree.map(
        lambda node: np.asarray(node) if isinstance(node, list) else node, tree, is_leaf=_is_numbers
    )


def join(parts: Sequence[Array], dtype: Any) -> Array:
    flat = [jnp.ravel(part).astype(dtype) for part in parts]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype)


def split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """Cut the last axis into consecutive pieces."""
    ends = itertools.accumulate(sizes)
    return [vector[..., end - size : end] for size, end in zip(sizes, ends, strict=True)]


class Layout:
    """Where each leaf of a pytree lies in one flat vector."""

    def __init__(self, like: PyTree, dtype: Any) -> None:
        self.like, self.dtype = like, jnp.dtype(dtype)
        self.leaves, self.treedef = jax.tree.flatten(like)
        self.sizes = [math.prod(leaf.shape) for leaf in self.leaves]
        self.size = sum(self.sizes)

    @classmethod
    def of_unknowns(cls, avals: PyTree, name: str) -> "Layout":
        """Float leaves keep their dtype. Integers and Python numbers follow them."""
        leaves = jax.tree.leaves(avals)
        if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
            raise TypeError(
                f"`{name}` is complex, but the unknowns must be real. Pass the real and imaginary "
                "parts as a pair, and join them inside the constraint."
            )

        def is_float(leaf: Any) -> bool:
            return jnp.issubdtype(leaf.dtype, jnp.floating) and not leaf.weak_type

        floats = [leaf.dtype for leaf in leaves if is_float(leaf)]
        widest = max(floats, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
        like = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype if is_float(leaf) else widest),
            avals,
        )
        layout = cls(like, widest if widest.itemsize >= 4 else jnp.float32)
        if layout.size == 0:
            raise ValueError(f"`{name}` has no entries, so there is nothing to solve for.")
        return layout

    @property
    def coarsest(self) -> np.dtype:
        return min((leaf.dtype for leaf in self.leaves), key=lambda dtype: dtype.itemsize)

    def ravel(self, tree: PyTree) -> Array:
        return join(jax.tree.leaves(tree), self.dtype)

    def unravel(self, vector: Array) -> PyTree:
        """The inverse of `ravel`. Leading axes are kept."""
        parts = zip(split(vector, self.sizes), self.leaves, strict=True)
        return jax.tree.unflatten(
            self.treedef,
            [part.reshape(part.shape[:-1] + leaf.shape).astype(leaf.dtype) for part, leaf in parts],
        )

    def broadcast(self, tree: PyTree, name: str, target: str) -> Array:
        """Flatten a prefix of the pytree, broadcasting each leaf. One scalar stays a scalar."""
        if isinstance(tree, ARRAYS) and jnp.ndim(tree) == 0:
            return jnp.asarray(tree).astype(self.dtype)
        try:
            whole = jax.tree.leaves(jax.tree.broadcast(tree, self.like))
            pairs = zip(whole, self.leaves, strict=True)
            return join([jnp.broadcast_to(part, leaf.shape) for part, leaf in pairs], self.dtype)
        except ValueError:
            given, wanted = (jax.tree.map(np.shape, each) for each in (tree, self.like))
            raise ValueError(
                f"{name} has shape {given}, but {target} has shape {wanted}. "
                "Give it that shape, or make it one number."
            ) from None
