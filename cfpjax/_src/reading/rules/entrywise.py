"""Nonlinear operations on each entry, and on each slice along some axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from cfpjax._src.graph import Node
from cfpjax._src.reading import constants, powers
from cfpjax._src.reading import functions as f
from cfpjax._src.reading.affine import Affine
from cfpjax._src.reading.rules.branches import by_pieces
from cfpjax._src.reading.rules.linear import reduced_windows
from cfpjax._src.reading.rules.table import along, fixed, rule, spread
from cfpjax._src.reading.tape import Tape, Unreadable

_ON_NUMBERS: dict[str, Any] = constants.ENTRYWISE | {
    "cbrt": np.cbrt,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "hypot": np.hypot,
    "kl_div": scipy.special.kl_div,
    "logaddexp": np.logaddexp,
    "logistic": scipy.special.expit,
    "rel_entr": scipy.special.rel_entr,
    "rsqrt": lambda x: x**-0.5,
    "tanh": np.tanh,
    "xlog1py": scipy.special.xlog1py,
    "xlogy": scipy.special.xlogy,
}


def _larger(tape: Tape, a: Affine, b: Affine) -> Affine:
    return f.maximum(tape, Affine.zip(a, b), 2)


def _power(tape: Tape, a: Affine, b: Affine) -> Affine:
    if not b.varying.counts.any():
        return powers.power(tape, a, b.constant)
    if a.varying.counts.any() or (a.constant <= 0).any():
        raise Unreadable
    return powers.exp(tape, b * np.log(a.constant))


_ON_ENTRIES: dict[str, Callable[..., Affine]] = {
    "abs": f.absolute,
    "cbrt": powers.cube_root,
    "clamp": lambda tape, low, x, high: -_larger(tape, -_larger(tape, x, low), -high),
    "cosh": lambda tape, x: (powers.exp(tape, x) + powers.exp(tape, -x)) * 0.5,
    "exp": powers.exp,
    "exp2": lambda tape, x: powers.exp(tape, x * math.log(2)),
    "expm1": lambda tape, x: powers.exp(tape, x) - 1,
    "hypot": lambda tape, a, b: f.norm(tape, Affine.zip(a, b), 2),
    "kl_div": lambda tape, p, q: powers.rel_entr(tape, p, q) - p + q,
    "log": powers.log,
    "log1p": lambda tape, x: powers.log(tape, x + 1),
    "log2": lambda tape, x: powers.log(tape, x) * (1 / math.log(2)),
    "logaddexp": lambda tape, a, b: f.logsumexp(tape, Affine.zip(a, b), 2),
    "logistic": powers.sigmoid,
    "max": _larger,
    "min": lambda tape, a, b: -_larger(tape, -a, -b),
    "pow": _power,
    "rel_entr": powers.rel_entr,
    "rsqrt": lambda tape, x: powers.power(tape, x, -0.5),
    "sqrt": lambda tape, x: powers.power(tape, x, 0.5),
    "square": f.square,
    "tanh": lambda tape, x: powers.sigmoid(tape, x * 2) * 2 - 1,
    "xlog1py": lambda tape, p, q: powers.xlogy(tape, p, q + 1),
    "xlogy": powers.xlogy,
}


def _entrywise(
    tape: Tape, node: Node, inputs: Any, general: Callable[..., Affine], numeric: Callable[..., Any]
) -> Affine:
    """Apply `general` to the entries that depend on the unknowns, and `numeric` to the rest."""
    vectors = [spread(tape, each, node.shape) for each in inputs]
    if node.op != "abs" and any(each.is_complex for each in vectors):
        raise Unreadable
    return f.either(
        sum(each.varying.counts for each in vectors) > 0,  # type: ignore[arg-type]
        lambda *parts: general(tape, *parts),
        lambda *parts: Affine.of(numeric(*(each.constant for each in parts))),
        *vectors,
    )


@rule(*_ON_ENTRIES)
def tabled(tape: Tape, node: Node, *inputs: Any) -> Affine:
    if node.op in ("abs", "square") and (found := by_pieces(tape, node.op, *inputs)):
        return found
    return _entrywise(tape, node, inputs, _ON_ENTRIES[node.op], _ON_NUMBERS[node.op])


@rule("integer_pow")
def integer_pow(tape: Tape, node: Node, x: Affine) -> Affine:
    if (y := node.params["y"]) == 2 and (found := by_pieces(tape, "square", x)):
        return found
    return _entrywise(tape, node, [x], lambda tape, x: powers.power(tape, x, y), lambda x: x**y)


@rule("mul")
def mul(tape: Tape, node: Node, a: Any, b: Any) -> Affine:
    a, b = (a, b) if isinstance(a, Affine) else (b, a)
    if isinstance(b, Affine):
        a, b = spread(tape, a, node.shape), spread(tape, b, node.shape)
        return by_pieces(tape, "mul", a, b) or powers.product(tape, a, b)
    return spread(tape, a, node.shape).reshape(node.shape) * fixed(b)


@rule("div")
def div(tape: Tape, node: Node, a: Any, b: Any) -> Affine:
    if isinstance(b, Affine):
        return _entrywise(tape, node, [a, b], powers.quotient, np.divide)
    return spread(tape, a, node.shape).reshape(node.shape) * (np.float64(1) / fixed(b))


def _extreme(tape: Tape, node: Node, entries: Affine, counts: Any) -> Affine:
    sign = 1.0 if node.op.endswith("max") else -1.0
    return f.maximum(tape, entries * sign, counts) * sign


@rule("reduce_max", "reduce_min")
def reduce_max(tape: Tape, node: Node, x: Affine) -> Affine:
    places = along(x, node.params["axes"])
    return _extreme(tape, node, x[places], places.shape[1])


@rule("reduce_window_max", "reduce_window_min")
def reduce_window_max(tape: Tape, node: Node, x: Affine) -> Affine:
    places = reduced_windows(tape, node, x)
    return _extreme(tape, node, x[places[places >= 0]], (places >= 0).sum(1))


@rule("scatter-max", "scatter-min")
def scatter_max(tape: Tape, node: Node, x: Any, indices: Any, updates: Any) -> Affine:
    pool = Affine.stack([spread(tape, each, each.shape) for each in (x, updates)])
    rows = np.append(np.arange(x.size), constants.targets(node, fixed(indices)))
    order = np.argsort(rows, kind="stable")[(rows < 0).sum() :]
    return _extreme(tape, node, pool[order], np.bincount(rows[order]))


@rule("reduce_prod")
def reduce_prod(tape: Tape, node: Node, x: Affine) -> Affine:
    places = along(x, node.params["axes"])
    return powers.product_of(tape, x[places].ravel(), places.shape[1])
