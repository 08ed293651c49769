"""The inner iteration: one damped Newton step at fixed multipliers, and when they may move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import hessian
from cfpjax._src.kkt.equilibration import Scaling
from cfpjax._src.kkt.lagrangian import Evaluation
from cfpjax._src.linalg.basics import (
    divide,
    dot,
    epsilon,
    finite,
    largest,
    noise,
    plain_norm,
)
from cfpjax._src.optimum.multipliers.search import search
from cfpjax._src.optimum.multipliers.state import Memory
from cfpjax._src.problem.problem import Point
from cfpjax._src.tolerances import Tolerances

MOST_DAMPING = 0.01
_CG_RESIDUAL = 0.003
"""Looser, conjugate gradients resolve only the stiffest penalty, and the steps jam."""
_FINE = 16
"""A step of up to this many rounding errors is taken whole."""


class Step(NamedTuple):
    """Where a Newton step ended, and what was seen there."""

    x: Array
    direction: Array
    t: Array
    trials: Array
    gradient: Array
    weights: Array
    seen: Evaluation
    guess: Array
    damping: Array
    """For the next step."""
    noise_floor: Array
    """The rounding error in the gradient."""
    fine: Array
    """Whether it was lost in the rounding of `x`."""
    indefinite: Array
    barely: Array
    """Whether it was so with next to no damping, as a Gram matrix is that was rounded."""
    regular: Array
    """Whether it was a step at all. The first only finds scales, and a NaN earns a nudge."""


def newton_step(
    point: Point, memory: Memory, model: hessian.Model, gradient_at: Callable[[Array], Any]
) -> Step:
    """`x - t * inv(H + damping) @ gradient`, with the `t` of a search."""
    x, eps, scaling, gradient = point.x, epsilon(point.x), memory.at.scaling, model.gradient
    first, sound = ~scaling.lengths.any(), jnp.isfinite(gradient).all()
    share = memory.damping * jnp.clip(_steepness(scaling, gradient), eps, 1)
    damping = share * scaling.metric
    system = hessian.factorize(model, damping)
    direction = -system.solve(gradient, _CG_RESIDUAL)
    indefinite = ~jnp.isfinite(direction).all()
    direction = jnp.where(indefinite, -gradient / scaling.metric, direction)
    indefinite &= ~first

    def slope_at(t: Array) -> tuple[Array, Any]:
        found = gradient_at(x + t * direction)
        return dot(found[0], direction) + 0 * found[1][1].objective, found

    slope = dot(gradient, direction)
    fine = (jnp.abs(direction) <= _FINE * eps * scaling.lengths).all() & ~indefinite & ~first
    wanted = (slope < 0) & ~first & ~fine & jnp.logical_not(point.solved)
    t, (gradient, (weights, seen)), whole, trials = search(
        slope_at, slope, (gradient, (model.weights, model.seen)), wanted
    )
    t, changes = jnp.where(fine, 1, t), finite(model.along(direction)[1].multipliers)
    # A site that the model took for flat, and that cut the step short, is no longer overlooked.
    hit = (changes == 0) & (t < 0.5)
    guess = jnp.where(hit, whole[1][1].multipliers, model.seen.multipliers + changes)

    nudge = jnp.where(first, 1, scaling.lengths) * (1.5 + noise(memory.age, x.shape, x.dtype)) / 100
    factor = jnp.where(indefinite, 100, jnp.where(t > 2, 1 / t, jnp.where(t < 0.5, 2, 1)))
    most = jnp.where(indefinite, 1e4, MOST_DAMPING)
    return Step(
        x=jnp.where(sound, x + jnp.where(t > 0, t * direction, 0), x + nudge),
        direction=direction,
        t=t,
        trials=trials,
        gradient=gradient,
        weights=weights,
        seen=seen,
        guess=jnp.where(first, memory.at.y, guess),
        damping=jnp.clip(factor * memory.damping, eps**2, most),
        noise_floor=4 * eps * (system.magnitudes(x) + scaling.forces),
        fine=fine,
        indefinite=indefinite,
        barely=indefinite & sound & (share < point.problem.ridge),
        regular=sound & ~first,
    )


def _force(scaling: Scaling) -> Array:
    """The size of a typical gradient, in the inverse metric."""
    return plain_norm(scaling.lengths / lax.rsqrt(scaling.metric))


def _steepness(scaling: Scaling, gradient: Array) -> Array:
    return plain_norm(gradient * lax.rsqrt(scaling.metric) / _force(scaling))


def inner_tests(x: Array, memory: Memory, step: Step, change: Array) -> tuple[Array, ...]:
    """Whether to update the multipliers, whether `x` is stationary, and the step's relative size.

    The test is Rockafellar's: the gradient is small beside the `change` in the multipliers. The
    share falls while updates gain nothing, so that its sum is finite and they cannot cycle.
    """
    scaling, size, aim = memory.at.scaling, jnp.abs(step.gradient), Tolerances.of(x).newton_residual
    energy = plain_norm(change * jnp.sqrt(jnp.abs(step.weights) / step.seen.rho) / _force(scaling))
    remainder = _steepness(scaling, jnp.maximum(size - step.noise_floor, 0))
    share = 0.1 / (1 + memory.plateau.length.astype(x.dtype)) ** 3
    small = remainder <= share * jnp.minimum(energy * jnp.sqrt(memory.at.stiffness), 1)
    flat, in_noise = (size <= aim * scaling.forces).all(), (size <= step.noise_floor).all()
    still = (jnp.abs(step.x - x) <= 2 * epsilon(x) * jnp.abs(x)).all()
    # Where the function bends downward, only the multipliers can bring the point back.
    stalled = still | step.indefinite | (memory.inner >= 100 + 2 * x.size)
    update = step.regular & (small | step.fine | flat | in_noise | stalled)
    stride = largest(divide(step.direction, aim**-0.25 * jnp.abs(x) + scaling.lengths))
    stationary = step.fine | (flat & (stride <= aim)) | (in_noise & (memory.plateau.length > 1))
    return update, stationary & ~step.indefinite, stride * ~in_noise
