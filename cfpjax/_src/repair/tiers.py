"""Weights that are far apart form tiers, as a light value's cost is lost beside a heavy one's.

Each pass fixes the slack of the heaviest tier that is left. A value that weighs nothing would take
slack for nothing, so where there may be one, an earlier pass looks for a point with no slack.
"""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, largest

WIDEST = 100.0
"""The ratio of weights within which one pass resolves the lighter values' slack."""
NO_SLACK = -1
"""The number of the pass that allows none. The tiers count from 0."""


def shares(weights: Array, count: int) -> Array:
    """For each tier, the weights of its values as shares of its heaviest. Others are zero."""
    rows = []
    for index in range(count):
        top = lax.stop_gradient(largest(weights))
        own = (weights >= top / WIDEST) | (index == count - 1)
        rows.append(jnp.where(own, divide(weights, top), 0))
        weights = jnp.where(own, 0, weights)
    return jnp.stack(rows)


def held_before(tiers: Array, number: Array) -> Array:
    """The values whose slack the earlier passes have fixed."""
    return (tiers * (jnp.arange(len(tiers)) < number)[:, None]).any(0)


def relative(weights: Array, held: Array) -> Array:
    """As shares of the heaviest that is not `held`."""
    return divide(weights, lax.stop_gradient(largest(weights * ~held)))


def in_play(weights: Array, held: Array) -> Array:
    """The weights of a pass. The next lighter values take part, as far as they can sway it."""
    weights = relative(weights, held)
    return jnp.where(held | (weights < WIDEST**-1.5), 0, weights)


def has_slack(slack: Array, weights: Array, tol: Array) -> Array:
    return (jnp.abs(slack) * (weights > 0) > tol).any()
