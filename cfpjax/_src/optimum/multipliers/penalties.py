"""The outer iteration: the multipliers move, and the penalties follow how fast they settle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import Iterate, Sites
from cfpjax._src.kkt.iterate import FIRST_STIFFNESS
from cfpjax._src.optimum.multipliers.newton import Step
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.tolerances import Tolerances

_GROWTH = 5.0
_FAST = 20
"""The penalties grow unless an update shrinks the residual by this factor."""
_JAMMED = 0.1
"""A shorter step means that the penalties are too stiff for a point so far from the answer. Softer
ones take less than half the steps on a large matrix inequality."""


class Penalties(NamedTuple):
    residual: Array
    """The largest change of a multiplier at the last update, as a share of its operand's range."""
    softest: Array
    """How far the stiffness may fall. It rises with each update, so that the two cannot cycle."""
    lead: Array
    """How far ahead of the iterate the multipliers are taken. While two sites nearly coincide,
    they move from one to the other at a steady rate, and each update doubles this."""

    @classmethod
    def at(cls, at: Iterate) -> "Penalties":
        zero = jnp.zeros_like(at.stiffness)
        return cls(zero + jnp.inf, zero + FIRST_STIFFNESS, jnp.zeros_like(at.y))

    def within(self, at: Iterate, step: Step, is_first_step: Array) -> Iterate:
        """The iterate after a step at which the multipliers stay."""
        is_jammed = (step.t < _JAMMED) & ~is_first_step & (at.stiffness >= 2 * self.softest)
        return at._replace(x=step.x, stiffness=at.stiffness * jnp.where(is_jammed, 0.5, 1))

    def change(self, at: Iterate, step: Step) -> Array:
        return jnp.abs(step.seen.multipliers - at.y - self.lead)

    def residuals(self, at: Iterate, step: Step, is_outside: Array) -> Array:
        """An envelope lies below its kink, so it may hide a violation and get no weight."""
        change = self.change(at, step)
        matters = (step.weights != 0) | is_outside
        return jnp.where(matters, change / step.seen.rho / at.scaling.ranges, 0)

    def updated(self, sites: Sites, at: Iterate, step: Step, residual: Array) -> Iterate:
        """The iterate once the multipliers have moved."""
        limits = Tolerances.of(residual)
        is_slow = residual > jnp.maximum(self.residual / _FAST, limits.newton_residual)
        stiffness = jnp.minimum(at.stiffness * jnp.where(is_slow, _GROWTH, 1), limits.stiffest)
        floors = _lowered_floors(sites, at, step.seen.operands)
        return Iterate(step.x, step.seen.multipliers, floors, stiffness, at.scaling)

    def is_steady(self, residual: Array) -> Array:
        """Whether the residual is within a tenth of the last, and too large to be rounding."""
        excess = residual - Tolerances.of(residual).newton_residual
        return jnp.abs(residual - self.residual) < excess / 10

    def after(self, at: Iterate, step: Step, residual: Array, leads: Array) -> "Penalties":
        lead = jnp.where(leads, 2 * (step.seen.multipliers - at.y), 0)
        return Penalties(residual, 1.3 * self.softest, lead)


def _lowered_floors(sites: Sites, at: Iterate, operands: Array) -> Array:
    """Where an operand is on the Taylor polynomial of a domain's edge, that retreats."""
    lowest = Tolerances.of(operands).lowest_floor * at.scaling.ranges
    is_below = (sites.kinds == Kind.EDGE) & (operands < at.floors) & (at.floors > 2 * lowest)
    lower = jnp.maximum(jnp.where(operands > 0, operands / 8, at.floors / 100), lowest)
    return jnp.where(is_below, lower, at.floors)
