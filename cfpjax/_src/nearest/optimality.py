"""The optimality conditions of a nearest point: Newton's method on them, and their derivative.

With the active constraints held as equalities, the conditions say that the gradient of a
Lagrangian vanishes. Its Hessian is symmetric and includes the constraints' curvature. Systems in it
are solved by MINRES without forming it, in the least-squares sense where active rows are dependent.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, select
from cfpjax._src.linalg.minres import minres
from cfpjax._src.nearest.duals import Duals, Pieces, has_vector
from cfpjax._src.problem.blocks import Block, Slabs
from cfpjax._src.problem.layout import split
from cfpjax._src.problem.problem import Problem, worst


class Conditions:
    """The equations that hold near `x`, in one vector of unknowns: `x`, and the scaled duals."""

    def __init__(self, problem: Problem, x: Array, duals: Duals) -> None:
        self._problem, self._x, self._duals = problem, x, duals
        pairs = list(zip(problem.blocks, duals.blocks, strict=True))
        self._scales = lax.stop_gradient([_active_scales(block, dual, x) for block, dual in pairs])
        parts = [
            divide(dual, scale) for dual, scale in zip(duals.blocks, self._scales, strict=True)
        ]
        if duals.pieces is not None:
            normals = jax.vmap(self._tangent)(duals.pieces.rows, duals.pieces.anchors)[1]
            scales, weights = lax.stop_gradient(_distinct(duals.pieces, lax.stop_gradient(normals)))
            self._scales.append(scales)
            parts.append(weights)
        self._sizes = [x.size, *(part.size for part in parts)]
        self.root = lax.stop_gradient(jnp.concatenate([x, *parts]))

    def residual(self, unknowns: Array) -> Array:
        x, *duals = split(unknowns, self._sizes)
        stationary, rest = x - self._problem.start, []
        for block, dual, scale, signs in zip(
            self._problem.blocks, duals, self._scales, self._duals.blocks, strict=False
        ):
            if has_vector(block):
                foot = block.project(x + dual)
                push, miss = x + dual - foot, x - foot
            elif isinstance(block, Slabs):
                bound = jnp.where(scale == 0, 0, jnp.where(signs > 0, block.upper, block.lower))
                push = block.operator.transposed(scale * dual)
                miss = scale * (block.operator(x) - bound)
            else:
                # A block with no active value is cut off, in case its derivative here is NaN.
                values, pullback = block.evaluate(jnp.where(scale.any(), x, self._x))
                push = jnp.where(scale.any(), pullback(scale * dual), 0)
                miss = scale * jnp.where(scale == 0, 0, values)
            stationary += push
            rest.append(miss)
        if self._duals.pieces is not None:
            (rows, anchors, _), scale = self._duals.pieces, self._scales[-1]
            used = (scale != 0)[:, None]
            safe = jnp.where(used, anchors, anchors[jnp.argmax(scale)][None])
            moved = safe + jnp.where(used, (x - self._x)[None], 0)
            values, normals = jax.vmap(self._tangent)(rows, moved)
            normals = jnp.where(used, normals, 0)
            stationary += dot(scale * duals[-1], normals)
            reach = jnp.sum(lax.stop_gradient(normals) * (self._x[None] - safe), axis=1)
            rest.append(scale * jnp.where(scale == 0, 0, values + reach))
        return jnp.concatenate([stationary, *rest])

    def solve(self, hessian: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
        """Solve a system in the Jacobian of `residual`, and say whether that converged."""
        blocks, most = self._problem.blocks, 20 * right.size + 100
        if not all(block.affine for block in blocks):
            return minres(hessian, right, min(most, 20_000))
        # With no curvature the point can be eliminated, which halves the iterations.
        operators = [block.operator for block in blocks if isinstance(block, Slabs)]

        def push(duals: Array) -> Array:
            triples = zip(operators, self._scales, self._problem.split(duals), strict=True)
            return sum((each.transposed(s * y) for each, s, y in triples), jnp.zeros_like(top))

        def levels(x: Array) -> Array:
            pairs = zip(operators, self._scales, strict=True)
            return self._problem.join([scale * each.times(x) for each, scale in pairs])

        top, bottom = jnp.split(right, [self._x.size])
        duals, converged = minres(
            lambda y: levels(push(y)), levels(top) - bottom, min(most, 20_000)
        )
        return jnp.concatenate([top - push(duals), duals]), converged

    def _tangent(self, row: Array, y: Array) -> tuple[Array, Array]:
        """One constraint value and its gradient."""
        value, gradient, first = jnp.zeros((), y.dtype), jnp.zeros_like(y), 0
        for block in self._problem.blocks:
            if block.kinked:
                chosen = jnp.arange(first, first + block.size, dtype=row.dtype) == row
                values, pullback = block.evaluate(y)
                value += jnp.where(chosen, values, 0).sum()
                gradient += jnp.where(chosen.any(), pullback(chosen.astype(y.dtype)), 0)
            first += block.size
        return value, gradient


def _active_scales(block: Block, dual: Array, x: Array) -> Array:
    """One over the gradient norm of each active value, and zero for the rest."""
    if has_vector(block):
        return jnp.ones((), x.dtype)
    active = dual != 0
    if isinstance(block, Slabs):
        active |= block.lower == block.upper
    return jnp.where(active, divide(1, block.row_norms(x, 0)), 0)


def _distinct(pieces: Pieces, normals: Array) -> tuple[Array, Array]:
    """Scales and weights for the pieces, after merging those that only curvature tells apart."""
    lengths = norm(normals)
    used = pieces.weights > 0
    units = jnp.where(used[:, None], divide(normals, lengths[:, None]), 0)
    alike = dot(units, units.T) > 1 - epsilon(units) ** 0.4 / 2
    alike &= pieces.rows[:, None] == pieces.rows[None, :]
    leaders = jnp.argmax(jnp.where(alike, pieces.weights[None, :], 0), axis=1)
    weights = jnp.zeros_like(lengths).at[leaders].add(pieces.weights)
    return jnp.where(weights > 0, divide(1, lengths), 0), weights


def polish(problem: Problem, x: Array, violation: Array, duals: Duals) -> tuple[Array, Array]:
    """Two Newton steps, kept if they help. Cuts alone find half the digits on a curved boundary."""
    conditions = Conditions(problem, x, duals)

    def newton(unknowns: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        residual, hessian = jax.linearize(conditions.residual, unknowns)
        return unknowns - conditions.solve(hessian, residual)[0], (unknowns, norm(residual))

    _, (visited, residuals) = lax.scan(newton, conditions.root, length=3)
    best = visited[jnp.argmin(jnp.where(jnp.isnan(residuals), jnp.inf, residuals)), : x.size]
    new = worst(problem.values(best))
    near = norm(best - x) <= epsilon(x) ** 0.25 * norm(problem.start - x)
    return select(
        near & (new <= jnp.maximum(violation, problem.tol / 100)), (best, new), (x, violation)
    )


def differentiable(problem: Problem, x: Array, duals: Duals, success: Array) -> Array:
    """`x`, with the derivative that the implicit function theorem gives it.

    The derivative is NaN if the projection failed, or if the conditions do not describe it.
    """
    conditions = Conditions(problem, x, duals)
    miss = lax.stop_gradient(largest(conditions.residual(conditions.root)[: x.size]))
    scale = lax.stop_gradient(norm(problem.start - x))
    trusted = success & (miss <= epsilon(x) ** 0.2 * scale + 100 * lax.stop_gradient(problem.tol))

    def solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        solution, converged = conditions.solve(hessian, right)
        return jnp.where((right == 0).all(), 0, jnp.where(trusted & converged, solution, jnp.nan))

    def tangent_solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(hessian, right, solve, symmetric=True)

    root = lax.custom_root(
        conditions.residual, conditions.root, lambda _, root: root, tangent_solve
    )
    return root[: x.size]
