"""The dual active-set method of `polyhedron`, in a form that becomes one native function.

It keeps the factor `W` that makes the active normals `N` orthonormal, so that `W.T @ W` inverts
their Gram matrix without squaring its condition. It never forms `W @ N`. Each matrix is kept with
its transpose, since a product is fast only as a sum of rows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from cfpjax._src import native
from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, plain_norm, select
from cfpjax._src.linalg.unrolled import (
    ROW_MULTIPLE,
    Stored,
    add_outer,
    at,
    extent,
    first,
    fold,
    lesser,
    put,
    weighted_sum,
)
from cfpjax._src.qp.polyhedron import Projected
from cfpjax._src.tolerances import Tolerances

_STORED = 1e-5
"""The error that a factor may have after it has been kept in float32. Refinement removes it."""

Combine = Callable[..., Array]


class Basis(NamedTuple):
    """Active rows, each in a slot, for a projection with other bounds to start from."""

    inverse: Array
    """The factor `W`."""
    rows: Array
    signs: Array

    @classmethod
    def blank(cls, count: int, size: int, dtype: Any) -> "Basis":
        zeros = jnp.zeros(_slots(min(count, size)), dtype)
        return cls(jnp.outer(zeros, zeros), zeros.astype(jnp.uint32), zeros)

    @classmethod
    def of(cls, matrix: Array, sides: Array) -> "Basis":
        """With the rows whose side is 1 or -1. If they are dependent, it will not fit."""
        most = min(matrix.shape)
        spare, rows = (0, _slots(most) - most), jnp.nonzero(sides, size=most)[0]
        signs = jnp.pad(sides[rows] * (jnp.arange(most) < jnp.count_nonzero(sides)), spare)
        rows = jnp.pad(rows, spare).astype(jnp.uint32)
        normals = divide(signs, plain_norm(matrix[rows]))[:, None] * matrix[rows]
        lower = lax.linalg.cholesky(dot(normals, normals.T) + jnp.diag(1 - signs**2))
        return cls(finite(solve_triangular(lower, jnp.diag(signs**2), lower=True)), rows, signs)


class Noise(NamedTuple):
    """By what distance a row may be missed."""

    rounding: Array
    data: Array
    """What the error of the data explains. It counts as far as it is `tolerated`."""
    tolerated: Array
    """In the units of the rows."""


class Pivoted(NamedTuple):
    projected: Projected
    """Its weights are for rows of unit length. Its last row is the one that would enter next."""
    scales: Array
    """One over the length of each of its rows."""
    gains: Array
    """With soft rows, what the last update added to the weights."""
    move: Array
    """And how far it moved the point."""
    basis: Basis


class _Factor(NamedTuple):
    """Zero in the rows and columns of free slots."""

    matrix: Array
    transposed: Array

    def solve(self, combine: Combine, right: Array, top: Array) -> Array:
        """With the Gram matrix of the slots below `top`."""
        return combine(combine(right, self.transposed, top), self.matrix, top)

    def with_row(self, slot: Array, row: Array) -> "_Factor":
        return _Factor(put(self.matrix, row, slot), put(self.transposed, row, slot, 1))

    def without(self, combine: Combine, slot: Array, top: Array) -> "_Factor":
        """A Householder reflection gathers the slot's column in its own row, and both go."""
        column = at(self.transposed, slot)
        length = jnp.sqrt(fold(lax.add, column * column))
        length = jnp.where(at(column, slot) < 0, -length, length)
        mirror = put(column, at(column, slot) + length, slot)
        image = combine(mirror, self.matrix, top) / -(length * at(mirror, slot))
        matrix = put(add_outer(self.matrix, mirror, image, top), 0 * column, slot, 1)
        transposed = put(add_outer(self.transposed, image, mirror, top), 0 * column, slot)
        return _Factor(matrix, transposed).with_row(slot, 0 * column)


class _Rows(NamedTuple):
    """With the bounds of the rows at unit length."""

    matrix: Array
    scales: Array
    lower: Array
    upper: Array

    def bounds(self, rows: Array, signs: Array) -> Array:
        """The bound that each slot holds, turned outward."""
        return jnp.where(signs == 0, 0, jnp.where(signs > 0, self.upper[rows], -self.lower[rows]))


class _State(NamedTuple):
    factor: _Factor
    active: Array
    """The normal in each slot, turned outward. One slot is always free."""
    columns: Array
    """Its transpose."""
    rows: Array
    signs: Array
    """The side that each slot holds, doubled for an equality. Zero for a free slot."""
    multipliers: Array
    regularization: Array | None
    point: Array
    level: Array
    slack: Array
    """Infinite for the active rows."""
    entering: Array
    sign: Array
    """The entering row's side, or 0 once no row is violated."""
    entering_multiplier: Array
    """Its multiplier so far."""
    parts: Array
    """Its normal as a combination of the active ones."""
    growth: Array
    """About the largest squared entry of the factor."""
    empty: Array
    pivots: Array


def _slots(most: int) -> int:
    return ROW_MULTIPLE * (most // ROW_MULTIPLE + 1)


@native.in_turn
def project_origin(
    stored: Stored,
    given: tuple[Array, Array, Array],
    noise: Noise,
    most_pivots: Array,
    earlier: Basis,
    duals: Array,
    regularization: Array | None = None,
) -> Pivoted:
    """Onto `lower <= matrix @ d <= upper`.

    It starts from an `earlier` basis, with a dual for each row. The origin is where those `duals`
    have pulled the point, so that no digit is spent on them again.

    With a small `regularization` `r`, a row is soft: a miss of `s` adds `(s / r)**2` to the squared
    distance. A few updates of the multipliers, on the same active rows, then approach the nearest
    of the points that miss least. The basis must be blank, with a slot for every row.
    """
    matrix, lower, upper = given
    (count, size), dtype, transposed = matrix.shape, matrix.dtype, matrix.T
    most = min(count, size) if regularization is None else count
    slots, zero, eps = _slots(most), jnp.zeros((), dtype), epsilon(matrix)
    combine, limits = functools.partial(weighted_sum, stored), Tolerances(eps)
    squares = combine(transposed, transposed)
    scales = stored(jnp.where(squares > 0, lax.rsqrt(squares), 1))
    lower, upper = stored(lower * scales), stored(upper * scales)
    if regularization is not None:  # What each row adds to the diagonal of the Gram matrix.
        regularization = stored(jnp.square(regularization * scales))
    slack = noise.rounding + lesser(noise.data + 0 * scales, noise.tolerated * scales)
    slack += 8 * eps * jnp.nan_to_num(jnp.minimum(jnp.abs(lower), jnp.abs(upper)), posinf=0)

    def violated(level: Array, slack: Array) -> tuple[Array, Array, Array]:
        room = stored(lesser(upper - level, level - lower) + slack)
        least = fold(lesser, room)
        row = first(room == least)
        side = jnp.where(at(level, row) > at(upper, row), zero + 1, -1)
        return row, jnp.where(least < 0, side, 0), zero

    def pivot(s: _State) -> _State:
        row, sign = s.entering, s.sign
        normal = stored(sign * at(scales, row) * at(matrix, row))
        gap = sign * (at(s.level, row) - jnp.where(sign > 0, at(upper, row), at(lower, row)))
        # The normal takes a free slot at once, so that XLA can write it in place.
        vacant = first(s.signs == 0)
        s = s._replace(active=put(s.active, normal, vacant))
        s = s._replace(columns=put(s.columns, normal, vacant, 1))
        top = jnp.maximum(extent(s.signs != 0), vacant + 1)
        parts, free, squared = _orthogonalized(combine, s, normal, top)
        if regularization is not None and (held := s.regularization) is not None:
            own = at(regularization, row)
            squared += own + fold(lax.add, held * parts**2)
            s, gap = (
                s._replace(regularization=put(held, own, vacant)),
                gap - own * s.entering_multiplier,
            )

        mass, is_full = (
            1 + fold(lax.add, jnp.abs(parts)),
            fold(lax.add, jnp.sign(s.signs**2)) >= most,
        )
        dependent = (squared <= (limits.rounding * mass) ** 2) | is_full
        may_leave = (jnp.abs(s.signs) == 1) & (parts > eps * mass)
        rooms = stored(jnp.where(may_leave, s.multipliers / parts, jnp.inf))
        room = fold(lesser, rooms)
        leaving, reach = first(rooms == room), jnp.where(dependent, jnp.inf, gap / squared)
        # A row that others imply holds only to their noise, and to the drift in the levels.
        roundoff = mass * (noise.rounding + 16 * eps * fold(lax.add, jnp.abs(s.point)))
        roundoff += lesser(mass * noise.data, 8 * noise.tolerated * at(scales, row))
        ignored = dependent & (gap <= roundoff) & (s.entering_multiplier == 0)
        empty, joins = dependent & (room == jnp.inf) & ~ignored, ~dependent & (reach <= room)
        leaves = ~(joins | empty | ignored)
        step = jnp.where(joins | leaves, jnp.maximum(jnp.minimum(reach, room), 0), 0)

        slot = jnp.where(leaves, leaving, vacant)
        here = jnp.arange(slots, dtype=jnp.uint32) == slot
        factor = s.factor.with_row(vacant, jnp.where(joins, (here - parts) * lax.rsqrt(squared), 0))
        factor = lax.fori_loop(
            0, leaves.astype(jnp.int32), lambda _, own: own.without(combine, slot, top), factor
        )
        move = stored(jnp.where(dependent, 0, step) * free)
        level, changed = s.level - scales * combine(move, transposed), at(s.rows, slot)
        changed = jnp.where(leaves, changed, row)
        own_slack = jnp.where(joins, jnp.inf, jnp.where(ignored, 2 * gap, at(slack, changed)))
        hidden = put(s.slack, own_slack, changed)
        side = sign * jnp.where(at(lower, row) == at(upper, row), 2, 1)  # An equality stays.
        multiplier = s.entering_multiplier + step
        following = select(joins | ignored, violated(level, hidden), (row, sign, multiplier))
        return s._replace(
            factor=factor,
            rows=jnp.where(here, row, s.rows),
            signs=jnp.where(here, jnp.where(joins, side, 0), s.signs),
            multipliers=jnp.where(here, joins * multiplier, s.multipliers - step * parts),
            point=s.point - move,
            level=level,
            slack=hidden,
            entering=following[0],
            sign=following[1],
            entering_multiplier=following[2],
            parts=parts,
            growth=jnp.maximum(s.growth, jnp.where(joins, mass**2 / squared, 0)),
            empty=empty,
            pivots=s.pivots + 1,
        )

    rows = _Rows(matrix, scales, lower, upper)
    begun = _resumed(combine, rows, slack, earlier, duals)
    if regularization is not None:
        begun = begun._replace(regularization=jnp.zeros_like(begun.signs))
    entering, sign, _ = violated(begun.level, begun.slack)
    begun = begun._replace(entering=entering, sign=sign)
    s = lax.while_loop(lambda s: (s.sign != 0) & ~s.empty & (s.pivots < most_pivots), pivot, begun)
    return _refined(combine, s, rows)


def _orthogonalized(combine: Combine, s: _State, normal: Array, top: Array) -> tuple[Array, ...]:
    """`parts`, `free` and its squared length, with `normal = free + parts @ active`.

    Where digits cancel, a second pass of Gram and Schmidt is enough (Parlett, 1980, section 6-9).
    """

    def one_pass(last: tuple[Array, ...]) -> tuple[Array, ...]:
        parts, free, _, passes = last
        miss = combine(free, s.columns)
        miss -= 0 if s.regularization is None else s.regularization * parts
        change = s.factor.solve(combine, miss, top)
        free -= combine(change, s.active, top)
        return parts + change, free, fold(lax.add, free * free), passes + 1

    def is_inexact(last: tuple[Array, ...]) -> Array:
        *_, squared, passes = last
        cancelled = squared < epsilon(normal) ** 0.45 * jnp.maximum(s.growth, 1000)
        return (passes == 0) | (cancelled & (passes < 2))

    begun: tuple[Array, ...] = jnp.zeros_like(s.signs), normal, s.growth, jnp.int32(0)
    return lax.while_loop(is_inexact, one_pass, begun)[:3]


def _refined(combine: Combine, s: _State, rows: _Rows) -> Pivoted:
    """Against the drift of the updates, refine the point on the active rows."""
    signs, top, limits = jnp.sign(s.signs), extent(s.signs != 0), Tolerances.of(s.point)
    bounds, zeros = rows.bounds(s.rows, signs), jnp.zeros_like(signs)

    def refined(point: Array, weights: Array, before: Array) -> tuple[Array, Array]:
        def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            miss = combine(pair[0], s.columns) - bounds
            miss -= 0 if s.regularization is None else s.regularization * (pair[1] - before)
            change = s.factor.solve(combine, miss, top)
            return pair[0] - combine(change, s.active, top), pair[1] + change

        return lax.fori_loop(0, 2, refine, (point, weights))

    def update(index: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        """It starts from the last one's gains, so that the errors in those die out too."""
        point, weights, _, before = last
        gains = jnp.where(index > 1, weights - before, 0)
        guess = point - combine(gains, s.active, top), weights + gains
        return *refined(*guess, weights), point, weights

    if s.regularization is None:
        (point, weights), last, before = refined(s.point, s.multipliers, zeros), s.point, zeros
    else:
        begun = (jnp.zeros_like(s.point), zeros) * 2
        point, weights, last, before = lax.fori_loop(0, limits.elastic_rounds, update, begun)
    gains, move = jnp.append(signs * (weights - before), 0), fold(lax.max, jnp.abs(point - last))
    wrong = jnp.where(jnp.abs(s.signs) == 1, jnp.minimum(weights, 0), 0)
    signs_hold = fold(lesser, wrong) >= -limits.multiplier_sign * fold(lax.max, jnp.abs(weights))
    ray = jnp.where(jnp.abs(s.signs) == 1, jnp.maximum(-s.parts, 0), -s.parts)
    weights = jnp.append(signs * jnp.where(s.empty, ray, weights - wrong), s.empty * s.sign)
    held = jnp.append(s.rows, s.entering).astype(jnp.int32)
    projected = Projected(point, held, weights, s.empty, (s.sign == 0) & signs_hold)
    return Pivoted(projected, rows.scales[held], gains, move, Basis(s.factor.matrix, s.rows, signs))


def _resumed(combine: Combine, rows: _Rows, slack: Array, earlier: Basis, duals: Array) -> _State:
    """The projection onto those of the `earlier` rows that still push.

    If the normals have changed, so that the factor no longer fits them, or if a bound has gone,
    it keeps no row.
    """
    (matrix, places, signs), top = earlier, extent(earlier.signs != 0)
    scales, used = rows.scales[places], signs**2
    active = (signs * scales)[:, None] * rows.matrix[places]
    before = signs * duals[places] / scales
    probe = combine(combine(used, matrix, top), active, top)
    error = combine(combine(probe, active.T), matrix.T, top) - used
    fits = fold(lax.max, jnp.abs(error)) < max(epsilon(error) ** 0.5, _STORED)
    bounds = rows.bounds(places, signs)
    fits &= fold(lax.add, jnp.abs(bounds)) < jnp.inf
    factor = _Factor(jnp.where(fits, matrix, 0), jnp.where(fits, matrix, 0).T)
    signs *= fits * jnp.where(rows.lower[places] == rows.upper[places], 2, 1)
    change = jnp.where(fits, -factor.solve(combine, bounds, top), -before)

    def pushes(state: tuple[Any, ...]) -> Array:
        _, signs, change = state
        return jnp.where(jnp.abs(signs) == 1, before + change, 0)

    def drop(state: tuple[Any, ...]) -> tuple[Any, ...]:
        (factor, signs, change), least = state, fold(lesser, pushes(state))
        slot = first(pushes(state) == least)
        column = combine(at(factor.transposed, slot), factor.matrix, top)
        change = put(change - least / at(column, slot) * column, -at(before, slot), slot)
        return factor.without(combine, slot, top), put(signs, 0 * least, slot), change

    factor, signs, change = lax.while_loop(
        lambda state: fold(lesser, pushes(state)) < 0, drop, (factor, signs, change)
    )

    def hide(slot: Array, slack: Array) -> Array:
        row = at(places, slot)
        return put(slack, jnp.where(at(signs, slot) == 0, at(slack, row), jnp.inf), row)

    point, zero = -combine(change, active, top), jnp.zeros((), signs.dtype)
    return _State(
        factor=factor,
        active=active,
        columns=active.T,
        rows=places,
        signs=signs,
        multipliers=before + change,
        regularization=None,
        point=point,
        level=rows.scales * combine(point, rows.matrix.T),
        slack=lax.fori_loop(jnp.uint32(0), top, hide, slack),
        entering=jnp.uint32(0),
        sign=zero,
        entering_multiplier=zero,
        parts=jnp.zeros_like(signs),
        empty=jnp.array(False),
        pivots=jnp.int32(0),
        growth=fits * fold(lax.max, combine(used, matrix**2, top)),
    )
