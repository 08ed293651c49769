"""Reads the user's input once, and turns it into a `Problem` for any data of the same shapes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.sparse import is_sparse
from cfpjax._src.node import PyTree
from cfpjax._src.problem.captures import Captures
from cfpjax._src.problem.function import Function, Trace
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.problem import Problem
from cfpjax._src.problem.sets import Inequality, Set


class Template:
    """The fixed part of `(x0, constraints, args)`: its structure, shapes and traced functions.

    The arrays travel separately, as one flat list of `inputs`: the array leaves of the user's
    pytree, and then the arrays that the functions `captured`.

    Args:
        tree: `(x0, constraints, args)`, with a `ShapeDtypeStruct` in place of each array.
        name: What the caller calls the unknowns.
        label: What the caller calls the constraints.
    """

    def __init__(self, tree: PyTree, name: str, label: str) -> None:
        x0, constraints, args = tree
        _check(x0, args, name)
        self.unknowns = Layout.of_unknowns(x0, name)
        self._leaves, self._treedef = jax.tree.flatten((constraints, args))
        data = [leaf for leaf in self._leaves if is_spec(leaf)]
        self._data_count = len(data)
        paths, structure = jax.tree.flatten_with_path(constraints, is_leaf=_is_constraint)
        self.labels = [label + jax.tree_util.keystr(path) for path, _ in paths]
        sets = [_as_set(item, label) for (_, item), label in zip(paths, self.labels, strict=True)]
        self.captures = Captures([*(item._function() for item in sets), *self._leaves])
        self.traces = {
            index: Trace(self._caller(index), self.unknowns, data, self.labels[index])
            for index, item in enumerate(sets)
            if item._function() is not None
        }
        self.captured = [array for trace in self.traces.values() for array in trace.captured]
        self.captures.forget_changed()

        def inspect(inputs: Sequence[Array]) -> None:
            problem = self.problem(inputs, jnp.zeros(()))
            like = jax.tree.unflatten(structure, [block.like for block in problem.blocks])
            self.values, self.shape = Layout(like, self.unknowns.dtype), problem.shape
            self.block_sizes = [(block.size, block.cost) for block in problem.blocks]

        self.default_tol = 1e-6 if self.unknowns.coarsest.itemsize >= 8 else 1e-4
        self.specs = jax.eval_shape(lambda *all_: all_, *jax.tree.leaves(x0), *data, *self.captured)
        jax.eval_shape(inspect, self.specs)

    def update(self, newer: "Template") -> bool:
        """Take the captured arrays of a newer trace of this input, if nothing else differs."""
        pairs = zip(self.traces.values(), newer.traces.values(), strict=True)
        if any(old.fingerprint != new.fingerprint for old, new in pairs):
            return False
        self.traces, self.captured, self.captures = newer.traces, newer.captured, newer.captures
        return True

    def own(self, inputs: Sequence[Array]) -> Sequence[Array]:
        """Our part of a program's inputs."""
        return inputs[: len(self.specs)]

    def functions(self, inputs: Sequence[Array]) -> dict[int, Function]:
        """The function of each constraint that has one, by its position."""
        end = len(self.unknowns.leaves) + self._data_count
        data, captured = inputs[len(self.unknowns.leaves) : end], iter(inputs[end:])
        return {
            index: Function(trace, data, [next(captured) for _ in trace.captured])
            for index, trace in self.traces.items()
        }

    def problem(self, inputs: Sequence[Array], tol: Array) -> Problem:
        count, functions = len(self.unknowns.leaves), self.functions(inputs)
        start, data = self.unknowns.ravel(inputs[:count]), inputs[count : count + self._data_count]
        blocks = [
            item._block(self.unknowns, functions.get(index), self.labels[index])
            for index, item in enumerate(self._fill(data)[0])
        ]
        # A negative `tol` stands for the default. Rounding must not loosen the one given.
        tol = jnp.where(tol < 0, self.default_tol, tol)
        rounded = tol.astype(start.dtype)
        if rounded.dtype != tol.dtype:
            shrunk = rounded * (1 - float(jnp.finfo(start.dtype).eps))
            rounded = jnp.where(rounded.astype(tol.dtype) > tol, shrunk, rounded)
        return Problem(blocks, start, rounded)

    def _fill(self, data: Sequence[Array]) -> tuple[list[Set], tuple[Any, ...]]:
        arrays = iter(data)
        leaves = [next(arrays) if is_spec(leaf) else leaf for leaf in self._leaves]
        constraints, args = jax.tree.unflatten(self._treedef, leaves)
        items = jax.tree.leaves(constraints, is_leaf=_is_constraint)
        return [_as_set(*pair) for pair in zip(items, self.labels, strict=True)], args

    def _caller(self, index: int) -> Any:
        def call(x: PyTree, data: Sequence[Array]) -> PyTree:
            sets, args = self._fill(data)
            return sets[index]._call(x, args)

        return call


def is_spec(leaf: Any) -> bool:
    """Whether this leaf stands in for an array."""
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _is_constraint(node: Any) -> bool:
    return node is None or isinstance(node, Set) or callable(node)


def _as_set(item: Any, label: str) -> Set:
    if isinstance(item, Set):
        return item
    if callable(item) and not isinstance(item, type):
        return Inequality(item)
    found = "an array" if is_spec(item) else repr(item)
    raise TypeError(
        f"{label} is {found}. Pass a function `g(x, *args)` itself, a set such as `Box(0, 1)`, "
        "or a list, tuple or dict of those."
    )


def _check(x0: PyTree, args: PyTree, name: str) -> None:
    for leaf in jax.tree.leaves(x0):
        if not is_spec(leaf):
            raise TypeError(f"`{name}` must hold arrays or numbers, but it holds {leaf!r}.")
    if any(map(is_sparse, jax.tree.leaves(args))):
        raise TypeError("JAX cannot trace a SciPy sparse matrix in `args`. Pass it to `Linear`.")
