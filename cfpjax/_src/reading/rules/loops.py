"""Recurrences. Each step gets a variable of its own, since writing them out would be dense."""

import math
from typing import Any

import numpy as np

from cfpjax._src.graph import Node
from cfpjax._src.reading import functions as f
from cfpjax._src.reading.affine import Affine
from cfpjax._src.reading.canonical import canonicalize
from cfpjax._src.reading.rules.linear import apply
from cfpjax._src.reading.rules.table import along, rule, spread
from cfpjax._src.reading.tape import Kind, Tape, Unreadable

_SHORT = 8


@rule("states")
def states(tape: Tape, node: Node) -> list[Affine]:
    def new(aval: Any) -> Affine:
        if aval.dtype.kind in "biu":
            raise Unreadable
        real = tape.new(Kind.STATE, math.prod(aval.shape))
        return real + tape.new(Kind.STATE, real.size) * 1j if aval.dtype.kind == "c" else real

    return [new(aval).reshape(aval.shape) for aval in node.params["avals"]]


@rule("tie")
def tie(tape: Tape, node: Node, *inputs: Any) -> list[Affine]:
    """Say that the states of a scan are what its body returns."""
    states = inputs[: len(inputs) // 2]
    for state, value in zip(states, inputs[len(states) :], strict=True):
        value = spread(tape, value, state.shape)
        _define(tape, state.real, value.real)
        if state.is_complex:
            _define(tape, state.imag, value.imag)
    return list(states)


def _define(tape: Tape, states: Affine, values: Affine) -> None:
    """A loop that fills an array copies most of it at each step, so copies go to their source."""
    values = canonicalize(tape, values)
    copied, columns, factors = tape.lone(values, Kind.STATE)
    sources = columns - states.matrix.indices[0]
    copied &= (factors == 1) & (sources >= 0) & (sources < states.size)
    sources = np.where(copied, sources, np.arange(states.size))
    while (sources[sources] != sources).any():
        sources = sources[sources]
    shortcuts = f.either(copied, lambda at, _: states[at], lambda _, own: own, sources, values)
    tape.define(states, shortcuts)


@rule("cumsum", "cummax", "cummin")
def cumulative(tape: Tape, node: Node, x: Affine) -> Affine:
    axis, order = node.params["axis"], -1 if node.params["reverse"] else 1
    size = x.shape[axis]
    if node.op == "cumsum" and (size <= _SHORT or (tape.kinds(x) == Kind.RANKED).any()):
        return apply(tape, np.tri(size)[::order, ::order], x, axis)
    if x.is_complex:
        return cumulative(tape, node, x.real) + cumulative(tape, node, x.imag) * 1j
    places = along(x, [axis])[:, ::order]
    low, high = tape.bounds(x)
    signed = {"low": 0 if low.min() >= 0 else -np.inf, "high": 0 if high.max() <= 0 else np.inf}
    totals, x = tape.new(Kind.STATE, x.size, **signed), canonicalize(tape, x)
    before, added = totals[places[:, :-1].ravel()], x[places[:, 1:].ravel()]
    if node.op == "cumsum":
        values = before + added
    else:
        sign = 1.0 if node.op == "cummax" else -1.0
        values = f.maximum(tape, Affine.zip(before, added) * sign, 2) * sign
    tape.define(totals[places[:, 0]], x[places[:, 0]])
    tape.define(totals[places[:, 1:].ravel()], values)
    return totals
