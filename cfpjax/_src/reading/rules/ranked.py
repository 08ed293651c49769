"""Sorted entries, and the indices that sort them."""

from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.graph import Node
from cfpjax._src.reading import constants
from cfpjax._src.reading.affine import Affine, Ints, ratio, same
from cfpjax._src.reading.canonical import Ranking, canonicalize
from cfpjax._src.reading.rules.table import along, fixed, rule
from cfpjax._src.reading.tape import Kind, Tape, Unreadable

_RECENT_STEPS = 8


class Order(NamedTuple):
    """Indices that depend on the unknowns. Each is where one of the sorted `keys` came from."""

    keys: Affine
    axis: int
    places: Ints
    """Flat positions in the keys once they are sorted from the largest down."""


def ranked(tape: Tape, ranking: Ranking, size: int) -> Affine:
    """A row of `size` variables for each group, from the largest down."""
    count = ranking.groups.shape[0]
    width = ranking.groups.size // count
    first = tape.arguments.size + np.repeat(np.arange(count) * width, size)
    variables = tape.atom(
        Kind.RANKED,
        ranking.groups.ravel(),
        width,
        None,
        curvature=np.nan,
        first=first,
        count=np.zeros(count * size, int),
        parameter=np.tile(np.arange(size), count),
        low=0 if ranking.total is None else -np.inf,
    )
    tape.steps[-1] = tape.steps[-1]._replace(detail=ranking)
    return variables.reshape((count, size))


def _sorted(tape: Tape, x: Affine, axis: int) -> Affine:
    """The entries, sorted from the largest down. Those of `x` and of `-x` share their variables."""
    places = along(x, [axis])
    groups, order = canonicalize(tape, x)[places], np.argsort(places.ravel()).reshape(x.shape)
    for step in tape.steps[-_RECENT_STEPS:]:
        earlier = getattr(step.detail, "groups", None)
        if earlier and earlier.shape == groups.shape:
            values = Affine.variables(step.columns)
            if same(earlier, groups).all():
                return values[order]
            if same(earlier, -groups).all():
                return -values[np.flip(order, axis)]
    total = groups.summed(np.arange(x.size) // places.shape[1], len(places))
    ranking = Ranking(Kind.TOP_ENTRIES, groups, lambda u: -np.sort(-u), total)
    return ranked(tape, ranking, places.shape[1])[order]


@rule("sort")
def sort(tape: Tape, node: Node, x: Any, *others: Any) -> list[Any]:
    if not isinstance(x, Affine):
        raise Unreadable
    axis = node.params["dimension"]
    places, count = np.flip(x.positions, axis), np.indices(x.shape)[axis]

    def indices(carried: Any) -> Order | None:
        """`argsort` carries a count along. For a descending order, it reverses both first."""
        for keys, counts in ((x, count), (x[places], np.flip(count, axis))):
            if isinstance(carried, np.ndarray) and np.array_equal(carried, counts):
                return Order(keys, axis, places)
        return None

    return [_sorted(tape, x, axis)[places], *map(indices, others)]


@rule("top_k")
def top_k(tape: Tape, node: Node, x: Affine) -> list[Any]:
    axis = node.params.get("axis", -1) % len(x.shape)
    places = x.positions.take(np.arange(node.params["k"]), axis)
    return [_sorted(tape, x, axis)[places], Order(x, axis, places)]


@rule("argmax", "argmin")
def argmax(tape: Tape, node: Node, x: Affine) -> Order:
    (axis,) = node.params["axes"]
    return Order(x, axis, np.asarray(x.positions.take(0 if node.op == "argmax" else -1, axis)))


@rule("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose", of=Order)
def move_order(tape: Tape, node: Node, order: Order) -> Order:
    return order._replace(places=constants.MOVES[node.op](node, order.places))


@rule("convert_element_type", of=Order)
def same_order(tape: Tape, node: Node, order: Order) -> Order:
    if node.aval.dtype.kind not in "iu" or node.aval.dtype.itemsize < 4:
        raise Unreadable
    return order


@rule("lt", of=Order)
def is_negative(tape: Tape, node: Node, order: Any, zero: Any) -> np.ndarray:
    """JAX asks this of every index."""
    if fixed(zero).any():
        raise Unreadable
    return np.zeros(node.shape, bool)


@rule("gather", "dynamic_slice", of=Order)
def pick(tape: Tape, node: Node, x: Any, order: Any, *others: Any) -> Affine:
    """From the keys, or a multiple of them, in the same slices."""
    if others or not isinstance(x, Affine) or x.shape != order.keys.shape:
        raise Unreadable
    factor, ranks = ratio(x, order.keys), np.unravel_index(order.places, x.shape)[order.axis]
    filler = [np.asarray(-1)] * (node.op == "gather")
    places = constants.MOVES[node.op](node, x.positions, np.asarray(ranks), *filler)
    if not np.ptp(factor) <= 1e-12 * abs(factor[0]) or not np.array_equal(
        places.ravel(), order.places.ravel()
    ):
        raise Unreadable
    return _sorted(tape, order.keys, order.axis)[places] * factor[0]
