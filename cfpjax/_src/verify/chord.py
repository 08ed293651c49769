"""Evidence that an objective is not convex on the set: it lies above a chord there.

Outside the set it may do what it likes, as `1 / x` and a table's flat ends do.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import epsilon, largest
from cfpjax._src.linalg.count import count
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites import curvature
from cfpjax._src.verify.linearized import Linearized

_SHARES = np.array([1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
_PLACES = np.concatenate([-_SHARES[::-1], [0], _SHARES])
"""Along a line through the point."""


def may_be_concave(cost: Cost) -> bool:
    """Whether the structure leaves that open."""
    return not curvature.of(cost.function.trace).is_convex


def lies_above_a_chord(
    problem: Problem, cost: Cost, x: Array, wanted: Any, axis: str | None
) -> Array:
    """It is tried on a few lines through `x`. If one looks bent, they are turned into the set.

    `wanted` says whether one does, if that is known.
    """
    units, moves = _units(problem, x), probes.signs(0, x)
    moves = jnp.vstack([moves, moves.at[:, ::2].multiply(-1)])  # Both signs of a product.
    doubt, (lower, upper) = problem.epsilon**0.5, problem.bounds

    def is_bent(places: np.ndarray, move: Array, counts: Array | bool = True) -> Array:
        values = jax.vmap(cost.function)(x + jnp.outer(places.astype(x.dtype), move))[:, 0]
        return _is_above(places.astype(x.dtype), jnp.where(counts, values, jnp.nan), doubt)

    def inside_the_set() -> Array:
        model, share = Linearized(problem, x, units), epsilon(x) ** 0.5 / 100
        inset = jnp.minimum(model.sizes / 10, (upper - lower) / 4)

        def along(first: Array) -> Array:
            move = model.into(lower + inset, upper - inset, jnp.array(True), first, share)
            values = jax.vmap(problem.values)(x + jnp.outer(_PLACES.astype(x.dtype), move))
            # In small units, `tol` alone would let the line go far outside.
            own = jnp.maximum(values[len(_SHARES)], 0)
            allowed = jnp.minimum(own + share * model.sizes, problem.promised)
            misses = (lower == upper) * doubt / 100 * model.sizes
            allowed += jnp.outer(abs(_PLACES).astype(x.dtype), misses)
            return is_bent(_PLACES, move, (values <= allowed).all(1))

        return lax.map(along, jnp.vstack([moves, -moves])).any()

    if wanted is None:
        wanted = jax.vmap(lambda move: is_bent(np.array([-1.0, 0, 1]), units * move))(moves).any()
    return wanted & lax.cond(count(wanted, axis) > 0, inside_the_set, lambda: wanted)


def _units(problem: Problem, x: Array) -> Array:
    """How far each unknown moves: across its `Box`, or by its size, or else as the others do."""
    low, high = problem.box(x)
    sizes = jnp.maximum(jnp.abs(x), jnp.abs(problem.start))
    sizes = jnp.where(
        sizes > 1e-9 * largest(sizes), sizes, jnp.where(sizes.any(), largest(sizes), 1)
    )
    return jnp.where(high - low < jnp.inf, high - low, sizes)


def _is_above(places: np.ndarray, values: Array, doubt: float) -> Array:
    """Whether some value is above the chord between two others. One that is NaN is not."""
    left, middle, right = np.nonzero(
        np.less.outer(places, places)[..., None] & np.less.outer(places, places)
    )
    share = (places[middle] - places[left]) / (places[right] - places[left])
    chord = (1 - share) * values[left] + share * values[right]
    sizes = jnp.abs(values[left]) + jnp.abs(values[middle]) + jnp.abs(values[right])
    return (values[middle] - chord > doubt * sizes).any()
