"""Turns the objects of pandas and SciPy into arrays and sets."""

from typing import Any

import jax
import numpy as np

from cfpjax._src.linalg.sparse import as_bcoo
from cfpjax._src.node import PyTree
from cfpjax._src.problem import labels
from cfpjax._src.problem.callbacks import HostMatrix, ScipyFunction
from cfpjax._src.problem.labels import Axis
from cfpjax._src.problem.sets import Box, Linear, Set


def is_foreign(kind: type) -> bool:
    """Whether a leaf of this type calls for `convert`. A string may be a SciPy dict's "type"."""
    return kind is str or any(
        base.__module__.startswith(("pandas", "scipy")) for base in kind.__mro__
    )


def as_tuple(args: Any) -> tuple[Any, ...]:
    return tuple(args) if isinstance(args, list | tuple) else (args,)


def convert(x0: PyTree, constraints: PyTree, args: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    require_labels_agree(x0, constraints, args)
    if not any(is_foreign(type(leaf)) for leaf in jax.tree.leaves((x0, constraints, args))):
        return x0, constraints, args
    constraints = jax.tree.map(from_scipy, constraints, is_leaf=_is_scipy_dict)
    return unlabelled(x0, "x0"), unlabelled(constraints, "constraints"), unlabelled(args, "args")


def unlabelled(tree: PyTree, name: str) -> PyTree:
    return jax.tree.map_with_path(
        lambda path, leaf: _plain(leaf, f"`{name}{jax.tree_util.keystr(path)}`"), tree
    )


def require_labels_agree(x0: PyTree, constraints: PyTree, args: PyTree) -> None:
    start = labels.axes_of(x0, "the start")
    items = jax.tree.leaves(constraints, lambda node: isinstance(node, Set))
    theirs = [axis for each in items if isinstance(each, Set) for axis in each._labels]
    if theirs and isinstance(x0, dict) and all(np.ndim(each) == 0 for each in x0.values()):
        keys = tuple(path[0].key for path, _ in jax.tree.leaves_with_path(x0))
        start += (Axis("the start's sorted keys", (), -1, keys),)
    labels.require_aligned([*start, *theirs])
    if data := labels.axes_of(args, "args") + labels.axes_of(constraints, "constraints"):
        labels.require_no_clash([*start, *theirs, *data])


def require_weights_agree(weights: PyTree, x0: PyTree, constraints: PyTree, args: PyTree) -> None:
    """For weights on the values, which may follow a set's rows, the unknowns or any of the data."""
    if own := labels.axes_of(weights, "`weights`"):
        items = jax.tree.leaves(constraints, lambda node: isinstance(node, Set))
        theirs = [a for each in items if isinstance(each, Set) for a in each._labels + each._rows]
        data = labels.axes_of(x0, "the start") + labels.axes_of(args, "args")
        labels.require_no_clash([*own, *theirs, *data])


def _is_scipy_dict(node: Any) -> bool:
    return isinstance(node, dict) and isinstance(node.get("type"), str)


def from_scipy(item: Any) -> Any:
    if _is_scipy_dict(item):
        if item["type"].lower() not in ("eq", "ineq") or not callable(item.get("fun")):
            raise ValueError(
                'A SciPy constraint needs a function "fun", and the "type" "eq" or "ineq".'
            )
        function = ScipyFunction(item["fun"], item.get("jac"), item.get("args", ()))
        return Linear(function, 0, 0 if item["type"].lower() == "eq" else np.inf)
    kinds = {base.__name__ for base in type(item).__mro__ if base.__module__.startswith("scipy")}
    if not kinds & {"Bounds", "LinearConstraint", "NonlinearConstraint"}:
        return item
    lower, upper = (
        np.squeeze(each) if np.size(each) == 1 else np.asarray(each) for each in (item.lb, item.ub)
    )
    if "Bounds" in kinds:
        return Box(lower, upper)
    return Linear(
        item.A if "LinearConstraint" in kinds else ScipyFunction(item.fun, item.jac), lower, upper
    )


def _plain(leaf: Any, name: str) -> Any:
    if labels.is_labelled(leaf):
        return labels.unlabelled(leaf, name)
    if hasattr(leaf, "tocoo"):
        return as_bcoo(leaf)
    return HostMatrix(leaf) if hasattr(leaf, "rmatvec") else leaf
