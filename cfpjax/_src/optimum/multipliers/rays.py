"""The direction in which the iterates escape, if they do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import Iterate
from cfpjax._src.linalg.basics import divide, epsilon, largest, select
from cfpjax._src.problem.problem import Point


class Escape(NamedTuple):
    ray: Array
    """Of the points far from the start, the one that is nearest to feasible for its distance."""
    drift: Array
    """Its violation over its distance."""
    unit: Array
    """The first lengths."""

    @classmethod
    def at(cls, at: Iterate) -> "Escape":
        zeros = jnp.zeros_like(at.x)
        return cls(zeros, zeros[0] + jnp.inf, zeros)

    def after(self, point: Point, at: Iterate) -> tuple["Escape", Array]:
        """Also says whether the point is so far out that no more can be learnt."""
        way, eps = point.x - point.problem.start, epsilon(point.x)
        unit = jnp.where(self.unit.any(), self.unit, at.scaling.lengths)
        reach = largest(divide(way, unit))
        drift = jnp.maximum(point.violation, 0) / reach
        is_straighter = (reach > eps**-0.5) & (drift <= self.drift)
        ray, drift = select(is_straighter, (way, drift), (self.ray, self.drift))
        return Escape(ray, drift, unit), reach > eps**-2
