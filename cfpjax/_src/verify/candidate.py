"""What a stage claims to have found, and what the verifier makes of that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import Iterate, Lagrangian
from cfpjax._src.linalg.basics import epsilon
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.tolerances import Tolerances


class Candidate(NamedTuple):
    """A point and its multipliers, for the Lagrangian `objective + duals @ (levels - bounds)`."""

    x: Array
    duals: Array
    """One for each constraint value: positive at an upper bound, and negative at a lower one."""
    subgradient: Array | None = None
    """Of the Lagrangian at `x`. At a kink, autodiff picks one that need not be the one that is 0.

    Where it is None or NaN, that of autodiff counts.
    """
    error: Any = 0.0
    """By how much the Lagrangian may lie below the plane that has this slope. A stage that
    cannot vouch for its scales makes it infinite."""
    ray: Array | None = None
    """A direction in which the objective may fall for ever, or zero."""
    terms: Array | None = None
    """From a stage that has a model of its own, the size of what cancels in the subgradient."""
    is_convex: bool | None = False
    """Whether the stage has proved the objective to be so."""
    lagrangian: Lagrangian | None = None
    iterate: Iterate | None = None
    """With the `lagrangian`, the multipliers of all its sites. They give Newton's system."""
    slack: Array | None = None
    """From an engine, the duals times the slack of their values in its model."""
    ridge: Array | None = None
    """For a quadratic that rounding has made indefinite, the weights of a distance to add."""
    may_bend: Array | None = None
    """From a stage that has the objective's Hessian, whether that is indefinite."""
    back: Array | None = None
    """And the root of its inverse, `back @ back.T`. That is NaN unless it is definite."""
    blockwise: Sequence[Array] | None = None
    """Each block's duals in full: one for each of its affine pieces, or a set's whole normal."""

    @classmethod
    def of_iterate(cls, lagrangian: Lagrangian, at: Iterate) -> "Candidate":
        rounding = epsilon(at.x) * at.scaling.rho * at.scaling.ranges
        faint = ((jnp.abs(at.y) <= rounding) | (lagrangian.sites.kinds != Kind.CONSTRAINT)).all()
        duals, (lower, upper) = lagrangian.duals_at(at.x, at.y * ~faint), lagrangian.problem.bounds
        duals = jnp.where(jnp.isinf(jnp.where(duals > 0, upper, lower)), 0, duals)
        return cls(at.x, duals, lagrangian=lagrangian, iterate=at)


class Optimality(NamedTuple):
    holds: Array
    candidate: Candidate
    """The one that it is said of, which may have been polished."""
    gap: Array
    """By how much its value may miss the least, beside the slack of the priced values."""
    work: Array
    """About how much the objective varies. An error in the value is held against that."""
    prices: Array
    """The terms of the gradient, times the unknowns."""
    ranges: Array
    """The size of the terms of each level."""
    pull: Array
    """What is left of the gradient, once a ridge has stopped the point."""
    noise: Array
    """How much of the gradient was put down to rounding."""
    lengths: Array | None
    """If the `work` is by a stage's own scales, the moves of the unknowns that it is for."""


class Accuracy(NamedTuple):
    """Relative tolerances. A looser `tol` loosens the first two, up to a thousandth."""

    terms: Array
    """Of a sum, beside its own terms."""
    point: Array
    """Of an unknown."""
    rounding: float
    """Of an unknown that should be zero, beside the others."""

    @classmethod
    def of(cls, problem: Problem) -> "Accuracy":
        own = Tolerances.of(problem.start)
        tol = jnp.clip(problem.tol, own.kkt, 1e-3)
        return cls(tol, tol / own.kkt_per_point, 10 * own.rounding)


def slack_of(problem: Problem, duals: Array, levels: Array) -> Array:
    """At the bound that each dual is for. Past it the objective is only lower, as `tol` allows."""
    lower, upper = problem.bounds
    return jnp.where(duals > 0, upper - levels, jnp.where(duals < 0, levels - lower, 0))
