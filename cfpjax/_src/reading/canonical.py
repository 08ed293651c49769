"""Sums that are convex although their terms are not: quadratic forms, also in an inverse, and sums
of sorted values.

A rule leaves such terms as they are, because more may be added. They are made canonical when the
sum is finished: as the argument of a nonlinear function, or as a constraint's value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cfpjax._src.reading import matrices
from cfpjax._src.reading.affine import Affine, Flags, Floats, Ints, choose, owners, signature
from cfpjax._src.reading.tape import LONG_ROW, Kind, Tape

_LARGEST_DENSE_FORM = 200


class Ranking(NamedTuple):
    """What a step of `RANKED` variables ranks. Each group of them runs from its largest down."""

    kind: Kind
    """The kind of a sum of the largest ones."""
    groups: Affine
    """The arguments, with a leading axis for the groups."""
    rank: Callable[[Floats], Floats]
    """From the values of some groups to what is ranked in each, largest first."""
    total: Affine | None
    """The sum of each group, if that is affine. Then the smallest mirror the largest."""
    repeats: int = 1
    """How often `rank` gives each value, as it does for a Hermitian matrix in real form."""


def canonicalize(tape: Tape, entries: Affine, merge: bool = True) -> Affine:
    """The same entries as a vector. With `merge`, each sum of squares becomes one variable."""
    entries = entries.ravel()
    if entries.is_complex or tape.kinds(entries).max(initial=0) <= Kind.NORM:
        return entries
    entries = _with_quadratic_forms(tape, _with_partial_sums(tape, _with_fractions(tape, entries)))
    return _with_merged_squares(tape, entries) if merge else entries


def sum_of_squares(tape: Tape, arguments: Affine, counts: Ints) -> Affine:
    compute = lambda u: np.add.reduceat(u**2, np.cumsum(counts) - counts)  # noqa: E731
    return tape.atom(Kind.SQUARES, arguments, counts, compute, tape.signs(arguments), low=0)


def opened(tape: Tape, sums: Affine) -> tuple[Affine, Ints]:
    """What is squared in sums of squares and positive constants, and how many things in each."""
    rows, columns, data = sums.terms
    sizes = np.maximum(tape.variables["count"][columns], 1)
    constant = np.repeat(columns == 0, sizes)
    places, which = np.unique(tape.places(columns)[0], return_inverse=True)
    inner = tape.reused(tape.stored(places), which)[which]
    roots = choose(constant, Affine.of(np.ones(constant.sum())), inner)
    return roots * np.repeat(np.sqrt(data), sizes), np.bincount(rows, sizes, sums.size).astype(int)


def _with_merged_squares(tape: Tape, entries: Affine) -> Affine:
    for sign in (1, -1):
        ours = (tape.kinds(entries) == Kind.SQUARES) & (sign * entries.matrix.data > 0)
        several = entries.only(ours).counts > 1
        if several.any():
            ours &= np.repeat(several, entries.counts)
            merged = sum_of_squares(tape, *opened(tape, entries.only(ours)[several] * sign))
            entries = (
                entries.only(~ours) + merged.summed(np.flatnonzero(several), entries.size) * sign
            )
    return entries


def _second_degree(tape: Tape, entries: Affine) -> tuple[Flags, Flags]:
    """The terms that are a product of two factors, and those that are a sum of squares."""
    columns, kinds, variables = entries.matrix.indices, tape.kinds(entries), tape.variables
    products = (kinds == Kind.MONOMIAL) & (variables["count"][columns] == 2)
    first = variables["first"][columns[products]]
    products[products] = (tape.arguments["exponent"][np.add.outer(first, [0, 1])] == 1).all(1)
    return products, kinds == Kind.SQUARES


def _factors(tape: Tape, entries: Affine, products: Flags, squares: Flags) -> tuple[Affine, Affine]:
    """These terms of one entry, as `left @ right`."""
    _, columns, data = entries.terms
    paired, (alone, counts) = tape.places(columns[products])[0], tape.places(columns[squares])
    left, right = (tape.stored(np.append(paired[side::2], alone)) for side in (0, 1))
    weights = np.append(data[products], np.repeat(data[squares], counts))
    return tape.expanded(left) * weights, tape.expanded(right)


def has_indefinite_form(tape: Tape, entry: Affine) -> bool:
    """Whether a canonical entry has an indefinite form in the unknowns, and no other curvature."""
    (products, squares), kinds = _second_degree(tape, entry), tape.kinds(entry)
    columns = entry.matrix.indices[(kinds == Kind.MAX) | (kinds == Kind.NORM)]
    straight = (kinds <= Kind.MAX) | (tape.variables["count"][entry.matrix.indices] == 1) & (
        kinds == Kind.NORM
    )
    if (
        not (products | squares | straight).all()
        or (tape.kinds(tape.inside(columns)) > Kind.COPY).any()
    ):
        return False
    left, right = _factors(tape, entry, products, squares)
    if not left.size or (tape.kinds(Affine.stack([left, right])) > Kind.GIVEN).any():
        return False
    whole = _expanded(tape, left, right)[1]
    return _root(whole[1:, 1:], 1000 * tape.eps) is None


def _with_quadratic_forms(tape: Tape, entries: Affine) -> Affine:
    """Write each definite sum of products and squares as one sum of squares."""
    (rows, _, data), (products, squares) = entries.terms, _second_degree(tape, entries)
    mixed = entries.any(squares & (data > 0)) & entries.any(squares & (data < 0))
    wanted, done, forms = np.flatnonzero(entries.any(products) | mixed), [], []
    for row in wanted:
        terms, own = slice(*entries.matrix.indptr[row : row + 2]), entries[np.array([row])]
        factors = _factors(tape, own, products[terms], squares[terms])
        named = _with_exposures(tape, *factors)
        form = (named and _quadratic_form(tape, *named)) or _quadratic_form(tape, *factors)
        if form is not None:
            done.append(row)
            forms.append(form)
    if not done:
        return entries
    kept = entries.only(~((products | squares) & np.isin(rows, done)))
    return kept + Affine.stack(forms).summed(np.array(done), entries.size)


def _with_exposures(tape: Tape, left: Affine, right: Affine) -> tuple[Affine, Affine] | None:
    """If a few long rows would make `left @ right` dense, a basis of them gets variables.

    That keeps a factor model as sparse as the user wrote it.
    """
    both = Affine.stack([left, right])
    long = (both.counts > LONG_ROW) & ~both.any(tape.kinds(both) > Kind.STATE)
    used, count = np.unique(both[long].matrix.indices), int(long.sum())
    dense = min(left.counts @ right.counts.astype(float), float(len(used)) ** 2)
    if not 0 < 4 * count * len(used) < dense:
        return None
    tape.afford(count * len(used))
    rows = both[long].matrix[:, used].toarray()
    lengths = np.linalg.norm(rows, axis=1)
    triangle, order = scipy.linalg.qr(rows.T / lengths, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-13).sum())
    shares = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    shares = shares.T[np.argsort(order)] * lengths[:, None] / lengths[order[:rank]]
    names = tape.named(both[long][order[:rank]], np.ones(rank, bool))
    both = choose(long, Affine(sp.csr_array(shares) @ names.matrix), both[~long])
    return both[left.positions], both[left.size + right.positions]


def _expanded(tape: Tape, left: Affine, right: Affine) -> tuple[Ints, sp.csr_array]:
    """The variables of `left @ right`, from the 1 on, and its symmetric matrix in them."""
    used = np.union1d(np.append(left.matrix.indices, [0]), right.matrix.indices)
    tape.afford(min(left.counts @ right.counts.astype(float), float(len(used)) ** 2))
    a, b = (each.wide(tape.variables.size)[:, used] for each in (left, right))
    dense = left.counts @ right.counts.astype(float) > 10.0 * len(used) * (len(used) + left.size)
    whole = sp.csr_array(a.toarray().T @ b.toarray() if dense else a.T @ b)
    # A square that has cancelled to rounding is gone, whatever sign it was left with.
    lost = np.abs(whole.diagonal()) <= 4 * tape.eps * abs(a.multiply(b)).sum(0)
    return used, sp.csr_array((whole + whole.T) / 2 - sp.diags_array(whole.diagonal() * lost))


def _quadratic_form(tape: Tape, left: Affine, right: Affine) -> Affine | None:
    """`left @ right` as plus or minus a sum of squares and an affine rest, if it is definite."""
    used, whole = _expanded(tape, left, right)
    form, sign = whole[1:, 1:], np.sign(whole.diagonal()[1:].sum()) or 1.0
    root = _root(sign * form, tape.eps, damped=tape.is_cost)
    if root is None:
        return None
    variables = Affine.variables(used)
    roots = Affine(sp.csr_array(root @ variables.matrix[1:]))
    edge = whole[[0]].toarray()[0] * np.where(used == 0, 1, 2)
    rest = (variables * edge).summed(np.zeros(len(used), int), 1)
    # The centre goes inside the squares, where it does not cancel against a large constant.
    if roots.size == len(used) - 1 <= 10 * _LARGEST_DENSE_FORM and edge[1:].any():
        centre = np.linalg.solve(root.toarray().T, sign * edge[1:] / 2)
        if centre @ centre <= 4 * abs(edge[0]):
            # The constant comes from the factors, as their expansion has lost its digits.
            middle = np.append(1, np.linalg.solve(root.toarray(), -centre))
            a, b = (each.wide(tape.variables.size)[:, used] @ middle for each in (left, right))
            roots, rest = roots + centre, Affine.of([a @ b])
    return rest + sum_of_squares(tape, roots, np.array([roots.size])) * sign if roots.size else rest


def _root(form: sp.csr_array, eps: float, damped: bool = False) -> sp.csr_array | None:
    """`R` with `R.T @ R == form`, if the form is positive semidefinite.

    Where its data was rounded to `eps`, a singular form has eigenvalues of that size and either
    sign. Only then are those dropped, which loosens a constraint. In an objective they are `damped`
    instead, so that the answer stays small along them.
    """
    size, diagonal = form.shape[0], form.diagonal()
    if not form.count_nonzero():
        return sp.csr_array((0, size))
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = sp.csr_array(sp.diags_array(1 / scales) @ form @ sp.diags_array(1 / scales))
    if (abs(unit) @ np.ones(size))[diagonal <= 0].any():
        return None
    exact = 8 * float(np.finfo(float).eps) * size**0.5
    sparse = size > _LARGEST_DENSE_FORM and form.nnz <= size**2 / 10
    root = (_sparse_root if sparse else _dense_root)(unit, exact)
    if root is None and size <= 20 * _LARGEST_DENSE_FORM:
        values, vectors = np.linalg.eigh(unit.toarray())
        least = -2 * values[0]
        kept = damped | (values > least)
        if least <= 16 * eps * (size**0.5 + values[-1]):
            root = np.sqrt(np.maximum(values, least)[kept, None]) * vectors.T[kept]
    return None if root is None else sp.csr_array(root * scales)


def _dense_root(unit: sp.csr_array, noise: float) -> Floats | None:
    upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(unit.toarray(), tol=noise)
    root = np.triu(upper)[:rank, np.argsort(pivots)]
    return root if np.abs(root.T @ root - unit.toarray()).max() <= 64 * noise else None


def _sparse_root(unit: sp.csr_array, noise: float) -> sp.csr_array | None:
    """The shift is of the size of float64's own rounding, and lets a zero pivot pass."""
    try:
        shifted = sp.csc_array(unit + noise * sp.eye_array(unit.shape[0]))
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
        return None
    return sp.csr_array((sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c])


def _with_fractions(tape: Tape, entries: Affine) -> Affine:
    """Write `sum(C * inv(M))` as a matrix fraction, where `C` is semidefinite of either sign."""
    inverse = tape.kinds(entries) == Kind.INVERSE
    if not inverse.any():
        return entries
    (rows, columns, data), parts, done = entries.terms, [], []
    keys = tape.variables["first"][columns] * entries.size + rows
    for key in np.unique(keys[inverse]):
        own = np.flatnonzero(inverse & (keys == key))
        matrix = tape.steps[tape.variables["step"][columns[own[0]]]].detail
        size, places = matrix.shape[-1], tape.variables["parameter"][columns[own]].astype(int)
        form = sp.csr_array((data[own], np.divmod(places % size**2, size)), (size, size))
        sign = np.sign(form.trace()) or 1.0
        if (
            root := _root(sp.csr_array(sign * (form + form.T) / 2), tape.eps)
        ) is None or not root.nnz:
            inverse[own] = False
            continue
        matrix = matrix[matrix.positions[places[0] // size**2]]
        outer, tape.node = tape.node, tape.steps[tape.variables["step"][columns[own[0]]]].node
        parts.append(matrices.fraction(tape, matrix, Affine.of(root.toarray().T)) * sign)
        tape.node = outer
        done.append(rows[own[0]])
    if not done:
        return entries
    return entries.only(~inverse) + Affine.stack(parts).summed(np.array(done), entries.size)


def without_dominated(tape: Tape, entries: Affine, groups: Ints) -> tuple[Affine, Flags]:
    """Make -inf of the entries that another of their group always exceeds, and say which.

    Of `eigenvalues - limit` only the largest is convex, and only it matters.
    """
    ranked = tape.kinds(entries) == Kind.RANKED
    dominated, part = np.zeros(entries.size, bool), entries.only(ranked)
    rows = np.flatnonzero(part.counts == 1)
    if len(rows) < 2:
        return entries, dominated
    _, columns, data = part[rows].terms
    rest = signature(entries.only(~ranked)[rows])
    keys = np.stack([rest, data, tape.variables["first"][columns], groups[rows]])
    order = np.lexsort([np.sign(data) * tape.variables["parameter"][columns], *keys])
    dominated[rows[order[1:]]] = (keys[:, order[1:]] == keys[:, order[:-1]]).all(0)
    return choose(
        dominated, Affine.of(np.full(dominated.sum(), -np.inf)), entries[~dominated]
    ), dominated


def _with_partial_sums(tape: Tape, entries: Affine) -> Affine:
    """Write sorted values as differences of sums of the largest or smallest, which telescope."""
    ranked = tape.kinds(entries) == Kind.RANKED
    if not ranked.any():
        return entries
    steps, result = tape.variables["step"][entries.matrix.indices], entries.only(~ranked)
    for index in np.unique(steps[ranked]):
        step = tape.steps[index]
        ranking: Ranking = step.detail
        rows, columns, data = (each[ranked & (steps == index)] for each in entries.terms)
        size = len(step.columns) // ranking.groups.shape[0]
        group, rank = np.divmod(columns - step.columns[0], size)
        # Value k is the sum of the k + 1 largest, less the sum of the k largest.
        ends = np.append(rank + 1, rank) + (size + 1) * np.tile(group, 2)
        shape = entries.size, (size + 1) * ranking.groups.shape[0]
        weights = sp.csr_array((np.append(data, -data), (np.tile(rows, 2), ends)), shape)
        weights.eliminate_zeros()
        used, which = np.unique(weights.indices, return_inverse=True)
        outer, tape.node = tape.node, step.node
        sums = _partial_sums(tape, ranking, size, *np.divmod(used, size + 1))
        tape.node = outer
        result += sums.mixed(owners(np.diff(weights.indptr)), which, weights.data, entries.size)
    return result


def _partial_sums(tape: Tape, ranking: Ranking, size: int, group: Ints, count: Ints) -> Affine:
    """The sum of the `count` largest of each `group`."""
    # The largest are the total less the smallest. Convex entries need the first form, concave
    # ones the second, and affine ones take the shorter.
    _, columns, data = ranking.groups.terms
    bend = np.sign(np.nansum(np.sign(data) * tape.variables["curvature"][columns]))
    mirrored = (2 * count > {1: 2 * size - 1, 0: size, -1: 0}[int(bend)]) & (
        ranking.total is not None
    )
    taken = np.where(mirrored, size - count, count) * ranking.repeats
    wanted, width = taken > 0, ranking.groups.size // ranking.groups.shape[0]
    places = ranking.groups.positions[group[wanted]]
    tape.afford(ranking.groups.counts[places].sum())
    signs = np.where(mirrored, -1.0, 1.0)[wanted]
    arguments = ranking.groups[places].ravel() * np.repeat(signs, width)

    def compute(u: Floats) -> Floats:
        if not np.isfinite(u).all():
            return np.full(len(signs), np.nan)
        sums = np.cumsum(ranking.rank(u.reshape(places.shape)), axis=1)
        return sums[np.arange(len(sums)), taken[wanted] - 1]

    slope = 1 if ranking.kind == Kind.TOP_ENTRIES else 0
    low = -np.inf if ranking.total is not None else 0
    tops = tape.atom(
        ranking.kind, arguments, width, compute, slope, parameter=taken[wanted], low=low
    )
    tape.steps[-1] = tape.steps[-1]._replace(detail=ranking.groups.shape[1:])
    sums = tops.summed(np.flatnonzero(wanted), len(group)) * (1 / ranking.repeats)
    return sums if ranking.total is None else sums + ranking.total[group] * mirrored
