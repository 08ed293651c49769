"""Rounds a point that meets the constraints to one that still does, where they leave room.

The rounded point is judged in the user's own arithmetic. Each value that misses is given a margin
of about its rounding error, and the point moves by the least that puts all the values inside their
margins. That move is a few units in the last place, so a linear model of the values serves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest, select
from cfpjax._src.linalg.count import count
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.verify import probes

_MOST_ROUNDS = 24
"""A value that is the largest of several pieces shows one of them in each round."""
_MOST_ITERATIONS = 40
_WIDEST_MARGIN = 8
"""In rounding errors. Two inequalities that make an equality would push each other for ever."""
_WORST_CONDITION = 300
"""By how much a move may exceed the misses that it mends. A thinner wedge counts as no room."""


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
            model = _Model(problem, point, units)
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
        going = wanted & (best.misses > 0) & (state.rounds < _MOST_ROUNDS)
        return _State(following, margins, best, state.rounds + 1, going)

    zeros, yes = jnp.zeros_like(lower), jnp.array(True)
    begun = _State(x, zeros, Rounded(x, zeros, jnp.int32(0), yes), jnp.int32(0), yes)
    return lax.while_loop(lambda state: count(state.going, axis) > 0, attempt, begun).best


class _Model:
    """The levels to first order. Each unknown is in `units`, and each level in its terms' size."""

    def __init__(self, problem: Problem, x: Array, units: Array) -> None:
        self._problem, self._units = problem, units
        self._levels, self._pullback = problem.levels(x)
        self._slopes = [block.slopes(x) for block in problem.blocks]
        self.sizes = probes.terms(self._along, jnp.ones_like(x), 0)

    def _along(self, move: Array) -> Array:
        return finite(self._problem.join([each(self._units * move) for each in self._slopes]))

    def into(self, lower: Array, upper: Array, wanted: Array) -> Array:
        """A short move that puts the levels within these bounds, in the least-squares sense.

        It is found by Polak and Ribière's conjugate gradients.
        """
        scales = divide(1, self.sizes)

        def excess(levels: Array) -> Array:
            return finite(scales * (levels - jnp.clip(levels, lower, upper)))

        def step(state: Any) -> Any:
            move, levels, direction, before, iterations, _ = state
            misses = excess(levels)
            gradient = self._units * finite(self._pullback(scales * misses))
            share = divide(dot(gradient, gradient - before), dot(before, before))
            direction = jnp.maximum(share, 0) * direction - gradient
            change = self._along(direction)

            def newton(_: Array, t: Array) -> Array:
                left = excess(levels + t * change)
                rates = scales * change * (left != 0)
                return t - divide(dot(left, rates), dot(rates, rates))

            gains = _WORST_CONDITION * largest(gradient) > largest(misses)
            t = lax.fori_loop(0, 3, newton, jnp.zeros((), move.dtype)) * gains
            levels += t * change
            going = gains & (largest(excess(levels)) > enough) & (iterations < _MOST_ITERATIONS)
            return move + t * direction, levels, direction, gradient, iterations + 1, going

        zeros, enough = jnp.zeros_like(self._units), largest(excess(self._levels)) / 8
        begun = zeros, self._levels, zeros, zeros, jnp.int32(0), wanted
        return self._units * lax.while_loop(lambda state: state[-1], step, begun)[0]
