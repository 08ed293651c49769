"""When the inner iteration has done enough, and when the whole method has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.kkt import Iterate, Sites
from cfpjax._src.linalg.basics import divide, largest, plain_norm
from cfpjax._src.optimum.multipliers.newton import Step, steepness, typical_force
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.tolerances import Tolerances

_MOST_IDLE_UPDATES = 12
_FIRST_INSET, _DEEPEST_INSET = 12, 1000
"""A far point must be inside by a few rounding errors, and the last residual may be as many."""


class Stopping(NamedTuple):
    plateau: Plateau
    """That of the residual and the step, in updates."""
    is_stationary: Array
    has_converged: Array
    inset: Array
    """By how many rounding errors each row is to be within `tol`."""

    @classmethod
    def at(cls, at: Iterate) -> "Stopping":
        no = jnp.array(False)
        return cls(Plateau.fresh(at.x), no, no, jnp.full_like(at.stiffness, _FIRST_INSET))

    def going_on(self) -> "Stopping":
        """If it had converged, its point missed `tol`, and the next one aims twice as deep."""
        inset = jnp.where(self.has_converged, 2, 1) * self.inset
        return self._replace(has_converged=jnp.array(False), inset=inset)

    @property
    def has_missed(self) -> Array:
        return self.inset > _FIRST_INSET

    @property
    def is_idle(self) -> Array:
        return (self.plateau.length >= _MOST_IDLE_UPDATES) | (self.inset > _DEEPEST_INSET)

    def is_enough(self, at: Iterate, step: Step, change: Array, steps: Array) -> Array:
        """Rockafellar's test: the gradient is small beside the `change` in the multipliers.

        The share falls while updates gain nothing. Without that they can cycle, as they do for
        friction cones under a weak ridge.
        """
        scaling, size = at.scaling, jnp.abs(step.gradient)
        roots = jnp.sqrt(jnp.abs(step.weights) / step.seen.rho)
        energy = plain_norm(change * roots / typical_force(scaling)) * jnp.sqrt(at.stiffness)
        share = 0.1 / (1 + self.plateau.length.astype(size.dtype)) ** 3
        remainder = steepness(scaling, jnp.maximum(size - step.noise_floor, 0))
        is_small = remainder <= share * jnp.minimum(energy, 1)
        # Where the function bends downward, only the multipliers can bring the point back. They
        # also end a crawl along a stiff kink sooner than more steps do.
        has_stalled = step.is_indefinite | (steps > 100 + 2 * size.size)
        return step.is_regular & (is_small | step.is_fine | has_stalled)

    def after(self, at: Iterate, step: Step, residual: Array, is_changing: Array) -> "Stopping":
        """After an update. While the subproblem `is_changing`, a plateau is no stall."""
        aim, in_noise = Tolerances.of(at.x).newton_residual, _in_noise(step)
        stride = largest(divide(step.direction, aim**-0.25 * jnp.abs(at.x) + at.scaling.lengths))
        is_stationary = step.is_fine | (_is_flat(at, step) & (stride <= aim))
        # Where the Hessian is badly conditioned, rounding keeps the steps long for ever.
        is_stationary |= in_noise & (self.plateau.length > 1)
        error = jnp.maximum(residual, stride * ~in_noise)
        gains = self.plateau.ends_at(error) & (error > aim / 10) & (error < jnp.inf)
        plateau = self.plateau.after(error, gains | is_changing)
        return self._replace(plateau=plateau, is_stationary=is_stationary & ~step.is_indefinite)


def _is_flat(at: Iterate, step: Step) -> Array:
    aim = Tolerances.of(at.x).newton_residual
    return (jnp.abs(step.gradient) <= aim * at.scaling.forces).all()


def _in_noise(step: Step) -> Array:
    return (jnp.abs(step.gradient) <= step.noise_floor).all()


def is_settled(at: Iterate, residuals: Array, lasting: Array) -> Array:
    """`lasting` is how much of a miss may stay, once updates of the multipliers gain nothing."""
    aim = Tolerances.of(residuals).newton_residual
    return (residuals <= jnp.maximum(aim, lasting / at.scaling.ranges)).all()


def snapped(problem: Problem, sites: Sites, at: Iterate) -> Array:
    """What has vanished beside its length becomes zero, or stays just inside a domain.

    Otherwise an answer at a kink or at the origin could miss `tol` by what is left.
    """
    size, has_edges = jnp.abs(at.x), (sites.kinds == Kind.EDGE).any()
    least = Tolerances.of(size).newton_residual * at.scaling.lengths
    has_vanished = (size <= least) | (size <= 100 * least).all()
    return problem.clipped(jnp.where(has_vanished, size if has_edges else 0, at.x))
