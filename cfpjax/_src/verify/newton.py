"""Optimal means that Newton's step on the KKT conditions would change nothing that matters.

Either it moves no unknown by more than its own tolerance, or it follows only the rounding of the
gradient, as it does along a flat face. Neither depends on units or on conditioning. A candidate
that fails takes the step, if that is short, and is asked again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import Iterate, Lagrangian, NewtonSystem
from cfpjax._src.kkt.lagrangian import Evaluation
from cfpjax._src.kkt.system import stiffened
from cfpjax._src.linalg.basics import dot, epsilon, select
from cfpjax._src.problem.objective import Cost
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.verify.candidate import Accuracy, Candidate, Optimality

_MOST_LONG_STEPS, _MOST_STEPS = 8, 16
"""The rest are within the tolerance. At a degenerate tip of a cone, each only halves the error."""
_VISIBLE = 1e-5
"""The share of the tolerance from which a gain in value is worth another step."""
_INSET = 32
"""By how many rounding errors a step aims inside `tol`."""


class _Round(NamedTuple):
    at: Iterate
    seen: Evaluation
    """At the point that was judged."""
    holds: Array
    gain: Array
    """About what the step would gain in value."""
    noise: Array
    forgiven: Array
    """The shift that moves sites onto the point, where they all but coincide."""
    steps: Array
    going: Array


def by_newton(candidate: Candidate) -> Optimality:
    lagrangian, first = candidate.lagrangian, candidate.iterate
    assert lagrangian is not None and first is not None
    problem, yes = lagrangian.problem, jnp.array(True)
    unseen = Evaluation(first.y, first.y, first.y, first.x[0])
    zeros, at = jnp.zeros_like(first.y), stiffened(problem, first)
    begun = _Round(at, unseen, ~yes, first.x[0], first.x, zeros, jnp.int32(0), yes)
    end = lax.while_loop(lambda last: last.going, lambda last: _round(lagrangian, last), begun)
    at, seen = end.at._replace(y=jnp.where(end.seen.multipliers == 0, 0, end.at.y)), end.seen
    at = select(end.holds, at, begun.at)
    (lengths, forces, metric, ranges, _), accuracy = at.scaling, Accuracy.of(problem)

    # The envelopes must stand for the user's own functions here.
    extended = (seen.operands < at.floors) & (at.floors > accuracy.rounding * ranges)
    holds, gap = end.holds & ~(extended & (lagrangian.sites.kinds == Kind.EDGE)).any(), end.gain
    gap += candidate.error
    if isinstance(problem.objective, Cost):
        gap += jnp.abs(problem.objective.function(at.x)[0] - seen.objective)
    return Optimality(
        holds=holds,
        candidate=Candidate.of_iterate(lagrangian, at)._replace(ray=candidate.ray),
        gap=gap,
        work=dot(metric, lengths**2),
        prices=dot(forces, jnp.abs(at.x)),
        ranges=lagrangian.duals(ranges),
        pull=(0 if lagrangian.ridge is None else lagrangian.ridge) * (at.x - problem.start),
        noise=end.noise,
        lengths=lengths,
    )


def _round(lagrangian: Lagrangian, last: _Round) -> _Round:
    problem, at, eps = lagrangian.problem, last.at, epsilon(last.at.x)
    (lengths, forces, metric, ranges, _), accuracy = at.scaling, Accuracy.of(problem)
    shift = lagrangian.tightening(at.y, at.rho(lagrangian.sites), _INSET * eps * ranges, False)
    shift += last.forgiven
    system = NewtonSystem(lagrangian, at._replace(y=at.y + shift), accuracy.rounding)
    step, gradient = system.step(shift), system.split(system.residual)[0]

    def is_rounding(moves: Array) -> Array:
        return (jnp.abs(moves) <= accuracy.rounding * ranges).all()

    short = jnp.abs(step.x) <= accuracy.point * jnp.abs(at.x) + accuracy.rounding * lengths
    magnitudes = system.inverse.magnitudes(at.x)
    noise = 8 * eps * (magnitudes + forces)
    short &= jnp.abs(step.pull) <= accuracy.terms * metric * lengths + noise
    holds = step.solved & short.all() & is_rounding(step.surprises)
    has_moved = last.steps > last.forgiven.any()  # A round that forgives takes no step.
    holds |= has_moved & (jnp.abs(gradient) <= noise).all() & is_rounding(step.shifts)
    # An unknown far from its origin is within its tolerance long before the value is.
    least_gain = 1e3 * eps**2 * dot(magnitudes, jnp.abs(at.x))
    least_gain += _VISIBLE * accuracy.terms * jnp.abs(system.seen.objective)
    pays = step.solved & (jnp.abs(dot(gradient, step.x)) > least_gain)
    reach = lengths * jnp.where(last.steps < _MOST_LONG_STEPS, 1, accuracy.terms)
    going = (~holds | pays) & (jnp.abs(step.x) <= reach).all() & (last.steps < _MOST_STEPS)
    x = at.x + step.x
    x = problem.clipped(jnp.where(jnp.abs(x) <= 8 * eps * jnp.abs(at.x), 0, x))
    # No step can close the gap between sites that all but coincide. So it is asked again without,
    # and in turn takes the step for what is left.
    closes = step.solved & is_rounding(10 * (step.gaps + step.shifts))
    forgiven = _forgiving(lagrangian, at, step.gaps - last.forgiven / system.rho)
    forgives = ~(holds | closes) & (last.steps % 2 == 0) & (last.steps < _MOST_STEPS)
    forgives &= forgiven.any()
    forgiven = jnp.where(forgives, forgiven, last.forgiven)
    moved = select(going & ~forgives, at._replace(x=x, y=at.y + step.y), at)
    going |= forgives
    seen = system.seen._replace(negatives=None)
    return _Round(moved, seen, holds, step.gain, noise, forgiven, last.steps + 1, going)


def _forgiving(lagrangian: Lagrangian, at: Iterate, gaps: Array) -> Array:
    """The shift that moves each site onto the point, if it is near enough to count as there."""
    is_near = jnp.abs(gaps) <= 4 * at.coincidence(lagrangian.problem, lagrangian.sites)
    return jnp.where(is_near, -at.rho(lagrangian.sites) * gaps, 0)
