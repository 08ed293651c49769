"""pandas objects as arrays. Their labels must agree: nothing is matched by position alone."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from cfpjax._src.node import PyTree


class Axis(NamedTuple):
    """The labels along one axis of a leaf. Axes count from the end, as in broadcasting."""

    name: str
    path: tuple[Any, ...]
    axis: int
    labels: tuple[Any, ...]


def is_labelled(leaf: Any) -> bool:
    return hasattr(leaf, "to_numpy") and hasattr(leaf, "axes")


def axes_of(tree: PyTree, name: str) -> tuple[Axis, ...]:
    return tuple(
        Axis(f"{name}{jax.tree_util.keystr(path)}", path, axis - leaf.ndim, tuple(labels.tolist()))
        for path, leaf in jax.tree.leaves_with_path(tree)
        if is_labelled(leaf)
        for axis, labels in enumerate(leaf.axes)
    )


def unlabelled(leaf: Any, name: str) -> np.ndarray:
    array = leaf.to_numpy()
    try:
        return array if array.dtype.kind in "biufc" else leaf.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers. Select its numeric columns.") from error


def require_aligned(axes: Iterable[Axis]) -> None:
    """For axes of trees that broadcast against each other."""
    for a, b in itertools.combinations(axes, 2):
        if a.axis == b.axis and all(p == q for p, q in zip(a.path, b.path, strict=False)):
            _require_same(a, b)


def require_no_clash(axes: Iterable[Axis]) -> None:
    """For axes that a function may pair in any way: those of one length that share a label."""
    distinct = {axis.labels: axis for axis in axes}.values()
    for a, b in itertools.combinations(distinct, 2):
        if len(a.labels) == len(b.labels) and {*a.labels} & {*b.labels}:
            _require_same(a, b)


def _require_same(a: Axis, b: Axis) -> None:
    if a.labels != b.labels:
        pairs = list(itertools.zip_longest(a.labels, b.labels, fillvalue="nothing"))
        place = next(index for index, (ours, theirs) in enumerate(pairs) if ours != theirs)
        ours, theirs = pairs[place]
        raise ValueError(
            f"The labels of {a.name} and {b.name} disagree: at position {place}, one has "
            f"{ours!r} and the other {theirs!r}. Give them the same labels in the same order, "
            "with `.reindex(...)`, or match them by position with `.to_numpy()`."
        )
