"""How much memory an interior-point method would need, before it asks for any."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cfpjax._src.reading.model import Cone, Model
from cfpjax._src.reading.tape import TooLarge

BYTES_PER_FACTOR_ENTRY = 16
_BYTES_PER_BLOCK_ENTRY = 32


def require_room(model: Model, matrix: sp.csc_array, chordal: bool, limit: int) -> None:
    """Raise `TooLarge` if the set-up alone could exhaust the machine.

    The set-up then gives the exact size of the factor, which it has reserved but not yet filled.
    """
    size = _BYTES_PER_BLOCK_ENTRY * _block_entries(model, chordal)
    if size <= limit and BYTES_PER_FACTOR_ENTRY * min(matrix.shape) ** 2 > 4 * limit:
        # An envelope overstates a good ordering's factor several times over.
        size = BYTES_PER_FACTOR_ENTRY * _envelope(matrix) / 8
    if size > limit:
        raise TooLarge(size)


def _block_entries(model: Model, chordal: bool) -> float:
    """A semidefinite cone puts a dense block in the system, or if sparse one for each clique."""
    used = (np.diff(model.cones.indptr) > 0) | (model.offset != 0)
    ends, total = np.cumsum(model.sizes), 0.0
    for index in np.flatnonzero((model.kinds == Cone.SEMIDEFINITE) & (model.sizes > 100)):
        own = used[ends[index] - model.sizes[index] : ends[index]]
        order = math.isqrt(2 * len(own))
        pattern = np.zeros((order, order), bool)
        pattern[np.tril_indices(order)] = own
        cliques = _cliques(pattern | pattern.T) if chordal and not own.all() else [order]
        total += sum((size * (size + 1) / 2) ** 2 for size in cliques)
    return total


def _cliques(pattern: np.ndarray) -> list[int]:
    """About the sizes of the cliques that elimination by least degree leaves."""
    np.fill_diagonal(pattern, True)
    degrees, sizes, last = pattern.sum(1), [], 0
    for _ in pattern:
        pivot = np.argmin(degrees)
        clique = np.flatnonzero(pattern[pivot])
        pattern[np.ix_(clique, clique)] = True
        pattern[:, pivot] = False
        degrees[clique], degrees[pivot] = pattern[clique].sum(1), len(pattern) + 1
        if len(clique) >= last:
            sizes.append(len(clique))
        last = len(clique)
    return sizes


def _envelope(matrix: sp.csc_array) -> float:
    """The entries of a banded factor of the system, with its few dense rows ordered last."""
    system = sp.block_array([[None, matrix.T], [matrix, None]], format="csr")
    size, thin = system.shape[0], np.diff(system.indptr) <= 10 * system.shape[0] ** 0.5
    system = system[thin][:, thin]
    places = np.argsort(reverse_cuthill_mckee(system, symmetric_mode=True))
    entries, first = system.tocoo(), places.copy()
    np.minimum.at(first, entries.row, places[entries.col])
    return float((places - first).sum(dtype=float) + size * (~thin).sum())
