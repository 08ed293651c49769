"""The smooth pieces of the active constraint values that meet at a point.

A nearest point often lies on a kink, such as a corner of an l1 ball, and stays on it when the data
changes. The cuts that found the point do not describe that kink: they can be far fewer than its
pieces. So the pieces are found by stepping off the point, each time across those already known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, noise, norm
from cfpjax._src.problem.problem import Problem

_MOST_MISSES = 12
_MOST_ENTRIES = 2**19


class Kinks(NamedTuple):
    """Pieces of one weighted sum of the values, each known by the offset of a point on it."""

    center: Array
    weights: Array
    base: Array
    """The offset of the piece that the others are compared with. Zero if there are no others."""
    offsets: Array
    basis: Array
    """Orthonormal directions across the kinks, with a zero row for each unused slot."""
    mixing: Array
    """Turns the differences between the pieces' gradients and the base's into `basis`."""
    complete: Array
    """Whether there was room for every piece."""

    def jumps(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """Levels that stay constant while `x` stays on the kinks, and their gradients."""
        points = x + jnp.concatenate([self.base[None], self.offsets])
        values, gradients = jax.vmap(lambda y: _weighted(problem, self.weights, y))(points)
        levels, normals = (dot(self.mixing, each[1:] - each[0]) for each in (values, gradients))
        return jnp.where(self.base.any(), levels, 0), jnp.where(self.base.any(), normals, 0)


def find_kinks(problem: Problem, x: Array, active: Array) -> Kinks:
    """The kinks at `x` of the values that are `active`."""
    slots, eps = min(x.size, max(8, _MOST_ENTRIES // x.size)), epsilon(x)
    # The steps must clear the error of `x` across a kink, which is about its allowed violation.
    distance, tol = norm(problem.start - x), problem.tol
    error = jnp.minimum(tol, divide(tol**2, distance)) + 3 * eps * distance
    reach = jnp.maximum(100 * error, eps**0.5 * largest(x))
    base = reach * noise(0, x.shape, x.dtype)
    # The weights differ, or a tie between two sorted values would leave their sum smooth.
    spread = 2 + noise(0, active.shape, x.dtype)
    weights = jnp.where(active, divide(spread, problem.row_norms(x + base)), 0)

    def probe(state: tuple[Any, ...]) -> tuple[Any, ...]:
        kinks, first, count, misses, index = state
        offset = reach * noise((index + 1) // 2, x.shape, x.dtype)
        # A little of it still crosses the known kinks, so that it ends clear of them.
        offset -= 0.9 * dot(dot(kinks.basis, offset), kinks.basis)
        offset = jnp.where(index % 2 == 0, offset, -offset)
        # The piece's gradient is carried back to `x`, so that curvature does not pass for a kink.
        there, bend = jax.jvp(lambda y: _weighted(problem, weights, y)[1], (x + offset,), (offset,))
        first = jnp.where(index == 0, there - bend, first)
        jump = there - bend - first
        parts = dot(kinks.basis, jump)
        parts += dot(kinks.basis, jump - dot(parts, kinks.basis))
        jump -= dot(parts, kinks.basis)
        length = norm(jump)
        new = length > eps**0.4 * norm(first) + norm(bend)
        here = new & (jnp.arange(slots) == count)
        row = (here - dot(parts, kinks.mixing)) / length
        kinks = kinks._replace(
            offsets=jnp.where(here[:, None], offset, kinks.offsets),
            basis=jnp.where(here[:, None], jump / length, kinks.basis),
            mixing=jnp.where(here[:, None], row, kinks.mixing),
            complete=count + new <= slots,
        )
        return kinks, first, count + new, jnp.where(new, 0, misses + 1), index + 1

    blank, zero = jnp.zeros((slots, x.size), x.dtype), jnp.int32(0)
    kinks = Kinks(x, weights, base, blank + base, blank, blank[:, :slots], jnp.array(True))
    kinks, _, count, _, _ = lax.while_loop(
        lambda state: state[0].complete & (state[3] <= _MOST_MISSES),
        probe,
        (kinks, jnp.zeros_like(x), zero, zero, zero),
    )
    return kinks._replace(base=jnp.where(count > 0, base, 0))


def _weighted(problem: Problem, weights: Array, y: Array) -> tuple[Array, Array]:
    """The weighted sum of the values that can have kinks, and its gradient."""
    value, gradient = jnp.zeros((), y.dtype), jnp.zeros_like(y)
    for block, own in zip(problem.blocks, problem.split(weights), strict=True):
        if block.kinked:
            values, pullback = block.evaluate(y)
            value += dot(own, jnp.where(own == 0, 0, values))
            gradient += jnp.where(own.any(), pullback(own), 0)
    return value, gradient
