"""Arrays whose entries are sparse affine functions of the variables."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

Ints: TypeAlias = np.ndarray
Floats: TypeAlias = np.ndarray
Flags: TypeAlias = np.ndarray


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`arange(start, start + count)` for each pair, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def owners(counts: Ints) -> Ints:
    """For consecutive groups of these sizes, the group of each member."""
    return np.repeat(np.arange(len(counts)), counts)


class Affine:
    """One row of `matrix` for each entry. Column 0 is the variable that is always 1."""

    __array_ufunc__ = None  # So that `array + affine` comes here.

    def __init__(self, matrix: sp.csr_array, shape: Sequence[int] | None = None) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
        self.shape: tuple[int, ...] = (self.size,) if shape is None else tuple(shape)

    @classmethod
    def of(cls, value: Any) -> "Affine":
        if isinstance(value, Affine):
            return value
        value = np.asarray(value)
        flat = value.ravel().astype(complex if value.dtype.kind == "c" else float)
        kept = flat != 0
        return cls._from(flat[kept], np.zeros(kept.sum(), int), kept, 1).reshape(value.shape)

    @classmethod
    def variables(cls, columns: Ints) -> "Affine":
        ones, width = np.ones(columns.size, int), columns.max(initial=0) + 1
        return cls._from(ones.astype(float), columns.ravel(), ones, width).reshape(columns.shape)

    @classmethod
    def stack(cls, parts: Sequence[Any]) -> "Affine":
        """All the entries of `parts`, as one vector."""
        blocks = [cls.of(part).matrix for part in parts]
        return cls._from(
            np.concatenate([each.data for each in blocks]),
            np.concatenate([each.indices for each in blocks]),
            np.concatenate([np.diff(each.indptr) for each in blocks]),
            max(each.shape[1] for each in blocks),
        )

    @classmethod
    def zip(cls, *parts: Any) -> "Affine":
        """Vectors of one length, or numbers, as the columns of a matrix."""
        size = next(part.size for part in parts if isinstance(part, Affine))
        whole = cls.stack([p if isinstance(p, Affine) else np.broadcast_to(p, size) for p in parts])
        return whole[whole.positions.reshape(len(parts), size).T]

    @classmethod
    def _from(cls, data: Floats, columns: Ints, counts: Ints, width: int) -> "Affine":
        ends = np.zeros(len(counts) + 1, np.int32)
        np.cumsum(counts, out=ends[1:])
        columns = columns.astype(np.int32, copy=False)
        return cls(sp.csr_array((data, columns, ends), shape=(len(counts), width)))

    @property
    def positions(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)

    @property
    def counts(self) -> Ints:
        """How many terms each entry has."""
        return np.diff(self.matrix.indptr)

    @property
    def terms(self) -> tuple[Ints, Ints, Floats]:
        """The entry, the variable and the coefficient of each term."""
        return owners(self.counts), self.matrix.indices, self.matrix.data

    @property
    def constant(self) -> Floats:
        return self.only(self.matrix.indices == 0).matrix @ np.ones(self.matrix.shape[1])

    @property
    def varying(self) -> "Affine":
        return self.only(self.matrix.indices != 0)

    @property
    def is_complex(self) -> bool:
        return self.matrix.dtype.kind == "c"

    @property
    def real(self) -> "Affine":
        return self.with_coefficients(self.matrix.data.real)

    @property
    def imag(self) -> "Affine":
        return self.with_coefficients(self.matrix.data.imag)

    def any(self, terms: Flags) -> Flags:
        """The entries that have one of these terms."""
        return np.bincount(owners(self.counts)[terms], minlength=self.size) > 0

    def only(self, terms: Flags) -> "Affine":
        return self.with_coefficients(np.where(terms, self.matrix.data, 0))

    def with_coefficients(self, data: Floats) -> "Affine":
        matrix, kept = self.matrix, data != 0
        counts = np.diff(np.append(0, np.cumsum(kept))[matrix.indptr])
        result = self._from(data[kept], matrix.indices[kept], counts, matrix.shape[1])
        return result.reshape(self.shape)

    def wide(self, width: int) -> sp.csr_array:
        matrix = self.matrix
        if matrix.shape[1] == width:
            return matrix
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(self.size, width))

    def reshape(self, shape: Sequence[int]) -> "Affine":
        assert math.prod(shape) == self.size
        return Affine(self.matrix, shape)

    def ravel(self) -> "Affine":
        return Affine(self.matrix)

    def at(self, variables: Floats) -> Floats:
        return self.matrix @ variables[: self.matrix.shape[1]]

    def mixed(self, rows: Ints, entries: Ints, weights: Any, size: int) -> "Affine":
        """A vector in which each of `rows` has gained its entry of this one, times its weight."""
        weights = np.broadcast_to(weights, rows.shape)
        return Affine(sp.csr_array((weights, (rows, entries)), (size, self.size)) @ self.matrix)

    def summed(self, rows: Ints, size: int) -> "Affine":
        return self.mixed(rows, np.arange(self.size), 1.0, size)

    def __getitem__(self, places: Ints) -> "Affine":
        """The entries at these flat positions, or under this mask."""
        places = np.flatnonzero(places) if places.dtype == bool else places
        matrix, flat = self.matrix, places.ravel()
        counts = matrix.indptr[flat + 1] - matrix.indptr[flat]
        terms = ranges(matrix.indptr[flat], counts)
        taken = self._from(matrix.data[terms], matrix.indices[terms], counts, matrix.shape[1])
        return taken.reshape(places.shape)

    def __add__(self, other: Any) -> "Affine":
        if not isinstance(other, Affine):
            other = Affine.of(np.broadcast_to(other, self.shape))
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.wide(width) + other.wide(width), self.shape)

    def __mul__(self, factor: Any) -> "Affine":
        factors = np.repeat(np.broadcast_to(factor, self.shape).ravel(), self.counts)
        return self.with_coefficients(self.matrix.data * factors)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + other * -1.0

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def signature(entries: Affine) -> Floats:
    """A number for each entry that is linear in it, and in practice different for each."""
    rows, columns, data = entries.terms
    return np.bincount(rows, data * (1.5 + np.sin(1.0 + 12.9898 * columns) / 2), entries.size)


def ratio(top: Affine, bottom: Affine) -> Floats:
    """`top / bottom` where that is a constant, and otherwise NaN."""

    def length(entries: Affine) -> Floats:
        return np.bincount(entries.terms[0], np.abs(entries.matrix.data), entries.size)

    top, bottom = top.ravel(), bottom.ravel()
    guess = np.nan_to_num(signature(top) / signature(bottom), posinf=0, neginf=0)
    return np.where(length(top - bottom * guess) <= 1e-12 * length(top), guess, np.nan)


def same(a: Affine, b: Affine, within: float = 1e-12) -> Flags:
    return (np.abs(ratio(a, b) - 1) <= within) | ((a.counts == 0) & (b.counts == 0))


def choose(mask: Flags, chosen: Affine, others: Affine) -> Affine:
    """A vector from its entries under `mask`, and from the rest."""
    order = np.argsort(np.argsort(~mask, kind="stable"))
    return Affine.stack([chosen, others])[order]
