"""The one test for a stall: how long an error has gone without falling by a factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Plateau(NamedTuple):
    level: Array
    """The error when it began."""
    length: Array
    """The steps since."""

    @classmethod
    def fresh(cls, like: Array) -> "Plateau":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.int32(0))

    def ends_at(self, error: Array, factor: float = 2) -> Array:
        return error <= self.level / factor

    def after(self, error: Array, ended: Array, steps: Array | int = 1) -> "Plateau":
        """A new one at `error` if this one has `ended`, and otherwise a longer one."""
        return Plateau(
            jnp.where(ended, error, self.level), jnp.where(ended, 0, self.length + steps)
        )
