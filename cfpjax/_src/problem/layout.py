"""Pytrees as flat vectors."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def spec_of(aval: Any) -> jax.ShapeDtypeStruct:
    """With no sharding."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def join(parts: Sequence[Array], dtype: Any) -> Array:
    flat = [jnp.ravel(part).astype(dtype) for part in parts]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype)


def parts(value: Any) -> Array:
    """The real and imaginary parts, along a last axis."""
    return jnp.stack([jnp.real(value), jnp.imag(value)], -1)


def _is_complex(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)


def split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """Cut the last axis into consecutive pieces."""
    ends = itertools.accumulate(sizes)
    return [vector[..., end - size : end] for size, end in zip(sizes, ends, strict=True)]


class Layout:
    """Where each leaf of a pytree lies in one flat real vector. A complex entry takes two."""

    def __init__(self, like: PyTree, dtype: Any) -> None:
        self.like, self.dtype = like, jnp.dtype(dtype)
        self.leaves, self.treedef = jax.tree.flatten(like)
        self.sizes = [math.prod(leaf.shape) * (1 + _is_complex(leaf)) for leaf in self.leaves]
        self.size, self.is_complex = sum(self.sizes), any(map(_is_complex, self.leaves))

    @classmethod
    def of_unknowns(cls, avals: PyTree, name: str) -> "Layout":
        """Float leaves keep their dtype. Integers and Python numbers follow them."""

        def is_float(leaf: Any) -> bool:
            return jnp.issubdtype(leaf.dtype, jnp.inexact) and not leaf.weak_type

        floats = [jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(avals) if is_float(leaf)]
        widest = max(floats, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
        like = jax.tree.map(
            lambda leaf: _typed(leaf, leaf.dtype if is_float(leaf) else widest), avals
        )
        layout = cls(like, widest if widest.itemsize >= 4 else jnp.float32)
        if layout.size == 0:
            raise ValueError(f"`{name}` has no entries, so there is nothing to solve for.")
        return layout

    @property
    def epsilon(self) -> float:
        """That of the coarsest leaf."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves)

    def widened(self, dtype: Any) -> "Layout":
        """With the flat vector and every leaf in this precision."""
        return Layout(jax.tree.map(lambda leaf: _typed(leaf, dtype), self.like), dtype)

    def ravel(self, tree: PyTree) -> Array:
        pairs = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        return join(
            [parts(part) if _is_complex(leaf) else part for part, leaf in pairs], self.dtype
        )

    def unravel(self, vector: Array) -> PyTree:
        """The inverse of `ravel`. Leading axes are kept."""

        def restore(part: Array, leaf: Any) -> Array:
            if _is_complex(leaf):
                part = lax.complex(*jnp.unstack(part.reshape(*part.shape[:-1], -1, 2), axis=-1))
            return part.reshape(part.shape[:-1] + leaf.shape).astype(leaf.dtype)

        return jax.tree.unflatten(
            self.treedef, map(restore, split(vector, self.sizes), self.leaves)
        )

    def rounded(self, vector: Array) -> Array:
        """To the dtype of each leaf. XLA would drop a conversion there and back."""
        kinds = [jnp.finfo(leaf.dtype) for leaf in self.leaves]
        pairs = zip(split(vector, self.sizes), kinds, strict=True)
        return jnp.concatenate(
            [lax.reduce_precision(a, kind.nexp, kind.nmant) for a, kind in pairs]
        )

    def broadcast(self, tree: PyTree, name: str, target: str) -> Array:
        """Flatten a prefix of the pytree, broadcasting each leaf. One scalar stays a scalar."""
        if not self.is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves(tree))):
            raise TypeError(f"{name} is complex, but {target} is real. Make the start complex.")
        if isinstance(tree, ARRAYS) and jnp.ndim(tree) == 0 and not self.is_complex:
            return jnp.asarray(tree).astype(self.dtype)

        def spread(part: Any, leaf: Any) -> Array:
            is_column = len(leaf.shape) == 1 and jnp.shape(part)[1:] == (1,)
            return jnp.broadcast_to(part[:, 0] if is_column else part, leaf.shape)

        def over(part: Any, like: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: spread(part, leaf), like)

        try:
            return self.ravel(jax.tree.map(over, tree, self.like))
        except ValueError:
            given, wanted = (jax.tree.map(np.shape, each) for each in (tree, self.like))
            raise ValueError(
                f"{name} has shape {given}, but {target} has shape {wanted}. "
                "Give it that shape, or make it one number."
            ) from None


def _typed(leaf: Any, dtype: Any) -> jax.ShapeDtypeStruct:
    """A complex leaf stays complex."""
    return jax.ShapeDtypeStruct(
        leaf.shape, np.promote_types(dtype, "complex64") if _is_complex(leaf) else dtype
    )
