"""Takes an objective out of its epigraph, so that an engine sees a cost and not one more cone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cfpjax._src.reading.affine import Floats, owners
from cfpjax._src.reading.model import Cone, Model


class Objective(NamedTuple):
    """`scale * (v @ square @ v / 2 + cost @ v) + constant`, with entries of at most 1."""

    cost: Floats
    square: sp.csr_array
    constant: float = 0.0
    scale: float = 1.0

    @classmethod
    def linear(cls, cost: Floats) -> "Objective":
        return cls(cost, sp.csr_array((len(cost), len(cost))))

    def shifted(self, first: int, count: int) -> "Objective":
        """With `count` more variables, which come before those from `first` on."""
        cost, entries = np.insert(self.cost, first, np.zeros(count)), self.square.tocoo()
        places = tuple(each + count * (each >= first) for each in entries.coords)
        return self._replace(
            cost=cost, square=sp.csr_array((entries.data, places), (len(cost),) * 2)
        )

    def at(self, v: Floats) -> float:
        return float(self.scale * (self.square @ v / 2 + self.cost) @ v + self.constant)


def extracted(model: Model, unknowns: int) -> tuple[Objective, Model]:
    """From the model of `f(x) <= 0`, the objective and the constraints that it needs."""
    own = model.values >= 0
    cost, constant = model.rows[own].toarray()[0], -float(model.upper[own][0])
    model = model.keeping(~own)
    starts, cones = np.cumsum(model.sizes) - model.sizes, model.cones
    counts, owner = np.diff(cones.indptr), owners(model.sizes)

    # A sum of squares is the cone `norm([a t + low, u]) <= a t + high`, and `t` only has a cost.
    found = np.flatnonzero((model.kinds == Cone.SECOND_ORDER) & (model.sizes > 2))
    found = found[(counts[starts[found]] == 1) & (counts[starts[found] + 1] == 1)]
    first, second = cones.indptr[starts[found]], cones.indptr[starts[found] + 1]
    t, a, high, low = (
        cones.indices[first],
        cones.data[first],
        *(model.offset[starts[found] + k] for k in (0, 1)),
    )
    uses = np.bincount(np.append(cones.indices, model.rows.indices), minlength=model.width)
    work, entries = (np.bincount(owner, counts**k, len(starts))[found] for k in (2.0, 1.0))
    kept = (
        (t >= unknowns) & (t == cones.indices[second]) & (a == cones.data[second]) & (uses[t] == 2)
    )
    kept &= (a * cost[t] > 0) & (high > low) & (work <= np.maximum(1000 * entries, 1e6))
    found, t, a, high, low = (each[kept] for each in (found, t, a, high, low))

    weights = np.zeros(len(starts))
    weights[found] = cost[t] / (a * (high - low))
    constant -= float(cost[t] @ ((high + low) / (2 * a)))
    cost[t] = 0
    inner = np.where(np.arange(len(owner)) - starts[owner] > 1, weights[owner], 0)
    roots, offset, inner = cones[inner > 0], model.offset[inner > 0], inner[inner > 0]
    square = sp.csr_array(roots.T @ sp.diags_array(inner) @ roots)
    # Where the cone holds the factor of a sparse matrix, its fill cancels again.
    sizes = np.sqrt(square.diagonal())
    square.data[
        np.abs(square.data)
        < 1e-14 * sizes[square.indices] * np.repeat(sizes, np.diff(square.indptr))
    ] = 0
    square.eliminate_zeros()
    cost += roots.T @ (inner * offset)
    scale = max(np.abs(cost).max(), np.abs(square.data).max(initial=0)) or 1.0
    rest, entry = weights == 0, weights[owner] == 0
    model = model._replace(
        cones=cones[entry],
        offset=model.offset[entry],
        kinds=model.kinds[rest],
        sizes=model.sizes[rest],
        exponents=model.exponents[rest],
    )
    return Objective(cost / scale, square / scale, constant + inner @ offset**2 / 2, scale), model
