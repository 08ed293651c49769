"""`where`, on a constant mask or on a comparison that depends on the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.reading import functions as f
from cfpjax._src.reading.affine import Affine, ratio, same
from cfpjax._src.reading.curvature import demands
from cfpjax._src.reading.graph import Node
from cfpjax._src.reading.rules.linear import move
from cfpjax._src.reading.rules.table import rule, spread
from cfpjax._src.reading.tape import Kind, Tape, Unreadable

_PARTIAL = Kind.DOMAIN, Kind.INVERSE, Kind.LOG, Kind.LOGDET, Kind.MONOMIAL, Kind.REL_ENTR


class Comparison(NamedTuple):
    """True where `margin` is positive, and false where it is negative."""

    margin: Affine


@rule("ge", "gt", "le", "lt")
def compare(tape: Tape, node: Node, a: Any, b: Any) -> Any:
    margin = spread(tape, a, node.shape) - spread(tape, b, node.shape)
    margin = margin if node.op.startswith("g") else -margin
    low, high = tape.bounds(margin)
    always, never = (low > 0, high <= 0) if node.op.endswith("t") else (low >= 0, high < 0)
    decided = never.all() or ((always | never).all() and _is_total(tape, margin))
    return always.reshape(node.shape) if decided else Comparison(margin)


@rule("is_finite")
def is_finite(tape: Tape, node: Node, x: Affine) -> np.ndarray:
    if not _is_total(tape, x):
        raise Unreadable
    return np.isfinite(x.constant).reshape(node.shape)


def _is_total(tape: Tape, x: Affine) -> bool:
    """Whether it is a number everywhere. A test that could see a NaN is not decided by bounds."""
    columns = np.flatnonzero(demands(tape, x.ravel()).live)
    partial = columns[np.isin(tape.variables["kind"][columns], _PARTIAL)]
    return not len(partial) or bool((tape.bounds(tape.inside(partial))[0] > 0).all())


@rule("select_n")
def select(tape: Tape, node: Node, which: Any, *cases: Any) -> Affine:
    if not isinstance(which, Comparison):
        return move(tape, node, which, *cases)
    margin, (below, above) = which.margin, (spread(tape, each, node.shape) for each in cases)
    if margin.size != above.size:
        margin = margin[np.zeros(above.size, int)]
    for pattern in (_guard, _hinge, _huber):
        found = pattern(tape, margin, above, below) or pattern(tape, -margin, below, above)
        if found:
            return found
    raise Unreadable


def _guard(tape: Tape, margin: Affine, inside: Affine, outside: Affine) -> Affine | None:
    """`where(margin >= 0, inside, inf)`."""
    if not np.isinf(outside.constant).all():
        return None
    return inside + f.domain(tape, margin) * np.sign(outside.constant)


def _hinge(tape: Tape, margin: Affine, above: Affine, below: Affine) -> Affine | None:
    """Two pieces that differ by a multiple of the margin."""
    slope = ratio(above - below, margin)
    if not np.isfinite(slope).all():
        return None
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
