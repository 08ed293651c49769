"""The rules of composition, as a search in a graph.

To keep a value low, each of its variables must be kept low or high, by the sign of its
coefficient, and so on through their arguments. A convex variable can be kept low by its epigraph,
and a concave one high. If nothing else is ever asked, the model is exact and the value is convex.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from cfpjax._src.reading.affine import Affine, Flags, Ints, owners
from cfpjax._src.reading.tape import Tape


class Demands(NamedTuple):
    """Which variables must be kept low, and which high."""

    low: Flags
    high: Flags

    @property
    def live(self) -> Flags:
        return self.low | self.high

    def unmet(self, tape: Tape) -> Ints:
        curvature = tape.variables["curvature"]
        return np.flatnonzero((self.low & ~(curvature >= 0)) | (self.high & ~(curvature <= 0)))


def demands(tape: Tape, values: Affine) -> Demands:
    """What it takes to keep all these values low."""
    size = tape.variables.size
    places, counts = tape.places(np.arange(size))
    rows, columns, data = tape.stored(places).terms
    parents, signs = owners(counts)[rows], tape.arguments["slope"][places][rows] * np.sign(data)
    # Node `v` asks for variable `v` to be low, and node `size + v` for it to be high.
    alike, opposite = signs >= 0, signs <= 0
    _, own, weights = values.terms
    sources = [parents[alike], parents[alike] + size, parents[opposite], parents[opposite] + size]
    targets = [columns[alike], columns[alike] + size, columns[opposite] + size, columns[opposite]]
    sources.append(np.full(len(own), 2 * size))
    targets.append(own + size * (weights < 0))
    edges = np.concatenate(sources), np.concatenate(targets)
    graph = sp.csr_array((np.ones(len(edges[0])), edges), shape=(2 * size + 1,) * 2)
    reached = np.zeros(2 * size + 1, bool)
    reached[breadth_first_order(graph, 2 * size, return_predecessors=False)] = True
    return Demands(reached[:size], reached[size:-1])
