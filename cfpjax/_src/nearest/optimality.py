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
from cfpjax._src.nearest.duals import Duals, has_vector
from cfpjax._src.nearest.kinks import find_kinks
from cfpjax._src.problem.blocks import Block, Slabs
from cfpjax._src.problem.layout import split
from cfpjax._src.problem.problem import Problem, worst


class Conditions:
    """The equations that hold near `x`, in one vector of unknowns: `x`, and the scaled duals."""

    def __init__(self, problem: Problem, x: Array, duals: Duals) -> None:
        self._problem, self._x, self._duals = problem, x, duals
        # A block with kinks is read beside `x`, where it is clearly on one piece.
        beside = 0 if duals.kinks is None else duals.kinks.base
        self._offsets = [beside if block.kinked else 0 for block in problem.blocks]
        triples = zip(problem.blocks, duals.blocks, self._offsets, strict=True)
        self._scales = lax.stop_gradient([_active_scales(b, d, x + o) for b, d, o in triples])
        parts = [
            divide(dual, scale) for dual, scale in zip(duals.blocks, self._scales, strict=True)
        ]
        parts += [] if duals.across is None else [duals.across]
        self._sizes = [x.size, *(part.size for part in parts)]
        self.root = lax.stop_gradient(jnp.concatenate([x, *parts]))

    def residual(self, unknowns: Array) -> Array:
        x, *duals = split(unknowns, self._sizes)
        stationary, rest = x - self._problem.start, []
        blocks = self._problem.blocks
        for block, dual, scale, signs, offset in zip(
            blocks, duals, self._scales, self._duals.blocks, self._offsets, strict=False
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
                values, pullback = block.evaluate(jnp.where(scale.any(), x, self._x) + offset)
                if block.kinked:
                    values += lax.stop_gradient(block.evaluate(x)[0] - values)
                push = jnp.where(scale.any(), pullback(scale * dual), 0)
                miss = scale * jnp.where(scale == 0, 0, values)
            stationary += push
            rest.append(miss)
        if self._duals.kinks is not None:
            levels, normals = self._duals.kinks.jumps(self._problem, x)
            stationary += dot(duals[-1], normals)
            # Cuts place a point on a kink to rounding already, so it is only kept from leaving.
            rest.append(levels - lax.stop_gradient(levels))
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


def _active_scales(block: Block, dual: Array, x: Array) -> Array:
    """One over the gradient norm of each active value, and zero for the rest."""
    if has_vector(block):
        return jnp.ones((), x.dtype)
    active = dual != 0
    if isinstance(block, Slabs):
        active |= block.lower == block.upper
    return jnp.where(active, divide(1, block.row_norms(x, 0)), 0)


def with_kinks(problem: Problem, x: Array, duals: Duals) -> Duals:
    """Add the kinks at `x`, if a constraint can have any."""
    if not any(block.kinked for block in problem.blocks):
        return duals
    pairs = zip(problem.blocks, duals.blocks, strict=True)
    active = problem.join(
        [dual if block.kinked else jnp.zeros(block.size) for block, dual in pairs]
    )
    kinks = find_kinks(problem, x, active != 0)
    duals = duals._replace(kinks=kinks, across=jnp.zeros_like(kinks.mixing[0]))
    conditions = Conditions(problem, x, duals)
    unbalanced = conditions.residual(conditions.root)[: x.size]
    return duals._replace(across=-dot(kinks.basis, jnp.where(kinks.base.any(), unbalanced, 0)))


def polish(problem: Problem, x: Array, violation: Array, duals: Duals) -> tuple[Array, Array]:
    """Two Newton steps, kept if they help. Cuts alone find half the digits on a curved boundary."""
    conditions = Conditions(problem, x, duals)

    def newton(unknowns: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        residual, hessian = jax.linearize(conditions.residual, unknowns)
        return unknowns - conditions.solve(hessian, residual)[0], (unknowns, norm(residual))

    _, (visited, residuals) = lax.scan(newton, conditions.root, length=3)
    best = visited[jnp.argmin(jnp.where(jnp.isnan(residuals), jnp.inf, residuals)), : x.size]
    new = worst(problem.values(best))
    near = (norm(best - x) <= epsilon(x) ** 0.25 * norm(problem.start - x)) & duals.complete
    return select(
        near & (new <= jnp.maximum(violation, problem.tol / 100)), (best, new), (x, violation)
    )


def differentiable(problem: Problem, x: Array, duals: Duals, success: Array) -> Array:
    """`x`, with the derivative that the implicit function theorem gives it.

    The derivative is NaN if the projection failed, or if the conditions do not describe it.
    """
    # Polishing may have moved `x` enough to put an offset on another piece.
    at = x if duals.kinks is None else jnp.where(duals.kinks.base.any(), duals.kinks.center, x)
    conditions = Conditions(problem, at, duals)
    miss = lax.stop_gradient(largest(conditions.residual(conditions.root)[: x.size]))
    scale = lax.stop_gradient(norm(problem.start - x))
    trusted = success & duals.complete
    trusted &= miss <= epsilon(x) ** 0.2 * scale + 100 * lax.stop_gradient(problem.tol)

    def solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        solution, converged = conditions.solve(hessian, right)
        return jnp.where((right == 0).all(), 0, jnp.where(trusted & converged, solution, jnp.nan))

    def tangent_solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(hessian, right, solve, symmetric=True)

    root = lax.custom_root(
        conditions.residual, conditions.root, lambda _, root: root, tangent_solve
    )
    return x + (root - lax.stop_gradient(root))[: x.size]
