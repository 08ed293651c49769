"""Which sites hold in the linearised conditions, where their multipliers leave that open."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt.iterate import Iterate
from cfpjax._src.kkt.lagrangian import Lagrangian
from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import dot, epsilon, finite
from cfpjax._src.linalg.cg import conjugate_gradients
from cfpjax._src.problem.blocks import Projector
from cfpjax._src.tolerances import Tolerances


def holding(lagrangian: Lagrangian, at: Iterate, rho: Array) -> Array:
    """The iterate's multipliers, made so that under the penalties `rho` the right sites hold.

    A constraint that touches the point with no multiplier is left free, which gives the derivative
    of one side. But it holds if the set has no other side, as where two inequalities make an
    equality.
    """
    problem, x, (lengths, _, _, ranges, _) = lagrangian.problem, at.x, at.scaling
    seen, along = jax.linearize(lambda x: lagrangian.evaluate(x, at.y, rho, 0 * rho)[1], x)
    # Stiff penalties magnify what is left of the operands. This takes that off again.
    y = 2 * at.y - seen.multipliers
    if set(problem.shape.kinds) <= {"box"} and len(problem.blocks) < 2:
        return y

    def slopes(move: Array) -> Array:
        return along(lengths * move).operands / ranges

    sides, equal = _sides(lagrangian, x)
    # The range of a row far from the origin would make any slack look like a solver's error.
    error = jnp.minimum(1e-9 * ranges, 2 * problem.promised + Tolerances.of(x).rounding * ranges)
    terms = probes.terms(slopes, jnp.abs(x) / lengths + epsilon(x), 0)
    in_data = problem.data_error * ranges * jnp.fmin(10 * terms, 1)
    near = jnp.abs(seen.operands) <= jnp.maximum(error, in_data)
    touches = (sides != 0) & near & (at.y == 0)
    implied = _have_no_room(slopes, x, sides * touches, touches | equal | (sides * at.y > 0))
    # A value that is zero at its own least, as a norm is, holds through its kink's weight.
    is_flat = ~lagrangian.sites.steady & (terms == 0)
    least = jnp.where(is_flat, 1, 64 * epsilon(x)) * ranges
    return jnp.where(implied, rho * (sides * least - seen.operands), y)


def _sides(lagrangian: Lagrangian, x: Array) -> tuple[Array, Array]:
    """For each site, 1 or -1 if it is an inequality's, by its nearer bound. Also the equalities."""
    sides, equal = jnp.zeros(lagrangian.sites.size, x.dtype), jnp.zeros(lagrangian.sites.size, bool)
    for block, place in zip(lagrangian.problem.blocks, lagrangian.sites.constraints, strict=True):
        if block.lower is not None:
            level, pinned = block.levels(x)[0], block.lower == block.upper
            own = jnp.where(block.upper - level <= level - block.lower, 1, -1) * ~pinned
            sides, equal = sides.at[place].set(own.astype(x.dtype)), equal.at[place].set(pinned)
        elif not isinstance(block, Projector):
            sides = sides.at[place].set(1)
    return sides, equal


def _have_no_room(slopes: Callable[[Array], Array], x: Array, wanted: Array, rows: Array) -> Array:
    """The rows that no move takes to their `wanted` side while the other `rows` stay put.

    By Farkas's lemma, those are what is left over from the best move in the least-squares sense.
    """

    def times(move: Array) -> Array:
        return jnp.where(rows, finite(slopes(move)), 0)

    def transposed(weights: Array) -> Array:
        return finite(jax.linear_transpose(slopes, x)(jnp.where(rows, weights, 0))[0])

    right = transposed(wanted)
    enough = epsilon(x) ** 0.75 * jnp.maximum(dot(right, right), 1)
    move = conjugate_gradients(
        lambda move: transposed(times(move)), lambda r: r, right, lambda r: dot(r, r) > enough
    )
    return wanted * (wanted - times(finite(move))) > 1e-3
