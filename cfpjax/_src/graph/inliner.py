"""From equations to nodes, with calls inlined and repeats merged."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from cfpjax._src import compat, jaxprs
from cfpjax._src.graph.node import Node


class Inliner:
    """Turns equations into nodes. A subclass says which calls stay whole, and what loops become."""

    def __init__(self) -> None:
        self._nodes: list[Node] = []
        self._seen: dict[Hashable, Node] = {}

    def _whole(self, equation: Any, inputs: Sequence[Node]) -> str | None:
        """The name of a call that is to stay one node."""
        raise NotImplementedError

    def _control(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node] | None:
        """The outputs of a loop or a condition that depends on the unknowns, if it has a rule."""
        return None

    def _respelled(self, op: str, inputs: list[Node]) -> tuple[str, list[Node]]:
        """The operation and the inputs that an equation's node gets."""
        return op, inputs

    def _simpler(self, node: Node) -> tuple[Callable[..., Any], Sequence[Node]] | None:
        """A function to trace in the node's place, and its inputs."""
        return None

    def _inputs(self, jaxpr: Any, moving: Sequence[bool]) -> list[Node]:
        inner = compat.opened(jaxpr)
        variables = [*inner.constvars, *inner.invars]
        pairs = zip(variables[len(variables) - len(moving) :], moving, strict=True)
        return [self._add(Node("given", aval=v.aval, varies=flag)) for v, flag in pairs]

    def _loop(self, scan: Any, inputs: list[Node], body: "Inliner") -> list[Node]:
        """The outputs of a `scan` that stays one node, with the graph of its body."""
        params = {"equation": scan, "body": body, "carries": jaxprs.carries(scan)}
        node = Node("scan", inputs, params, run=functools.partial(jaxprs.bind, scan))
        return self._results(self._add(node), [each.aval for each in scan.outvars])

    def _needed(self, outputs: Iterable[Node], enter: Callable[[Node], bool]) -> list[Node]:
        needed = set(outputs)
        for node in reversed(self._nodes):
            if node in needed and enter(node):
                needed.update(node.inputs)
        return [node for node in self._nodes if node in needed]

    def _add(self, node: Node, key: Hashable = None) -> Node:
        if key in self._seen:
            return self._seen[key]
        node.varies |= any(each.varies for each in node.inputs)
        self._nodes.append(node)
        if key is not None:
            self._seen[key] = node
        return node

    def _literal(self, value: Any, aval: Any) -> Node:
        if jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            return self._add(Node("opaque", aval=aval, run=lambda: value))
        array = np.asarray(value, aval.dtype)
        key = (aval.dtype, array.tobytes()) if array.ndim == 0 else None
        return self._add(Node("literal", (), {"value": array}, aval, run=lambda: array), key)

    def _results(self, node: Node, avals: Iterable[Any]) -> list[Node]:
        def result(index: int, aval: Any) -> Node:
            pick = Node("result", [node], {"index": index}, aval, False, lambda all_: all_[index])
            return self._add(pick, (node, index))

        return [result(index, aval) for index, aval in enumerate(avals)]

    def _inline(self, jaxpr: Any, inputs: Sequence[Node], origin: Any) -> list[Node]:
        """`inputs` starts with the constants, unless the jaxpr holds them."""
        consts, jaxpr = getattr(jaxpr, "consts", ()), compat.opened(jaxpr)
        variables = [*jaxpr.constvars, *jaxpr.invars]
        held = variables[: len(variables) - len(inputs)]
        literals = [self._literal(c, v.aval) for c, v in zip(consts, held, strict=False)]
        nodes = dict(zip(variables, [*literals, *inputs], strict=True))

        def find(atom: Any) -> Node:
            return self._literal(atom.val, atom.aval) if type(atom) is core.Literal else nodes[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, list(map(find, equation.invars)), origin)
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return list(map(find, jaxpr.outvars))

    def _traced(self, function: Any, inputs: Sequence[Node], origin: Any) -> list[Node]:
        specs = [jax.ShapeDtypeStruct(each.shape, each.aval.dtype) for each in inputs]
        with compat.classic_rules():
            return self._inline(jax.make_jaxpr(function)(*specs), inputs, origin)

    def _equation(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node]:
        op, params, several = equation.primitive.name, equation.params, False
        avals, varies = [v.aval for v in equation.outvars], any(each.varies for each in inputs)
        if op in jaxprs.CALLS:
            if (name := self._whole(equation, inputs)) is None:
                inner = origin or (equation if jaxprs.jax_name(equation) else None)
                return self._inline(jaxprs.body(equation), inputs, inner)
            op, params, several = name, {"call": equation}, len(avals) != 1
            if op == "rel_entr" and "polynomial" in jaxprs.primitives(jaxprs.body(equation)):
                op = "kl_div"  # JAX 0.12 gives both one name.
            key: Hashable = op, tuple(inputs), id(jaxprs.body(equation))
        elif varies and (outputs := self._control(equation, inputs, origin)) is not None:
            return outputs
        else:
            several = equation.primitive.multiple_results
            op, inputs = self._respelled(op, inputs)
            key = key_of(op, inputs, params)
        run = functools.partial(_bind, equation, several)
        node = Node(op, inputs, params, next(iter(avals), None), False, run, origin or equation)
        if varies and (identity := self._simpler(node)) is not None:
            return self._traced(*identity, node.origin)
        node = self._add(node, key)
        return self._results(node, avals) if several else [node]


def _bind(equation: Any, several: bool, *inputs: Array, **changed: Any) -> Any:
    if equation.primitive.name not in jaxprs.CALLS:
        return equation.primitive.bind(*inputs, **equation.params | changed)
    outputs = jaxprs.bind(equation, *inputs)
    return outputs if several else outputs[0]


def key_of(op: str, inputs: Sequence[Node], params: dict[str, Any]) -> Hashable:
    key = op, tuple(inputs), tuple(params.items())
    try:
        hash(key)
    except TypeError:
        return None
    return key
