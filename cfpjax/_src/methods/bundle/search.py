"""The backtracking search for steps of 2 or more. `docs/paper.md` says why it converges."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_GAIN = 0.25  # A long step must bring the violation below this share of the bar.
_LOWERING = 0.9  # Each long step lowers the bar, whatever the weights do next.
_LONGEST_REST = 64
_MOST_TRIALS = 64


class Backtracking(NamedTuple):
    bar: Array
    """At most the least weighted violation so far."""
    rest: Array
    """Steps until the next search."""
    backoff: Array
    """The rest that the next failure will earn."""

    @classmethod
    def fresh(cls, like: Array) -> "Backtracking":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.int32(0), jnp.int32(1))


def long_step(
    violation_at: Callable[[Array], Array],
    violation: Array,
    search: Backtracking,
    gamma: Array,
    shrink: Array,
    plain: Array,
) -> tuple[Array, Backtracking, Array]:
    """The first `gamma * shrink**m >= 2` that pays, or else `plain`.

    Returns that step size, the next state, and the number of trials.
    """
    bar = jnp.where(violation > 0, jnp.minimum(search.bar, violation), search.bar)
    awake = (search.rest == 0) & (violation > 0)

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        size, found, trials = state
        return awake & ~found & (size >= 2) & (trials < _MOST_TRIALS)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        size, _, trials = state
        found = violation_at(size) <= _GAIN * bar
        return jnp.where(found, size, size * shrink), found, trials + 1

    size, found, trials = lax.while_loop(
        undecided, attempt, (gamma, jnp.array(False), jnp.int32(0))
    )
    failed = awake & ~found
    search = Backtracking(
        bar=jnp.where(found, _LOWERING * bar, bar),
        rest=jnp.where(failed, search.backoff, jnp.maximum(search.rest - 1, 0)),
        backoff=jnp.where(
            failed,
            jnp.minimum(4 * search.backoff, _LONGEST_REST),
            jnp.where(found, 1, search.backoff),
        ),
    )
    return jnp.where(found, size, plain), search, trials
