"""Groups of nodes that equal a simpler function, which is traced in their place.

Each identity takes a node, and gives that function with its inputs, or None.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from cfpjax._src.graph import Node, is_literal, origin_of

Identity = tuple[Callable[..., Any], Sequence[Node]]


def simpler(node: Node) -> Identity | None:
    found = (identity(node) for identity in _IDENTITIES.get(node.op, ()))
    return next(filter(None, found), None)


def _below(node: Node, *ops: str) -> Node | None:
    """The `u` of `ops[0](ops[1](u))`. Of an operation's inputs, it follows the one that varies."""
    for op in ops:
        node = origin_of(node) if node.aval.dtype.kind == "i" else node  # An index may be cast.
        own = [each for each in node.inputs if each.varies]
        if node.op != op or len(own) != 1:
            return None
        (node,) = own
    return node


def _rest_of_softplus(node: Node) -> Identity | None:
    """In `log1p(exp(-abs(u)))` the kink is concave, and is there to cancel that of a `relu`."""
    adds_one = node.op == "log1p" or any(is_literal(each, 1) for each in node.inputs[0].inputs)
    first = ["log1p"] if node.op == "log1p" else ["log", "add"]
    u = _below(node, *first, "exp", "neg", "abs")
    if u is None or u.aval.dtype.kind != "f" or not adds_one:
        return None
    # `logaddexp` is itself written with this group of nodes.
    return lambda u: logsumexp(jnp.stack([jnp.zeros_like(u), u]), 0) - jnp.maximum(u, 0), [u]


def _magnitude(node: Node) -> Identity | None:
    """`sign(u) * u`."""
    for u, sign in (node.inputs, node.inputs[::-1]):
        if _below(sign, "sign") is u and u.aval.dtype.kind == "f":
            return jnp.abs, [u]
    return None


def _dead_zone(node: Node) -> Identity | None:
    """In `abs(u - clip(u, low, high))` one kink of the `clip` is concave."""
    (difference,) = node.inputs
    for u, clipped in (difference.inputs, difference.inputs[::-1]) * (difference.op == "sub"):
        if _below(clipped, "min", "max") is u and u.shape == node.shape:
            floored, high = sorted(clipped.inputs, key=lambda each: not each.varies)
            low = next(each for each in floored.inputs if each is not u)
            return _distance_from_interval, [u, low, high]
    return None


def _distance_from_interval(u: Array, low: Array, high: Array) -> Array:
    return jnp.maximum(u - high, 0) + jnp.maximum(jnp.minimum(low, high) - u, 0)


def _determinant(node: Node) -> Identity | None:
    """The product of all the eigenvalues."""
    (values,) = node.inputs
    eigh = _below(values, "result")
    if eigh is None or eigh.op != "eigh" or not eigh.params["lower"] or len(values.shape) != 1:
        return None

    def determinant(matrix: Array) -> Array:
        return jnp.linalg.det(jnp.tril(matrix) + jnp.tril(matrix, -1).conj().T).real

    return (determinant, eigh.inputs) if eigh.inputs[0].shape == 2 * values.shape else None


def _same_cases(node: Node) -> Identity | None:
    """`vmap` hides each branch of a `switch` from the members that do not take it."""
    *_, hidden, shown = node.inputs
    same = len(node.inputs) == 3 and hidden.op == "stop_gradient" and hidden.inputs[0] is shown
    return (lambda u: u, [shown]) if same else None


def _chain_of_tests(node: Node) -> Identity | None:
    """`jnp.select` takes the first case whose test holds, and `jnp.piecewise` the last."""
    index, *cases = node.inputs
    first = _below(index, "argmax")
    if first and first.op == "stack" and is_literal(first.inputs[0], False):
        tests, order = list(first.inputs[1:]), -1
    elif last := _below(index, "clamp", "argmax", "cumsum", "concatenate"):
        rows = last.inputs if last.op == "concatenate" else [last]
        tests, order = [*map(origin_of, rows)], 1
    else:
        return None
    if [(t.shape, t.aval.dtype) for t in tests] != [(node.shape, bool)] * (len(cases) - 1):
        return None

    def chain(default: Array, *both: Array) -> Array:
        pairs = list(zip(both[len(tests) :], both[: len(tests)], strict=True))[::order]
        return functools.reduce(
            lambda rest, pair: lax.select(pair[0], pair[1], rest), pairs, default
        )

    return chain, [*cases, *tests]


_IDENTITIES: dict[str, list[Callable[[Node], Identity | None]]] = {
    "abs": [_dead_zone],
    "log": [_rest_of_softplus],
    "log1p": [_rest_of_softplus],
    "mul": [_magnitude],
    "reduce_prod": [_determinant],
    "select_n": [_same_cases, _chain_of_tests],
}
