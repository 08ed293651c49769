"""Comparisons that depend on the unknowns, and the `where`, masks and signs that they steer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.graph import Node
from cfpjax._src.reading import functions as f
from cfpjax._src.reading import powers
from cfpjax._src.reading.affine import Affine, ratio, same
from cfpjax._src.reading.curvature import demands
from cfpjax._src.reading.piecewise import Piecewise, base_of, joined, lifted
from cfpjax._src.reading.rules.linear import move
from cfpjax._src.reading.rules.table import fixed, rule, spread
from cfpjax._src.reading.tape import Kind, Tape, Unreadable

_PARTIAL = Kind.DOMAIN, Kind.POSITIVE, Kind.P_NORM, Kind.MONOMIAL, Kind.LOG, Kind.REL_ENTR


class Comparison(NamedTuple):
    """True where `margin` is positive, and false where it is negative."""

    margin: Affine
    strict: bool | None
    """Whether it is false at zero. None if that varies."""


@rule("ge", "gt", "le", "lt")
def compare(tape: Tape, node: Node, a: Any, b: Any) -> Any:
    margin = spread(tape, a, node.shape) - spread(tape, b, node.shape)
    margin = margin if node.op.startswith("g") else -margin
    low, high = tape.bounds(margin)
    always, never = (low > 0, high <= 0) if node.op.endswith("t") else (low >= 0, high < 0)
    decided = never.all() or ((always | never).all() and _is_total(tape, margin))
    return always.reshape(node.shape) if decided else Comparison(margin, node.op.endswith("t"))


@rule("eq", "ne")
def equal(tape: Tape, node: Node, a: Any, b: Any) -> np.ndarray:
    """A test for NaN, or one that meets it."""
    if (a is b and _is_total(tape, a)) or any(
        isinstance(c, np.ndarray) and np.isnan(c).all() for c in (a, b)
    ):
        return np.full(node.shape, (a is b) == (node.op == "eq"))
    raise Unreadable


@rule("not", of=Comparison)
def negation(tape: Tape, node: Node, test: Comparison) -> Comparison:
    return Comparison(-test.margin, None if test.strict is None else not test.strict)


@rule("and", "or", of=Comparison)
def junction(tape: Tape, node: Node, a: Any, b: Any) -> Comparison:
    sign, tests = (
        1.0 if node.op == "or" else -1.0,
        [each for each in (a, b) if isinstance(each, Comparison)],
    )
    if any(isinstance(each, np.ndarray) and (each == (sign > 0)).any() for each in (a, b)):
        raise Unreadable
    margins = Affine.zip(*(_margin(tape, each, node) * sign for each in tests))
    strict = tests[0].strict if tests[0].strict == tests[-1].strict else None
    return Comparison(f.maximum(tape, margins, len(tests)) * sign, strict)


def _margin(tape: Tape, test: Comparison, node: Node) -> Affine:
    margin = test.margin
    return spread(tape, margin.reshape(node.shape if margin.size > 1 else ()), node.shape)


@rule("is_finite")
def is_finite(tape: Tape, node: Node, x: Affine) -> np.ndarray:
    if not _is_total(tape, x):
        raise Unreadable
    return np.isfinite(x.constant).reshape(node.shape)


def _is_total(tape: Tape, x: Affine) -> bool:
    """Whether it is a number everywhere. A test that could see a NaN is not decided by bounds."""
    columns = np.flatnonzero(demands(tape, x.ravel()).live)
    kinds = tape.variables["kind"][columns]
    if ((kinds >= Kind.SCALED_EXP) & (kinds < Kind.RANKED)).any():
        return False
    partial = columns[
        np.isin(kinds, _PARTIAL)
        & ((kinds != Kind.P_NORM) | (tape.variables["curvature"][columns] < 0))
    ]
    return not len(partial) or bool((tape.bounds(tape.inside(partial))[0] > 0).all())


rule("select_n")(move)


def _as_pieces(tape: Tape, node: Node, *inputs: Any) -> list[Piecewise]:
    """Each input as a function of the same number. A comparison is 0 or 1."""
    steering = next(each for each in inputs if isinstance(each, Comparison | Piecewise))
    base = (
        steering.base
        if isinstance(steering, Piecewise)
        else base_of(tape, _margin(tape, steering, node))
    )
    if base.size != math.prod(node.shape) or base.is_complex or not _is_total(tape, base):
        raise Unreadable

    def one(value: Any) -> Piecewise:
        if not isinstance(value, Comparison):
            own = value if isinstance(value, Piecewise) else spread(tape, value, node.shape)
            return lifted(tape, own, base)
        if value.strict is None:
            raise Unreadable
        return lifted(tape, _margin(tape, value, node), base).step(value.strict)

    return [*map(one, inputs)]


_ON_PIECES: dict[str, Callable[..., Piecewise]] = {
    "abs": lambda a: a.times(a.sign()),
    "add": Piecewise.plus,
    "max": Piecewise.maximum,
    "mul": Piecewise.times,
    "neg": lambda a: a.times(-1.0),
    "square": lambda a: a.times(a),
    "sub": lambda a, b: a.plus(b.times(-1.0)),
}


def by_pieces(tape: Tape, op: str, *inputs: Affine) -> Affine | None:
    """For kinked functions of one number that have no known sign, as in `(u - clip(u))**2`."""
    own = max(inputs, key=lambda each: (tape.kinds(each) == Kind.MAX).sum()).ravel()
    kinks = own.only(tape.kinds(own) == Kind.MAX)
    if own.is_complex or not kinks.counts.all() or all(tape.signs(a.ravel()).all() for a in inputs):
        return None
    base = base_of(tape, Affine.variables(kinks.matrix.indices[kinks.matrix.indptr[:-1]]))
    try:
        found = joined(tape, _ON_PIECES[op](*(lifted(tape, a.ravel(), base) for a in inputs)))
    except Unreadable:
        return None
    return found if isinstance(found, Affine) and _is_total(tape, base) else None


@rule("eq", of=Piecewise)
def equal_pieces(tape: Tape, node: Node, *inputs: Any) -> Piecewise:
    signs = _ON_PIECES["sub"](*_as_pieces(tape, node, *inputs)).sign()
    return signs.times(signs).times(-1.0).plus(1.0)


@rule(*_ON_PIECES, of=Piecewise)
def on_pieces(tape: Tape, node: Node, *inputs: Any) -> Any:
    return joined(tape, _ON_PIECES[node.op](*_as_pieces(tape, node, *inputs)))


@rule("integer_pow", of=Piecewise)
def squared_pieces(tape: Tape, node: Node, a: Piecewise) -> Any:
    if node.params["y"] != 2:
        raise Unreadable
    return joined(tape, a.times(a))


@rule("div", of=Piecewise)
def divided_pieces(tape: Tape, node: Node, a: Any, b: Any) -> Any:
    if not fixed(b).all():
        raise Unreadable
    return joined(tape, Piecewise.times(*_as_pieces(tape, node, a, np.asarray(1 / b))))


@rule("convert_element_type", of=Piecewise)
@rule("convert_element_type", of=Comparison)
def as_number(tape: Tape, node: Node, value: Any) -> Any:
    if node.aval.dtype == node.inputs[0].aval.dtype:
        return value
    if node.aval.dtype.kind != "f" and not isinstance(value, Comparison):
        raise Unreadable
    return _as_pieces(tape, node, value)[0]


@rule("sign")
def sign(tape: Tape, node: Node, x: Affine) -> Piecewise:
    rises, falls = _as_pieces(tape, node, *(Comparison(each.ravel(), True) for each in (x, -x)))
    return rises.plus(falls.times(-1.0))


@rule("select_n", of=Piecewise)
@rule("select_n", of=Comparison)
def select(tape: Tape, node: Node, which: Any, *cases: Any) -> Any:
    if node.aval.dtype.kind == "b" or len(cases) != 2:
        raise Unreadable
    if isinstance(which, Comparison) and Piecewise not in map(type, cases):
        margin, (below, above) = (
            _margin(tape, which, node),
            (spread(tape, each, node.shape) for each in cases),
        )
        for pattern in (_guard, _hinge, _huber, _within_domain):
            if found := pattern(tape, margin, above, below) or pattern(tape, -margin, below, above):
                return found
    test, *pieces = _as_pieces(tape, node, which, *cases)
    return joined(tape, test.where(*pieces[::-1]))


def _guard(tape: Tape, margin: Affine, inside: Affine, outside: Affine) -> Affine | None:
    """`where(margin >= 0, inside, inf)`."""
    if not np.isinf(outside.constant).all():
        return None
    return inside + f.domain(tape, margin) * np.sign(outside.constant)


def _within_domain(tape: Tape, margin: Affine, inside: Affine, outside: Affine) -> Affine | None:
    """A constant beyond a domain's edge, as in `where(u > 0, u * log(u), 0)`.

    Only the inside is read, except for a power that meets the constant.
    """
    edges = inside.only(np.isin(tape.kinds(inside), _PARTIAL))
    if outside.varying.counts.any() or (edges.counts != 1).any():
        return None
    places, counts = tape.places(edges.matrix.indices)
    arguments = tape.stored(places[np.cumsum(counts) - counts])
    if not (ratio(arguments, margin) > 0).all():
        return None
    exponents = tape.arguments["exponent"][places]
    if (counts == 1).all() and (exponents > 1).all() and same(inside - edges, outside).all():
        above = f.maximum(tape, Affine.zip(arguments, 0.0), 2)
        return powers.power(tape, above, exponents) * edges.matrix.data + outside
    return inside + powers.positive(tape, margin)


def _hinge(tape: Tape, margin: Affine, above: Affine, below: Affine) -> Affine | None:
    """Two pieces that differ by a multiple of the margin."""
    slope = ratio(above - below, margin)
    if not np.isfinite(slope).all():
        return None
    if (tape.kinds(margin) > Kind.STATE).any() and slope.all():  # Each piece keeps its curvature.
        signs = np.sign(slope)
        return f.maximum(tape, Affine.zip(above * signs, below * signs), 2) * signs
    return below + f.maximum(tape, Affine.zip(margin, 0.0), 2) * slope


def _huber(tape: Tape, margin: Affine, inside: Affine, outside: Affine) -> Affine | None:
    """`where(abs(r) <= knee, c * r**2, c * knee * (2 * abs(r) - knee))`."""
    is_norm, norms, scale = tape.lone(margin.varying, Kind.NORM)
    is_square, squares, weight = tape.lone(inside, Kind.SQUARES)
    counts = tape.variables["count"]
    if not (is_norm & is_square & (scale < 0)).all() or (counts[squares] != 1).any():
        return None
    size, knee, squared = Affine.variables(norms), -margin.constant / scale, tape.inside(squares)
    factor = ratio(squared, size)
    if (counts[norms] == 1).all():
        factor = np.where(np.isfinite(factor), factor, ratio(squared, tape.inside(norms)))
    weight = weight * factor**2
    tangent = (size * 2 - knee) * (weight * knee)
    miss = outside - tangent
    close = np.abs(miss.constant) <= 16 * tape.eps * np.abs(tangent.constant)
    if not ((knee > 0) & close & same(outside.varying, tangent.varying, 16 * tape.eps)).all():
        return None
    return f.huber(tape, size, knee) * weight
