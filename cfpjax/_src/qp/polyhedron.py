"""Exact projection onto a polyhedron, by Goldfarb and Idnani's (1983) dual active-set method.

The method starts at the unconstrained minimum and takes in one violated row at a time, letting go
of rows whose multipliers reach zero. If a violated row is a non-positive combination of the active
ones, that combination proves the polyhedron empty.

The active normals `N` are held as an orthonormal `basis = inverse @ N`. Adding a row is a
Gram-Schmidt step and dropping one is a Householder reflection. Both are rank-one updates of
fixed-size arrays, and neither squares the condition number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, select
from cfpjax._src.tolerances import Tolerances


class Polyhedron(NamedTuple):
    """The points `d` with `lower <= normals @ d <= upper`. Each normal is a unit or zero vector."""

    normals: Array
    lower: Array
    upper: Array
    slack: Array
    """How far each row may be violated without being acted on: the noise in its bounds."""


class Projected(NamedTuple):
    """The shortest `d` in a polyhedron, or the rows that show there is none."""

    point: Array
    rows: Array
    weights: Array
    """One for each of `rows`, positive at an upper bound and negative at a lower one.

    They are the multipliers, with `point = -weights @ normals[rows]`. If the polyhedron is `empty`
    they are a Farkas ray, with `weights @ normals[rows]` zero to rounding.
    """
    empty: Array
    solved: Array


class Factors(NamedTuple):
    """The active rows of a projection, in the form from which another can start."""

    basis: Array
    inverse: Array
    rows: Array
    signs: Array
    """+1 or -1 for the bound that a slot holds, and 0 for a free slot."""

    @classmethod
    def blank(cls, count: int, size: int, dtype: DTypeLike) -> "Factors":
        slots = min(count, size)
        basis, inverse = jnp.zeros((slots, size), dtype), jnp.zeros((slots, slots), dtype)
        return cls(basis, inverse, jnp.zeros(slots, jnp.int32), jnp.zeros(slots, dtype))


class _ActiveSet(NamedTuple):
    basis: Array
    inverse: Array
    rows: Array
    signs: Array
    point: Array
    multipliers: Array
    slack: Array
    entering: Array
    entering_sign: Array  # 0 once no row is violated.
    entering_multiplier: Array
    empty: Array
    pivots: Array


def project_origin(polyhedron: Polyhedron) -> Projected:
    (count, size), dtype = polyhedron.normals.shape, polyhedron.normals.dtype
    blank = Factors.blank(count, size, dtype)
    return _solve(polyhedron, blank, jnp.zeros(size, dtype), jnp.zeros_like(blank.signs))[0]


def project_origin_again(polyhedron: Polyhedron, last: Factors) -> tuple[Projected, Factors]:
    """The same, from the active rows of a projection onto a polyhedron that had fewer rows.

    `last` is only a hint. If it does not fit, or its rounding errors have grown enough to show in
    the optimality conditions, the projection is done from nothing.
    """

    def attempt(state: tuple[Array, Projected, Factors]) -> tuple[Array, Projected, Factors]:
        factors = state[2]
        point, multipliers = _on_active_rows(polyhedron, factors)
        weights = factors.signs * multipliers
        warm = factors.signs.any() & _balances(polyhedron, point, factors.rows, weights)
        start = jax.tree.map(lambda part: jnp.where(warm, part, 0), (factors, point, multipliers))
        projected, factors = _solve(polyhedron, *start)
        retry = warm & ~(projected.solved & _balances(polyhedron, *projected[:3]))
        return retry, projected, factors._replace(signs=jnp.where(retry, 0, factors.signs))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(project_origin, polyhedron))
    return lax.while_loop(lambda state: state[0], attempt, (jnp.array(True), nothing, last))[1:]


def _active(polyhedron: Polyhedron, rows: Array, signs: Array) -> tuple[Array, Array]:
    """The active rows as equations, `normals @ d == bounds`."""
    bounds = jnp.where(signs > 0, polyhedron.upper[rows], -polyhedron.lower[rows])
    return signs[:, None] * polyhedron.normals[rows], jnp.where(signs == 0, 0, bounds)


def _on_active_rows(polyhedron: Polyhedron, factors: Factors) -> tuple[Array, Array]:
    """The shortest point on the active rows, and their multipliers, cut off at zero."""
    basis, inverse, rows, signs = factors
    active, bounds = _active(polyhedron, rows, signs)

    def correct(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        point, multipliers = pair
        point -= dot(dot(inverse, dot(active, point) - bounds), basis)
        return point, multipliers - dot(dot(basis, point + dot(multipliers, active)), inverse)

    zeros = jnp.zeros_like(basis[0]), jnp.zeros_like(signs)
    point, multipliers = lax.fori_loop(0, 2, correct, zeros)
    equal = (polyhedron.lower == polyhedron.upper)[rows]
    return point, jnp.where(equal, multipliers, jnp.maximum(multipliers, 0))


def _balances(polyhedron: Polyhedron, point: Array, rows: Array, weights: Array) -> Array:
    """Whether `point` lies on the weighted rows, and is their weighted sum, to rounding."""
    active, bounds = _active(polyhedron, rows, jnp.sign(weights))
    errors = dot(active, point) - bounds, point + dot(jnp.abs(weights), active)
    return largest(jnp.concatenate(errors)) <= Tolerances.of(point).rounding * largest(point)


def _solve(
    polyhedron: Polyhedron, factors: Factors, point: Array, multipliers: Array
) -> tuple[Projected, Factors]:
    slots, zero = len(multipliers), jnp.zeros((), point.dtype)
    state = _ActiveSet(
        *factors,
        point=point,
        multipliers=multipliers,
        slack=polyhedron.slack,
        entering=jnp.int32(0),
        entering_sign=zero,
        entering_multiplier=zero,
        empty=jnp.array(False),
        pivots=jnp.int32(0),
    )
    state = lax.while_loop(
        lambda state: (state.entering_sign != 0) & ~state.empty & (state.pivots < 40 * slots + 100),
        lambda state: _pivot(polyhedron, state),
        _choose(polyhedron, state),
    )
    return _refine(polyhedron, state), Factors(*state[:4])


def _choose(polyhedron: Polyhedron, state: _ActiveSet) -> _ActiveSet:
    """Make the most violated row the entering one."""
    normals, lower, upper, _ = polyhedron
    level = dot(normals, state.point)
    held = jnp.zeros_like(level).at[state.rows].add(state.signs)
    held_equal = (held != 0) & (lower == upper)
    over = jnp.where((held > 0) | held_equal, -jnp.inf, level - upper)
    under = jnp.where((held < 0) | held_equal, -jnp.inf, lower - level)
    excess = jnp.maximum(over, under) - state.slack - 4 * epsilon(level) * jnp.abs(level)
    row = jnp.argmax(excess).astype(jnp.int32)
    sign = jnp.where(over[row] >= under[row], 1, -1).astype(level.dtype)
    return state._replace(
        entering=row,
        entering_sign=jnp.where(excess[row] > 0, sign, 0),
        entering_multiplier=jnp.zeros_like(sign),
    )


def _row(matrix: Array, index: Array) -> Array:
    """One row, by a gather: a dynamic slice would collect a sharded matrix on every device."""
    return matrix[jnp.stack([index, index])].sum(0) / 2


def _pivot(polyhedron: Polyhedron, state: _ActiveSet) -> _ActiveSet:
    """Move towards the entering row until it holds, or until an active row has to leave."""
    normals, lower, upper, _ = polyhedron
    row, sign, used = state.entering, state.entering_sign, state.signs != 0
    normal = sign * _row(normals, row)
    gap = dot(normal, state.point) - jnp.where(sign > 0, upper[row], -lower[row])

    # normal = free + parts @ (active normals). The second pass restores orthogonality.
    first = dot(state.basis, normal)
    free = normal - dot(first, state.basis)
    second = dot(state.basis, free)
    free -= dot(second, state.basis)
    parts = dot(first + second, state.inverse)
    length = jnp.sqrt(dot(free, free))
    mass = 1 + jnp.abs(parts).sum()
    dependent = (length <= Tolerances.of(length).rounding * mass) | used.all()

    may_leave = used & (lower != upper)[state.rows] & (parts > epsilon(parts) * mass)
    room = jnp.where(may_leave, state.multipliers / jnp.where(may_leave, parts, 1), jnp.inf)
    reach = jnp.where(dependent, jnp.inf, divide(jnp.maximum(gap, 0), length**2))
    # A dependent row whose gap is within the noise of the rows it depends on is not in conflict.
    roundoff = dot(jnp.abs(parts), polyhedron.slack[state.rows])
    roundoff += epsilon(gap) * mass * largest(state.point)
    ignored = dependent & (gap <= roundoff) & (state.entering_multiplier == 0)
    empty = dependent & ~may_leave.any() & ~ignored
    joins = ~dependent & (reach <= room.min())
    leaves = ~(joins | empty | ignored)
    step = jnp.where(empty | ignored, 0, jnp.maximum(jnp.minimum(reach, room.min()), 0))

    slot = jnp.where(joins, jnp.argmin(used), jnp.argmin(room))
    here = (jnp.arange(len(used)) == slot) & (joins | leaves)
    unit = here.astype(parts.dtype)

    def reflection() -> tuple[Array, Array, Array]:
        column = state.inverse[:, slot]
        column /= largest(column)
        mirror = column + unit * jnp.copysign(jnp.sqrt(dot(column, column)), column[slot])
        scaled = -2 * mirror / dot(mirror, mirror)
        return scaled, dot(mirror, state.basis), dot(mirror, state.inverse)

    left, onto_basis, onto_inverse = lax.cond(
        leaves, reflection, lambda: (divide(unit, length), free, unit - parts)
    )
    gone = here & leaves
    entering_multiplier = state.entering_multiplier + step
    moved = state._replace(
        point=state.point - jnp.where(dependent, 0, step) * free,
        basis=jnp.where(gone[:, None], 0, state.basis + jnp.outer(left, onto_basis)),
        inverse=jnp.where(
            gone[:, None] | gone[None, :], 0, state.inverse + jnp.outer(left, onto_inverse)
        ),
        rows=jnp.where(here, row, state.rows),
        signs=jnp.where(here, jnp.where(joins, sign, 0), state.signs),
        multipliers=jnp.where(
            here, jnp.where(joins, entering_multiplier, 0), state.multipliers - step * parts
        ),
        slack=state.slack.at[row].max(jnp.where(ignored, 2 * gap, 0)),
        empty=empty,
        pivots=state.pivots + 1,
    )
    following = _choose(polyhedron, moved)
    row, sign, entering_multiplier = select(
        joins | ignored,
        (following.entering, following.entering_sign, following.entering_multiplier),
        (row, sign, entering_multiplier),
    )
    return moved._replace(entering=row, entering_sign=sign, entering_multiplier=entering_multiplier)


def _refine(polyhedron: Polyhedron, state: _ActiveSet) -> Projected:
    """Remove the drift of the updates by iterative refinement against the original rows."""
    normals, lower, upper, _ = polyhedron
    active, bounds = _active(polyhedron, state.rows, state.signs)
    entering = state.entering_sign * _row(normals, state.entering)

    def correct(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        point, ray = pair
        point -= dot(dot(state.inverse, dot(active, point) - bounds), state.basis)
        ray -= dot(dot(state.basis, entering + dot(ray, active)), state.inverse)
        return point, ray

    point, ray = lax.fori_loop(0, 3, correct, (state.point, jnp.zeros_like(state.multipliers)))
    weights = jnp.where(
        state.empty, jnp.append(ray, 1), jnp.append(state.multipliers, state.entering_multiplier)
    )
    rows = jnp.append(state.rows, state.entering)
    weights = jnp.where((lower == upper)[rows], weights, jnp.maximum(weights, 0))
    weights *= jnp.append(state.signs, state.entering_sign)
    return Projected(point, rows, weights, state.empty, state.entering_sign == 0)
