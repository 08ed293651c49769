"""Newton's system: the Hessian of `phi` in `(x, y)`, and how it is solved."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import inverses
from cfpjax._src.kkt.active import holding
from cfpjax._src.kkt.iterate import Iterate
from cfpjax._src.kkt.lagrangian import Lagrangian, Sites
from cfpjax._src.linalg.anderson import Anderson
from cfpjax._src.linalg.basics import divide, dot, epsilon, norm, plain_norm, select
from cfpjax._src.problem.problem import Problem

_MEMORY = 12
"""Each small angle between active rows, and each weak curvature, takes a round and a place."""
_MOST_ROUNDS = 100
_MOST_IDLE_ROUNDS = 8

Product = Callable[[Array], Array]


class Step(NamedTuple):
    x: Array
    y: Array
    solved: Array
    """Whether the system could be solved."""
    gradient: Array
    """That of `phi` in `x`, before the step."""
    gain: Array
    """About how much the step changes the objective."""
    magnitudes: Array
    """Those of the gradient's terms that grow with `x`."""
    shifts: Array
    """How far the step moves the operand of each site that holds."""
    surprises: Array
    """In the same units, how far each site ends from where the system expected it. One that begins
    or ceases to hold on the way is a surprise."""


class _Round(NamedTuple):
    z: Array
    mixing: Anderson
    best: Array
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

    Attributes:
        rho: The penalties of `phi`. No solution depends on them.
    """

    def __init__(self, lagrangian: Lagrangian, at: Iterate, damping: float = 0.0) -> None:
        problem, self.sites, eps = lagrangian.problem, lagrangian.sites, epsilon(at.x)
        self._lagrangian, self._size, self._metric = lagrangian, at.x.size, at.scaling.metric
        self.root, self.rho = jnp.append(at.x, at.y), at.rho(self.sites)
        self._damping, self._stiffness = damping, inverses.stiffness(problem)
        if inverses.suits_gram(problem):
            self._inverse = inverses.by_gram(lagrangian, at, self.rho)
        else:
            self._inverse = inverses.by_multipliers(lagrangian, at, self.rho, damping)
        self._enough = max(1e-8, 2 * problem.data_error, 10 * eps * self._stiffness)
        self._noise = 100 * eps * self._stiffness

    @classmethod
    def of_derivative(cls, problem: Problem, sites: Sites, at: Iterate) -> "NewtonSystem":
        """With the multipliers that make the right sites hold."""
        lagrangian, at = Lagrangian(problem, sites), stiffened(problem, at)
        return cls(lagrangian, at._replace(y=holding(lagrangian, at, at.rho(sites))))

    def conditions(self, lagrangian: Lagrangian) -> Product:
        """What is zero at a saddle point: the gradient of `phi`."""

        def phi(z: Array) -> Array:
            return lagrangian.evaluate(*self.split(z), self.rho, 0 * self.rho)[0]

        return jax.grad(phi)

    def step(self, shift: Array | float = 0.0) -> Step:
        """Newton's step from the `root`, for bounds that are tighter by `shift / rho`."""
        conditions, (x, y) = self.conditions(self._lagrangian), self.split(self.root)
        residual, times = jax.linearize(conditions, self.root)
        right = residual + jnp.append(0 * x, shift / self.rho)
        damping = jnp.append(self._damping * self._metric, 0 * y)
        step, solved = self.solve(lambda z: times(z) + damping * z, -right)
        change = times(step)
        shifts, surprises = (
            self.split(each)[1] * self._inverse.rates / self.rho
            for each in (change, conditions(self.root + step) - residual - change)
        )
        gradient, magnitudes = self.split(residual)[0], self._inverse.magnitudes(x)
        move, turn = self.split(step)
        gain = jnp.abs(dot(gradient, move)) + dot(jnp.abs(y), jnp.abs(self.split(change)[1]))
        return Step(move, turn, solved, gradient, gain, magnitudes, shifts, surprises)

    def split(self, z: Array) -> list[Array]:
        return jnp.split(z, [self._size])

    def solve(self, times: Product, right: Array) -> tuple[Array, Array]:
        """The `z` with `times(z) == right`, and whether its true residual shows it to be that.

        Where the right side pulls dependent rows apart, they hold in the least-squares sense.
        """
        # In these units a force, a miss, a move and a multiplier are all roots of an energy.
        rates = self._inverse.rates / self._stiffness
        units = jnp.append(lax.rsqrt(self._metric), jnp.sqrt(jnp.abs(rates)))
        softer = jnp.append(jnp.ones_like(self._metric), jnp.full_like(rates, 1 / self._stiffness))
        weights, scale = divide(softer, units), norm(right * units)
        right = divide(right, scale)

        def error_of(z: Array, misses: Array) -> Array:
            (forces, gaps), size = self.split(misses * units), plain_norm(divide(z, units))
            pulls = self.split(times(jnp.append(0 * forces, gaps * self.split(units)[1])) * units)[
                0
            ]
            # The stiff penalties magnify the rounding of a large solution.
            allowed = self._enough * jnp.minimum(size, 1) + jnp.minimum(self._noise * size, 1e-2)
            gap = plain_norm(gaps)
            as_near_as_can_be = plain_norm(pulls) / (self._enough * gap)
            return jnp.maximum(
                plain_norm(forces) / allowed, jnp.fmin(gap / allowed, as_near_as_can_be)
            )

        def one_round(last: _Round) -> _Round:
            misses, rounds = right - times(last.z), last.mixing.rounds
            error = jnp.where(rounds > 0, error_of(last.z, misses), jnp.inf)
            # Once it is accurate enough, it goes on only while it gains fast.
            gains = error < last.error * jnp.where(error <= 1, 0.3, 0.9)
            idle = jnp.where(gains, 0, last.idle + 1)
            best, least = select(error < last.error, (last.z, error), (last.best, last.error))
            patience = jnp.where(least <= 1, 1, _MOST_IDLE_ROUNDS)
            going = (least > self._inverse.aim) & (idle < patience) & (rounds < _MOST_ROUNDS)
            step = self._inverse.times(jnp.where(going, misses, 0))
            z, mixing = last.mixing.next(last.z, step, weights)
            return _Round(z, mixing, best, least, idle, going & jnp.isfinite(step).all())

        zeros, never = jnp.zeros_like(right), jnp.full_like(scale, jnp.inf)
        mixing = Anderson.at(zeros, self._inverse.memory or _MEMORY)
        begun = _Round(zeros, mixing, zeros, never, jnp.int32(0), scale != 0)
        end = lax.while_loop(lambda last: last.going, one_round, begun)
        return scale * end.best, (scale == 0) | (end.error <= 1)
