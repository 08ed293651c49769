"""Row scales that turn constraint values into distances, so that a row's units do not matter."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.count import if_any
from cfpjax._src.problem.blocks import Block
from cfpjax._src.problem.problem import Point, Problem

_CHEAP = 256  # A Jacobian with this few entries is taken at every step.


def initial_scales(problem: Problem, x: Array) -> Array:
    """One over each affine row's norm, which never changes, kept within fixed positive bounds."""
    return problem.join(
        [_measure(b, x, 0) if b.affine else jnp.ones(b.size) for b in problem.blocks]
    )


def refreshed_scales(problem: Problem, point: Point, scales: Array, age: Array) -> Array:
    """The same for the curved rows, measured at ages 0, 16, 64 and then every 64 steps."""
    if not problem.shape.curved_rows:
        return scales
    cheap = problem.shape.curved_rows * point.x.size <= _CHEAP

    def refresh_block(block: Block, values: Array, old: Array) -> Array:
        if block.affine or block.size == 0:
            return old
        new = _measure(block, point.x, age)
        return new if cheap else _lasting(new, old, values, age)

    def refresh() -> Array:
        parts = map(refresh_block, problem.blocks, *map(problem.split, (point.values, scales)))
        return problem.join(list(parts))

    return refresh() if cheap else if_any((age % 64 == 0) | (age == 16), refresh, scales)


def _lasting(new: Array, old: Array, values: Array, age: Array) -> Array:
    """Keep the scales of rows that are far inside from growing.

    Such a row may be flat here and steep at its boundary, where it would outweigh all the others
    until the next measurement. At first it is held to the scale of the most violated row.
    """
    distances = values * new
    ceiling = jnp.where(age == 0, new[jnp.argmax(distances)], old)
    return jnp.where(-distances > jnp.max(distances), jnp.minimum(new, ceiling), new)


def _measure(block: Block, x: Array, seed: Array | int) -> Array:
    norms, limit = block.row_norms(x, seed), float(jnp.finfo(x.dtype).max) ** 0.75
    return jnp.where(norms > 0, 1 / jnp.clip(norms, 1 / limit, limit), 1)
