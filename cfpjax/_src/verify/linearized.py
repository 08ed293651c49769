"""The constraints to first order, and a move that meets them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import divide, dot, finite, largest
from cfpjax._src.problem.problem import Problem

_MOST_ITERATIONS = 40
_WORST_CONDITION = 300
"""By how much a move may exceed the misses that it mends. A thinner wedge counts as no room."""


class Linearized:
    """The levels to first order. Each unknown is in `units`, and each level in its terms' size."""

    def __init__(self, problem: Problem, x: Array, units: Array) -> None:
        self._slopes, self._units = problem.slopes(x), units
        self._levels, self._pullback = problem.levels(x)
        self.sizes = probes.terms(self._along, jnp.ones_like(x), 0)

    def _along(self, move: Array) -> Array:
        return finite(self._slopes(self._units * move))

    def into(
        self,
        lower: Array,
        upper: Array,
        wanted: Array,
        first: Array | None = None,
        share: float = 1 / 8,
    ) -> Array:
        """A move that puts the levels within these bounds, but for a `share` of their misses.

        It is found from the move `first`, in `units`, by Polak and Ribière's conjugate gradients.
        """
        scales = divide(1, self.sizes)

        def excess(levels: Array) -> Array:
            return finite(scales * (levels - jnp.clip(levels, lower, upper)))

        def step(state: Any) -> Any:
            move, levels, direction, before, iterations, _ = state
            misses = excess(levels)
            gradient = self._units * finite(self._pullback(scales * misses))
            beta = divide(dot(gradient, gradient - before), dot(before, before))
            direction = jnp.maximum(beta, 0) * direction - gradient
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

        zeros = jnp.zeros_like(self._units)
        levels = self._levels if first is None else self._levels + self._along(first)
        enough = share * largest(excess(levels))
        begun = zeros if first is None else first, levels, zeros, zeros, jnp.int32(0), wanted
        return self._units * lax.while_loop(lambda state: state[-1], step, begun)[0]
