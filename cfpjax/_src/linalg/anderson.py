"""Anderson's acceleration of an iteration `z <- z + step(z)`.

On a linear iteration it is GMRES (Walker and Ni, 2011). Unlike GMRES it starts each round from a
true residual, so the steps may be inexact, as those of conjugate gradients are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, epsilon, plain_norm


class Anderson(NamedTuple):
    falls: Array
    """Orthonormal rows: what the step lost over some of the last moves."""
    moves: Array
    """Those moves, in the same combinations."""
    z: Array
    step: Array
    rounds: Array

    @classmethod
    def at(cls, z: Array, memory: int) -> "Anderson":
        rows = jnp.zeros((memory, z.size), z.dtype)
        return cls(rows, rows, z, jnp.zeros_like(z), jnp.int32(0))

    def next(self, z: Array, step: Array, weights: Array) -> tuple[Array, "Anderson"]:
        """The point after `z`, whose own `step` is to be small in the norm with these `weights`."""
        oldest = jnp.arange(len(self.falls))[:, None] == self.rounds % len(self.falls)
        falls, moves = (jnp.where(oldest, 0, each) for each in (self.falls, self.moves))
        fall, move = weights * (self.step - step), z - self.z
        shares = dot(falls, fall)
        fall, move = fall - dot(shares, falls), move - dot(shares, moves)
        size = plain_norm(fall)
        is_news = (self.rounds > 0) & (size > epsilon(z) ** 0.75 * plain_norm(weights * step))
        scale = jnp.where(is_news, divide(1, size), 0)
        falls, moves = (
            jnp.where(oldest, scale * fall, falls),
            jnp.where(oldest, scale * move, moves),
        )
        shares = dot(falls, weights * step)
        following = z + step + dot(shares, moves) - divide(dot(shares, falls), weights)
        return following, Anderson(falls, moves, z, step, self.rounds + 1)
