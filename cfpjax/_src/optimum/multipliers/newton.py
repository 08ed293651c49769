"""Newton's system for the augmented Lagrangian, and the search along its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg import banded
from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, noise, norm, plain_norm, select
from cfpjax._src.linalg.cg import conjugate_gradients
from cfpjax._src.optimum.multipliers.lagrangian import Evaluation, Lagrangian, Sites

_MOST_DENSE_ENTRIES = 2**21
_PROBES = 8
_MOST_TRIALS = 40
_FLAT = 0.25
"""The search ends where the slope has fallen to this share."""


def is_dense(unknowns: int, sites: int) -> bool:
    """Whether the Hessian is formed. Its columns hold a tangent of every operand on the way."""
    return unknowns * (4 * unknowns + sites) <= _MOST_DENSE_ENTRIES


class Model(NamedTuple):
    """The augmented Lagrangian to second order."""

    gradient: Array
    weights: Array
    seen: Evaluation
    along: Callable[[Array], tuple[Array, Evaluation]]
    """What a step does to the gradient, and to `seen`."""
    directions: Array
    """Each unit vector, or if the Hessian is not formed, a few random ones."""
    hessian: Array | None
    sites: Sites

    def transposed(self, weights: Array) -> Array:
        """The weighted sum of the operands' gradients."""
        slope = jax.linear_transpose(lambda step: self.along(step)[1].operands, self.gradient)
        return slope(weights)[0]


def linearize(lagrangian: Lagrangian, x: Array, y: Array, rho: Array, *guess: Array) -> Model:
    (gradient, (weights, seen)), linear = jax.linearize(
        lambda x: lagrangian.gradient(x, y, rho, *guess), x
    )

    def along(step: Array) -> tuple[Array, Evaluation]:
        bend, (_, changes) = linear(step)
        return bend, changes

    sites = lagrangian.sites
    if is_dense(x.size, y.size) or x.size <= _PROBES:
        eye = jnp.eye(x.size, dtype=x.dtype)
        return Model(gradient, weights, seen, along, eye, jax.vmap(along)(eye)[0], sites)
    probes = noise(0, (_PROBES, x.size), x.dtype) * (3 / x.size) ** 0.5
    return Model(gradient, weights, seen, along, probes, None, sites)


class System(NamedTuple):
    """`H + diag(damping)`."""

    solve: Callable[[Array, Any], Array]
    """From a right side, and the relative residual at which an iterative solver may stop."""
    magnitudes: Callable[[Array], Array]
    """About `abs(H) @ abs(x)`."""


def factorize(model: Model, damping: Array) -> System:
    """By Cholesky's method, or by preconditioned conjugate gradients.

    A solution is NaN if the matrix is not positive definite.
    """
    matrix, size = model.hessian, damping.size
    if matrix is None:
        return _iterative(model, damping)
    # Forming the matrix can leave it indefinite by rounding.
    damping += size**0.5 * epsilon(matrix) * jnp.abs(finite(jnp.diagonal(matrix)))
    factor = lax.linalg.cholesky(finite(matrix) + jnp.diag(damping), symmetrize_input=False)
    return System(
        lambda right, _: jax.scipy.linalg.cho_solve((factor, True), right),
        lambda x: finite(dot(jnp.abs(matrix), jnp.abs(x))),
    )


def _iterative(model: Model, damping: Array) -> System:
    """The preconditioner is a band if the matrix is one but for a low rank, or else a diagonal."""
    roots, eps = lax.rsqrt(divide(damping, damping.max())), epsilon(damping)

    def sparse(step: Array) -> Array:
        """Without the constraints that have one value. Each may add a dense matrix of rank one."""
        (bend, changes), lone = model.along(step), model.sites.lone
        dense = model.transposed(lone * changes.multipliers) if lone.any() else 0
        return finite(bend - dense)

    probes = roots * model.directions  # In the units of the unknowns.
    columns = finite(jax.vmap(model.along)(probes)[0])
    diagonal = plain_norm(columns, 0) / roots * (damping.size / _PROBES) ** 0.5
    jacobi = diagonal + damping
    band = banded.probed(sparse, damping)
    outside = plain_norm(roots * (banded.product(band, probes[0]) - sparse(probes[0])))
    is_banded = outside <= 100 * eps * plain_norm(roots * columns[0])
    band = band.at[:, 0].add(damping + 4 * eps * jnp.abs(band[:, 0]))
    factor = lax.cond(is_banded, banded.factorize, lambda band: band, band)

    def precondition(residual: Array) -> Array:
        return lax.cond(
            is_banded,
            lambda: banded.solve(factor, residual),
            lambda: residual / jacobi,
        )

    def solve(right: Array, accuracy: Any) -> Array:
        scale = norm(right * lax.rsqrt(jacobi))
        return scale * conjugate_gradients(
            lambda step: model.along(step)[0] + damping * step,
            precondition,
            divide(right, scale),
            lambda residual: dot(residual, residual / jacobi) > accuracy**2,
        )

    return System(solve, lambda x: 2 * diagonal * jnp.abs(x))


class _Search(NamedTuple):
    t: Array
    below: tuple[Array, Array]
    """The farthest step with a negative slope, and that slope."""
    above: tuple[Array, Array]
    """The nearest with a positive one."""
    beyond: tuple[Array, Array]
    """The one that was nearest before it."""
    width: Array
    found: tuple[Array, Any]
    whole: Any
    done: Array
    trials: Array


def search(
    slope_at: Callable[[Array], tuple[Array, Any]], slope: Array, here: Any, wanted: Array
) -> tuple[Array, Any, Any, Array]:
    """A step at which a convex function is nearly flat.

    Also returns what `slope_at` gave there and at the whole step, and the number of trials.

    Values are too noisy for this in float32, so it goes by slopes alone. Outside the domain the
    slope counts as infinite. So it does where it has fallen, since a function such as `x**3` may
    be convex only near the feasible set. Past a stiff kink the slope is steep and straight, so a
    secant through two steps that overshoot finds the zero at once.
    """

    def trial(s: _Search) -> _Search:
        own, seen = slope_at(s.t)
        own = jnp.where(own >= 2 * slope, own, jnp.inf)
        flat, short = jnp.abs(own) <= -_FLAT * slope, own < 0
        below = select(short, (s.t, own), s.below)
        above, beyond = select(short, (s.above, s.beyond), ((s.t, own), s.above))
        (low, high), width = (below[0], above[0]), above[0] - below[0]
        guess = _zero(above, select(beyond[1] < jnp.inf, beyond, below))
        gaining = (guess > low) & (guess < high) & ((s.trials % 3 < 2) | (width < s.width / 2))
        gaining &= ~short | (s.trials < 2) | (beyond[1] == jnp.inf) & (width < s.width / 2)
        middle = jnp.where(
            low > high / 16, (low + high) / 2, jnp.sqrt(jnp.maximum(low, high / 64) * high)
        )
        farther = jnp.clip(
            jnp.where(own > slope, _zero(below, (0 * low, slope)), jnp.inf), 2 * low, 10 * low
        )
        t = jnp.where(high == jnp.inf, farther, jnp.where(gaining, guess, middle))
        done = flat | (width <= epsilon(t) ** 0.5 * low) | (low > 1e3)
        found = select(flat | short, (s.t, seen), s.found)
        return _Search(
            t,
            below,
            above,
            beyond,
            jnp.where(s.trials % 3 == 0, width, s.width),
            found,
            select(s.trials == 0, seen, s.whole),
            done,
            s.trials + 1,
        )

    zero = jnp.zeros_like(slope)
    never = zero + jnp.inf, zero + jnp.inf
    begun = _Search(
        zero + 1, (zero, slope), never, never, never[0], (zero, here), here, ~wanted, jnp.int32(0)
    )
    end = lax.while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), trial, begun)
    return *end.found, end.whole, end.trials


def _zero(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    """Where the line through two points is zero."""
    return a[0] - a[1] * (a[0] - b[0]) / (a[1] - b[1])
