"""When the problem is equilibrated again, and whether its scales can be believed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import Iterate, hessian
from cfpjax._src.kkt.equilibration import equilibrate
from cfpjax._src.linalg.basics import epsilon, largest, select
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind

_PERIOD = 8
"""With only the first scales, a start that is far from the answer stalls."""
_FIRST_STEPS = 4
"""These move farthest, so each is followed by new scales."""


class Scales(NamedTuple):
    weights: Array
    """Those of the sites at the last update. Between updates they swing with the penalties."""
    curvature: Array
    """The Hessian's diagonal, without the penalties."""
    are_outdated: Array
    """Whether they were still falling fast when they were last found, as on the way down from a
    steep start. Beside such scales any residual looks small."""

    @classmethod
    def at(cls, at: Iterate) -> "Scales":
        return cls(jnp.zeros_like(at.y), jnp.zeros_like(at.x), jnp.array(False))

    @staticmethod
    def are_due(age: Array) -> Array:
        return (age % _PERIOD == 0) | (age < _FIRST_STEPS)

    def renewed(
        self,
        problem: Problem,
        x: Array,
        model: hessian.Model,
        at: Iterate,
        age: Array,
        keeps: Array,
    ) -> tuple[Iterate, "Scales"]:
        """From the `model` at `x`. An iterate that has converged `keeps` its scales."""
        old, sites = at.scaling, model.sites
        is_first, is_sound = ~old.lengths.any(), jnp.isfinite(model.gradient).all()
        weights = jnp.where(is_first | (age == 0), jnp.nan_to_num(abs(model.weights)), self.weights)
        loads = jnp.where(sites.kinds == Kind.KINK, weights, jnp.abs(at.y))
        loads = jnp.where(loads > epsilon(x) * largest(loads), loads, 0)
        new, curvature = equilibrate(problem, sites, x, model, loads, old)
        floors = jnp.where(is_first & is_sound, new.ranges / 100, at.floors)
        new = select(is_sound & (is_first | ~keeps), new, old)
        falls = jnp.append(old.metric / new.metric, old.ranges / new.ranges)
        are_outdated = (falls > 100).any() & ~is_first
        return at._replace(floors=floors, scaling=new), Scales(weights, curvature, are_outdated)
