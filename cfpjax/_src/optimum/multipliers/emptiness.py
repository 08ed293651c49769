"""The signs of an empty set: a violation that does not fall, and then multipliers that show why."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import Iterate, Lagrangian
from cfpjax._src.linalg.basics import epsilon, norm
from cfpjax._src.optimum.multipliers.newton import Step
from cfpjax._src.problem.problem import Point, Problem
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.tolerances import Tolerances

_MOST_STALLS = 3
_STIFF = 100
"""Below this stiffness a violation may stand still only because the objective outweighs it."""


class Doubt(NamedTuple):
    violation: Array
    """At the last update."""
    stalls: Array
    """The updates in a row that took less than a fifth off it."""

    @classmethod
    def at(cls, at: Iterate) -> "Doubt":
        return cls(jnp.full_like(at.stiffness, jnp.inf), jnp.int32(0))

    def after(self, point: Point, at: Iterate) -> "Doubt":
        has_stalled = point.violation > jnp.maximum(0.8 * self.violation, point.problem.promised)
        stalls = jnp.where(has_stalled & (at.stiffness > _STIFF), self.stalls + 1, 0)
        return Doubt(point.violation, stalls)

    @property
    def is_strong(self) -> Array:
        return self.stalls >= _MOST_STALLS


def gap(lagrangian: Lagrangian, y: Array, step: Step) -> Array:
    """By how much the values exceed `tol`, summed under the multipliers that follow from `y`."""
    own = jnp.where(lagrangian.sites.kinds == Kind.CONSTRAINT, step.seen.multipliers, 0)
    total = jnp.where(own == 0, 0, own * (own - y) / step.seen.rho).sum()
    return total - lagrangian.problem.promised * jnp.abs(lagrangian.duals(own)).sum()


def gradients_cancel(
    problem: Problem, at: Iterate, curvature: Array, step: Step, gap: Array
) -> Array:
    """To rounding, or to within the error of the data if that clears a certificate's radius."""
    terms, size = at.scaling.forces + curvature * at.scaling.lengths, jnp.abs(step.gradient)
    radius = Tolerances(problem.epsilon).certified_radius * (norm(at.x) + norm(problem.start))
    reaches = gap > 2 * radius * norm(size)
    share = jnp.maximum(16 * epsilon(terms), jnp.where(reaches, problem.data_error / 3, 0))
    cancel = (size <= jnp.maximum(share * terms, step.noise_floor)).all()
    return step.is_regular & (step.is_fine | cancel)
