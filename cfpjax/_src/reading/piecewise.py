"""Piecewise quadratic functions of one number, however their pieces were chosen and joined.

One that is continuous is a sum of hinges, of their squares and of Huber functions. Their weights
are its jumps in slope and its curvatures, so it is convex exactly if none of them is negative.
"""

from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.reading import functions as f
from cfpjax._src.reading.affine import Affine, Floats, ratio
from cfpjax._src.reading.tape import Kind, Tape, Unreadable

_MOST_KNOTS = _MOST_TERMS = 16


class Piecewise(NamedTuple):
    """A function of `base`, for each entry of that."""

    base: Affine
    knots: Floats
    """A rising row for each entry, filled up with infinity."""
    pieces: Floats
    """The three coefficients of each piece. Every second piece is a knot alone."""
    noise: float
    """The relative error of the data."""

    @classmethod
    def line(cls, base: Affine, level: Any, slope: Any, noise: float) -> "Piecewise":
        pieces = np.zeros((base.size, 1, 3))
        pieces[:, 0, 0], pieces[:, 0, 1] = level, slope
        return cls(base, np.zeros((base.size, 0)), pieces, noise)

    @property
    def places(self) -> Floats:
        """A number in each piece."""
        ends = np.pad(self.knots, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        low, high = ends[:, :-1], ends[:, 1:]
        inner = np.where(high < np.inf, (low + high) / 2, low + np.abs(low) + 1)
        inner = np.where(low > -np.inf, inner, np.where(high < np.inf, high - np.abs(high) - 1, 0))
        return np.stack([inner, high], 2).reshape(len(ends), -1)[:, :-1]

    def at(self, places: Floats) -> tuple[Floats, Floats]:
        """Each piece's value at its own number, and the error of that."""
        terms = self.pieces * np.nan_to_num(places, posinf=0)[..., None] ** np.arange(3)
        return terms.sum(2), self.noise * np.abs(terms).sum(2)

    def split(self, knots: Floats) -> "Piecewise":
        """With these knots too. Those that agree to rounding are one."""
        knots = np.sort(np.hstack([self.knots, knots]))
        knots[:, 1:][np.diff(knots) <= self.noise * np.abs(knots[:, :-1])] = np.inf
        knots = np.sort(knots)[:, : (knots < np.inf).sum(1).max()]
        if knots.shape[1] > _MOST_KNOTS:
            raise Unreadable
        places, old = self._replace(knots=knots).places[..., None], self.knots[:, None]
        roundoff = self.noise * np.abs(old)
        which = (places >= old - roundoff).sum(2) + (places > old + roundoff).sum(2)
        return self._replace(
            knots=knots, pieces=np.take_along_axis(self.pieces, which[..., None], 1)
        )

    def _beside(self, other: Any) -> tuple["Piecewise", Floats]:
        other = (
            other if isinstance(other, Piecewise) else self.line(self.base, other, 0, self.noise)
        )
        return self.split(other.knots), other.split(self.knots).pieces

    def plus(self, other: Any) -> "Piecewise":
        own, others = self._beside(other)
        total = own.pieces + others
        return own._replace(pieces=total * (np.abs(total) > self.noise / 8 * np.abs(others)))

    def times(self, other: Any) -> "Piecewise":
        own, others = self._beside(other)
        whole = np.zeros((*others.shape[:2], 5))
        for power in range(3):
            whole[..., power : power + 3] += own.pieces * others[..., power, None]
        if whole[..., 3:].any():
            raise Unreadable
        return own._replace(pieces=whole[..., :3])

    def sign(self) -> "Piecewise":
        c, b, a = np.moveaxis(self.pieces[:, ::2], 2, 0)
        q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
        ends = np.pad(self.knots, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        roots = [
            np.where((ends[:, :-1] < r) & (r < ends[:, 1:]), r, np.inf) for r in (q / a, c / q)
        ]
        own = self.split(np.hstack(roots))
        values, error = own.at(own.places)
        return own._replace(
            pieces=(np.sign(values) * (np.abs(values) > error))[..., None] * np.eye(3)[0]
        )

    def step(self, strict: bool) -> "Piecewise":
        """1 where it is positive, or unless `strict` zero, and elsewhere 0."""
        signs = self.sign()
        return signs._replace(pieces=(signs.pieces >= strict) * np.eye(3)[0])

    def where(self, above: "Piecewise", below: "Piecewise") -> "Piecewise":
        """For a function that is 0 or 1."""
        return self.times(above).plus(self.times(-1.0).plus(1.0).times(below))

    def maximum(self, other: "Piecewise") -> "Piecewise":
        return self.plus(other.times(-1.0)).step(True).where(self, other)


def base_of(tape: Tape, u: Affine) -> Affine:
    """What `u` is a function of, below its absolute values, squares and hinges."""
    u = u.ravel().varying
    columns, kinds = u.matrix.indices, tape.kinds(u)
    counts = tape.variables["count"][columns]
    entrywise = np.isin(kinds, (Kind.NORM, Kind.SQUARES)) & (counts == 1) | (kinds == Kind.MAX) & (
        counts == 2
    )
    if (u.counts != 1).any() or not entrywise.all():
        return u
    inner, last = tape.inside(columns).varying, np.cumsum(counts) - 1
    return base_of(tape, inner[np.where(inner.counts[last] > 0, last, last - counts + 1)])


def lifted(tape: Tape, u: Any, base: Affine) -> Piecewise:
    """An `Affine` or a `Piecewise`, as a function of `base`."""
    noise = 64 * tape.eps
    if isinstance(u, Piecewise):
        factor = ratio(u.base, base)
        if not (np.isfinite(factor).all() and (np.all(factor > 0) or np.all(factor < 0))):
            raise Unreadable
        pieces = u.pieces * factor[:, None, None] ** np.arange(3)
        if factor[0] > 0:
            return Piecewise(base, u.knots / factor[:, None], pieces, noise)
        if not np.isfinite(u.knots).all():
            raise Unreadable
        return Piecewise(base, u.knots[:, ::-1] / factor[:, None], pieces[:, ::-1], noise)
    curved = (tape.kinds(u) > Kind.STATE) & np.repeat(np.isnan(ratio(u.varying, base)), u.counts)
    slope = ratio(u.only(~curved).varying, base)
    terms = u.only(curved)
    if (
        np.isnan(slope).any()
        or not np.isfinite(u.constant).all()
        or np.ptp(terms.counts)
        or terms.counts[0] > _MOST_TERMS
    ):
        raise Unreadable
    total = Piecewise.line(base, u.constant, slope, noise)
    columns, data = (each.reshape(u.size, -1).T for each in terms.terms[1:])
    for own, weights in zip(columns, data, strict=True):
        total = total.plus(_lifted_variables(tape, own, base).times(weights))
    return total


def _lifted_variables(tape: Tape, columns: Any, base: Affine) -> Piecewise:
    kinds, counts, inner = (
        tape.variables["kind"][columns],
        tape.variables["count"][columns],
        tape.inside(columns),
    )
    if np.ptp(kinds) or np.ptp(counts) or counts[0] != (2 if kinds[0] == Kind.MAX else 1):
        raise Unreadable
    u, *others = (
        lifted(tape, inner[inner.positions[k :: counts[0]]], base) for k in range(counts[0])
    )
    if kinds[0] == Kind.MAX:
        return u.maximum(*others)
    if kinds[0] in (Kind.NORM, Kind.SQUARES):
        return u.times(u.sign() if kinds[0] == Kind.NORM else u)
    if kinds[0] != Kind.HUBER:
        raise Unreadable
    knee = tape.variables["parameter"][columns]
    return u.plus(-knee).step(True).where(u.times(2 * knee).plus(-(knee**2)), u.times(u))


def joined(tape: Tape, function: Piecewise) -> Affine | Piecewise:
    """As atoms, if it is continuous."""
    if not (function.knots[:, :1] < np.inf).any(1).all():
        function = function.split(np.zeros((function.base.size, 1)))
    base, knots, pieces, noise = function
    real, t = knots < np.inf, np.nan_to_num(knots, posinf=0)
    sides = [function._replace(pieces=pieces[:, k:][:, : 2 * t.shape[1] : 2]) for k in range(3)]
    (left, own, right), errors = zip(*(each.at(t) for each in sides), strict=True)
    if (real & (np.abs(left - own) + np.abs(right - own) > sum(errors))).any():
        return function
    terms = [each.pieces[..., 1:] * np.stack([1 + 0 * t, 2 * t], 2) for each in sides[::2]]
    slopes = [each.sum(2) * (np.abs(each.sum(2)) > noise * np.abs(each).sum(2)) for each in terms]
    jumps = slopes[1] - slopes[0]
    jumps *= real & (np.abs(jumps) > noise * np.abs(np.dstack(terms)).sum(2))
    # A fall towards the first knot is a hinge of its own, so that a dead zone is seen to be >= 0.
    fall = np.clip(-slopes[0][:, :1], np.minimum(jumps[:, :1], 0), np.maximum(jumps[:, :1], 0))
    jumps[:, :1] -= fall
    bends, widths = sides[2].pieces[..., 2] * real, np.diff(knots, append=np.inf)

    def hinges(weights: Floats, sign: int, outer: Any = lambda u, _: u) -> Affine:
        rows, columns = np.nonzero(weights)
        if not len(rows):
            return Affine.of(np.zeros(base.size))
        inner = f.maximum(tape, Affine.zip((base[rows] - t[rows, columns]) * sign, 0.0), 2)
        return (outer(inner, widths[rows, columns]) * weights[rows, columns]).summed(
            rows, base.size
        )

    def squared(u: Affine, _: Floats) -> Affine:
        return f.square(tape, u)

    total = (base - t[:, 0]) * (slopes[0] + fall)[:, 0] + own[:, 0] * (np.abs(own) > errors[1])[
        :, 0
    ]
    total += hinges(fall, -1) + hinges(pieces[:, :1, 2], -1, squared) + hinges(jumps, 1)
    total += hinges(bends * (widths < np.inf), 1, lambda u, knee: f.huber(tape, u, knee))
    return total + hinges(bends * (widths == np.inf), 1, squared)
