"""Coordinate hit-and-run in a round frame, with the chains in one compiled loop.

Chords of linear rows and of a `Ball` are exact. On other functions, a window around the point
shrinks until its draw is inside, as in slice sampling (Neal, 2003).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import native
from cfpjax._src.linalg.basics import dot, epsilon, noise, norm
from cfpjax._src.linalg.unrolled import Stored, put
from cfpjax._src.problem.blocks import Block, Projector, Sphere
from cfpjax._src.problem.problem import Problem

SWEEPS = 4
"""The sweeps in a stride, which draws its random numbers at once."""
SIDES = 64
"""A frame's sides are padded to a multiple of this."""
ROUNDING = 16
"""How many times `eps` of its size a point may move by rounding."""
LEG = 100
"""The most draws of one call, so that one compiled walk serves for any number."""
_WINDOW = 12.0  # In a round frame, a chord is rarely longer than this.
_MOST_SHRINKS = 60

Move = Callable[[Array, Array, Array, Array, Array], Array]


class Remainder(NamedTuple):
    """A block that a frame's sides do not stand for."""

    block: int
    held: tuple[int, ...]
    """Its values that the frame does hold. An equality among them would fail by rounding."""


def excess(problem: Problem, curved: Sequence[Remainder], x: Array) -> Array:
    """Their values. A projector moves a point inside its set by rounding."""
    rounding = problem.tol / 100 + ROUNDING * epsilon(x) * norm(lax.stop_gradient(x))

    def values(block: Block, held: tuple[int, ...]) -> Array:
        own = block.evaluate(x)[0] - isinstance(block, Projector) * rounding
        return jnp.where(np.isin(np.arange(block.size), held), -1, own) if held else own

    return problem.join([values(problem.blocks[index], held) for index, held in curved])


def walk(
    problem_of: Callable[[Any], Problem],
    curved: Sequence[Remainder],
    inputs: Any,
    frame: Any,
    y: Array,
    key: Array,
    first: Array,
    draws: Array,
    strides: Array,
) -> Array:
    """From `y`, one row for each chain, keep a point after every so many `strides`.

    It fills `draws` of the `LEG` places. The `first` draw's number picks the random numbers.
    """

    def curved_stride(inputs: Any, frame: Any, y: Array, chances: Array) -> Array:
        move = functools.partial(_curved_move, problem_of(inputs), curved, frame)
        return jax.vmap(functools.partial(_stride, move, lambda a: a, frame.columns))(
            y, frame.room - dot(y, frame.columns), chances
        )

    def stride(index: Array, y: Array, key: Array) -> Array:
        shape = len(y), SWEEPS * y.shape[1], 1 + bool(curved)
        chances = jax.random.uniform(jax.random.fold_in(key, index), shape, y.dtype)
        if curved:
            return native.if_small(curved_stride)(inputs, frame, y, chances)
        return jax.vmap(_flat_stride, (None, 0, 0, 0))(
            frame.columns, y, frame.room - dot(y, frame.columns), chances
        )

    def draw(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.random.fold_in(key, first + index)
        y = lax.fori_loop(0, strides, functools.partial(stride, key=own), state[0])
        return y, put(state[1], y, index)

    return lax.fori_loop(0, draws, draw, (y, jnp.zeros((LEG, *y.shape), y.dtype)))[1]


def _stride(
    move: Move, stored: Stored, columns: Array, y: Array, room: Array, chances: Array
) -> Array:
    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, y, room = state
        axis = index % jnp.uint32(len(y))
        rates = stored(columns[axis] / jnp.maximum(room, jnp.finfo(y.dtype).tiny ** 0.5))
        ahead, behind = (1 / _largest(stored, each) for each in (rates, -rates))
        length = stored(move(y, axis, -behind, ahead, chances[index]))
        y = put(y, y[axis] + length, axis)
        return index + 1, y, room - length * columns[axis]

    return lax.while_loop(lambda state: state[0] < len(chances), step, (jnp.uint32(0), y, room))[1]


def _largest(stored: Stored, vector: Array) -> Array:
    """At least zero. XLA vectorises a maximum of slices, and a reduction it does not."""
    while vector.size % 8 == 0:
        vector = functools.reduce(lambda a, b: lax.select(a > b, a, b), vector.reshape(8, -1))
        vector = stored(vector) if vector.size > 1 else vector
    return jnp.where(vector.max() > 0, vector.max(), 0)


@native.in_turn
def _flat_stride(stored: Stored, columns: Array, y: Array, room: Array, chances: Array) -> Array:
    return _stride(
        lambda y, axis, low, high, u: low + u[0] * (high - low), stored, columns, y, room, chances
    )


def _curved_move(
    problem: Problem,
    curved: Sequence[Remainder],
    frame: Any,
    y: Array,
    axis: Array,
    low: Array,
    high: Array,
    chances: Array,
) -> Array:
    """Exact chords of balls. On other functions, Neal's shrinkage of a window around the point."""
    x, direction = frame.centre + dot(y, frame.basis), frame.basis[axis]
    blocks = [problem.blocks[each.block] for each in curved]
    for ball in (each for each in blocks if isinstance(each, Sphere)):
        away, squared = x - ball.center, dot(direction, direction)
        middle = -dot(away, direction) / squared
        half = jnp.sqrt(jnp.maximum(middle**2 + (ball.radius**2 - dot(away, away)) / squared, 0))
        low, high = jnp.maximum(low, middle - half), jnp.minimum(high, middle + half)
    others = [each for each, b in zip(curved, blocks, strict=True) if not isinstance(b, Sphere)]
    if not others:
        return low + chances[0] * (high - low)
    low, high = (
        jnp.maximum(low, -_WINDOW * chances[1]),
        jnp.minimum(high, _WINDOW * (1 - chances[1])),
    )
    length = low + chances[0] * (high - low)
    seed = (chances[1] * 2**22).astype(jnp.uint32) * jnp.uint32(_MOST_SHRINKS + 4)

    def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, low, high, count, _ = state
        inside = (excess(problem, others, x + length * direction) <= 0).all()
        low, high = jnp.where(length < 0, length, low), jnp.where(length < 0, high, length)
        fresh = low + (1 + noise(seed + count, (), x.dtype)) / 2 * (high - low)
        return jnp.where(inside, length, fresh), low, high, count + 1, inside

    begun: tuple[Array, ...] = length, low, high, jnp.uint32(0), jnp.array(False)
    length, *_, inside = lax.while_loop(lambda s: ~s[-1] & (s[-2] < _MOST_SHRINKS), shrink, begun)
    return jnp.where(inside, length, 0)
