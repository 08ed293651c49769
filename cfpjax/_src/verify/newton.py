"""Optimal means that Newton's step on the KKT conditions would change nothing that matters.

Either it moves no unknown by more than its own tolerance, or it follows only the rounding of the
gradient, as it does along a flat face. Neither depends on units or on conditioning. A candidate
that fails takes the step, if that is short, and is asked again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import Iterate, Lagrangian, NewtonSystem
from cfpjax._src.kkt.system import stiffened
from cfpjax._src.linalg.basics import dot, epsilon, select
from cfpjax._src.problem.objective import Cost
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.verify.candidate import Accuracy, Candidate, Optimality

_MOST_STEPS = 8
_INSET = 32
"""By how many rounding errors a step aims inside `tol`."""


class _Round(NamedTuple):
    at: Iterate
    holds: Array
    gain: Array
    """About what the step would gain in value."""
    steps: Array
    going: Array


def by_newton(candidate: Candidate) -> Optimality:
    lagrangian, first = candidate.lagrangian, candidate.iterate
    assert lagrangian is not None and first is not None
    problem, yes = lagrangian.problem, jnp.array(True)
    begun = _Round(stiffened(problem, first), ~yes, 0 * first.x[0], jnp.int32(0), yes)
    end = lax.while_loop(lambda last: last.going, lambda last: _round(lagrangian, last), begun)
    at, rho = select(end.holds, end.at, begun.at), begun.at.rho(lagrangian.sites)
    seen = lagrangian.evaluate(at.x, at.y, rho, 0 * rho)[1]
    at = at._replace(y=jnp.where(seen.multipliers == 0, 0, at.y))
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
    )


def _round(lagrangian: Lagrangian, last: _Round) -> _Round:
    problem, at, eps = lagrangian.problem, last.at, epsilon(last.at.x)
    (lengths, forces, _, ranges, _), accuracy = at.scaling, Accuracy.of(problem)
    shift = lagrangian.tightening(at.y, at.rho(lagrangian.sites), _INSET * eps * ranges, False)
    if problem.data_error > accuracy.rounding:
        shift = jnp.where(shift == 0, _forgiving(lagrangian, at), shift)
    step = NewtonSystem(lagrangian, at._replace(y=at.y + shift), accuracy.rounding).step(shift)

    def is_rounding(moves: Array) -> Array:
        return (jnp.abs(moves) <= accuracy.rounding * ranges).all()

    short = jnp.abs(step.x) <= accuracy.point * jnp.abs(at.x) + accuracy.rounding * lengths
    in_noise = jnp.abs(step.gradient) <= 8 * eps * (step.magnitudes + forces)
    holds = step.solved & short.all() & is_rounding(step.surprises)
    holds |= (last.steps > 0) & in_noise.all() & is_rounding(step.shifts)
    going = ~holds & (jnp.abs(step.x) <= lengths).all() & (last.steps < _MOST_STEPS)
    x = at.x + step.x
    x = problem.clipped(jnp.where(jnp.abs(x) <= 8 * eps * jnp.abs(at.x), 0, x))
    moved = select(going, at._replace(x=x, y=at.y + step.y), at)
    return _Round(moved, holds, step.gain, last.steps + 1, going)


def _forgiving(lagrangian: Lagrangian, at: Iterate) -> Array:
    """The shift that moves each bound to the point, if rounded data explains their distance.

    No step could mend totals that disagree by so much.
    """
    problem, sites, rho = lagrangian.problem, lagrangian.sites, at.rho(lagrangian.sites)
    change = lagrangian.evaluate(at.x, at.y, rho, 0 * rho)[1].multipliers - at.y
    most = jnp.minimum(problem.data_error * at.scaling.ranges, problem.promised)
    return jnp.where((sites.kinds == Kind.CONSTRAINT) & (jnp.abs(change) <= rho * most), -change, 0)
