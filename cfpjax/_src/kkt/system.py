"""Newton's system: the Hessian of `phi` in `(x, y)`, and how it is solved."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import inverses
from cfpjax._src.kkt.active import holding
from cfpjax._src.kkt.hessian import Model
from cfpjax._src.kkt.iterate import Iterate
from cfpjax._src.kkt.lagrangian import Evaluation, Lagrangian, Sites
from cfpjax._src.linalg.anderson import Anderson
from cfpjax._src.linalg.basics import divide, dot, epsilon, norm, plain_norm, select
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances

_MEMORY = 12
"""Each small angle between active rows, and each weak curvature, takes a round and a place."""
_MOST_ROUNDS = 100
_MOST_IDLE_ROUNDS = 8


class Step(NamedTuple):
    x: Array
    y: Array
    solved: Array
    """Whether the system could be solved."""
    pull: Array
    """What the step in `y` does to the gradient."""
    gain: Array
    """About how much the step changes the objective."""
    gaps: Array
    """How far the operand of each site that holds is from where it belongs."""
    shifts: Array
    """How far the step moves it."""
    surprises: Array
    """In the same units, how far each site ends from where the system expected it. One that begins
    or ceases to hold on the way is a surprise."""


class _Round(NamedTuple):
    z: Array
    mixing: Anderson
    best: tuple[Array, Array]
    """With its image."""
    error: Array
    """That of the `best`, as a multiple of what is acceptable."""
    idle: Array
    going: Array


def stiffened(problem: Problem, at: Iterate) -> Iterate:
    return at._replace(stiffness=jnp.asarray(inverses.stiffness(problem), at.x.dtype))


class NewtonSystem:
    """At an iterate that is `stiffened`. Its vectors hold `x` and then `y`.

    Args:
        damping: The share of the metric that is added in a `step`, to bound that along a flat face.
        closely: Between rows at a small angle, a gap hides an error of `gap / angle`. A step that
            falls short is taken again, but a derivative must close the gaps at once.

    Attributes:
        rho: The penalties of `phi`. No solution depends on them.
        residual: The gradient of `phi` at the `root`.
        seen: The sites there.
    """

    def __init__(
        self, lagrangian: Lagrangian, at: Iterate, damping: float = 0.0, closely: bool = False
    ) -> None:
        problem, self.sites, eps = lagrangian.problem, lagrangian.sites, epsilon(at.x)
        self._lagrangian, self._size, self._metric = lagrangian, at.x.size, at.scaling.metric
        self.root, self.rho = jnp.append(at.x, at.y), at.rho(self.sites)
        self._damping = jnp.append(damping * self._metric, 0 * at.y)
        self._stiffness, limits = inverses.stiffness(problem), Tolerances(eps)
        self._enough = max(limits.resolution, 2 * problem.data_error, 10 * eps * self._stiffness)
        self._closure = max(limits.closure, 2 * problem.data_error) if closely else self._enough

        def conditions(x: Array, y: Array) -> tuple[tuple[Array, ...], Evaluation]:
            taps = jnp.zeros_like(y)
            return jax.grad(lagrangian.evaluate, (0, 1, 3), has_aux=True)(x, y, self.rho, taps)

        def along(step: Array) -> tuple[Array, Evaluation]:
            (bend, *_), changes = self._linear(step, jnp.zeros_like(at.y))
            return bend, changes

        ((*parts, weights), self.seen), self._linear = jax.linearize(conditions, at.x, at.y)
        self.residual = jnp.concatenate(parts)
        if inverses.suits_gram(problem):
            residual = min(limits.krylov_residual, self._closure / 10)
            self.inverse = inverses.by_gram(problem, at.x, self.seen, residual)
        else:
            model = Model.of((parts[0], weights, self.seen), along, self.sites)
            self.inverse = inverses.by_multipliers(model, (eps + damping) * self._metric)

    @classmethod
    def of_derivative(cls, problem: Problem, sites: Sites, at: Iterate) -> "NewtonSystem":
        """With the multipliers that make the right sites hold."""
        lagrangian, at = Lagrangian(problem, sites), stiffened(problem, at)
        return cls(lagrangian, at._replace(y=holding(lagrangian, at, at.rho(sites))), closely=True)

    def split(self, z: Array) -> list[Array]:
        return jnp.split(z, [self._size])

    def step(self, shift: Array | float = 0.0) -> Step:
        """Newton's step from the `root`, for bounds that are tighter by `shift / rho`."""
        (x, y), (gradient, misses) = self.split(self.root), self.split(self.residual)
        misses += divide(shift, self.inverse.rates)
        step, image, solved = self.solve(-jnp.append(gradient, misses))
        (move, turn), change = self.split(step), self.split(image)[1]
        gain = jnp.abs(dot(gradient, move)) + dot(jnp.abs(y), jnp.abs(change))
        gaps, shifts = (each * self.inverse.rates / self.rho for each in (misses, change))
        there = self._lagrangian.evaluate(x + move, y + turn, self.rho, 0 * self.rho)[1]
        found = (there.multipliers - turn - self.seen.multipliers) / self.rho
        surprises = (self.inverse.rates != 0) * found - shifts
        return Step(move, turn, solved, self.inverse.pull(turn), gain, gaps, shifts, surprises)

    def solve(self, right: Array) -> tuple[Array, Array, Array]:
        """The solution, its product with the system, and whether that shows it to be one.

        Where the right side pulls dependent rows apart, they hold in the least-squares sense.
        """
        # In these units a force, a miss, a move and a multiplier are all roots of an energy.
        rates = self.inverse.rates / self._stiffness
        units = jnp.append(lax.rsqrt(self._metric), jnp.sqrt(jnp.abs(rates)))
        softer = jnp.append(jnp.ones_like(self._metric), jnp.full_like(rates, 1 / self._stiffness))
        weights, scale = divide(softer, units), norm(right * units)
        right, (per_force, per_gap) = divide(right, scale), self.split(units)

        def error_of(z: Array, misses: Array) -> Array:
            (forces, gaps), size = self.split(misses * units), plain_norm(divide(z, units))

            def allowance(share: float, rounded: Array) -> Array:
                return share * jnp.minimum(size, 1) + jnp.minimum(100 * epsilon(z) * rounded, 1e-2)

            # The stiff penalties magnify the rounding of a large solution, but only in the forces.
            allowed = allowance(self._enough, self._stiffness * size)
            closed = allowance(self._closure, plain_norm(z * weights))
            gap, pulls = plain_norm(gaps), self.inverse.pull(gaps * per_gap) * per_force
            as_near_as_can_be = plain_norm(pulls) / (self._enough * gap)
            return jnp.maximum(
                plain_norm(forces) / allowed, jnp.fmin(gap / closed, as_near_as_can_be)
            )

        def one_round(last: _Round) -> _Round:
            image = jnp.concatenate(self._linear(*self.split(last.z))[0][:2])
            misses, rounds = right - image - self._damping * last.z, last.mixing.rounds
            error = jnp.where(rounds > 0, error_of(last.z, misses), jnp.inf)
            # Once it is accurate enough, it goes on only while it gains fast.
            gains = error < last.error * jnp.where(error <= 1, 0.3, 0.9)
            idle = jnp.where(gains, 0, last.idle + 1)
            best, least = select(
                error < last.error, ((last.z, image), error), (last.best, last.error)
            )
            patience = jnp.where(least <= 1, 1, _MOST_IDLE_ROUNDS)
            going = (least > self.inverse.aim) & (idle < patience) & (rounds < _MOST_ROUNDS)
            step = self.inverse.times(jnp.where(going, misses, 0))
            z, mixing = last.mixing.next(last.z, step, weights)
            return _Round(z, mixing, best, least, idle, going & jnp.isfinite(step).all())

        zeros, never = jnp.zeros_like(right), jnp.full_like(scale, jnp.inf)
        mixing = Anderson.at(zeros, self.inverse.memory or _MEMORY)
        begun = _Round(zeros, mixing, (zeros, zeros), never, jnp.int32(0), scale != 0)
        end = lax.while_loop(lambda last: last.going, one_round, begun)
        return scale * end.best[0], scale * end.best[1], (scale == 0) | (end.error <= 1)
