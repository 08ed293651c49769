"""Equinox and Flax modules as unknowns. Only their float arrays move."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cfpjax._src.node import PyTree


@jax.tree_util.register_static
class Fixed:
    """A leaf that has become part of its tree's structure."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, (type(value), _key(value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return repr(self.value)


def _key(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray) and not isinstance(value, jax.core.Tracer):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return (
            value.shape,
            str(value.dtype),
            np.asarray(jax.random.key_data(value) if is_key else value).tobytes(),
        )
    return value if isinstance(value, bool | int | float | str) else id(value)


def is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _is_module(node: Any) -> bool:
    return _is_module_class(type(node))  # type: ignore[arg-type]


@functools.lru_cache(256)
def _is_module_class(kind: type) -> bool:
    return any(base.__module__.startswith(("equinox.", "flax.nnx.")) for base in kind.__mro__)


def freeze(tree: PyTree) -> PyTree:
    """The same object, unless it holds a module with leaves that are to be left alone."""
    if isinstance(tree, jax.Array | np.ndarray):
        return tree
    nodes, structure = jax.tree.flatten(tree, _is_module)
    if not any(map(_is_module, nodes)):
        return tree

    def frozen(leaf: Any) -> Any:
        moves = isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf if moves else Fixed(leaf)

    nodes = [jax.tree.map(frozen, each) if _is_module(each) else each for each in nodes]
    return jax.tree.unflatten(structure, nodes)


def thaw(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: node.value if is_fixed(node) else node, tree, is_leaf=is_fixed)
