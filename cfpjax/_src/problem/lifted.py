"""A problem's blocks, restated for the unknowns `(x, shifts)` of a larger one.

They are made from its traces, so the user's Python does not run again.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from cfpjax._src.node import Node, static
from cfpjax._src.problem.blocks import Block, Halfspaces, Projector, Sphere
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.operators import Dense, Sparse
from cfpjax._src.problem.sets import Set, bounded, distance_from, image
from cfpjax._src.problem.trace import Trace

Lifted = tuple[Array, Array]


class Restated(Set):
    """`lower <= levels(x) - shifts[first:] <= upper`. With no `first`, the bounds stay put."""

    levels: Callable[[Array], Array]
    lower: Any
    upper: Any
    first: int | None = static()

    def _function(self) -> Callable[..., Array]:
        return self._call

    def _call(self, z: Lifted, args: tuple[Any, ...]) -> Array:
        levels = jnp.ravel(self.levels(z[0]))
        return levels if self.first is None else levels - z[1][self.first :][: levels.size]

    def _bounding(self, function: Function, label: str) -> Block:
        upper = jnp.asarray(self.upper, function.trace.unknowns.dtype)
        return bounded(function, self.lower, upper)


class _Projecting(Set):
    """A set of `x` that keeps its exact projection."""

    foot: Callable[[Array], Array]
    own: Layout = static()

    def _function(self) -> Callable[..., Lifted]:
        return self._call

    def _call(self, z: Lifted, args: tuple[Any, ...]) -> Lifted:
        return self.foot(z[0]), z[1]

    def _block(self, unknowns: Layout, function: Function, label: str) -> Block:
        return Projector(jnp.zeros(unknowns.size, unknowns.dtype), function, self.own)


class _AsWritten(Node):
    """A traced function, with none of the rewrites that would hide its structure."""

    trace: Trace = static()
    inputs: list[Array]

    def __call__(self, x: Array) -> Array:
        inputs, count = self.trace.arranged(x, self.inputs), len(self.trace.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.trace.jaxpr, inputs[:count], *inputs[count:])[0]


def as_written(function: Function) -> Callable[[Array], Array]:
    return _AsWritten(function.trace, function.inputs)


def restated(block: Any, first: int | None = None) -> Set:
    operator = getattr(block, "operator", block)
    levels: Callable[[Array], Array]
    if isinstance(block, Sphere):
        levels = Partial(_outside, block.center, block.radius)
    elif isinstance(operator, Dense | Sparse):
        levels = Partial(_rows, operator.matrix)
    elif hasattr(operator, "function"):
        levels = as_written(operator.function)
    else:
        levels = Partial(jnp.ravel)
    if isinstance(block, Projector):
        if first is None:
            return _Projecting(levels, block.own)
        levels = Partial(distance_from, levels)
    lower = None if isinstance(block, Halfspaces) else block.lower
    return Restated(levels, lower, block.upper, first)


def _rows(matrix: Any, x: Array) -> Array:
    return image(matrix, x, ())


def _outside(center: Array, radius: Array, x: Array) -> Array:
    return jnp.linalg.norm(x - center) - radius
