"""What the rules of composition prove of a function from its operations, whatever its data."""

import functools
import operator
from typing import NamedTuple

import numpy as np

from cfpjax._src import jaxprs
from cfpjax._src.graph import Node, origin_of
from cfpjax._src.problem.trace import Trace
from cfpjax._src.sites.graph import SiteGraph, is_square

_SUMS = jaxprs.MOVES | jaxprs.JOINS | {"add", "cumsum", "reduce_sum", "result", "split"}
_PRODUCTS = {"div", "dot_general", "mul"}


class Proved(NamedTuple):
    is_convex: bool = False
    is_concave: bool = False
    has_floor: bool = False
    """Whether it is bounded below."""
    is_nonnegative: bool = False
    is_sum_of_squares: bool = False
    """Of affine functions, so that its root is convex."""

    @property
    def is_affine(self) -> bool:
        return self.is_convex and self.is_concave

    def __neg__(self) -> "Proved":
        return Proved(self.is_concave, self.is_convex)

    def __and__(self, other: "Proved") -> "Proved":
        return Proved(*map(operator.and_, self, other))


_AFFINE, _NORM = Proved(True, True), Proved(True, False, True, True)


def of(trace: Trace) -> Proved:
    if trace.affine:
        return _AFFINE
    inputs = len(trace.jaxpr.constvars) + len(trace.jaxpr.invars) - 1
    graph, known = (
        SiteGraph(trace.jaxpr, trace.arranged(True, [False] * inputs)),
        dict[Node, Proved](),
    )
    for node in graph.nodes:
        known[node] = _of_node(node, [known[each] for each in node.inputs])
    return known[graph.outputs[0]]


def _of_node(node: Node, inputs: list[Proved]) -> Proved:
    if not node.varies:
        nonnegative = _sign(node) > 0
        return Proved(True, True, True, nonnegative, nonnegative)
    if node.op == "given":
        return _AFFINE
    if node.aval is not None and node.aval.dtype.kind != "f":
        return Proved()
    first, common = inputs[0], functools.reduce(operator.and_, inputs)
    if is_square(node) or (node.op == "dot_general" and _is_squared_length(node)):
        convex = first.is_affine or (first.is_convex and first.is_nonnegative)
        return Proved(convex, False, True, True, first.is_affine)
    if node.op in _SUMS:
        return common
    if node.op in _PRODUCTS:
        return _of_product(node, inputs)
    match node.op:
        case "neg":
            return -first
        case "sub":
            return first & (-inputs[1])._replace(has_floor=not node.inputs[1].varies)
        case "abs" | "hypot":
            return _NORM._replace(is_convex=common.is_affine)
        case "sqrt":
            return Proved(first.is_sum_of_squares, first.is_concave, True, True)
        case "exp":
            return _NORM._replace(is_convex=first.is_convex)
        case "max" | "reduce_max" | "logaddexp":
            floors, signs = zip(*((a.has_floor, a.is_nonnegative) for a in inputs), strict=True)
            return Proved(common.is_convex, False, any(floors), any(signs))
        case "min" | "reduce_min" | "log" | "log1p":
            return Proved(is_concave=common.is_concave)
        case "xlogx" | "rel_entr" | "kl_div":
            return Proved(common.is_affine)
    return Proved()


def _of_product(node: Node, inputs: list[Proved]) -> Proved:
    own = int(node.inputs[1].varies)
    if node.inputs[1 - own].varies or (own and node.op == "div"):
        return Proved()
    sign = _sign(node.inputs[1 - own])
    if sign > 0:
        return inputs[own]
    return -inputs[own] if sign < 0 or inputs[own].is_affine else Proved()


def _is_squared_length(product: Node) -> bool:
    return product.inputs[0] is product.inputs[1] and len(product.inputs[0].shape) == 1


def _sign(constant: Node) -> int:
    """1 if no entry is negative, -1 if none is positive, and 0 if that depends on the data."""
    node = origin_of(constant)
    if node.op != "literal" or node.aval.dtype.kind == "c":
        return int((is_square(node) and node.aval.dtype.kind == "f") or node.op == "abs")
    value = node.params["value"]
    return 1 if np.all(value >= 0) else -int(np.all(value <= 0))
