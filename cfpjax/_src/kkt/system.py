"""Newton's system: the Hessian of `phi` in `(x, y)`, and how it is solved."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import inverses
from cfpjax._src.kkt.active import holding
from cfpjax._src.linalg.anderson import Anderson
from cfpjax._src.linalg.basics import divide, epsilon, norm, plain_norm, select
from cfpjax._src.optimum.multipliers import Iterate, Lagrangian, Sites
from cfpjax._src.problem.problem import Problem

_MEMORY = 12
"""Each small angle between active rows, and each weak curvature, takes a round and a place."""
_MOST_ROUNDS = 100
_MOST_IDLE_ROUNDS = 8

Product = Callable[[Array], Array]


class _Round(NamedTuple):
    z: Array
    mixing: Anderson
    best: Array
    error: Array
    """That of the `best`, as a multiple of what is acceptable."""
    idle: Array
    going: Array


class NewtonSystem:
    """At one iterate. Its vectors hold `x` and then `y`.

    Attributes:
        root: The iterate, with the multipliers that make the right sites hold.
        rho: The penalties of `phi`. No solution depends on them.
    """

    def __init__(self, problem: Problem, sites: Sites, at: Iterate) -> None:
        self._size, self._metric = at.x.size, at.scaling.metric
        by_gram = inverses.suits_gram(problem)
        self._stiffness = 1.0 if by_gram else inverses.stiffness(at.x)
        self.rho = at._replace(stiffness=jnp.asarray(self._stiffness, at.x.dtype)).rho(sites)
        self.sites, frozen = sites, Lagrangian(problem, sites)
        self._frozen = frozen
        y = holding(frozen, at, self.rho)
        self.root = jnp.append(at.x, y)
        invert = inverses.by_gram if by_gram else inverses.by_multipliers
        self._inverse = invert(frozen, at._replace(y=y), self.rho)
        eps = epsilon(y)
        self._enough = max(1e-8, 2 * problem.data_error, 10 * eps * self._stiffness)
        self._noise = 100 * eps * self._stiffness

    def conditions(self, lagrangian: Lagrangian) -> Product:
        """What is zero at a saddle point: the gradient of `phi`."""

        def phi(z: Array) -> Array:
            return lagrangian.evaluate(*self.split(z), self.rho, 0 * self.rho)[0]

        return jax.grad(phi)

    def step(self) -> tuple[Array, Array]:
        """Newton's step from the `root`, and whether the system could be solved."""
        residual, times = jax.linearize(self.conditions(self._frozen), self.root)
        return self.solve(times, -residual)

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
