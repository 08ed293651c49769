"""The Hessian of the augmented Lagrangian in `x`, and its inverse: dense, or iterative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt.lagrangian import Evaluation, Lagrangian, Sites
from cfpjax._src.linalg import banded
from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, noise, norm, plain_norm
from cfpjax._src.linalg.cg import conjugate_gradients
from cfpjax._src.linalg.count import if_any

_MOST_DENSE_ENTRIES = 2**21
_PROBES = 8


def is_dense(unknowns: int, sites: int) -> bool:
    """Whether the Hessian is formed. Its columns hold a tangent of every operand on the way."""
    return unknowns * (4 * unknowns + sites) <= _MOST_DENSE_ENTRIES


Along = Callable[[Array], tuple[Array, Evaluation]]


class Model(NamedTuple):
    """The augmented Lagrangian to second order.

    Each use of `along` emits the user's functions again. So where the Hessian is formed, all else
    is read from the same tangents.
    """

    gradient: Array
    weights: Array
    seen: Evaluation
    along: Along
    """What a step does to the gradient, and to `seen`."""
    sites: Sites
    hessian: Array | None
    tangents: Evaluation | None
    """With the `hessian`, a row for each unknown."""

    @classmethod
    def of(cls, at: tuple[Array, Array, Evaluation], along: Along, sites: Sites) -> "Model":
        size, dtype = at[0].size, at[0].dtype
        if is_dense(size, sites.size) or size <= _PROBES:
            return cls(*at, along, sites, *jax.vmap(along)(jnp.eye(size, dtype=dtype)))
        return cls(*at, along, sites, None, None)

    @property
    def probes(self) -> Array:
        """Random steps of about unit length, for a Hessian that is not formed."""
        size = self.gradient.size
        return noise(0, (_PROBES, size), self.gradient.dtype) * (3 / size) ** 0.5

    def turn(self, step: Array) -> Array:
        """What a step does to the multipliers."""
        if self.tangents is None:
            return self.along(step)[1].multipliers
        return dot(step, self.tangents.multipliers)

    def pull(self, weights: Array) -> Array:
        """The transpose of `turn`."""
        if self.tangents is None:
            return jax.linear_transpose(self.turn, self.gradient)(weights)[0]
        return dot(self.tangents.multipliers, weights)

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

    return Model.of((gradient, weights, seen), along, lagrangian.sites)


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
    # LAPACK reads by columns. Given the transpose, XLA need not copy the matrix for that.
    factor = lax.linalg.cholesky((finite(matrix) + jnp.diag(damping)).T, symmetrize_input=False)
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

    probes = roots * model.probes  # In the units of the unknowns.
    columns = finite(jax.vmap(model.along)(probes)[0])
    diagonal = plain_norm(columns, 0) / roots * (damping.size / _PROBES) ** 0.5
    jacobi = diagonal + damping
    band = banded.probed(sparse, damping)
    outside = plain_norm(roots * (banded.product(band, probes[0]) - sparse(probes[0])))
    is_banded = outside <= 100 * eps * plain_norm(roots * columns[0])
    band = band.at[:, 0].add(damping + 4 * eps * jnp.abs(band[:, 0]))
    factor = if_any(is_banded, lambda: banded.factorize(band), band)

    def precondition(residual: Array) -> Array:
        return if_any(is_banded, lambda: banded.solve(factor, residual), residual / jacobi)

    def solve(right: Array, accuracy: Any) -> Array:
        scale = norm(right * lax.rsqrt(jacobi))
        return scale * conjugate_gradients(
            lambda step: model.along(step)[0] + damping * step,
            precondition,
            divide(right, scale),
            lambda residual: dot(residual, residual / jacobi) > accuracy**2,
        )

    return System(solve, lambda x: 2 * diagonal * jnp.abs(x))
