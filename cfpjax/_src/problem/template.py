"""Reads the user's input once, and turns it into a `Problem` for any data of the same shapes."""

import copy
import dataclasses
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src import settings
from cfpjax._src.linalg.basics import checksum
from cfpjax._src.node import Node, PyTree
from cfpjax._src.problem.captures import Captures
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.modules import thaw
from cfpjax._src.problem.problem import Coarse, Problem
from cfpjax._src.problem.sets import Set, as_set, is_constraint
from cfpjax._src.problem.trace import Trace
from cfpjax._src.tolerances import Tolerances


class Precision(NamedTuple):
    """The machine epsilons of the caller's side, which stay the same in a wider problem."""

    result: float
    """That of the coarsest unknown."""
    data: float


class Template:
    """The fixed part of `(x0, constraints, args, goal)`: its structure, shapes and traces.

    The arrays travel separately, as one flat list of `inputs`: the array leaves of the user's
    pytree, and then the arrays that the functions `captured`.

    Args:
        tree: `(x0, constraints, args, goal)`, with a `ShapeDtypeStruct` in place of each array.
        name: What the caller calls the unknowns.
        label: What the caller calls the constraints, or each entry of a tuple of them.
        precision: For a problem that is part of another, that one's.

    Attributes:
        coarse: If this one was `widened`, the template in the caller's dtypes.
    """

    def __init__(
        self,
        tree: PyTree,
        name: str,
        label: str | tuple[str, ...],
        precision: Precision | None = None,
    ) -> None:
        x0, constraints, args, goal = tree
        for leaf in jax.tree.leaves(x0):
            if not is_spec(leaf):
                raise TypeError(f"`{name}` must hold arrays or numbers, but it holds {leaf!r}.")
        self.unknowns = Layout.of_unknowns(x0, name)
        self.goal = goal
        self._leaves, self._treedef = jax.tree.flatten((constraints, args, goal))
        self._data = [leaf for leaf in self._leaves if is_spec(leaf)]
        self._given = [*jax.tree.leaves(x0), *self._data]
        self._structure: Any
        paths, self._structure = jax.tree.flatten_with_path(constraints, is_leaf=is_constraint)
        self.labels = [_label(label, path) for path, _ in paths]
        sets = [as_set(item, label) for (_, item), label in zip(paths, self.labels, strict=True)]
        captures = Captures(_held((thaw(x0), constraints, args, goal)))
        items: list[Any] = sets if goal is None else [*sets, goal]
        names = [*self.labels, "objective"]
        self.traces = {
            index: Trace(self._caller(index), self.unknowns, self._data, names[index], captures)
            for index, item in enumerate(items)
            if item._function() is not None
        }
        captured = [spec for each in self.traces.values() for spec in each.captured]
        self.specs = [*self._given, *captured]
        self.fingerprint = [each.fingerprint for each in self.traces.values()]
        self._captures, self.x64 = captures.after_tracing(), jax.config.read("jax_enable_x64")
        data = _data_epsilon([self.unknowns, *self._data, *captured])
        self.precision = precision or Precision(self.unknowns.epsilon, data)
        self.coarse: Template | None = None

    def handed_over(self) -> tuple[list[Any], Captures]:
        """What the functions captured, and what they can reach. The template then forgets both.

        It forgets the functions too. They may hold tracers, and a primitive's body outlives those.
        """

        def arrays_of(node: Any) -> Any:
            arrays = filter(is_spec, jax.tree.leaves(node))
            return jax.tree_util.Partial(_already_traced, *arrays) if callable(node) else node

        captured = [array for trace in self.traces.values() for array in trace.handed_over()]
        constraints, args, goal = jax.tree.unflatten(self._treedef, self._leaves)
        constraints, self.goal = jax.tree.map(arrays_of, (constraints, goal), is_leaf=callable)
        tree = constraints, [*filter(is_spec, jax.tree.leaves(args))], self.goal
        self._leaves, self._treedef = jax.tree.flatten(tree)
        return captured, vars(self).pop("_captures")

    def inspect(self) -> None:
        """Work out the problem's `shape`, and its `values`."""

        def inspect(inputs: Sequence[Array]) -> None:
            problem = self.problem(inputs, jnp.zeros(()))
            like = jax.tree.unflatten(self._structure, [block.like for block in problem.blocks])
            self.values, self.shape = Layout(like, self.unknowns.dtype), problem.shape
            self.block_sizes = [(block.size, block.cost) for block in problem.blocks]

        with settings.tracing():
            jax.eval_shape(inspect, self.specs)

    def widened(self, dtype: Any) -> "Template":
        """Once it is inspected, the same problem in this precision. It takes the same inputs."""
        if self.unknowns.epsilon <= jnp.finfo(dtype).eps:
            return self
        own = self.coarse or self
        wide = copy.copy(own)
        wide.coarse, wide.x64 = own, own.x64 or dtype == np.float64
        wide.unknowns, wide.values = own.unknowns.widened(dtype), own.values.widened(dtype)
        wide.traces = {index: trace.widened(dtype) for index, trace in own.traces.items()}
        wide.shape = own.shape._replace(dtype=np.dtype(dtype))
        return wide

    def unrounded(self) -> "Template":
        """The same, for a caller that takes its results with all their digits."""
        exact = copy.copy(self)
        exact.coarse = None
        return exact

    def count(self, part: int) -> int:
        """How many constraints there are in this entry of their tuple."""
        return self._structure.children()[part].num_leaves

    def own(self, inputs: Sequence[Array]) -> Sequence[Array]:
        """Our part of a program's inputs."""
        return inputs[: len(self.specs)]

    def data(self, inputs: Sequence[Array]) -> Sequence[Array]:
        """What the constraints depend on."""
        return self.own(inputs)[len(self.unknowns.leaves) :]

    def digest(self, inputs: Sequence[Array]) -> Array | None:
        """32 bits that change with the constraints, or None if a change could go unseen."""
        traces = (self.coarse or self).traces.values()
        if any(trace.calls_back for trace in traces):
            return None
        code = zlib.crc32("".join(str(trace.jaxpr) for trace in traces).encode())
        return checksum(self.data(inputs), code)

    def functions(self, inputs: Sequence[Array]) -> dict[int, Function]:
        """The function of each constraint that has one, by its position. The goal is last."""
        data, captured = self.data(inputs)[: len(self._data)], iter(inputs[len(self._given) :])
        return {
            index: Function(trace, data, [next(captured) for _ in trace.captured])
            for index, trace in self.traces.items()
        }

    def tolerances(self, tol: Any) -> tuple[Any, Any]:
        """What the search aims for, and what the result must meet. A negative `tol` is unset.

        An optimum is to be that of the working precision. A feasible point need only be feasible,
        with room for the rounding of a short float.
        """
        xp, eps = jnp if isinstance(tol, jax.Array) else np, self.precision.result
        promised, is_short = Tolerances(eps).feasibility, eps > np.finfo(np.float32).eps
        aim = promised if self.goal is None else Tolerances.of(self.unknowns.dtype).feasibility
        share = 0.5 if is_short else 1
        return xp.where(tol < 0, aim, share * tol), xp.where(tol < 0, max(promised, 2 * eps), tol)

    @property
    def cost(self) -> Trace | None:
        """The objective's, if that is a function."""
        return self.traces.get(len(self.labels))

    def problem(self, inputs: Sequence[Array], tol: Array) -> Problem:
        start = self.unknowns.ravel(inputs[: len(self.unknowns.leaves)])
        sets, _, goal = self._fill(self.data(inputs))
        functions = self.functions(inputs)
        blocks = [
            item._block(self.unknowns, functions.get(k), self.labels[k])
            for k, item in enumerate(sets)
        ]
        objective = goal and goal._objective(self.unknowns, start, functions.get(len(sets)))
        aim, promised = (_no_looser(each, start.dtype) for each in self.tolerances(tol))
        problem = Problem(blocks, start, aim, promised, self.precision.data, objective=objective)
        problem = dataclasses.replace(problem, smoothing=goal and goal._smoothing(start.dtype))
        if self.coarse is None:
            return problem
        own = self.coarse.problem(inputs, tol)
        forgives = (tol < 0) & (goal is not None and start.dtype == np.float64)
        coarse = Coarse(own, self.coarse.unknowns, forgives)
        return dataclasses.replace(
            problem, promised=own.promised.astype(start.dtype), coarse=coarse
        )

    def _fill(self, data: Sequence[Array]) -> tuple[list[Set], tuple[Any, ...], Any]:
        arrays = iter(data)
        leaves = [next(arrays) if is_spec(leaf) else leaf for leaf in self._leaves]
        constraints, args, goal = jax.tree.unflatten(self._treedef, leaves)
        items = jax.tree.leaves(constraints, is_leaf=is_constraint)
        return [as_set(*pair) for pair in zip(items, self.labels, strict=True)], args, goal

    def _caller(self, index: int) -> Any:
        def call(x: PyTree, data: Sequence[Array]) -> PyTree:
            sets, args, goal = self._fill(data)
            return [*sets, goal][index]._call(thaw(x), args)

        return call


def is_spec(leaf: Any) -> bool:
    """Whether this leaf stands in for an array."""
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _already_traced(*_: Any) -> None:
    """Stands in for a user's function."""


def _data_epsilon(arrays: Sequence[Any]) -> float:
    """That of the coarsest float. Data in a short float is taken to be meant as it is."""
    floats = (each.dtype for each in arrays if jnp.issubdtype(each.dtype, jnp.inexact))
    return min(max(float(jnp.finfo(each).eps) for each in floats), float(np.finfo("f4").eps))


def _label(root: str | tuple[str, ...], path: Any) -> str:
    if isinstance(root, tuple):
        root, path = root[path[0].idx], path[1:]
    return root + jax.tree_util.keystr(path)


def _held(tree: PyTree) -> list[Any]:
    """All that a tree holds beside its arrays: other leaves, its nodes' classes and settings."""

    def settings(structure: Any) -> Iterator[Any]:
        kind, own = structure.node_data() or (None, None)
        if kind not in (None, dict, list, tuple) and not issubclass(kind, Node):
            yield from (kind, own)
        for child in structure.children():
            yield from settings(child)

    leaves, structure = jax.tree.flatten(tree)
    return [*(leaf for leaf in leaves if not is_spec(leaf)), *settings(structure)]


def _no_looser(tol: Array, dtype: Any) -> Array:
    rounded = tol.astype(dtype)
    if rounded.dtype == tol.dtype:
        return rounded
    shrunk = rounded * (1 - float(jnp.finfo(dtype).eps))
    return jnp.where(rounded.astype(tol.dtype) > tol, shrunk, rounded)
