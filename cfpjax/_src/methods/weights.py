"""Row scales that turn constraint values into distances, so that a row's units do not matter."""

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.problem.blocks import Block
from cfpjax._src.problem.problem import Problem

_CHEAP = 256  # A Jacobian with this few entries is taken at every step.


def refreshed_scales(
    problem: Problem, x: Array, scales: Array | None = None, age: Array | None = None
) -> Array:
    """One over each value's gradient norm, kept within fixed positive bounds.

    Without `scales`, this measures the affine rows, which never change. With them it measures the
    curved rows: at ages 0, 16, 64 and then every 64 steps.
    """
    if scales is None or age is None:
        parts = [
            _measure(b, x, 0) if b.affine else jnp.ones(b.size, x.dtype) for b in problem.blocks
        ]
        return problem.join(parts)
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
