"""The dual active-set method of `polyhedron`, made as cheap as it can be for a small problem.

It keeps the inverse of the active rows' Gram matrix, which halves the work and squares the
condition number. So its caller checks the result, and has the other method to fall back on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import native
from cfpjax._src.linalg.basics import epsilon, select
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
"""The error that an inverse may have after it has been kept in float32. Refinement removes it."""


class Basis(NamedTuple):
    """Active rows, each in a slot, for a projection with other bounds to start from."""

    inverse: Array
    rows: Array
    signs: Array

    @classmethod
    def blank(cls, count: int, size: int, dtype: Any) -> "Basis":
        zeros = jnp.zeros(_slots(min(count, size)), dtype)
        return cls(jnp.outer(zeros, zeros), zeros.astype(jnp.uint32), zeros)


class Pivoted(NamedTuple):
    projected: Projected
    """Its weights are for rows of unit length."""
    scales: Array
    """One over the length of each of its rows."""
    gains: Array
    """With soft rows, what the last round added to the weights."""
    move: Array
    """And how far it moved the point."""
    basis: Basis


class _State(NamedTuple):
    inverse: Array
    """Zero, to rounding, in the rows and columns of free slots. One slot is always free."""
    active: Array
    """The normal in each slot, turned outward."""
    columns: Array
    """Its transpose."""
    rows: Array
    signs: Array
    """The side that each slot holds, doubled for an equality. Zero for a free slot."""
    multipliers: Array
    regularization: Array | None
    level: Array
    slack: Array
    """Infinite for the active rows."""
    entering: Array
    sign: Array
    """The entering row's side, or 0 once no row is violated."""
    entering_multiplier: Array
    """Its multiplier so far."""
    empty: Array
    pivots: Array


def _slots(most: int) -> int:
    return ROW_MULTIPLE * (most // ROW_MULTIPLE + 1)


@native.in_turn
def project_origin_by_gram_inverse(
    stored: Stored,
    rows: tuple[Array, Array, Array],
    noise: Array,
    most_pivots: Array,
    regularization: Array | None = None,
    earlier: Basis | None = None,
) -> Pivoted:
    """Onto `lower <= matrix @ d <= upper`, which may be missed by the distance `noise`.

    With a small `regularization` `r`, a row is soft: a miss of `s` adds `(s / r)**2` to the squared
    distance. A few rounds of the method of multipliers, on the same active rows, then approach the
    nearest of the points that miss least.
    """
    matrix, lower, upper = rows
    (count, size), dtype, transposed = matrix.shape, matrix.dtype, matrix.T
    most = min(count, size if regularization is None else size + min(max(9, count // 3), 64))
    slots, zero, eps = _slots(most), jnp.zeros((), dtype), epsilon(matrix)
    combine = functools.partial(weighted_sum, stored)
    squares = combine(transposed, transposed)
    scales = stored(jnp.where(squares > 0, lax.rsqrt(squares), 1))
    lower, upper = stored(lower * scales), stored(upper * scales)
    if regularization is not None:  # What each row adds to the diagonal of the Gram matrix.
        regularization = stored(jnp.square(regularization * scales))
    slack = noise + 8 * eps * jnp.nan_to_num(jnp.minimum(jnp.abs(lower), jnp.abs(upper)), posinf=0)

    # An equality that others imply holds only to the drift in the levels.
    limits, farthest = Tolerances(eps), fold(lax.max, jnp.maximum(jnp.maximum(lower, -upper), 0))
    slack += (lower == upper) * limits.level_drift * farthest

    def violated(level: Array, slack: Array) -> tuple[Array, Array, Array]:
        room = stored(lesser(upper - level, level - lower) + slack)
        least = fold(lesser, room)
        row = first(room == least)
        side = jnp.where(at(level, row) > at(upper, row), zero + 1, -1)
        return row, jnp.where(least < 0, side, 0), zero

    def pivot(s: _State) -> _State:
        row, sign, used = s.entering, s.sign, (s.signs != 0).astype(dtype)
        normal = stored(sign * at(scales, row) * at(matrix, row))
        gap = sign * (at(s.level, row) - jnp.where(sign > 0, at(upper, row), at(lower, row)))
        # The normal takes a free slot at once, so that XLA can write it in place.
        vacant = first(s.signs == 0)
        active, columns = put(s.active, normal, vacant), put(s.columns, normal, vacant, 1)
        top = jnp.maximum(extent(s.signs != 0), vacant + 1)

        def orthogonalize(last: tuple[Array, ...]) -> tuple[Array, ...]:
            """`normal = free + parts @ active`, by one more pass of Gram and Schmidt."""
            parts, free, _, passes = last
            miss = combine(free, columns) - (
                0 if s.regularization is None else s.regularization * parts
            )
            change = used * combine(used * miss, s.inverse, top)
            free -= combine(change, active, top)
            return parts + change, free, fold(lax.add, free * free), passes + 1

        def is_inexact(last: tuple[Array, ...]) -> Array:
            """If digits cancelled, a second pass is enough (Parlett, 1980, section 6-9)."""
            parts, _, squared, passes = last
            cancelled = squared < eps**0.25 * fold(lax.add, parts * parts)
            return (passes == 0) | (cancelled & (passes < 2))

        begun: tuple[Array, ...] = 0 * used, normal, zero, jnp.int32(0)
        parts, free, squared, _ = lax.while_loop(is_inexact, orthogonalize, begun)
        held = s.regularization
        if regularization is not None and held is not None:
            held, own = put(held, at(regularization, row), vacant), at(regularization, row)
            squared, gap = (
                squared + own + fold(lax.add, held * parts**2),
                gap - own * s.entering_multiplier,
            )
        dependent = (squared <= limits.dependent) | (fold(lax.add, used) >= most)
        may_leave = (jnp.abs(s.signs) == 1) & (parts > limits.pivot)
        rooms = stored(jnp.where(may_leave, s.multipliers / parts, jnp.inf))
        room = fold(lesser, rooms)
        leaving, reach = first(rooms == room), jnp.where(dependent, jnp.inf, gap / squared)
        empty, joins = dependent & (room == jnp.inf), ~dependent & (reach <= room)
        step = jnp.where(empty, 0, jnp.maximum(jnp.minimum(reach, room), 0))

        slot, leaves = jnp.where(joins, vacant, leaving), ~joins & ~empty
        here = (jnp.arange(slots, dtype=jnp.uint32) == slot) & ~empty
        vector = stored(jnp.where(joins, here - parts, used * at(s.inverse, slot)))
        factor = jnp.where(joins, 1 / squared, jnp.where(leaves, -1 / at(vector, slot), 0))
        level = s.level - jnp.where(dependent, 0, step) * scales * combine(free, transposed)
        changed = jnp.where(leaves, at(s.rows, slot), row)
        hidden = put(s.slack, jnp.where(joins, jnp.inf, at(slack, changed)), changed)
        side = sign * jnp.where(at(lower, row) == at(upper, row), 2, 1)  # An equality stays.
        entering, sign, entering_multiplier = select(
            joins, violated(level, hidden), (row, sign, s.entering_multiplier + step)
        )
        return _State(
            add_outer(s.inverse, stored(factor * vector), vector, top),
            active,
            columns,
            jnp.where(here, row, s.rows),
            jnp.where(here, jnp.where(joins, side, 0), s.signs),
            jnp.where(
                here,
                jnp.where(joins, s.entering_multiplier + step, 0),
                s.multipliers - step * parts,
            ),
            held,
            level,
            hidden,
            entering,
            sign,
            entering_multiplier,
            empty,
            s.pivots + 1,
        )

    zeros, level = jnp.zeros(slots, dtype), jnp.zeros(count, dtype)
    entering, sign, entering_multiplier = violated(level, slack)
    begun = _State(
        inverse=jnp.zeros((slots, slots), dtype),
        active=jnp.zeros((slots, size), dtype),
        columns=jnp.zeros((size, slots), dtype),
        rows=zeros.astype(jnp.uint32),
        signs=zeros,
        multipliers=zeros,
        regularization=None if regularization is None else zeros,
        level=level,
        slack=slack,
        entering=entering,
        sign=sign,
        entering_multiplier=entering_multiplier,
        empty=jnp.array(False),
        pivots=jnp.int32(0),
    )
    if earlier is not None:
        begun = _resumed(combine, begun, earlier, matrix, scales, lower, upper)
        entering, sign, _ = violated(begun.level, begun.slack)
        begun = begun._replace(entering=entering, sign=sign)
    s = lax.while_loop(lambda s: (s.sign != 0) & ~s.empty & (s.pivots < most_pivots), pivot, begun)
    last = jnp.where(s.empty, -s.sign * at(scales, s.entering) * at(matrix, s.entering), 0)
    return _refined(combine, s, last, scales, lower, upper)


def _bounds(rows: Array, signs: Array, lower: Array, upper: Array) -> Array:
    """The bound that each slot holds, turned outward."""
    return jnp.where(signs == 0, 0, jnp.where(signs > 0, upper[rows], -lower[rows]))


def _refined(
    combine: Callable[..., Array], s: _State, last: Array, scales: Array, lower: Array, upper: Array
) -> Pivoted:
    """Against the drift of the updates, refine the point on the active rows, or else the ray."""
    signs, top, limits = jnp.sign(s.signs), extent(s.signs != 0), Tolerances.of(last)
    bounds, zeros = (
        jnp.where(s.empty, 0, _bounds(s.rows, signs, lower, upper)),
        jnp.zeros_like(signs),
    )

    def refined(point: Array, weights: Array, before: Array) -> tuple[Array, Array]:
        def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            miss = combine(pair[0], s.columns) - bounds
            miss -= 0 if s.regularization is None else s.regularization * (pair[1] - before)
            change = signs**2 * combine(signs**2 * miss, s.inverse, top)
            return pair[0] - combine(change, s.active, top), pair[1] + change

        return lax.fori_loop(0, 3 if s.regularization is None else 2, refine, (point, weights))

    def one_round(index: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        """It starts from the last round's gains, so that the errors in those die out too."""
        point, weights, _, before = last
        gains = jnp.where(index > 1, weights - before, 0)
        guess = point - combine(gains, s.active, top), weights + gains
        return *refined(*guess, weights), point, weights

    if s.regularization is None:
        (point, weights), before = refined(last, zeros, zeros), zeros
    else:
        rounds = limits.elastic_rounds
        point, weights, last, before = lax.fori_loop(0, rounds, one_round, (last, zeros) * 2)
    gains = jnp.append(signs * (weights - before), 0)
    wrong = jnp.where(jnp.abs(s.signs) == 1, jnp.minimum(weights, 0), 0)
    solved = (s.sign == 0) & (
        fold(lesser, wrong) >= -limits.multiplier_sign * jnp.abs(weights).max()
    )
    weights = jnp.append(signs * (weights - wrong), s.empty * s.sign)
    held = jnp.append(s.rows, s.entering).astype(jnp.int32)
    projected = Projected(point, held, weights, s.empty, solved)
    basis = Basis(s.inverse, s.rows, signs)
    return Pivoted(projected, scales[held], gains, jnp.abs(point - last).max(), basis)


def _resumed(
    combine: Callable[[Array, Array], Array],
    cold: _State,
    earlier: Basis,
    matrix: Array,
    scales: Array,
    lower: Array,
    upper: Array,
) -> _State:
    """The projection onto those of the `earlier` rows that still push.

    If the normals have changed, or the inverse has drifted, it keeps no row.
    """
    inverse, rows, signs = earlier
    active = (signs * scales[rows])[:, None] * matrix[rows]
    bounds = _bounds(rows, signs, lower, upper)
    weights = -(signs**2) * combine(bounds, inverse)
    miss = combine(combine(weights, active), active.T) + bounds
    fits = fold(lax.add, jnp.abs(miss)) < max(epsilon(miss) ** 0.5, _STORED) * fold(
        lax.add, jnp.abs(bounds)
    )
    signs *= jnp.where(lower[rows] == upper[rows], 2, 1)

    def multipliers_of(state: tuple[Array, ...]) -> Array:
        return jnp.where(jnp.abs(state[1]) == 1, state[2], 0)

    def drop(state: tuple[Array, ...]) -> tuple[Array, ...]:
        inverse, signs, weights = state
        slot = first(multipliers_of(state) == fold(lesser, multipliers_of(state)))
        vector = (signs != 0) * at(inverse, slot)
        share, signs = vector / at(vector, slot), put(signs, 0 * signs[0], slot)
        weights = jnp.where(signs == 0, 0, weights - at(weights, slot) * share)
        return inverse - jnp.outer(share, vector), signs, weights

    inverse, signs, weights = lax.while_loop(
        lambda state: fold(lesser, multipliers_of(state)) < 0,
        drop,
        tuple(jnp.where(fits, each, 0) for each in (inverse, signs, weights)),
    )

    def hide(slot: Array, slack: Array) -> Array:
        row = at(rows, slot)
        return put(slack, jnp.where(at(signs, slot) == 0, at(slack, row), jnp.inf), row)

    return cold._replace(
        inverse=inverse,
        active=active,
        columns=active.T,
        rows=rows,
        signs=signs,
        multipliers=weights,
        level=-scales * combine(combine(weights, active), matrix.T),
        slack=lax.fori_loop(0, len(rows), hide, cold.slack),
    )
