"""The data of sets, normalised and checked when the set is made."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cfpjax._src.node import PyTree
from cfpjax._src.problem import labels
from cfpjax._src.problem.labels import Axis
from cfpjax._src.problem.layout import ARRAYS, lists_to_arrays


def floats(tree: PyTree, name: str) -> PyTree:
    """Without labels, and without the host's integers, which JAX could wrap."""

    def convert(leaf: Any) -> Any:
        leaf = labels.unlabelled(leaf, name) if labels.is_labelled(leaf) else leaf
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
            return np.asarray(leaf, float)
        return float(leaf) if type(leaf) is int else leaf

    return jax.tree.map(convert, tree)


def check_real(tree: PyTree, name: str) -> None:
    for leaf in jax.tree.leaves(tree):
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if dtype.kind not in "biufV":
            raise TypeError(f"{name} must hold real numbers, but it holds {dtype}.")


def checked_bounds(
    lower: PyTree, upper: PyTree, owner: str, axes: Sequence[Axis] = ()
) -> dict[str, PyTree]:
    """Normalise two bounds, and check as much of them as is concrete."""
    if axes:  # Beside the rows of a frame, a frame of one column is a vector.
        lower, upper = (
            b.iloc[:, 0] if labels.is_labelled(b) and b.shape[1:] == (1,) else b
            for b in (lower, upper)
        )
    own = labels.axes_of(lower, f"{owner}'s `lower`") + labels.axes_of(upper, f"{owner}'s `upper`")
    labels.require_aligned([*axes, *own])

    def normalise(bound: PyTree, name: str, absent: float) -> PyTree:
        def filled(node: Any) -> Any:
            array = node.to_numpy() if labels.is_labelled(node) else node
            if not (isinstance(array, np.ndarray) and array.dtype == object):
                return absent if node is None else node
            return np.reshape(
                [absent if each is None else each for each in array.flat], array.shape
            )

        bound = jax.tree.map(filled, bound, is_leaf=lambda node: node is None)
        bound = floats(lists_to_arrays(bound), f"{owner}'s `{name}`")
        check_real(bound, f"{owner}'s `{name}`")
        for leaf in filter(_is_readable, jax.tree.leaves(bound)):
            if (np.isnan(np.asarray(leaf)) | (np.asarray(leaf) == -absent)).any():
                raise ValueError(
                    f"{owner}'s `{name}` holds NaN or {-absent}. For no bound, use {absent}."
                )
        return bound

    lower, upper = normalise(lower, "lower", -np.inf), normalise(upper, "upper", np.inf)
    whole = max(
        lower, upper, key=lambda tree: (not isinstance(tree, ARRAYS), len(jax.tree.leaves(tree)))
    )
    try:
        lows, highs = (jax.tree.leaves(jax.tree.broadcast(each, whole)) for each in (lower, upper))
        for low, high in zip(lows, highs, strict=True):
            np.broadcast_shapes(np.shape(low), np.shape(high))
    except ValueError:
        shapes = [jax.tree.map(np.shape, bound) for bound in (lower, upper)]
        raise ValueError(
            f"{owner}'s `lower` has shape {shapes[0]}, but `upper` has shape {shapes[1]}."
        ) from None
    for pair in zip(lows, highs, strict=True):
        if all(map(_is_readable, pair)):
            if {np.shape(each) for each in pair} == {(size := np.size(pair[0]),), (size, 1)}:
                pair = np.ravel(pair[0]), np.ravel(pair[1])
            low, high = (each.ravel() for each in np.broadcast_arrays(*map(np.asarray, pair)))
            for entry in np.flatnonzero(low > high)[:1]:
                raise ValueError(
                    f"{owner}'s `lower` is above `upper` at entry {entry}: "
                    f"{low[entry]} > {high[entry]}. Are the two swapped?"
                )
    return {"lower": lower, "upper": upper, "_labels": own}


def _is_readable(leaf: Any) -> bool:
    """Whether the values can be read here, without tracing and without gathering shards."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_replicated
