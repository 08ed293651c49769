"""The least squared slack of a few linear rows, by the method of multipliers.

Missing a row by `s` adds `(s / give)**2` to the squared distance from the point. With small gives,
each round of the method gains a factor of about their square. It converges to the nearest of the
points of least slack, whether or not the rows conflict (Chiche and Gilbert, 2016).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, typical
from cfpjax._src.linalg.pivoting import project_origin_quickly
from cfpjax._src.linalg.polyhedron import Polyhedron, Projected, project_origin
from cfpjax._src.methods import polyhedral
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.problem import Shape

_MOST_ROWS = 512
_MOST_ROUNDS = 100


def suits(shape: Shape) -> bool:
    return polyhedral.suits(shape) and shape.rows <= _MOST_ROWS


class Soft(NamedTuple):
    rows: Rows
    gives: Array
    """Zero for the rows to keep."""
    unit: Array
    """`gives * weights`."""

    @classmethod
    def of(cls, rows: Rows, weights: Array) -> "Soft":
        """The rows that have `weights` come first. Those that weigh nothing lose their bounds."""
        count, eps = len(weights), epsilon(weights)
        slope = typical(weights * jnp.sqrt(jnp.square(rows.jacobian[:count]).sum(1)))
        gives = divide(eps**0.19 * slope, weights)
        gives, free = (jnp.pad(a, (0, len(rows.lower) - count)) for a in (gives, weights == 0))
        bounds = jnp.where(free, -jnp.inf, rows.lower), jnp.where(free, jnp.inf, rows.upper)
        return cls(Rows(rows.jacobian, *bounds), gives, eps**0.19 * slope)


class Found(NamedTuple):
    projected: Projected
    """It is `solved` once the rounds have converged."""
    pulls: Array
    """A multiplier for each row, positive at an upper bound. They grow with every round."""
    duals: Array
    """Those of the least slack: what they grow by, in the units of `weights**2 * slack`."""


def quickly(soft: Soft, start: Array, most_pivots: Array, tol: Array) -> Found:
    """By pivots on the rows themselves. It fails if they are ill-conditioned, or many conflict."""
    noise = 4 * epsilon(start) * largest(start)
    pivoted = project_origin_quickly(soft.rows, noise, most_pivots, soft.gives)
    found, scales, gains, move, _ = pivoted
    pulls, gains = (
        segment_sum(each * scales, found.rows, len(soft.gives)) for each in (found.weights, gains)
    )
    solved = found.solved & _has_converged(soft, pulls, move, tol)
    return Found(found._replace(solved=solved), pulls, _duals(soft, pulls, gains))


def carefully(soft: Soft, start: Array, tol: Array) -> Found:
    """By orthogonal factors, with an unknown for each row's shift, and gives that shrink."""
    (matrix, lower, upper), eps = soft.rows, epsilon(start)

    def one_round(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        (last, before, earlier), _, count = state
        shrink = jnp.maximum(0.3 ** jnp.maximum(count - 1, 0).astype(start.dtype), eps**0.17)
        gives = shrink * soft.gives
        lifted = jnp.hstack([matrix, -jnp.diag(gives)])
        scales = 1 / jnp.where(lifted.any(1), norm(lifted), 1)
        low, high = ((bound - gives**2 * before) * scales for bound in (lower, upper))
        reach = largest(start) + jnp.nan_to_num(jnp.minimum(abs(low), abs(high)), posinf=0)
        found = project_origin(Polyhedron(lifted * scales[:, None], low, high, 4 * eps * reach))
        point, pulls = (
            found.point[: start.size],
            segment_sum(found.weights, found.rows, len(scales)) * scales,
        )
        duals = _duals(soft._replace(unit=shrink * soft.unit), pulls, pulls - before)
        done = _has_converged(soft, pulls, largest(point - last.point), tol)
        done &= (largest(duals - earlier) <= eps**0.5 * largest(duals)) | (count > _MOST_ROUNDS / 4)
        ray = jnp.where(soft.gives[found.rows] > 0, 0, found.weights)
        own = Projected(point, found.rows, ray, found.empty, found.solved & done)
        return Found(own, pulls, duals), found.solved & ~done, count + 1

    held, no = jnp.zeros(len(lower) + 1, jnp.int32), jnp.array(False)
    nothing = Found(
        Projected(0 * start, held, held.astype(start.dtype), no, no), *[0 * soft.gives] * 2
    )
    return lax.while_loop(
        lambda state: state[1] & (state[2] < _MOST_ROUNDS), one_round, (nothing, ~no, jnp.int32(0))
    )[0]


def _has_converged(soft: Soft, pulls: Array, move: Array, tol: Array) -> Array:
    """The point is a sum of large and opposite terms, so it has their rounding error."""
    terms = largest(dot(jnp.abs(pulls), jnp.abs(soft.rows.jacobian)))
    return move <= jnp.maximum(tol / 100, 4 * epsilon(move) * terms)


def _duals(soft: Soft, pulls: Array, gains: Array) -> Array:
    """A row that only holds the nearest point gains nothing but noise."""
    firm = (pulls * gains > 0) | (soft.rows.lower == soft.rows.upper)
    return jnp.where(firm & (pulls != 0), gains, 0) * soft.unit**2


@jax.custom_jvp
def moved(soft: Soft, sides: Array) -> Array:
    """Zeros, with the derivative of the point that the method finds on these `sides`."""
    return jnp.zeros_like(soft.rows.jacobian[0])


@moved.defjvp
def _(primals: tuple[Soft, Array], tangents: tuple[Soft, Array]) -> tuple[Array, Array]:
    on_sides = functools.partial(_on_sides, sides=lax.stop_gradient(primals[1]))
    return moved(*primals), jax.jvp(on_sides, primals[:1], tangents[:1])[1]


def _on_sides(soft: Soft, sides: Array) -> Array:
    """The rounds of the method, with the active rows as equations."""
    matrix, lower, upper = soft.rows
    active, eps = (sides != 0) | (lower == upper), epsilon(matrix)
    scales = lax.stop_gradient(divide(active.astype(matrix.dtype), norm(matrix)))
    normals, gives = matrix * scales[:, None], jnp.square(soft.gives * scales)
    bounds = jnp.where(active, jnp.where(sides > 0, upper, lower), 0) * scales
    # The damping only makes dependent equalities solvable: the corrections undo it.
    gram = dot(normals, normals.T) + jnp.diag(gives + (scales == 0) + 4 * len(sides) ** 0.5 * eps)
    factors = jax.scipy.linalg.lu_factor(lax.stop_gradient(gram))

    def correct(state: tuple[Array, Array, Array], renew: Array) -> tuple[tuple[Array, ...], None]:
        pulls, before = state[1], jnp.where(renew, state[1], state[2])
        miss = dot(normals, state[0]) - bounds - gives * (pulls - before)
        change = jax.scipy.linalg.lu_solve(factors, miss)
        return (state[0] - dot(change, normals), pulls + change, before), None

    begun = jnp.zeros_like(matrix[0]), jnp.zeros_like(bounds), jnp.zeros_like(bounds)
    return lax.scan(correct, begun, jnp.arange(12) % 4 == 0)[0][0]  # type: ignore[arg-type]
