"""The search along a Newton step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon, select

_MOST_TRIALS = 40
FLAT = 0.25
"""The search ends where the slope has fallen to this share."""


class _Search(NamedTuple):
    t: Array
    below: tuple[Array, Array]
    """The farthest step with a negative slope, and that slope."""
    above: tuple[Array, Array]
    """The nearest with a positive one."""
    beyond: tuple[Array, Array]
    """The one that was nearest before it."""
    width: Array
    found: tuple[Array, Any]
    whole: Any
    done: Array
    trials: Array


def search(
    slope_at: Callable[[Array], tuple[Array, Any]], slope: Array, here: Any, wanted: Array
) -> tuple[Array, Any, Any, Array]:
    """A step at which a convex function is nearly flat.

    Also returns what `slope_at` gave there and at the whole step, and the number of trials.

    Near the answer, values are too noisy for this, so it goes by slopes. Outside the domain the
    slope counts as infinite. So it does where it has fallen, since a function such as `x**3` may
    be convex only near the feasible set. Past a stiff kink the slope is steep and straight, so a
    secant through two steps that overshoot finds the zero at once.
    """

    def trial(s: _Search) -> _Search:
        own, seen = slope_at(s.t)
        own = jnp.where(own >= 2 * slope, own, jnp.inf)
        flat, short = jnp.abs(own) <= -FLAT * slope, own < 0
        below = select(short, (s.t, own), s.below)
        above, beyond = select(short, (s.above, s.beyond), ((s.t, own), s.above))
        (low, high), width = (below[0], above[0]), above[0] - below[0]
        guess = _zero(above, select(beyond[1] < jnp.inf, beyond, below))
        gaining = (guess > low) & (guess < high) & ((s.trials % 3 < 2) | (width < s.width / 2))
        gaining &= ~short | (s.trials < 2) | (beyond[1] == jnp.inf) & (width < s.width / 2)
        middle = jnp.where(
            low > high / 16, (low + high) / 2, jnp.sqrt(jnp.maximum(low, high / 64) * high)
        )
        farther = jnp.clip(
            jnp.where(own > slope, _zero(below, (0 * low, slope)), jnp.inf), 2 * low, 10 * low
        )
        t = jnp.where(high == jnp.inf, farther, jnp.where(gaining, guess, middle))
        done = flat | (width <= epsilon(t) ** 0.5 * low) | (low > 1e3)
        found = select(flat | short, (s.t, seen), s.found)
        return _Search(
            t,
            below,
            above,
            beyond,
            jnp.where(s.trials % 3 == 0, width, s.width),
            found,
            select(s.trials == 0, seen, s.whole),
            done,
            s.trials + 1,
        )

    zero = jnp.zeros_like(slope)
    never = zero + jnp.inf, zero + jnp.inf
    begun = _Search(
        zero + 1, (zero, slope), never, never, never[0], (zero, here), here, ~wanted, jnp.int32(0)
    )
    end = lax.while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), trial, begun)
    return *end.found, end.whole, end.trials


def _zero(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    """Where the line through two points is zero."""
    return a[0] - a[1] * (a[0] - b[0]) / (a[1] - b[1])
