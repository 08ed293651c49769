"""A quadratic objective, and the unknowns in which it is nearly a plain distance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest, typical
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances

_SWEEPS = 4
_MOST_ATTEMPTS = 12


class Quadratic(NamedTuple):
    """Its gradient is `slope + hessian @ (x - centre)`.

    A diagonal matrix is kept as a vector. With no Hessian, it is the plain distance itself.
    """

    hessian: Any
    slope: Array
    centre: Array
    back: Array
    """From the plain unknowns to `x`: the inverse of the damped Hessian's root."""
    damping: Array
    """The share of the diagonal that made it definite."""
    ridge: Array
    """What it has gained over the user's Hessian for good, where rounding had made that indefinite.
    It weighs the distance from the start, so that the answer stays small along a flat direction."""
    rows: Array
    """The constraints' matrix in the plain unknowns."""

    @classmethod
    def of(cls, problem: Problem, matrix: Array) -> "Quadratic":
        """`matrix` holds the rows. The factor depends on no vector, so a batch can share it."""
        objective, start = problem.objective, problem.start
        zeros, least = jnp.zeros_like(start), epsilon(start) ** (2 / 3)
        if not isinstance(objective, Cost):
            weights = None if objective is None else objective.weights
            if weights is None:
                return cls(None, zeros, start, zeros + 1, zeros[0], zeros, matrix)
            damped = jnp.where(weights == 0, least * _diagonal(weights, matrix), weights)
            damping = least * (weights == 0).any().astype(start.dtype)
            back = lax.rsqrt(damped)
            return cls(weights, zeros, start, back, damping, zeros, times(matrix, back))
        hessian, slope = objective.hessian, objective.slope
        assert hessian is not None and slope is not None
        curvature = jnp.abs(jnp.diagonal(hessian))
        factor, damping = _cholesky(hessian, _diagonal(curvature, matrix), least, problem.ridge)
        ridge = jnp.where((damping > least) & (damping <= problem.ridge), damping * curvature, 0)
        eye = jnp.eye(start.size, dtype=start.dtype)
        back = jax.scipy.linalg.solve_triangular(factor, eye, lower=True).T
        hessian, slope = hessian + jnp.diag(ridge), slope - ridge * start
        return cls(hessian, slope, zeros, back, damping, ridge, times(matrix, back))

    @property
    def is_dense(self) -> bool:
        return self.back.ndim == 2

    def as_distance(self, problem: Problem) -> "Quadratic":
        """That from the start, in the units that the rows give the unknowns, and in our shapes."""
        start, zeros = problem.start, jnp.zeros_like(problem.start)
        matrix = problem.linearize(start).jacobian
        shaped, back = jnp.diag if self.is_dense else jnp.asarray, units(matrix)
        hessian = None if self.hessian is None else shaped(back**-2)
        return Quadratic(hessian, zeros, start, shaped(back), zeros[0], zeros, matrix * back)

    def gradient(self, x: Array) -> Array:
        if self.hessian is None:
            return (x - self.centre) / self.back**2
        return self.slope + times(x - self.centre, self.hessian)

    def curvature(self, way: Array) -> Array:
        """Along a plain direction. It is 1 unless the Hessian is damped."""
        if self.hessian is None:
            return jnp.ones_like(way[0])
        move = times(way, self.back.T)
        return divide(dot(move, times(move, self.hessian)), dot(way, way))

    def plain_size(self, x: Array) -> Array:
        """About that of `x` in the plain unknowns."""
        return largest(x / largest(self.back.reshape(x.size, -1), 1))

    def moved(self, x: Array, free: Array, correction: Array) -> Array:
        """By the sum of two plain steps. An unknown that cancels is zero, or it could never end."""
        if self.hessian is None:
            return x + (free + correction) * self.back
        eps, following = epsilon(x), x + times(free + correction, self.back.T)
        noise = 8 * eps * times(jnp.abs(free) + jnp.abs(correction), jnp.abs(self.back.T))
        return jnp.where(jnp.abs(following) <= noise + eps**0.55 * jnp.abs(x), 0, following)

    def keeps_digits(self, x: Array, free: Array) -> Array:
        """Whether `x` is accurate, though it is what the rows have left of this plain step."""
        if self.hessian is None:
            return jnp.array(True)
        return epsilon(x) * largest(free) <= Tolerances.of(x).krylov_residual * self.plain_size(x)

    def is_near(self, x: Array, duals: Array, matrix: Array) -> Array:
        """Whether Newton's step is short. A plain one is, and a damped one says nothing."""
        if self.hessian is None:
            return jnp.array(True)
        step = times(times(self.gradient(x) + dot(duals, matrix), self.back), self.back.T)
        allowed = Tolerances.of(x).krylov_residual * (jnp.abs(x) + 1e-4 * largest(x))
        return (jnp.abs(step) <= allowed).all() & (self.damping == 0)

    def is_rounding(self, x: Array, residual: Array, forces: Array) -> Array:
        """Whether the Lagrangian's gradient is, beside its own terms and the rows' `forces`."""
        sizes = jnp.abs(x) + jnp.abs(self.centre)
        terms = (
            sizes / self.back**2 if self.hessian is None else times(sizes, jnp.abs(self.hessian))
        )
        terms += jnp.abs(self.slope) + forces
        return (jnp.abs(residual) <= Tolerances.of(x).rounding / 4 * terms).all()


def times(rows: Array, matrix: Array) -> Array:
    return dot(rows, matrix) if matrix.ndim == 2 else rows * matrix


def units(matrix: Array) -> Array:
    """A length for each unknown, at which all move the rows about alike."""
    return lax.rsqrt(_diagonal(jnp.zeros(matrix.shape[1], matrix.dtype), matrix))


def _diagonal(curvature: Array, matrix: Array) -> Array:
    """The `curvature`, and where there is none, one that fits the unknown's unit in the rows."""
    squares = finite(matrix) ** 2
    squares *= (squares > 0).sum(1, keepdims=True) > 1  # A bound says nothing of a unit.

    def sweep(_: Array, diagonal: Array) -> Array:
        columns = dot(divide(1, dot(squares, 1 / diagonal)), squares)
        shares = columns / diagonal
        return jnp.where((curvature > 0) | (shares == 0), diagonal, columns / typical(shares))

    begun = jnp.where(curvature > 0, curvature, typical(curvature))
    return lax.fori_loop(0, _SWEEPS * (curvature == 0).any(), sweep, begun)


def _cholesky(hessian: Array, diagonal: Array, least: float, ridge: float) -> tuple[Array, ...]:
    """The factor with the first share of `diagonal` that will do: 0, `least`, `ridge`, and more."""

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        _, damping, _, count = last
        more = jnp.where(damping < ridge, ridge, 100 * damping)
        damping = jnp.where(count < 2, least * count.astype(diagonal.dtype), more)
        factor = lax.linalg.cholesky(hessian + jnp.diag(damping * diagonal))
        is_definite = (jnp.diagonal(factor) ** 2 > least / 2 * diagonal).all()
        return factor, damping, is_definite, count + 1

    begun: tuple[Array, ...] = hessian, diagonal[0], jnp.array(False), jnp.int32(0)
    return lax.while_loop(lambda s: ~s[2] & (s[3] < _MOST_ATTEMPTS), attempt, begun)[:2]
