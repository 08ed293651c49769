"""Convex and concave functions of vectors of `Affine` entries, whatever they were spelt as.

A function of several arguments takes them end to end, with `counts` for each result. Some look
inside their argument: the root of a sum of squares is a norm, however that sum came about.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from cfpjax._src.reading.affine import Affine, Flags, Floats, Ints, choose, owners, ratio, same
from cfpjax._src.reading.settle import opened, settled, sum_of_squares, without_dominated
from cfpjax._src.reading.tape import Kind, Tape, Unreadable


def either(
    mask: Flags, then: Callable[..., Affine], otherwise: Callable[..., Affine], *vectors: Any
) -> Affine:
    """One function of the entries under `mask`, and another of the rest."""
    if not mask.any():
        return otherwise(*vectors)
    if mask.all():
        return then(*vectors)
    chosen = then(*(each[mask] for each in vectors))
    return choose(mask, chosen, otherwise(*(each[~mask] for each in vectors)))


def _reduce(operation: np.ufunc, values: Floats, counts: Ints) -> Floats:
    return operation.reduceat(values, np.cumsum(counts) - counts)


def _grouped(arguments: Affine, counts: Any) -> tuple[Affine, Ints]:
    counts = np.full(arguments.size // counts, counts) if np.ndim(counts) == 0 else counts
    return arguments.ravel(), counts


def _winners(
    arguments: Affine, counts: Ints, kept: Flags, combine: Callable[[Affine, Ints], Affine]
) -> Affine:
    """Combine the kept arguments of each group. One that is left alone is the result."""
    groups = owners(counts)
    left = np.bincount(groups[kept], minlength=len(counts))
    if not left.all():
        raise Unreadable
    alone = (left == 1)[groups]
    return choose(
        left == 1, arguments[kept & alone], combine(arguments[kept & ~alone], left[left > 1])
    )


def maximum(tape: Tape, arguments: Affine, counts: Any) -> Affine:
    def combine(arguments: Affine, counts: Ints) -> Affine:
        low, high = (_reduce(np.maximum, each, counts) for each in tape.bounds(arguments))
        compute = lambda u: _reduce(np.maximum, u, counts)  # noqa: E731
        return tape.atom(Kind.MAX, settled(tape, arguments), counts, compute, low=low, high=high)

    arguments, counts = _grouped(arguments, counts)
    groups = owners(counts)
    arguments, _ = without_dominated(tape, arguments, groups)
    low, high = tape.bounds(arguments)
    floor = _reduce(np.maximum, low, counts)[groups]
    kept = (high > floor) | ((low == floor) & (floor > -np.inf))
    kept |= ~_reduce(np.logical_or, kept, counts)[groups] & (np.diff(groups, prepend=-1) > 0)
    return _winners(arguments, counts, kept, combine)


def norm(tape: Tape, arguments: Affine, counts: Any) -> Affine:
    arguments, counts = _grouped(settled(tape, arguments), counts)
    compute = lambda u: np.sqrt(_reduce(np.add, u**2, counts))  # noqa: E731
    return tape.atom(Kind.NORM, arguments, counts, compute, tape.signs(arguments), low=0)


def absolute(tape: Tape, u: Affine) -> Affine:
    if u.is_complex:
        return norm(tape, Affine.zip(u.real, u.imag), 2)
    signs = tape.signs(u)
    return either(signs != 0, lambda u, signs: u * signs, lambda u, _: norm(tape, u, 1), u, signs)


def huber(tape: Tape, size: Affine, knee: Floats) -> Affine:
    """`size**2` up to the knee, and then its tangent, for `size >= 0`."""
    compute = lambda u: np.where(u <= knee, u**2, knee * (2 * u - knee))  # noqa: E731
    return tape.atom(Kind.HUBER, size, 1, compute, parameter=knee, low=0)


def square(tape: Tape, u: Affine) -> Affine:
    found, columns, factors = tape.lone(u, Kind.MAX)
    if found.all() and (tape.variables["count"][columns] == 2).all():
        # The square of `min(size, knee)` is half of a Huber loss. The other half will cancel.
        pairs = -tape.inside(columns)
        order = np.argsort(-pairs.varying.counts.reshape(-1, 2), axis=1, kind="stable")
        size, knee = (pairs[2 * np.arange(u.size) + each] for each in order.T)
        if not knee.varying.counts.any() and (tape.signs(pairs) > 0).all():
            beyond = size + Affine.variables(columns)
            return (huber(tape, size, knee.constant) - beyond * (2 * knee.constant)) * factors**2
    return sum_of_squares(tape, settled(tape, u), np.ones(u.size, int))


def _root_of_squares(tape: Tape, u: Affine) -> Affine:
    return norm(tape, *opened(tape, u))


def _root_of_powers(tape: Tape, u: Affine, exponent: Floats) -> Affine | None:
    """`sum(size**p)**(1 / p)` for `p > 1`, if it is that."""
    rows, columns, data = u.terms
    if not tape.sums_of(u, Kind.MONOMIAL).all() or (tape.variables["count"][columns] != 1).any():
        return None
    p, sizes = tape.arguments["exponent"][tape.places(columns)[0]], tape.inside(columns)
    if not (
        (p > 1) & (np.abs(p * exponent[rows] - 1) <= 4 * tape.eps) & (tape.signs(sizes) > 0)
    ).all():
        return None
    compute = lambda v: _reduce(np.add, v**p, u.counts) ** exponent  # noqa: E731
    return tape.atom(Kind.P_NORM, sizes * data ** (1 / p), u.counts, compute, exponent=p, low=0)


def _factors(tape: Tape, u: Affine) -> tuple[Affine, Floats, Flags, Ints, Floats]:
    """Each entry as a product of powers: the bases, their exponents, which of them are assumed to
    be positive, the entry of each, and each entry's constant factor."""
    whole, columns, scales = tape.lone(u, Kind.MONOMIAL)
    squares = tape.sums_of(u, Kind.SQUARES)
    plain = ~(whole | squares)
    places, counts = tape.places(columns[whole])
    signs = np.where(tape.signs(u) < 0, -1.0, 1.0)
    bases = [tape.stored(places), _root_of_squares(tape, u[squares]), (u * signs)[plain]]
    exponents = [tape.arguments["exponent"][places], [2.0] * squares.sum(), [1.0] * plain.sum()]
    assumed = [tape.arguments["assumed"][places], np.ones((~whole).sum(), bool)]
    entries = [np.repeat(np.flatnonzero(whole), counts), *map(np.flatnonzero, (squares, plain))]
    joined = np.concatenate(exponents), np.concatenate(assumed), np.concatenate(entries)
    return Affine.stack(bases), *joined, np.where(whole, scales, signs)


def monomial(tape: Tape, bases: Affine, exponents: Floats, assumed: Flags, entries: Ints) -> Affine:
    """Products of powers. Each base belongs to one of `entries`."""
    order, counts = np.argsort(entries, kind="stable"), np.bincount(entries)
    bases, exponents, assumed = settled(tape, bases[order]), exponents[order], assumed[order]
    positive = tape.signs(bases) > 0
    total, rising = _reduce(np.add, exponents, counts), _reduce(np.add, 1 * (exponents > 0), counts)
    slack = 8 * tape.eps
    concave = (rising == counts) & (total <= 1 + slack)
    convex = (rising == 0) | ((rising == 1) & (total >= 1 - slack))
    # The domain of a convex power of a convex base would not be convex.
    slopes = np.where((exponents > 0) & ~positive & ~concave[entries[order]], 0, np.sign(exponents))
    unsigned = _reduce(np.logical_or, assumed & ~positive, counts)
    return tape.atom(
        Kind.MONOMIAL,
        bases,
        counts,
        lambda u: _reduce(np.multiply, u**exponents, counts),
        slopes,
        exponents,
        assumed & ~positive,
        curvature=np.where(concave, -1, np.where(convex, 1, np.nan)),
        low=np.where(unsigned, -np.inf, 0),
    )


def power(tape: Tape, u: Affine, exponent: Any) -> Affine:
    def general(u: Affine, exponent: Floats) -> Affine:
        even = (exponent > 0) & (exponent % 2 == 0)
        u = either(even, lambda u: absolute(tape, u), lambda u: u, u)
        bases, exponents, assumed, entries, scales = _factors(tape, settled(tape, u, merge=False))
        # A fractional power of one base is NaN below zero, so nothing is assumed.
        guarded = (exponent % 1 != 0) & (np.bincount(entries) == 1)
        assumed &= ~(guarded[entries] & (exponents % 2 != 0))
        exponents *= exponent[entries]
        if (exponents == 1).all() and len(entries) == u.size and (tape.signs(bases) > 0).all():
            return bases[np.argsort(entries)] * scales**exponent
        return monomial(tape, bases, exponents, assumed, entries) * scales**exponent

    exponent = np.broadcast_to(exponent, u.size).astype(float)
    special = {
        0.0: lambda u: Affine.of(np.ones(u.size)),
        1.0: lambda u: u,
        2.0: lambda u: square(tape, u),
    }
    for value, function in special.items():
        if (exponent == value).any():
            rest = lambda u, exponent: power(tape, u, exponent)  # noqa: E731
            return either(exponent == value, lambda u, _, f=function: f(u), rest, u, exponent)
    u = settled(tape, u, merge=False)
    if found := _root_of_powers(tape, u, exponent):
        return found
    roots = (exponent == 0.5) & tape.sums_of(u, Kind.SQUARES)
    return either(roots, lambda u, _: _root_of_squares(tape, u), general, u, exponent)


def _power_product(tape: Tape, a: Affine, b: Affine, exponent: float) -> Affine:
    """`a * b**exponent`."""
    ours, theirs = (_factors(tape, settled(tape, each, merge=False)) for each in (a, b))
    exponents = np.concatenate([ours[1], theirs[1] * exponent])
    assumed, entries = (np.concatenate([ours[part], theirs[part]]) for part in (2, 3))
    result = monomial(tape, Affine.stack([ours[0], theirs[0]]), exponents, assumed, entries)
    return result * (ours[4] * theirs[4] ** exponent)


def product_of(tape: Tape, factors: Affine, count: int) -> Affine:
    bases, exponents, assumed, entries, scales = _factors(tape, settled(tape, factors, merge=False))
    return monomial(tape, bases, exponents, assumed, entries // count) * scales.reshape(
        -1, count
    ).prod(1)


def quotient(tape: Tape, a: Affine, b: Affine) -> Affine:
    def reciprocal(a: Affine, b: Affine) -> Affine:
        return power(tape, b, -1) * a.constant

    return either(
        a.varying.counts == 0, reciprocal, lambda a, b: _power_product(tape, a, b, -1), a, b
    )


def product(tape: Tape, a: Affine, b: Affine) -> Affine:
    if a.is_complex or b.is_complex:
        real = product(tape, a.real, b.real) - product(tape, a.imag, b.imag)
        return real + (product(tape, a.real, b.imag) + product(tape, a.imag, b.real)) * 1j

    def scaled(a: Affine, b: Affine) -> Affine:
        return a.varying * b.constant + b * a.constant

    def squared(a: Affine, b: Affine) -> Affine:
        return square(tape, a) * ratio(b, a)

    def general(a: Affine, b: Affine) -> Affine:
        entropy = _times_logarithms(tape, a, b) or _times_logarithms(tape, b, a)
        return entropy or _power_product(tape, a, b, 1)

    def varying(a: Affine, b: Affine) -> Affine:
        return either(np.isfinite(ratio(b, a)), squared, general, a, b)

    return either((a.varying.counts == 0) | (b.varying.counts == 0), scaled, varying, a, b)


def _times_logarithms(tape: Tape, p: Affine, logs: Affine) -> Affine | None:
    """`p * (c * log(k * p) + d)` or `p * (c * log(k * p) - c * log(q) + d)`, if it is that."""
    ours = tape.kinds(logs) == Kind.LOG
    terms = logs.only(ours)
    count = terms.counts.max()
    if count not in (1, 2) or (terms.counts != count).any():
        return None
    rest, inner = logs.only(~ours), tape.inside(terms.matrix.indices)
    assumed = tape.arguments["assumed"][tape.places(terms.matrix.indices)[0]]
    ratios = ratio(inner, p[owners(terms.counts)]).reshape(-1, count)
    own = count * np.arange(p.size) + np.argmax(ratios > 0, axis=1)
    factor, weight = ratios.ravel()[own], terms.matrix.data[own]
    balanced = count == 1 or not terms.matrix.data.reshape(-1, 2).sum(1).any()
    if not ((factor > 0).all() and balanced):
        return None
    q = inner[own ^ 1] if count == 2 else Affine.of(np.ones(p.size))
    sides = assumed.reshape(-1, count).any(1)
    return rel_entr(tape, p, q * (1 / factor), sides) * weight + product(tape, p, rest)


def rel_entr(tape: Tape, p: Affine, q: Affine, assumed: Any = False) -> Affine:
    """It is `assumed` that both are positive where the user's spelling is finite elsewhere too."""

    def general(p: Affine, q: Affine, assumed: Flags) -> Affine:
        pairs = settled(tape, Affine.zip(p, q).ravel())
        compute = lambda u: scipy.special.rel_entr(u[::2], u[1::2])  # noqa: E731
        slopes, assumed = np.tile([0, -1], p.size), np.repeat(assumed, 2)
        return tape.atom(Kind.REL_ENTR, pairs, 2, compute, slopes, assumed=assumed)

    def from_constant(p: Affine, q: Affine, _: Flags) -> Affine:
        return scipy.special.xlogy(p.constant, p.constant) - log(tape, q) * p.constant

    fixed = (p.varying.counts == 0) & (p.constant > 0)
    return either(fixed, from_constant, general, p, q, np.broadcast_to(assumed, p.size))


def xlogy(tape: Tape, p: Affine, q: Affine) -> Affine:
    return product(tape, p, log(tape, q))


def exp(tape: Tape, u: Affine) -> Affine:
    def of_logarithms(u: Affine) -> Affine:
        rows, columns, data = u.varying.terms
        assumed = tape.arguments["assumed"][tape.places(columns)[0]]
        return monomial(tape, tape.inside(columns), data, assumed, rows) * np.exp(u.constant)

    def general(u: Affine) -> Affine:
        return tape.atom(Kind.EXP, settled(tape, u), 1, np.exp, low=0)

    def finite(u: Affine) -> Affine:
        others = (tape.kinds(u) != Kind.LOG) & (u.matrix.indices != 0)
        return either(~u.any(others) & (u.varying.counts > 0), of_logarithms, general, u)

    return either(u.constant == -np.inf, lambda u: Affine.of(np.zeros(u.size)), finite, u)


def logsumexp(tape: Tape, arguments: Affine, counts: Any) -> Affine:
    def combine(arguments: Affine, counts: Ints) -> Affine:
        # A largest entry that was subtracted from all, for stability, is taken out to cancel.
        groups = owners(counts)
        peaks = arguments.only(tape.kinds(arguments) == Kind.MAX)
        shift = peaks[np.cumsum(counts) - counts]
        shift *= _reduce(np.logical_and, same(peaks, shift[groups]), counts)
        inner = settled(tape, arguments - shift[groups])
        low = _reduce(np.logaddexp, tape.bounds(inner)[0], counts)
        compute = lambda u: _reduce(np.logaddexp, u, counts)  # noqa: E731
        return tape.atom(Kind.LOGSUMEXP, inner, counts, compute, low=low) + shift

    arguments, counts = _grouped(arguments, counts)
    return _winners(arguments, counts, arguments.constant > -np.inf, combine)


def log(tape: Tape, u: Affine) -> Affine:
    def of_exponentials(u: Affine) -> Affine:
        _, columns, data = u.terms
        inner = choose(columns == 0, Affine.of(0 * data[columns == 0]), tape.inside(columns))
        return logsumexp(tape, inner + np.log(data), u.counts)

    def of_monomial(u: Affine) -> Affine:
        bases, exponents, assumed, entries, scales = _factors(tape, u)
        logs = tape.atom(Kind.LOG, bases, 1, np.log, assumed=assumed, curvature=-1)
        return (logs * exponents).summed(entries, u.size) + np.log(scales)

    def general(u: Affine) -> Affine:
        return tape.atom(Kind.LOG, settled(tape, u), 1, np.log, curvature=-1)

    def others(u: Affine) -> Affine:
        found, _, scales = tape.lone(u, Kind.MONOMIAL)
        return either(found & (scales > 0), of_monomial, general, u)

    return either(tape.sums_of(u, Kind.EXP), of_exponentials, others, u)


def domain(tape: Tape, u: Affine) -> Affine:
    """Zero where `u >= 0`, and infinite elsewhere."""
    compute = lambda u: np.where(u >= 0, 0, np.inf)  # noqa: E731
    return tape.atom(Kind.DOMAIN, settled(tape, u), 1, compute, -1, low=0)
