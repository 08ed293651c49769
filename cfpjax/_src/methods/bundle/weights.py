"""Row scales that turn constraint values into distances, so that a row's units do not matter."""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.problem.blocks import Block
from cfpjax._src.problem.problem import Problem

_CHEAP = 256  # A Jacobian with this few entries is taken at every step.


def initial_scales(problem: Problem, x: Array) -> Array:
    """One over each affine row's norm, which never changes, kept within fixed positive bounds."""
    return problem.join(
        [_measure(b, x, 0) if b.affine else jnp.ones(b.size) for b in problem.blocks]
    )


def refreshed_scales(problem: Problem, x: Array, scales: Array, age: Array) -> Array:
    """The same for the curved rows, measured at ages 0, 16, 64 and then every 64 steps."""
    if not problem.shape.curved_rows:
        return scales

    def refresh() -> Array:
        pairs = zip(problem.blocks, problem.split(scales), strict=True)
        return problem.join([old if b.affine else _measure(b, x, age) for b, old in pairs])

    if problem.shape.curved_rows * x.size <= _CHEAP:
        return refresh()
    return lax.cond((age % 64 == 0) | (age == 16), refresh, lambda: scales)


def _measure(block: Block, x: Array, seed: Array | int) -> Array:
    norms, limit = block.row_norms(x, seed), float(jnp.finfo(x.dtype).max) ** 0.75
    return jnp.where(norms > 0, 1 / jnp.clip(norms, 1 / limit, limit), 1)
