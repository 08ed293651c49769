"""The least squared slack of a few linear rows, by the method of multipliers.

Missing a row by `s` adds `(s / r)**2` to the squared distance, for its `inverse_root_penalty` `r`.
Each round of the method gains a factor of about `r**2`. It converges to the nearest of the
points of least slack, whether or not the rows conflict (Chiche and Gilbert, 2016).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, typical
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.qp.pivoting import project_origin_by_gram_inverse
from cfpjax._src.qp.polyhedron import Polyhedron, Projected, project_origin
from cfpjax._src.tolerances import Tolerances

_MOST_ROUNDS = 100


class Soft(NamedTuple):
    rows: Rows
    inverse_root_penalty: Array
    """Zero for the rows to keep."""
    unit: Array
    """`inverse_root_penalty * weights`."""

    @classmethod
    def of(cls, rows: Rows, weights: Array) -> "Soft":
        """The rows that have `weights` come first. Those that weigh nothing lose their bounds."""
        count, kept = len(weights), (0, len(rows.lower) - len(weights))
        slope = typical(weights * jnp.sqrt(jnp.square(rows.jacobian[:count]).sum(1)))
        unit, free = Tolerances.of(weights).softness * slope, jnp.pad(weights == 0, kept)
        bounds = jnp.where(free, -jnp.inf, rows.lower), jnp.where(free, jnp.inf, rows.upper)
        return cls(Rows(rows.jacobian, *bounds), jnp.pad(divide(unit, weights), kept), unit)


class Found(NamedTuple):
    projected: Projected
    """It is `solved` once the rounds have converged."""
    multipliers: Array
    """A multiplier for each row, positive at an upper bound. They grow with every round."""
    duals: Array
    """Those of the least slack: what they grow by, in the units of `weights**2 * slack`."""


def by_gram_inverse(soft: Soft, start: Array, most_pivots: Array, tol: Array) -> Found:
    """By pivots on the rows themselves. It fails if they are ill-conditioned, or many conflict."""
    noise = 4 * epsilon(start) * largest(start)
    pivoted = project_origin_by_gram_inverse(
        soft.rows, noise, most_pivots, soft.inverse_root_penalty
    )
    found, scales, gains, move, _ = pivoted
    multipliers, gains = (
        segment_sum(each * scales, found.rows, len(soft.inverse_root_penalty))
        for each in (found.weights, gains)
    )
    solved = found.solved & _has_converged(soft, multipliers, move, tol)
    return Found(found._replace(solved=solved), multipliers, _duals(soft, multipliers, gains))


def by_orthogonal_factor(soft: Soft, start: Array, tol: Array) -> Found:
    """By orthogonal factors, with an unknown for each row's shift, and penalties that grow."""
    (matrix, lower, upper), eps = soft.rows, epsilon(start)

    def one_round(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        (last, before, earlier), _, count = state
        shrink = 0.3 ** jnp.maximum(count - 1, 0).astype(start.dtype)
        shrink = jnp.maximum(shrink, Tolerances(eps).stiffening)
        inverse_root_penalty = shrink * soft.inverse_root_penalty
        lifted = jnp.hstack([matrix, -jnp.diag(inverse_root_penalty)])
        scales = 1 / jnp.where(lifted.any(1), norm(lifted), 1)
        low, high = (
            (bound - inverse_root_penalty**2 * before) * scales for bound in (lower, upper)
        )
        reach = largest(start) + jnp.nan_to_num(jnp.minimum(abs(low), abs(high)), posinf=0)
        found = project_origin(Polyhedron(lifted * scales[:, None], low, high, 4 * eps * reach))
        point, multipliers = (
            found.point[: start.size],
            segment_sum(found.weights, found.rows, len(scales)) * scales,
        )
        duals = _duals(soft._replace(unit=shrink * soft.unit), multipliers, multipliers - before)
        done = _has_converged(soft, multipliers, largest(point - last.point), tol)
        done &= (largest(duals - earlier) <= eps**0.5 * largest(duals)) | (count > _MOST_ROUNDS / 4)
        ray = jnp.where(soft.inverse_root_penalty[found.rows] > 0, 0, found.weights)
        own = Projected(point, found.rows, ray, found.empty, found.solved & done)
        return Found(own, multipliers, duals), found.solved & ~done, count + 1

    held, no = jnp.zeros(len(lower) + 1, jnp.int32), jnp.array(False)
    nothing = Found(
        Projected(0 * start, held, held.astype(start.dtype), no, no),
        *[0 * soft.inverse_root_penalty] * 2,
    )
    return lax.while_loop(
        lambda state: state[1] & (state[2] < _MOST_ROUNDS), one_round, (nothing, ~no, jnp.int32(0))
    )[0]


def _has_converged(soft: Soft, multipliers: Array, move: Array, tol: Array) -> Array:
    """The point is a sum of large and opposite terms, so it has their rounding error."""
    terms = largest(dot(jnp.abs(multipliers), jnp.abs(soft.rows.jacobian)))
    return move <= jnp.maximum(tol / 100, 4 * epsilon(move) * terms)


def _duals(soft: Soft, multipliers: Array, gains: Array) -> Array:
    """A row that only holds the nearest point gains nothing but noise."""
    firm = (multipliers * gains > 0) | (soft.rows.lower == soft.rows.upper)
    return jnp.where(firm & (multipliers != 0), gains, 0) * soft.unit**2
