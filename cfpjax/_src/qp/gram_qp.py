"""The dual of a projection onto a few halfspaces, from their Gram matrix alone."""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import native
from cfpjax._src.linalg.basics import dot
from cfpjax._src.tolerances import Tolerances


def solve_few(normals: Array, excess: Array) -> Array:
    """`solve_gram` in closed form for two or three halfspaces, taking the last to be active."""
    (*others, last), ridge = normals, Tolerances.of(excess).ridge
    cosines = [dot(each, last) for each in others]
    # What is left of the others along the last one's boundary.
    gaps = [excess[index] - cosine * excess[-1] for index, cosine in enumerate(cosines)]
    squares = [1 + ridge - cosine**2 for cosine in cosines]
    weights = [jnp.maximum(gap, 0) / square for gap, square in zip(gaps, squares, strict=True)]
    if len(others) == 2:
        cross = dot(others[0], others[1]) - cosines[0] * cosines[1]
        inverse = 1 / jnp.maximum(squares[0] * squares[1] - cross**2, ridge**2)
        one = (squares[1] * gaps[0] - cross * gaps[1]) * inverse
        two = (squares[0] * gaps[1] - cross * gaps[0]) * inverse
        both, first_leads = (one > 0) & (two > 0), weights[0] * gaps[0] > weights[1] * gaps[1]
        weights = [
            jnp.where(both, one, jnp.where(first_leads, weights[0], 0)),
            jnp.where(both, two, jnp.where(first_leads, 0, weights[1])),
        ]
    rest = excess[-1] - sum(
        weight * cosine for weight, cosine in zip(weights, cosines, strict=True)
    )
    return jnp.stack([*weights, jnp.maximum(rest, 0)])


@native.if_small
def solve_gram(gram: Array, excess: Array) -> Array:
    """Minimise `w @ gram @ w / 2 - excess @ w` over `w >= 0`, for unit normals.

    This is principal pivoting: each pass moves one halfspace into or out of the active set by a
    rank-one update of the tableau, so there is no LAPACK call. The passes are capped, and the
    result is non-negative whatever happens.
    """
    count, ridge = len(excess), Tolerances.of(gram).ridge
    slots = jnp.arange(count)
    identity = jnp.eye(count, dtype=gram.dtype)
    threshold = ridge * jnp.max(excess)

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `basic` holds the multiplier of an active halfspace and the slack of any other.
        tableau, basic, active, passes = state
        chosen = jnp.argmin(basic)
        here = slots == chosen
        inverse = 1 / tableau[chosen, chosen]
        column = jnp.where(here, 1, tableau[:, chosen]) * inverse
        row = jnp.where(here, -1, tableau[chosen])
        tableau = jnp.where(here[:, None] | here[None, :], 0, tableau) - jnp.outer(column, row)
        basic = jnp.where(here, 0, basic) - column * basic[chosen]
        return tableau, basic, active ^ here, passes + 1

    def unsolved(state: tuple[Array, ...]) -> Array:
        return (jnp.min(state[1]) < -threshold) & (state[3] < 3 * count)

    start: tuple[Array, ...] = (
        gram + ridge * identity,
        -excess,
        jnp.zeros(count, bool),
        jnp.int32(0),
    )
    _, basic, active, _ = lax.while_loop(unsolved, pivot, start)
    return jnp.where(active & (basic > 0), basic, 0)
