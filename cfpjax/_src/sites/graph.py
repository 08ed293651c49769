"""A jaxpr as a flat graph, and which of its operations can put a kink into the result."""

import collections
import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from cfpjax._src import jaxprs
from cfpjax._src.graph import Node, is_literal
from cfpjax._src.linalg.products import summed_product
from cfpjax._src.problem.trace import CHOICES
from cfpjax._src.reading.graph import Simplifier

_NAMED = set(
    """cfpjax_foot cfpjax_length det entr hypot inv logaddexp logaddexp2 rel_entr slogdet solve
    xlogx xlogy""".split()  # noqa: SIM905
)
"""Functions whose steps only serve to compute them accurately, or that have a rule of their own."""
_KEEP_ALL = jaxprs.JOINS | jaxprs.MOVES - {"slice"}
_KEEP_SIGN = jaxprs.MOVES | jaxprs.JOINS | {"add", "reduce_sum", "scatter-add"}
_ON_MASKS = {"abs", "add", "convert_element_type", "mul", "neg", "select_n", "sub"}
_KEEP_FORMS = jaxprs.MOVES | {"add", "div", "dynamic_slice", "mul", "neg", "reduce_sum", "result"}
_PRODUCTS = {"broadcast_in_dim", "div", "integer_pow", "mul", "square"}
_KEPT_APART = {"abs", "max", "min", "sqrt"}
_hinges: weakref.WeakKeyDictionary[Node, bool] = weakref.WeakKeyDictionary()
"""Remembered, since each `where` of a nest asks twice about the next."""


class SiteGraph(Simplifier):
    """The nodes of a jaxpr whose inputs are `moving` or not. A `scan` holds its body's graph.

    Attributes:
        live: The nodes through which a derivative flows from the unknowns to the outputs.
        exact: Those that a branch is chosen by. An envelope in them would move its boundary.
        returned: Those that reach the outputs by nothing but moves.
        unguarded: Those that reach them through no branch that the unknowns choose.
        poles: Those at whose zeros an unguarded quotient, power or `gammaln` is infinite.
    """

    def __init__(self, jaxpr: Any, moving: Sequence[bool]) -> None:
        super().__init__()
        self.inputs = self._inputs(jaxpr, moving)
        self.outputs = self._inline(jaxpr, self.inputs, None)
        self.nodes = self._needed(self.outputs, lambda node: True)
        self.live = self._upstream(self.outputs, _has_derivative)
        branches = [node for node in self.live if node.op in ("cond", "select_n")]
        branches = [node for node in branches if not is_hinge(node)]
        choices = [node.inputs[0] for node in branches if not any(map(_is_infinite, node.inputs))]
        tests = [n for n in self._upstream(choices, _is_logic, True) if n.op in jaxprs.COMPARISONS]
        self.exact = self._upstream(tests, lambda node: node.op != "stop_gradient")
        self.returned = self._upstream(self.outputs, lambda node: node.op in _KEEP_ALL, True)
        self.users: dict[Node, set[Node]] = collections.defaultdict(set)
        self.nonnegative: set[Node] = set()
        for node in self.nodes:
            for each in node.inputs if node in self.live else ():
                self.users[each].add(node)
            if self._is_nonnegative(node):
                self.nonnegative.add(node)
        self.unguarded = self._upstream(self.outputs, _is_straight)
        poles = set[Node]().union(*map(_poles, self.unguarded)) - self.nonnegative
        self.poles = [node for node in self.nodes if node in poles and node.aval.dtype.kind == "f"]

    def is_smoothed(self, node: Node) -> bool:
        """Whether what follows takes its kink away: a power above 1, or Huber's square and rest."""
        users = self.users[node]
        if node.op == "min" and node.inputs[0].op in ("abs", "sqrt"):
            return any(map(is_square, users))
        if any(each.op == "min" and each.inputs[0] is node for each in users):
            return any(each.op == "min" and self.is_smoothed(each) for each in users)
        vanishes = node.op != "max" or any(map(_is_zero, node.inputs))
        powers = (is_square(each) or _is_power_of(each, node) for each in users)
        return node.op in ("abs", "max", "sqrt") and vanishes and bool(users) and all(powers)

    def _is_nonnegative(self, node: Node) -> bool:
        if node.op in _KEEP_SIGN or (node.op in ("mul", "div") and not is_square(node)):
            signed = node.op in ("add", "concatenate", "stack")
            own = [each for each in node.inputs if each.varies or (signed and not _is_zero(each))]
            return bool(own) and self.nonnegative.issuperset(own)
        return is_square(node) or node.op in ("abs", "exp", "pow", "sqrt")

    def _upstream(
        self, nodes: Iterable[Node], enter: Callable[[Node], bool], frontier: bool = False
    ) -> set[Node]:
        found = self._needed(nodes, enter)
        return {node for node in found if node.varies and (frontier or enter(node))}

    def _add(self, node: Node, key: Hashable = None) -> Node:
        """Repeats of a kink stay apart, since what follows may smooth only one of them."""
        if node.op == "mul" and (hinge := self._as_hinge(node)):
            return self._add(hinge)
        if node.op == "dot_general" and _weighs_terms(node):
            how = {"dimensions": node.params["dimension_numbers"], "dtype": node.aval.dtype}
            return self._traced(functools.partial(summed_product, **how), node.inputs, None)[0]
        return super()._add(node, None if node.op in _KEPT_APART else key)

    def _as_hinge(self, product: Node) -> Node | None:
        """`u * (c - (u < 0))` and its like, as a `where` between two multiples of `u`."""
        for u, slope in (product.inputs, product.inputs[::-1]):
            test = _test_of(slope)
            if (
                test is not None
                and u.shape == test.shape
                and u in test.inputs
                and any(map(_is_zero, test.inputs))
            ):
                slopes = (self._decided(slope, test, outcome) for outcome in (False, True))
                cases = [dataclasses.replace(product, inputs=[u, each]) for each in slopes]
                inputs = [test, *map(self._add, cases)]
                return Node("select_n", inputs, {}, product.aval, run=lax.select_n)
        return None

    def _decided(self, node: Node, test: Node, outcome: bool) -> Node:
        if node is test:
            return self._literal(np.full(test.shape, outcome), test.aval)
        inputs = [self._decided(n, test, outcome) if n.varies else n for n in node.inputs]
        return self._add(dataclasses.replace(node, inputs=inputs, varies=False))

    def _whole(self, equation: Any, inputs: Sequence[Node]) -> str | None:
        name = jaxprs.jax_name(equation) or equation.params.get("name", "")
        if name in _NAMED and (jaxprs.jax_name(equation) or name.startswith("cfpjax")):
            return name
        has_rule = equation.primitive.name.startswith("custom")
        kinked = jaxprs.primitives(jaxprs.body(equation)) & (CHOICES | {"sqrt"})
        return "call" if not any(n.varies for n in inputs) or (has_rule and not kinked) else None

    def _control(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node] | None:
        if equation.primitive.name != "scan" or not equation.params["length"]:
            return None
        moving, carried = [each.varies for each in inputs], jaxprs.carries(equation)
        moving[carried] = [_is_inexact(each.aval) for each in equation.invars[carried]]
        return self._loop(equation, inputs, SiteGraph(jaxprs.body(equation), moving))


def is_hinge(node: Node) -> bool:
    """Whether a `where` is the larger or the smaller of its cases, if it is continuous.

    It is if they are the two things that it compares, or lines in the one thing that it tests.
    """
    if node.op != "select_n" or node.inputs[0].op not in jaxprs.COMPARISONS:
        return False
    (test, *cases), sides = node.inputs, node.inputs[0].inputs
    if set(cases) == set(sides) and test.shape == node.shape:
        return True
    if node not in _hinges:
        tested, lines = ([_base(n) for n in each if n.varies] for each in (sides, cases))
        _hinges[node] = len(tested) == 1 and bool(lines) and all(_equal(n, *tested) for n in lines)
    return _hinges[node]


def line_input(node: Node) -> Node | None:
    """The one input that the node is a line in, entry by entry. A hinge gives a piece of itself."""
    if is_hinge(node) and set(node.inputs[1:]) != set(node.inputs[0].inputs):
        return next(each for each in node.inputs[1:] if each.varies)
    own = [each for each in node.inputs if each.varies]
    linear = node.op in ("add", "mul", "neg", "sub") or (node.op == "div" and node.inputs[0].varies)
    entrywise = linear and [each.shape for each in own] == [node.shape]
    return own[0] if entrywise and node.aval.dtype.kind == "f" else None


def _base(node: Node) -> Node:
    while (inner := line_input(node)) is not None:
        node = inner
    return node


def _equal(a: Node, b: Node) -> bool:
    """Repeats of a kink are different nodes."""
    repeats = a.op == b.op and a.op in _KEPT_APART
    return a is b or (repeats and all(map(_equal, a.inputs, b.inputs)))


def takes_free_matrix(node: Node) -> bool:
    """Whether it is a determinant or an inverse of a matrix whose entries are all unknowns."""
    if node.op not in ("det", "inv", "slogdet", "solve"):
        return False
    matrix = node.inputs[0]
    while matrix.op in ("reshape", "result", "slice", "split", "squeeze"):
        matrix = matrix.inputs[0]
    return matrix.op == "given" and matrix.varies and node.inputs[0].aval.dtype.kind == "f"


def _weighs_terms(product: Node) -> bool:
    """Whether it weighs squares or sorted values. Those show their site as a product and a sum."""
    own = [each for each in product.inputs if each.varies]
    if len(own) != 1 or min(len(each.shape) for each in product.inputs) != 1:
        return False
    terms = own[0]
    while terms.op in _KEEP_FORMS and not is_square(terms):
        terms = next(each for each in terms.inputs if each.varies)
    return terms.op in ("sort", "top_k") or is_square(terms)


def _test_of(node: Node) -> Node | None:
    """The comparison that an entrywise function depends on, if it depends on nothing else."""
    own = [each for each in node.inputs if each.varies]
    if node.op in jaxprs.COMPARISONS:
        return node
    return (
        _test_of(own[0])
        if node.op in _ON_MASKS and [n.shape for n in own] == [node.shape]
        else None
    )


def is_square(node: Node) -> bool:
    if node.op == "mul":
        return node.inputs[0] is node.inputs[1]
    return node.op == "square" or (node.op == "integer_pow" and node.params["y"] == 2)


def _is_power_of(node: Node, base: Node) -> bool:
    """A convex function has no power of a kink below 1."""
    higher = node.op == "pow" or (node.op == "integer_pow" and node.params["y"] > 1)
    return higher and node.inputs[0] is base


def _poles(node: Node) -> set[Node]:
    """A dividend must be made of lines in the divisor, since any other may vanish with it."""
    if node.op == "div" and node.inputs[1].varies:
        above, below = map(_factors, node.inputs)
        return {each for each in below if {*map(_base, above)} <= {_base(each)}}
    has_pole = node.op == "lgamma" or (node.op == "integer_pow" and node.params["y"] < 0)
    return _factors(node.inputs[0]) if has_pole else set()


def _factors(node: Node) -> set[Node]:
    """Those that vary."""
    found, left = set[Node](), [node]
    while left:
        if (each := left.pop()).varies and each not in found:
            found.add(each)
            left += each.inputs if each.op in _PRODUCTS else ()
    return {each for each in found if each.op not in _PRODUCTS}


def _is_straight(node: Node) -> bool:
    return _has_derivative(node) and not (node.op in ("cond", "select_n") and node.inputs[0].varies)


def _is_zero(node: Node) -> bool:
    return is_literal(node, 0)


def _is_infinite(node: Node) -> bool:
    """As one branch of a `where`, it marks a domain and not a kink."""
    return is_literal(node, np.inf) or is_literal(node, -np.inf)


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _has_derivative(node: Node) -> bool:
    several = node.aval is None or node.op in ("eigh", "sort", "svd", "top_k")
    return node.op != "stop_gradient" and (several or _is_inexact(node.aval))


def _is_logic(node: Node) -> bool:
    return (
        node.op not in jaxprs.COMPARISONS and node.aval is not None and not _is_inexact(node.aval)
    )
