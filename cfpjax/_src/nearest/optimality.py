"""The optimality conditions of a nearest point: Newton's method on them, and their derivative.

With the active constraints held as equalities, the conditions say that the gradient of a
Lagrangian vanishes. Its Hessian is symmetric and includes the constraints' curvature. Systems in it
are solved by MINRES without forming it, in the least-squares sense where active rows are dependent.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, select
from cfpjax._src.linalg.minres import minres
from cfpjax._src.nearest.duals import Duals, has_vector
from cfpjax._src.nearest.kinks import Kinks, find_kinks
from cfpjax._src.problem.blocks import Block, Slabs
from cfpjax._src.problem.layout import split
from cfpjax._src.problem.problem import Problem, worst


class Conditions:
    """The equations that hold near `x`, in one vector of unknowns: `x`, and the scaled duals."""

    def __init__(self, problem: Problem, x: Array, duals: Duals, kinks: Kinks | None) -> None:
        self._problem, self._x, self._duals, self._kinks = problem, x, duals, kinks
        pairs = zip(problem.blocks, duals.blocks, strict=True)
        self._scales = lax.stop_gradient([_active_scales(block, dual, x) for block, dual in pairs])
        parts = [
            divide(dual, scale) for dual, scale in zip(duals.blocks, self._scales, strict=True)
        ]
        if kinks is not None:
            parts.append(-dot(kinks.basis, self._balance(x, parts)[0]))
        self._sizes = [x.size, *(part.size for part in parts)]
        self.root = lax.stop_gradient(jnp.concatenate([x, *parts]))

    def residual(self, unknowns: Array) -> Array:
        x, *duals = split(unknowns, self._sizes)
        stationary, rest = self._balance(x, duals)
        if self._kinks is not None:
            levels, normals = self._kinks.equations(self._problem, x)
            stationary += dot(duals[-1], normals)
            # Cuts place a point on its face to rounding already, so it is only kept from leaving.
            rest.append(levels - lax.stop_gradient(levels))
        return jnp.concatenate([stationary, *rest])

    def _balance(self, x: Array, duals: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Leaving out any kinks: the gradient of the Lagrangian, and each block's equations."""
        stationary, rest, kinks = x - self._problem.start, [], self._kinks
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
                # A block with no active value is cut off, and read off any kink, in case of NaN.
                idle = self._x if kinks is None else self._x + kinks.found * kinks.offsets[0]
                values, pullback = block.evaluate(jnp.where(scale.any(), x, idle))
                push = jnp.where(scale.any(), pullback(scale * dual), 0)
                miss = scale * jnp.where(scale == 0, 0, values)
            stationary += push
            rest.append(miss)
        return stationary, rest

    def solve(self, hessian: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
        """Solve a system in the Jacobian of `residual`, and say whether that converged."""
        blocks, most = self._problem.blocks, min(20 * right.size + 100, 20_000)
        if self._kinks is not None:
            return _solve_on_face(self._kinks, hessian, right, most)
        if not all(block.affine for block in blocks):
            return minres(hessian, right, most)
        # With no curvature the point can be eliminated, which halves the iterations.
        operators = [block.operator for block in blocks if isinstance(block, Slabs)]

        def push(duals: Array) -> Array:
            triples = zip(operators, self._scales, self._problem.split(duals), strict=True)
            return sum((each.transposed(s * y) for each, s, y in triples), jnp.zeros_like(top))

        def levels(x: Array) -> Array:
            pairs = zip(operators, self._scales, strict=True)
            return self._problem.join([scale * each.times(x) for each, scale in pairs])

        top, bottom = jnp.split(right, [self._x.size])
        duals, converged = minres(lambda y: levels(push(y)), levels(top) - bottom, most)
        return jnp.concatenate([top - push(duals), duals]), converged


def _solve_on_face(
    kinks: Kinks, hessian: Callable[[Array], Array], right: Array, most: int
) -> tuple[Array, Array]:
    """Iterate only along the face. Across it, a probe beside a tip sees enormous curvature."""
    slots, size = kinks.basis.shape

    def along(vector: Array) -> Array:
        return vector.at[:size].set(kinks.along(vector[:size])).at[-slots:].set(0)

    solution = jnp.zeros_like(right).at[:size].set(dot(right[-slots:], kinks.basis))
    rest = along(along(right - hessian(solution)))
    # With the identity across the face, rounding errors there are not amplified.
    step, converged = minres(lambda v: v + along(hessian(along(v)) - v), rest, most)
    solution += along(step)
    across = dot(kinks.basis, (right - hessian(solution))[:size])
    return solution.at[-slots:].set(across), converged


def _active_scales(block: Block, dual: Array, x: Array) -> Array:
    """One over the gradient norm of each active value, and zero for the rest."""
    if has_vector(block):
        return jnp.ones((), x.dtype)
    active = dual != 0
    if isinstance(block, Slabs):
        active |= block.lower == block.upper
    return jnp.where(active, divide(1, block.row_norms(x, 0)), 0)


def _with_kinks(problem: Problem, x: Array, duals: Duals) -> tuple[Duals, Kinks | None]:
    """The kinks at `x`, if a constraint can have any, and the duals that remain beside them."""
    if not any(block.kinked for block in problem.blocks):
        return duals, None
    pairs = list(zip(problem.blocks, duals.blocks, strict=True))
    active = problem.join(
        [dual if block.kinked else jnp.zeros(block.size) for block, dual in pairs]
    )
    kinks = find_kinks(problem, x, active != 0)
    # The equations of the face take the place of the values' own.
    blocks = [jnp.where(kinks.found & block.kinked, 0, dual) for block, dual in pairs]
    return Duals(tuple(blocks)), kinks


def polish(problem: Problem, x: Array, violation: Array, duals: Duals) -> tuple[Array, Array]:
    """Up to two Newton steps, if they help. Cuts find only half the digits on a curved boundary."""
    kinks = None
    # Probing an eigenvalue's kink costs more than the projection did, so only derivatives do it.
    if any(block.piecewise and not block.sorts for block in problem.blocks):
        duals, kinks = _with_kinks(problem, x, duals)
    conditions, distance = Conditions(problem, x, duals, kinks), norm(problem.start - x)

    def newton(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        unknowns, best, least, left = state
        residual, hessian = jax.linearize(conditions.residual, unknowns)
        size = norm(residual)
        best, least = select(size < least, (unknowns[: x.size], size), (best, least))
        left = jnp.where(size > 16 * epsilon(x) * distance, left - 1, 0)
        step, _ = conditions.solve(hessian, jnp.where(left > 0, residual, 0))
        return unknowns - step, best, least, left

    begun = conditions.root, x, jnp.full_like(distance, jnp.inf), jnp.int32(3)
    best = lax.while_loop(lambda state: state[-1] > 0, newton, begun)[1]
    new, moved = worst(problem.values(best)), norm(best - x)
    near = moved <= epsilon(x) ** 0.25 * distance
    if kinks is not None:  # A move that the error of the face could explain is no gain.
        near &= kinks.complete & (moved >= kinks.found * kinks.error * distance)
    allowed = jnp.clip(2 * violation, problem.tol / 100, problem.tol)
    return select(near & (new <= allowed), (best, new), (x, violation))


def differentiable(
    problem: Problem, constant: Problem, x: Array, duals: Duals, success: Array
) -> Array:
    """`x`, with the derivative that the implicit function theorem gives it.

    `constant` is the same problem, without derivatives of its own.

    The derivative is NaN if the projection failed, or if the conditions do not describe it.
    """
    duals, kinks = _with_kinks(constant, x, duals)
    conditions = Conditions(problem, x, duals, kinks)
    miss = lax.stop_gradient(largest(conditions.residual(conditions.root)[: x.size]))
    scale = lax.stop_gradient(norm(problem.start - x))
    trusted = success if kinks is None else success & kinks.complete
    trusted &= miss <= epsilon(x) ** 0.2 * scale + 100 * lax.stop_gradient(problem.tol)

    def solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        solution, converged = conditions.solve(hessian, right)
        return jnp.where((right == 0).all(), 0, jnp.where(trusted & converged, solution, jnp.nan))

    def tangent_solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(hessian, right, solve, symmetric=True)

    # The duals are counted from their values, so only a derivative needs to compute them.
    origin = conditions.root.at[: x.size].set(0)
    root = lax.custom_root(
        lambda unknowns: conditions.residual(origin + unknowns),
        jnp.pad(x, (0, origin.size - x.size)),
        lambda _, root: root,
        tangent_solve,
    )
    return root[: x.size]
