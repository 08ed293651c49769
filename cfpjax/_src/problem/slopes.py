"""Mends the two places where autodiff gives no subgradient of a convex function.

At the tip of a norm it gives NaN, which spreads to every other value, although zero would do.

At the edge of the domain of `rel_entr`, `xlogy` and their like, it gives the slope of the constant
that stands in for `0 * log(0)`. A cut with that slope removes feasible points. So the slope is
taken a hair inside the domain, where it is steep but finite.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import jaxprs
from cfpjax._src.graph import Flat, Node, is_literal

_TESTS = jaxprs.COMPARISONS | {"eq", "ne"}
_KEEP_SQUARES = jaxprs.MOVES | jaxprs.JOINS | {"add", "add_any", "real", "reduce_sum"}


def mended(jaxpr: Any) -> Callable[..., Array] | None:
    """For a jaxpr of `(x, *data)` that needs it, the function of `(*constants, x, *data)`."""
    if not jaxprs.primitives(jaxpr) & {"log", "pow", "sqrt"}:
        return None
    graph, count = Flat.of_function(jaxpr), len(jaxpr.constvars)
    guarded = _guarded(graph) if "log" in jaxprs.primitives(jaxpr) else set()
    squares = graph.marks(_is_sum_of_squares, [False] * len(graph.inputs), operator.and_)
    tips = {n for n in graph.nodes if n.op in ("pow", "sqrt") and squares[n.inputs[0]]}
    if not (guarded or tips):
        return None

    def step(node: Node, inputs: list[Any]) -> Any:
        value = _without_tip(node, *inputs) if node in tips else node.computed(inputs)
        if node not in guarded:
            return value
        return jnp.where(value == 0, value + float(jnp.finfo(node.aval.dtype).tiny) ** 0.4, value)

    def function(*arrays: Array) -> Array:
        (near,) = graph.run(arrays, step)
        if not guarded:
            return near
        fixed = lax.stop_gradient(arrays)
        (exact,) = jax.core.eval_jaxpr(jaxpr, fixed[:count], *fixed[count:])
        return exact + jnp.where(jnp.isfinite(near), near - lax.stop_gradient(near), 0)

    return function


def _without_tip(root: Node, base: Array, *rest: Array) -> Array:
    at_tip = root.computed([jnp.zeros_like(base), *lax.stop_gradient(rest)])
    return jnp.where(base == 0, at_tip, root.computed([jnp.where(base == 0, 1, base), *rest]))


def _guarded(graph: Flat) -> set[Node]:
    """The nodes that are tested against zero, here or in a function that has its own derivative."""
    found = list[Node]()
    for node in graph.nodes:
        if node.op in _TESTS:
            pairs = zip(node.inputs, node.inputs[::-1], strict=True)
            found += [each for each, other in pairs if is_literal(other, 0)]
        elif node.op == "call" and node.varies:
            call, body = node.params["call"], jaxprs.body(node.params["call"])
            if jaxprs.jax_name(call) in ("xlogy", "xlogx"):
                found.append(node.inputs[0])
            elif call.primitive.name == "custom_jvp_call" and "log" in jaxprs.primitives(body):
                inner = Flat(body, [each.varies for each in node.inputs])
                found += node.inputs if _guarded(inner) else ()  # As `rel_entr` is, from JAX 0.12.
    return {each for each in found if each.varies and each.aval.dtype.kind == "f"}


def _is_sum_of_squares(node: Node, inputs: list[bool]) -> bool:
    """Where such a node is zero, so is its slope. Higher powers and quadratic forms count too."""
    if not node.varies:
        return False
    if (scaled := _scaled(node)) is not None and node.op != "conj":
        return inputs[node.inputs.index(scaled)]
    first, last = node.inputs[0], node.inputs[-1]
    if node.op in ("mul", "dot_general"):
        return first is last or _scaled(first) is last or _scaled(last) is first
    if node.op == "pow":
        return last.op == "literal" and bool(last.params["value"] > 1)
    if node.op == "integer_pow":
        return node.params["y"] > 1
    return node.op == "square" or (node.op in _KEEP_SQUARES and all(inputs))


def _scaled(node: Node) -> Node | None:
    """What the node is a conjugate of, or a product of with a constant."""
    moving = [each for each in node.inputs if each.varies]
    is_product = node.op in ("mul", "dot_general") or (node.op == "div" and node.inputs[0].varies)
    return moving[0] if len(moving) == 1 and (is_product or node.op == "conj") else None
