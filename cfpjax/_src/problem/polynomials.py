"""Which traced functions are affine, quadratic, or the largest of several affine pieces.

Each answer comes from the operations alone, so it holds for any data. It errs on the safe side.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src import jaxprs
from cfpjax._src.graph import Flat, Node

# Linear in all their floating-point inputs together.
_LINEAR = jaxprs.MOVES | set(
    """add add_any complex concatenate conj cumsum dynamic_slice dynamic_update_slice fft gather
    imag neg pad real reduce_sum reduce_window_sum scatter scatter-add select_n sharding_constraint
    result split stack sub tile unstack host_product""".split()  # noqa: SIM905
)
# Linear in either input while the other is fixed.
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"})
_KINKS = frozenset({"abs", "max", "min", "reduce_max", "reduce_min"})


class _Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    QUADRATIC = 2
    ROOT = 3
    """That of a quadratic, such as a norm. Only its square is a polynomial again."""
    OTHER = 4


def degree(jaxpr: Any) -> float:
    """That of `jaxpr(x, *data)` in `x`: 0, 1, 2, or infinity for anything else."""
    graph = Flat.of_function(jaxpr)
    found = _degrees(graph)[graph.outputs[0]]
    return int(found) if found <= _Degree.QUADRATIC else math.inf


def _degrees(graph: Flat) -> dict[Node, _Degree]:
    def join(before: _Degree, after: _Degree) -> _Degree:
        return _Degree.OTHER if _Degree.ROOT in (before, after) else max(before, after)

    return graph.marks(_degree_of, [_Degree(each.varies) for each in graph.inputs], join)


def _degree_of(node: Node, inputs: list[_Degree]) -> _Degree:
    op, top = node.op, max(inputs, default=_Degree.CONSTANT)
    power = {"square": 2, "integer_pow": node.params.get("y")}.get(op)
    if top in (_Degree.CONSTANT, _Degree.OTHER):
        return top
    if node.aval.dtype.kind not in "fc":
        return _Degree.OTHER
    if top == _Degree.ROOT:
        return _Degree.QUADRATIC if power == 2 else top if op in jaxprs.MOVES else _Degree.OTHER
    if op in _LINEAR or (op == "div" and not inputs[1]):
        return top
    if op in _BILINEAR or power in (1, 2):
        found = sum(inputs) * (power or 1)
        return _Degree(found) if found <= _Degree.QUADRATIC else _Degree.OTHER
    return _Degree.ROOT if (op, top) == ("sqrt", _Degree.QUADRATIC) else _Degree.OTHER


def with_squares(jaxpr: Any, arrays: Sequence[Array], square: Callable[[Node, Any], Any]) -> Array:
    """The function's value, with `square(node, inputs)` for each product of affine functions."""
    graph = Flat.of_function(jaxpr)
    degrees = _degrees(graph)

    def step(node: Node, inputs: list[Any]) -> Any:
        of_affine = max((degrees[each] for each in node.inputs), default=0) == _Degree.AFFINE
        is_square = of_affine and degrees[node] == _Degree.QUADRATIC
        return square(node, inputs) if is_square else node.computed(inputs)

    return graph.run(arrays, step)[0]


class _NotPiecewise(Exception):
    pass


def pieces(jaxpr: Any) -> Callable[..., Array] | None:
    """If each value is the largest of affine pieces, as `abs(u) - 1` is: `[piece, value]`.

    It takes the jaxpr's constants and inputs. It presumes that a factor on a kink is positive, as
    in a convex function, so whoever relies on the pieces compares them with the function.
    """
    if not jaxprs.primitives(jaxpr) & _KINKS:
        return None
    graph = Flat.of_function(jaxpr)
    degrees, (output,) = _degrees(graph), graph.outputs
    try:
        sides = graph.marks(functools.partial(_side_of, degrees), [0] * len(graph.inputs), _carried)
    except _NotPiecewise:
        return None
    if sides[output] < 0 or any(sides[each] for each in graph.nodes if each.op == "given"):
        return None

    def function(*arrays: Array) -> Array:
        (found,) = graph.run(arrays, functools.partial(_with_pieces, sides))
        return found if sides[output] else found[None]

    size = jax.eval_shape(function, *(each.aval for each in graph.inputs)).size
    return function if size <= 4 * max(jaxprs.array_sizes(jaxpr)) else None


def _side_of(degrees: dict[Node, _Degree], node: Node, inputs: list[int]) -> int:
    """1 if the node is the largest of affine pieces, -1 if the smallest, and 0 if it is affine."""
    op, own = node.op, [k for k, side in enumerate(inputs) if side]
    if degrees[node] <= _Degree.AFFINE:
        return 0
    if op in _KINKS:
        side = -1 if op.endswith("min") else 1
        is_plain = op != "abs" or (not own and node.inputs[0].aval.dtype.kind == "f")
        if is_plain and -side not in inputs:
            return side
    elif own and node.aval.dtype.kind == "f":
        side, moving = inputs[own[0]], [k for k, each in enumerate(node.inputs) if degrees[each]]
        if op in jaxprs.JOINS and -side not in inputs:
            return side
        is_scaled = (op == "mul" and len(moving) == 1) or (op, moving) == ("div", [0])
        if len(own) == 1 and (is_scaled or op in jaxprs.MOVES | {"add", "neg", "sub"}):
            return -side if op == "neg" or (op, own) == ("sub", [1]) else side
    raise _NotPiecewise


def _carried(before: int, after: int) -> int:
    if before or after:
        raise _NotPiecewise
    return 0


def _with_pieces(sides: dict[Node, Any], node: Node, inputs: list[Any]) -> Any:
    """The node's value. If it has a side, that has a first axis for the pieces."""
    op, side = node.op, sides[node]
    if not side:
        return node.computed(inputs)
    if op == "result":  # Of a `scan`, which has stacked its steps in front.
        return jnp.swapaxes(node.computed(inputs), 0, 1)
    pairs = list(zip(node.inputs, inputs, strict=True))
    lifted = [each if sides[source] else jnp.asarray(each)[None] for source, each in pairs]
    if op == "abs":
        return jnp.concatenate([lifted[0], -lifted[0]])
    if op in ("max", "min"):
        spread = jax.vmap(functools.partial(jnp.broadcast_to, shape=node.shape))
        return jnp.concatenate(list(map(spread, lifted)))
    if op in _KINKS:
        reduced = [1 + each for each in node.params["axes"]]
        return jnp.moveaxis(lifted[0], reduced, range(len(reduced))).reshape(-1, *node.shape)
    if op in jaxprs.JOINS:
        widths = [[(0, max(map(len, lifted)) - len(a))] + [(0, 0)] * (a.ndim - 1) for a in lifted]
        padded = map(functools.partial(jnp.pad, constant_values=-side * jnp.inf), lifted, widths)
        return jax.vmap(node.computed)(list(padded))
    axes = [0 if sides[each] else None for each in node.inputs]
    return jax.vmap(node.computed, [axes])(inputs)
