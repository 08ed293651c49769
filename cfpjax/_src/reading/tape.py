"""The variables of a reading: 1, the unknowns, and the results of nonlinear operations."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cfpjax._src.reading import BYTES_PER_ENTRY
from cfpjax._src.reading.affine import Affine, Flags, Floats, Ints, choose, owners, ranges

LONG_ROW = 32
"""With more terms, an entry that is used again is worth a variable of its own."""
_MOST_SWEEPS = 20_000


class Unreadable(Exception):
    """A rule does not apply to these arguments."""


class TooLarge(Exception):
    """A model or its factorisation would pass the memory limit, with at least `size` bytes."""

    def __init__(self, size: float) -> None:
        self.size = size


def require(entries: float, memory_limit: int) -> None:
    if entries * BYTES_PER_ENTRY > memory_limit:
        raise TooLarge(entries * BYTES_PER_ENTRY)


class Kind(enum.IntEnum):
    """What a variable is, as a function of its arguments. `atoms` has the cones of each."""

    GIVEN = enum.auto()
    COPY = enum.auto()
    """Its argument, under a name that keeps the model sparse."""
    STATE = enum.auto()
    """Its argument, which holds the state of the step before."""
    DOMAIN = enum.auto()
    """Zero where its argument is not negative, and infinite elsewhere."""
    POSITIVE = enum.auto()
    """Zero, where its argument is assumed to be positive."""
    MAX = enum.auto()
    NORM = enum.auto()
    SQUARES = enum.auto()
    P_NORM = enum.auto()
    HUBER = enum.auto()
    MONOMIAL = enum.auto()
    EXP = enum.auto()
    LOG = enum.auto()
    LOGSUMEXP = enum.auto()
    REL_ENTR = enum.auto()
    SCALED_EXP = enum.auto()
    """`t * exp(u / t)`, of `t` and `u`."""
    SCALED_LOGSUMEXP = enum.auto()
    OPAQUE = enum.auto()
    """It has no model, and must cancel."""
    LOGDET = enum.auto()
    DET_ROOT = enum.auto()
    """`det(M)**(1 / n)`."""
    INVERSE = enum.auto()
    """An entry of the inverse of a definite matrix. `canonicalize` turns these into the next."""
    MATRIX_FRACTION = enum.auto()
    """`trace(R.T @ inv(M) @ R)`, of `M` and `R`."""
    RANKED = enum.auto()
    """A sorted entry, eigenvalue or singular value. `canonicalize` makes the next three."""
    TOP_ENTRIES = enum.auto()
    TOP_EIGENVALUES = enum.auto()
    TOP_SINGULAR_VALUES = enum.auto()


_VARIABLE = np.dtype(
    [
        ("kind", np.int8),
        ("curvature", float),  # 1 if convex, -1 if concave, 0 if affine, and otherwise NaN.
        ("low", float),
        ("high", float),
        ("first", np.int64),  # Its arguments are `count` consecutive ones from here.
        ("count", np.int64),
        ("parameter", float),
        ("step", np.int32),
    ]
)
_ARGUMENT = np.dtype(
    [
        ("start", np.int64),
        ("terms", np.int64),
        ("slope", np.int8),  # 1 if the variable rises with it, -1 if it falls, 0 if neither.
        ("exponent", float),
        ("assumed", bool),  # It must be positive, although the function is finite elsewhere.
    ]
)


class _Table:
    """A record array that grows in amortised constant time."""

    def __init__(self, dtype: Any) -> None:
        self._buffer, self.size = np.zeros(64, dtype), 0

    def extend(self, length: int, **fields: Any) -> Ints:
        begin, self.size = self.size, self.size + length
        if self.size > len(self._buffer):
            self._buffer = np.concatenate([self._buffer, np.zeros(self.size, self._buffer.dtype)])
        for name, value in fields.items():
            self._buffer[name][begin : self.size] = value
        return np.arange(begin, self.size)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._buffer[name][: self.size]


class Step(NamedTuple):
    """The variables that one rule made."""

    node: Any
    columns: Ints
    arguments: Affine | None
    compute: Callable[[Floats], Floats] | None
    """Their values, from those of the arguments."""
    detail: Any = None


class Tape:
    """Rules append to it. A variable that nothing uses in the end costs the model nothing."""

    def __init__(self, unknowns: int, memory_limit: int, eps: float, is_cost: bool) -> None:
        self._memory_limit, self.eps, self.is_cost = memory_limit, eps, is_cost
        self.node: Any = None
        """The node that is being read."""
        self.variables, self.arguments = _Table(_VARIABLE), _Table(_ARGUMENT)
        self._terms = _Table([("column", np.int32), ("coefficient", float)])
        self.steps: list[Step] = []
        self.skews: list[Affine] = []
        """What must be zero for the matrices that were read as symmetric to be so."""
        self.new(Kind.GIVEN, 1, low=1, high=1)
        self.unknowns = self.new(Kind.GIVEN, unknowns)

    def afford(self, entries: float) -> None:
        require(entries + self._terms.size, self._memory_limit)

    def new(self, kind: Kind, size: int, **fields: Any) -> Affine:
        """Variables that have no arguments yet."""
        self.afford(size)
        fields = {"low": -np.inf, "high": np.inf, **fields}
        columns = self.variables.extend(size, kind=kind, step=len(self.steps), **fields)
        self.steps.append(Step(self.node, columns, None, None))
        return Affine.variables(columns)

    def store(self, arguments: Affine, **fields: Any) -> Ints:
        _, columns, data = arguments.terms
        self.afford(len(data))
        if arguments.is_complex or not np.isfinite(data).all():
            raise Unreadable
        starts = self._terms.size + arguments.matrix.indptr[:-1].astype(np.int64)
        self._terms.extend(len(data), column=columns, coefficient=data)
        return self.arguments.extend(arguments.size, start=starts, terms=arguments.counts, **fields)

    def atom(
        self,
        kind: Kind,
        arguments: Affine,
        counts: Any,
        compute: Callable[[Floats], Floats] | None,
        slope: Any = 1,
        exponent: Any = 0,
        assumed: Any = False,
        **fields: Any,
    ) -> Affine:
        """One variable, by default convex, for each consecutive group of `counts` arguments."""
        counts = np.full(arguments.size // counts, counts) if np.ndim(counts) == 0 else counts
        first = self.arguments.size + np.cumsum(counts) - counts
        self.store(arguments, slope=slope, exponent=exponent, assumed=assumed)
        fields = {"curvature": 1, "first": first, "count": counts, **fields}
        variables = self.new(kind, len(fields["count"]), **fields)
        self.steps[-1] = self.steps[-1]._replace(arguments=arguments, compute=compute)
        return variables

    def define(self, states: Affine, values: Affine) -> None:
        """Give new variables their values."""
        columns = states.matrix.indices
        self.variables["first"][columns] = self.store(values, slope=1)
        self.variables["count"][columns] = 1

    def kinds(self, entries: Affine) -> Ints:
        """The kind of variable in each term."""
        return self.variables["kind"][entries.matrix.indices]

    def places(self, columns: Ints) -> tuple[Ints, Ints]:
        """Where the arguments of these variables are stored, and how many each has."""
        counts = self.variables["count"][columns]
        self.afford(counts.sum())
        return ranges(self.variables["first"][columns], counts), counts

    def stored(self, places: Ints) -> Affine:
        counts = self.arguments["terms"][places]
        self.afford(counts.sum())
        terms = ranges(self.arguments["start"][places], counts)
        data, columns = self._terms["coefficient"][terms], self._terms["column"][terms]
        return Affine._from(data, columns, counts, self.variables.size)

    def inside(self, columns: Ints) -> Affine:
        """The arguments of these variables, end to end."""
        return self.stored(self.places(columns)[0])

    def lone(self, entries: Affine, kind: Kind) -> tuple[Flags, Ints, Floats]:
        """The entries that are a multiple of one variable of this kind, with it and the factor."""
        ends = entries.matrix.indptr[:-1]
        columns = np.append(entries.matrix.indices, [0])[ends]
        found = (entries.counts == 1) & (self.variables["kind"][columns] == kind)
        return found, columns, np.append(entries.matrix.data, 0)[ends]

    def sums_of(self, entries: Affine, kind: Kind) -> Flags:
        """The entries that add up 1 and variables of this kind, with positive weights."""
        _, columns, data = entries.terms
        ours = self.kinds(entries) == kind
        return entries.any(ours) & ~entries.any((data < 0) | ~(ours | (columns == 0)))

    def bounds(self, entries: Affine) -> tuple[Floats, Floats]:
        """The least and the most that each entry can be."""
        return bounds(entries, self.variables["low"], self.variables["high"])

    def signs(self, entries: Affine) -> Ints:
        low, high = self.bounds(entries)
        return np.where(low >= 0, 1, np.where(high <= 0, -1, 0))

    def named(self, entries: Affine, wanted: Flags) -> Affine:
        """The same array, with a variable of its own for each wanted entry that is affine."""
        wanted = wanted & ~entries.any(self.kinds(entries) > Kind.STATE)
        wanted &= ~entries.any(~np.isfinite(entries.matrix.data))
        if not wanted.any():
            return entries
        if entries.is_complex:
            return self.named(entries.real, wanted) + self.named(entries.imag, wanted) * 1j
        copies = self.atom(Kind.COPY, entries[wanted], 1, None, curvature=0)
        return choose(wanted, copies, entries[~wanted]).reshape(entries.shape)

    def reused(self, entries: Affine, places: Ints) -> Affine:
        """The same array, made ready to have the entries at `places` written out that often."""
        uses, terms = np.bincount(places.ravel(), minlength=entries.size), entries.counts
        if uses @ terms > 3 * (places.size + terms.sum()):
            entries = self.named(entries, uses * terms > 2 * (uses + terms))
        self.afford(uses @ entries.counts)
        return entries

    def expanded(self, entries: Affine) -> Affine:
        """The same vector, with each named entry written out."""
        while (copies := self.kinds(entries) == Kind.COPY).any():
            rows, columns, data = (each[copies] for each in entries.terms)
            self.afford(self.arguments["terms"][self.variables["first"][columns]].sum())
            distinct, which = np.unique(columns, return_inverse=True)
            written = self.inside(distinct).mixed(rows, which, data, entries.size)
            entries = entries.only(~copies) + written
        return entries

    def evaluator(self, live: Flags) -> Callable[[Floats], Floats]:
        """From the unknowns to the values of all the `live` variables."""
        steps = [step for step in self.steps if step.compute and live[step.columns].any()]
        kinds = self.variables["kind"]
        linear = np.flatnonzero(live & ((kinds == Kind.COPY) | (kinds == Kind.STATE)))
        rows = self.inside(linear)
        outer = rows.only(~np.isin(rows.matrix.indices, linear))
        if len(linear):
            system = sp.eye_array(len(linear)) - rows.matrix[:, linear]
            solve = splu(system.tocsc(), diag_pivot_thresh=0).solve

        def evaluate(x: Floats) -> Floats:
            values = np.zeros(len(live))
            values[0], values[1 : 1 + len(x)] = 1, x
            # A state may depend on a nonlinear function of the last, so sweep until nothing moves.
            for _ in range(_MOST_SWEEPS):
                before = values.copy()
                if len(linear):
                    values[linear] = solve(np.nan_to_num(outer.at(values), posinf=0, neginf=0))
                for _, columns, arguments, compute, _ in steps:
                    values[columns] = compute(arguments.at(values))  # type: ignore[misc, union-attr]
                if not len(linear) or np.array_equal(values, before, equal_nan=True):
                    break
            return values

        return evaluate


def bounds(entries: Affine, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    _, columns, data = entries.terms
    ends, rows = (data * low[columns], data * high[columns]), owners(entries.counts)
    return (
        np.bincount(rows, np.minimum(*ends), entries.size),
        np.bincount(rows, np.maximum(*ends), entries.size),
    )
