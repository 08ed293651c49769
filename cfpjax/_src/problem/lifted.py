"""The user's constraints, restated for the unknowns of a larger problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cfpjax._src.node import PyTree, static
from cfpjax._src.problem import intake
from cfpjax._src.problem.blocks import Block, Projector
from cfpjax._src.problem.composed import Composed
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout, lists_to_arrays, split
from cfpjax._src.problem.sets import Projection, Set, as_set, is_constraint


def plain(x0: PyTree, constraints: PyTree, args: Any) -> tuple[PyTree, PyTree, tuple[Any, ...]]:
    """The arguments of an entry point with nothing foreign left, ready to be restated."""
    x0, constraints, args = intake.convert(x0, constraints, intake.as_tuple(args))
    return lists_to_arrays(x0), constraints, lists_to_arrays(args)


def restated(
    constraints: PyTree, wrap: Callable[[Set], Composed], root: str = "constraints"
) -> PyTree:
    def one(path: Any, item: Any) -> Composed:
        label = getattr(item, "_label", "") or root + jax.tree_util.keystr(path)
        return wrap(as_set(item, label))._named(label)

    return jax.tree.map_with_path(one, constraints, is_leaf=is_constraint)


class OnFirst(Composed):
    """A set of `x`, for the unknowns `(x, others)`. An exact projection stays one."""

    inner: Set

    def _call(self, z: PyTree, args: tuple[Any, ...]) -> PyTree:
        if _is_exact(self):
            return [self.inner._call(z[0], args), z[1]]
        return self.inner._levels(z[0], args)

    def _levels(self, z: PyTree, args: tuple[Any, ...]) -> PyTree:
        return self.inner._levels(z[0], args)

    def _block(self, unknowns: Layout, function: Function, label: str) -> Block:
        own, inner = unknowns.like, self
        while isinstance(inner, OnFirst):
            own, inner = own[0], inner.inner  # type: ignore[assignment]
        if isinstance(inner, Projection):
            origin = jnp.zeros(unknowns.size, unknowns.dtype)
            return Projector(origin, function, Layout(own, unknowns.dtype))
        return self._bounding(function, label)


def _is_exact(item: Set) -> bool:
    return _is_exact(item.inner) if isinstance(item, OnFirst) else isinstance(item, Projection)


class Shifted(Composed):
    """A set whose bounds move by a part of `shifts`, for the unknowns `(x, shifts)`."""

    inner: Set
    first: int = static()

    def _call(self, z: PyTree, args: tuple[Any, ...]) -> PyTree:
        levels, structure = jax.tree.flatten(self.inner._levels(z[0], args))
        shifts = split(z[1][self.first :], [jnp.size(each) for each in levels])
        moved = [a - b.reshape(jnp.shape(a)) for a, b in zip(levels, shifts, strict=True)]
        return jax.tree.unflatten(structure, moved)
