"""Wide numbers as 32-bit words, for the places where JAX would narrow them if x64 is off.

Those are the results of a primitive, and the two ends of a callback. XLA may run a callback on a
thread of its own, which knows nothing of an `enable_x64` context.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def packed(tree: Any) -> Array:
    """All the leaves in one array, with two words for each number in either precision."""

    def pairs(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        words = lax.bitcast_convert_type(leaf, jnp.uint32) if is_float else leaf.astype(jnp.uint32)
        return jnp.broadcast_to(
            words.reshape(leaf.size, words.ndim - leaf.ndim + 1), (leaf.size, 2)
        )

    return jnp.concatenate([jnp.zeros((0, 2), jnp.uint32), *map(pairs, jax.tree.leaves(tree))])


def unpacked(words: Array, like: Any) -> Any:
    """The inverse of `packed`."""

    def leaf(pairs: Array, like: Any) -> Array:
        if not jnp.issubdtype(like.dtype, jnp.floating):
            return pairs[:, 0].astype(like.dtype).reshape(like.shape)
        own = pairs if like.dtype.itemsize == 8 else pairs[:, 0]
        return lax.bitcast_convert_type(own, like.dtype).reshape(like.shape)

    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(words, np.cumsum([each.size for each in leaves], dtype=int))
    return jax.tree.unflatten(structure, map(leaf, parts, leaves))


def callback(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`jax.pure_callback` on NumPy's arrays, in turn under `vmap`, with all their digits."""
    args = jax.tree.map(jnp.asarray, args)
    call = _OnWords(function, *jax.tree.flatten(jax.tree.map(_spec, args)))
    sent = jax.eval_shape(lambda tree: jax.tree.map(_to_words, tree), like)
    found = jax.pure_callback(
        call, sent, *map(_to_words, jax.tree.leaves(args)), vmap_method="sequential"
    )
    return jax.tree.map(_from_words, found, like)


class _OnWords:
    """Equal functions make equal calls, and so equal traces."""

    def __init__(self, function: Callable[..., Any], specs: list[Any], structure: Any) -> None:
        self._parts = function, tuple(specs), structure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OnWords) and self._parts == other._parts

    def __hash__(self) -> int:
        return hash(self._parts)

    def __call__(self, *words: Any) -> Any:
        function, specs, structure = self._parts
        arrays = map(_from_words, map(np.array, words), specs)
        return jax.tree.map(_to_words, function(*jax.tree.unflatten(structure, arrays)))


def _spec(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _to_words(array: Any) -> Any:
    return array.ravel().view(np.uint32) if array.dtype.itemsize >= 8 else array


def _from_words(words: Any, like: Any) -> Any:
    return words.view(like.dtype).reshape(like.shape) if like.dtype.itemsize >= 8 else words
