"""Rounds a point that meets the constraints to one that still does, where they leave room.

The rounded point is judged in the user's own arithmetic. Each value that misses is given a margin
of about its rounding error, and the point moves by the least that puts all the values inside their
margins. That move is a few units in the last place, so a linear model of the values serves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon, finite, largest, select
from cfpjax._src.linalg.count import count
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.verify.linearized import Linearized

_MOST_ROUNDS = 24
"""A value that is the largest of several pieces shows one of them in each round."""
_WIDEST_MARGIN = 8
"""In rounding errors. Two inequalities that make an equality would push each other for ever."""


class Rounded(NamedTuple):
    x: Array
    """The point that is to be rounded."""
    values: Array
    """Once it is, as the user computes them, or with more digits if those are larger."""
    misses: Array
    """How many of the values that have room are above `tol`."""
    excused: Array
    """Whether rounding explains each value that is above `tol`, and the user allows that."""


class _State(NamedTuple):
    x: Array
    margins: Array
    best: Rounded
    rounds: Array
    going: Array


def round_inside(
    problem: Problem,
    x: Array,
    rounded: Callable[[Array], Array],
    wanted: Array,
    axis: str | None = None,
    free: Array | bool = False,
) -> Rounded:
    """The best point near `x` if that is `wanted`, or else `x`. `free` values are ignored."""
    coarse, (lower, upper) = problem.coarse, problem.bounds
    eps = epsilon(x) if coarse is None else coarse.unknowns.epsilon
    forgives = jnp.array(False) if coarse is None else coarse.forgives
    lower, upper = jnp.where(free, -jnp.inf, lower), jnp.where(free, jnp.inf, upper)
    units = jnp.where(x.any(), jnp.abs(x) + eps * largest(x), 1)

    def attempt(state: _State) -> _State:
        point = rounded(state.x)
        exact, values = problem.judged(point)
        missed = ~(values <= problem.promised) & jnp.logical_not(free)
        misses = (missed & ((lower < upper) | ~forgives)).sum(dtype=jnp.int32)

        def mended() -> tuple[Array, Array, Array, Array]:
            model = Linearized(problem, point, units)
            errors = jnp.maximum(finite(values - exact), eps * model.sizes)
            near = (exact <= problem.promised + _WIDEST_MARGIN * errors) | free
            # A miss that is not small beside its terms is no rounding error.
            small = ~missed | (values <= problem.promised + eps**0.25 * model.sizes)
            margins = jnp.clip(1.5 * state.margins, errors, _WIDEST_MARGIN * errors)
            margins = jnp.where(missed, margins, state.margins)
            inset = jnp.clip(margins - problem.promised / 2, 0, (upper - lower) / 2)
            move = model.into(lower + inset, upper - inset, state.going & wanted & (misses > 0))
            return problem.clipped(state.x + move), margins, near.all(), small.all()

        first, yes = state.rounds == 0, jnp.array(True)
        following, margins, near, small = lax.cond(
            count(state.going & wanted & missed.any(), axis) > 0,
            mended,
            lambda: (state.x, state.margins, yes, ~missed.any()),
        )
        own = Rounded(state.x, values, misses, forgives & small)
        better = (misses < state.best.misses) | (
            (misses == state.best.misses) & (worst(values) < worst(state.best.values))
        )
        best = select(first | (state.going & near & better), own, state.best)
        # A point that misses by more than rounding would be mended into another answer.
        going = state.going & wanted & (~first | near | small)
        going &= (best.misses > 0) & (state.rounds < _MOST_ROUNDS)
        return _State(following, margins, best, state.rounds + 1, going)

    zeros, yes = jnp.zeros_like(lower), jnp.array(True)
    begun = _State(x, zeros, Rounded(x, zeros, jnp.int32(0), yes), jnp.int32(0), yes)
    return lax.while_loop(lambda state: count(state.going, axis) > 0, attempt, begun).best
