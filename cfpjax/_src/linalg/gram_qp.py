"""The dual of a projection onto a few halfspaces, from their Gram matrix alone."""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon


def ridge(like: Array) -> float:
    """What is added to the unit diagonal, so that dependent halfspaces need no special case."""
    return epsilon(like) ** 0.7


def solve_pair(cosine: Array, first: Array, second: Array) -> Array:
    """`solve_gram` for two halfspaces, in closed form."""
    diagonal = 1 + ridge(cosine)
    determinant = (diagonal - cosine) * (diagonal + cosine)
    one = (diagonal * first - cosine * second) / determinant
    two = (diagonal * second - cosine * first) / determinant
    both, first_leads = (one > 0) & (two > 0), first > second
    one = jnp.where(both, one, jnp.where(first_leads, jnp.maximum(first, 0), 0))
    two = jnp.where(both, two, jnp.where(first_leads, 0, jnp.maximum(second, 0)))
    return jnp.where(jnp.arange(2) == 0, one, two)


def solve_gram(gram: Array, excess: Array) -> Array:
    """Minimise `w @ gram @ w / 2 - excess @ w` over `w >= 0`, for unit normals.

    This is principal pivoting: each pass moves one halfspace into or out of the active set by a
    rank-one update of the tableau, so there is no LAPACK call. The passes are capped, and the
    result is non-negative whatever happens.
    """
    count = len(excess)
    slots = jnp.arange(count)
    identity = jnp.eye(count, dtype=gram.dtype)
    threshold = ridge(gram) * jnp.max(excess)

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

    start = (gram + ridge(gram) * identity, -excess, jnp.zeros(count, bool), jnp.int32(0))
    _, basic, active, _ = lax.while_loop(unsolved, pivot, start)
    return jnp.where(active & (basic > 0), basic, 0)
