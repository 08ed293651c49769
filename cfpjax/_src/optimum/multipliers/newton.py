"""The inner iteration: one damped Newton step, and a search along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import Iterate, hessian
from cfpjax._src.kkt.equilibration import Scaling
from cfpjax._src.kkt.lagrangian import Evaluation
from cfpjax._src.linalg.basics import dot, epsilon, finite, noise, plain_norm
from cfpjax._src.optimum.multipliers.search import FLAT, search
from cfpjax._src.problem.problem import Problem

_MOST_DAMPING = 0.01
_CG_RESIDUAL = 0.003
"""Looser, conjugate gradients resolve only the stiffest penalty, and the steps jam."""
_FINE = 16
"""A step of up to this many rounding errors is taken whole, as no search could judge it."""


class Step(NamedTuple):
    """Where a Newton step ended, and what was seen there."""

    x: Array
    direction: Array
    t: Array
    trials: Array
    gradient: Array
    weights: Array
    seen: Evaluation
    noise_floor: Array
    """The rounding error in the gradient."""
    is_fine: Array
    """Whether it was lost in the rounding of `x`."""
    is_indefinite: Array
    is_regular: Array
    """Whether it was a step at all. The first only finds scales, and a NaN earns a nudge."""


class Newton(NamedTuple):
    damping: Array
    """Levenberg and Marquardt's, as a share of the metric. It also falls with the gradient, which
    saves a fifth of the steps on most layers, and far more where a curvature is weak."""
    guess: Array
    """Where the last step expected the multipliers, which makes the next one primal-dual."""
    ridge: Array
    """A share of the Hessian's diagonal, once that is seen to be indefinite by the rounding of its
    data. It weighs the distance from the start, to keep the answer small where it is flat."""
    steps: Array
    """Since the multipliers last moved."""
    may_cross: Array
    """Whether the last search ran into a pole with no rise before it, as where a weight is zero.
    Otherwise no step makes a divisor negative: there `1 / x` is finite again, but not convex."""

    @classmethod
    def at(cls, at: Iterate) -> "Newton":
        damping = jnp.full((), _MOST_DAMPING, at.x.dtype)
        return cls(damping, at.y, jnp.zeros_like(at.x), jnp.int32(0), jnp.array(False))

    def step(
        self,
        problem: Problem,
        at: Iterate,
        model: hessian.Model,
        curvature: Array,
        gradient_at: Callable[[Array], Any],
        wanted: Array,
    ) -> tuple[Step, "Newton"]:
        """`x - t * inv(H + damping) @ gradient`, with the `t` of a search if that is `wanted`."""
        x, eps, scaling = at.x, epsilon(at.x), at.scaling
        is_first, is_sound = ~scaling.lengths.any(), jnp.isfinite(model.gradient).all()
        share = self.damping * jnp.clip(steepness(scaling, model.gradient), eps, 1)
        system = hessian.factorize(model, share * scaling.metric)
        direction = -system.solve(model.gradient, _CG_RESIDUAL)
        has_failed = ~jnp.isfinite(direction).all()
        direction = jnp.where(has_failed, -model.gradient / scaling.metric, direction)
        is_fine = (jnp.abs(direction) <= _FINE * eps * scaling.lengths).all()
        is_indefinite, is_fine = has_failed & ~is_first, is_fine & ~has_failed & ~is_first

        def slope_at(t: Array) -> tuple[Array, Any]:
            gradient, (weights, seen) = gradient_at(x + t * direction)
            is_defined = jnp.isfinite(seen.objective)
            if seen.negatives is not None:
                is_defined &= self.may_cross | (seen.negatives <= model.seen.negatives)
            slope = jnp.where(is_defined, dot(gradient, direction), jnp.inf)
            return slope, (gradient, weights, seen)

        slope, here = dot(model.gradient, direction), (model.gradient, model.weights, model.seen)
        wanted &= (slope < 0) & ~is_first & ~is_fine
        t, (gradient, weights, seen), (*_, at_whole_step), trials = search(
            slope_at, slope, here, wanted
        )
        t = jnp.where(is_fine, 1, t)
        ripple = 1.5 + noise(self.steps, x.shape, x.dtype)
        nudge = jnp.where(is_first, 1, scaling.lengths) * ripple / 100
        moved = x + jnp.where(is_sound, jnp.where(t > 0, t * direction, 0), nudge)
        noise_floor = 4 * eps * (system.magnitudes(x) + scaling.forces)
        flags = is_fine, is_indefinite, is_sound & ~is_first
        step = Step(moved, direction, t, trials, gradient, weights, seen, noise_floor, *flags)

        is_barely_indefinite = is_indefinite & is_sound & (share < problem.ridge)
        return step, Newton(
            _damping_after(self.damping, step),
            jnp.where(is_first, at.y, _guess_after(model, step, at_whole_step)),
            jnp.where(is_barely_indefinite, problem.ridge * curvature, self.ridge),
            self.steps + 1,
            _is_walled_in(model, step, at_whole_step),
        )


def _is_walled_in(model: hessian.Model, step: Step, at_whole_step: Evaluation) -> Array:
    if at_whole_step.negatives is None or model.seen.negatives is None:
        return jnp.array(False)
    still_falls = dot(step.gradient - FLAT * model.gradient, step.direction) < 0
    return still_falls & (at_whole_step.negatives > model.seen.negatives)


def _damping_after(damping: Array, step: Step) -> Array:
    """A long step means a flat direction, which may lead very far."""
    factor = jnp.where(step.t > 2, 1 / step.t, 1)
    factor = jnp.where(step.is_indefinite, 100, factor)
    most = jnp.where(step.is_indefinite, 1e4, _MOST_DAMPING)
    return jnp.clip(factor * damping, epsilon(damping) ** 2, most)


def _guess_after(model: hessian.Model, step: Step, at_whole_step: Evaluation) -> Array:
    """A site that the model took for flat, and that cut the step short, is no longer overlooked.

    That saves a quarter of the steps on a signal with long flat runs.
    """
    turn = finite(model.turn(step.direction))
    was_hit = (turn == 0) & (step.t < 0.5)
    return jnp.where(was_hit, at_whole_step.multipliers, model.seen.multipliers + turn)


def typical_force(scaling: Scaling) -> Array:
    """The size of a typical gradient, in the inverse metric."""
    return plain_norm(scaling.lengths / lax.rsqrt(scaling.metric))


def steepness(scaling: Scaling, gradient: Array) -> Array:
    return plain_norm(gradient * lax.rsqrt(scaling.metric) / typical_force(scaling))
