"""Turns the objects of pandas and SciPy into arrays and sets."""

from typing import Any

import jax
import numpy as np

from cfpjax._src.linalg.sparse import as_bcoo
from cfpjax._src.node import PyTree
from cfpjax._src.problem import labels
from cfpjax._src.problem.callbacks import HostMatrix, ScipyFunction
from cfpjax._src.problem.labels import Axis
from cfpjax._src.problem.layout import ARRAYS
from cfpjax._src.problem.objective import Goal
from cfpjax._src.problem.sets import Box, Linear, Set, is_constraint

ORDER = (
    "Unlike in SciPy, the constraints come before the start, as in `solve(constraints, x0)` and "
    "`minimize(objective, constraints, x0)`. Bounds go among them, and `()` stands for none."
)


def is_foreign(kind: type) -> bool:
    """Whether a leaf of this type calls for `convert`. A string may be a SciPy dict's "type"."""
    return kind is str or any(
        base.__module__.startswith(("pandas", "scipy")) for base in kind.__mro__
    )


def as_tuple(args: Any) -> tuple[Any, ...]:
    return tuple(args) if isinstance(args, list | tuple) else (args,)


def require_order(x0: PyTree, constraints: PyTree, name: str) -> None:
    """Numbers are no constraints. If the start is no numbers either, the two were swapped."""

    def is_data(tree: PyTree) -> bool:
        leaves = jax.tree.leaves(tree, is_constraint)
        return bool(leaves) and all(isinstance(a, ARRAYS) or labels.is_labelled(a) for a in leaves)

    if is_data(constraints) and not is_data(x0):
        raise TypeError(f"`constraints` and `{name}` seem to be swapped. {ORDER}")


def convert(x0: PyTree, constraints: PyTree, args: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    require_labels_agree(x0, constraints, args)
    if not any(is_foreign(type(leaf)) for leaf in jax.tree.leaves((x0, constraints, args))):
        return x0, constraints, args
    x0 = unlabelled(x0, "x0")
    constraints = jax.tree.map(lambda c: from_scipy(c, x0), constraints, is_leaf=_is_scipy_dict)
    return x0, unlabelled(constraints, "constraints"), unlabelled(args, "args")


def unlabelled(tree: PyTree, name: str) -> PyTree:
    return jax.tree.map_with_path(
        lambda path, leaf: _plain(leaf, f"`{name}{jax.tree_util.keystr(path)}`"), tree
    )


def require_labels_agree(
    x0: PyTree, constraints: PyTree, args: PyTree, objective: Any = None, weights: PyTree = None
) -> None:
    """The one collector of a call's labels. `weights` are those on the values.

    Labels along the unknowns must be the same. A function may pair any others with them.
    """
    unknowns, data = list(labels.axes_of(x0, "the start")), list[Axis]()

    def collect(tree: PyTree, name: str) -> None:
        data.extend(labels.axes_of(tree, name))
        for each in jax.tree.leaves(tree, lambda node: isinstance(node, Set | Goal)):
            each = _bounds_of(each)
            unknowns.extend(getattr(each, "_labels", ()))
            data.extend(getattr(each, "_rows", ()) if weights is not None else ())

    given = {"`weights`": weights, "args": args, "constraints": constraints, "objective": objective}
    for name, tree in given.items():
        collect(tree, name)
    if unknowns and isinstance(x0, dict) and all(np.ndim(each) == 0 for each in x0.values()):
        keys = tuple(path[0].key for path, _ in jax.tree.leaves_with_path(x0))
        unknowns.append(Axis("the start's sorted keys", (), -1, keys))
    labels.require_aligned(unknowns)
    if data:
        labels.require_no_clash([*data, *unknowns])


def _scipy_kinds(item: Any) -> set[str]:
    return {base.__name__ for base in type(item).__mro__ if base.__module__.startswith("scipy")}


def _bounds_of(item: Any) -> Any:
    return from_scipy(item) if "Bounds" in _scipy_kinds(item) else item


def _is_scipy_dict(node: Any) -> bool:
    return isinstance(node, dict) and isinstance(node.get("type"), str)


def from_scipy(item: Any, x0: PyTree = None) -> Any:
    if _is_scipy_dict(item):
        if item["type"].lower() not in ("eq", "ineq") or not callable(item.get("fun")):
            raise ValueError(
                'A SciPy constraint needs a function "fun", and the "type" "eq" or "ineq".'
            )
        function = ScipyFunction(item["fun"], item.get("jac"), item.get("args", ()), x0)
        return Linear(function, 0, 0 if item["type"].lower() == "eq" else np.inf)
    if not (kinds := _scipy_kinds(item)) & {"Bounds", "LinearConstraint", "NonlinearConstraint"}:
        return item
    lower, upper = (
        b if labels.is_labelled(b) else np.squeeze(b) if np.size(b) == 1 else np.asarray(b)
        for b in (item.lb, item.ub)
    )
    if "Bounds" in kinds:
        return Box(lower, upper)
    return Linear(
        item.A if "LinearConstraint" in kinds else ScipyFunction(item.fun, item.jac, (), x0),
        lower,
        upper,
    )


def _plain(leaf: Any, name: str) -> Any:
    if labels.is_labelled(leaf):
        return labels.unlabelled(leaf, name)
    if hasattr(leaf, "tocoo"):
        return as_bcoo(leaf)
    return HostMatrix(leaf) if hasattr(leaf, "rmatvec") else leaf
