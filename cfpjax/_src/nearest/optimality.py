"""The optimality conditions of a nearest point: Newton's method on them, and their derivative.

With the active constraints held as equalities, the conditions say that the gradient of a
Lagrangian vanishes. Its Hessian is symmetric and includes the constraints' curvature. Systems in it
are solved by MINRES without forming it, in the least-squares sense where active rows are dependent.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, select
from cfpjax._src.linalg.minres import minres
from cfpjax._src.nearest.duals import Duals, has_vector
from cfpjax._src.nearest.faces import face
from cfpjax._src.nearest.faces.probes import Kinks, find_kinks
from cfpjax._src.problem.blocks import Block, Slabs
from cfpjax._src.problem.layout import split
from cfpjax._src.problem.problem import Problem, worst

_REACHES = 4


class Active(NamedTuple):
    """Which equations hold at a nearest point, and their unknowns there."""

    blocks: list[Any]
    """For each block, its `Face`, or else one over the gradient norm of each active value."""
    kinks: Kinks | None
    """Those that had to be probed for."""
    parts: list[Array]
    """The point, and the scaled duals of each block and of any `kinks`."""

    @property
    def root(self) -> Array:
        return jnp.concatenate(self.parts)

    def split(self, unknowns: Array) -> list[Array]:
        return split(unknowns, [part.size for part in self.parts])


def find_active(problem: Problem, x: Array, duals: Duals, kinked: bool, widen: Any = 1) -> Active:
    """With `kinked`, it looks for kinks: within the error of `x`, times `widen`."""
    # The error across a kink is about the allowed violation.
    eps, distance, tol = epsilon(x), norm(problem.start - x), problem.tol
    scale = jnp.maximum(largest(x), largest(problem.start - x))
    error = jnp.minimum(tol, divide(tol**2, distance)) + 3 * eps * scale
    step = jnp.where(scale > 0, eps**0.4 * scale, eps**0.4)
    reach = widen * jnp.maximum(30 * error, 1e-10 * scale)
    faced = [kinked and face.has_face(block, x) for block in problem.blocks]
    probed = [
        kinked and _needs_probes(problem, b) and not flag
        for b, flag in zip(problem.blocks, faced, strict=True)
    ]
    kinks, blocks, parts = None, list[Any](), [x]
    if any(probed):
        inner = _only(problem, probed)
        active = inner.join([dual for dual, flag in zip(duals.blocks, probed, strict=True) if flag])
        kinks = find_kinks(inner, x, active != 0, jnp.maximum(100 * error, eps**0.5 * largest(x)))
    for block, dual, has_face, is_probed in zip(
        problem.blocks, duals.blocks, faced, probed, strict=True
    ):
        if has_face:
            blocks.append(face.find_face(block, x, dual, step, reach))
            parts.append(face.first_duals(block, x, blocks[-1], dual))
            continue
        if kinks is not None and is_probed:  # The probes take the place of the values' own.
            dual = jnp.where(kinks.found, 0, dual)
        blocks.append(_active_scales(block, dual, x))
        parts.append(divide(dual, blocks[-1]))
    if kinks is not None:
        stationary, _ = Conditions(problem, Active(blocks, kinks, parts)).balance(x, parts[1:])
        parts.append(-dot(kinks.basis, stationary))
    return Active(blocks, kinks, parts)


def _needs_probes(problem: Problem, block: Block) -> bool:
    """An objective is taken as smooth where its kinks cannot be read."""
    return block.kinked and block is not problem.objective


def _only(problem: Problem, flags: Sequence[bool]) -> Problem:
    blocks = [block for block, flag in zip(problem.blocks, flags, strict=True) if flag]
    return dataclasses.replace(problem, blocks=blocks)


def _active_scales(block: Block, dual: Array, x: Array) -> Array:
    """One over the gradient norm of each active value, negative at a lower bound."""
    if has_vector(block):
        return jnp.ones((), x.dtype)
    active = dual != 0
    if isinstance(block, Slabs):
        active |= block.lower == block.upper
    return jnp.where(active, divide(jnp.where(dual < 0, -1, 1), block.row_norms(x, 0)), 0)


class Conditions:
    """The equations that hold near a nearest point, in the unknowns of `active.root`."""

    def __init__(self, problem: Problem, active: Active) -> None:
        self._problem, self._active, self._x = problem, active, active.parts[0]

    def residual(self, unknowns: Array) -> Array:
        (x, *duals), kinks = self._active.split(unknowns), self._active.kinks
        stationary, rest = self.balance(x, duals)
        if kinks is not None:
            pairs = zip(self._problem.blocks, self._active.blocks, strict=True)
            probed = [
                _needs_probes(self._problem, block) and not isinstance(own, face.Face)
                for block, own in pairs
            ]
            levels, normals = kinks.equations(_only(self._problem, probed), x)
            stationary += dot(duals[-1], normals)
            # Cuts place a point on its face to rounding already, so it is only kept from leaving.
            rest.append(levels - lax.stop_gradient(levels))
        return jnp.concatenate([stationary, *rest])

    def balance(self, x: Array, duals: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Leaving out probed kinks: the gradient of the Lagrangian, and each block's equations."""
        problem, rest, kinks = self._problem, [], self._active.kinks
        stationary = x - problem.start if problem.objective is None else jnp.zeros_like(x)
        for block, scale, dual in zip(
            self._problem.blocks, self._active.blocks, duals, strict=False
        ):
            if block is problem.objective:  # Its multiplier is known, and its level is free.
                given, dual = dual[0], dual.at[0].set(self._active.parts[1][0])
            if has_vector(block):
                foot = block.project(x + dual)
                push, miss = x + dual - foot, x - foot
            elif isinstance(block, Slabs):
                bound = jnp.where(scale == 0, 0, jnp.where(scale > 0, block.upper, block.lower))
                push = block.operator.transposed(scale * dual)
                miss = scale * jnp.where(scale == 0, 0, block.operator(x) - bound)
            elif isinstance(scale, face.Face):
                push, miss = face.push(block, x, scale, dual)
            else:
                # A block with no active value is cut off, and read off any kink, in case of NaN.
                idle = self._x if kinks is None else self._x + kinks.found * kinks.offsets[0]
                values, pullback = block.evaluate(jnp.where(scale.any(), x, idle))
                push = jnp.where(scale.any(), pullback(scale * dual), 0)
                miss = scale * jnp.where(scale == 0, 0, values)
            if block is problem.objective:
                push, miss = push.at[-1].set(x[-1]), miss.at[0].set(given - dual[0])
            stationary += push
            rest.append(miss)
        return stationary, rest

    def newton(self, steps: int) -> tuple[Active, Array]:
        """The best of up to this many Newton steps, and the norm of its residual."""
        root = self._active.root
        eps, distance = epsilon(root), norm(self._problem.start - self._x)

        def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            unknowns, best, least, left = state
            residual, hessian = jax.linearize(self.residual, unknowns)
            size = norm(residual)
            gaining = (size < least / 2) | (size > eps**0.5 * distance)
            left = jnp.where(gaining & (size > 16 * eps * distance), left - 1, 0)
            best, least = select(size < least, (unknowns, size), (best, least))
            change, _ = self.solve(hessian, jnp.where(left > 0, residual, 0))
            return unknowns - change, best, least, left

        begun = root, root, jnp.full_like(distance, jnp.inf), jnp.int32(steps + 1)
        _, best, least, _ = lax.while_loop(lambda state: state[-1] > 0, step, begun)
        return self._active._replace(parts=self._active.split(best)), least

    def solve(self, hessian: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
        """Solve a system in the Jacobian of `residual`, and say whether that converged."""
        blocks, most = self._problem.blocks, min(20 * right.size + 100, 20_000)
        scales, kinks = self._active.blocks, self._active.kinks
        if kinks is not None:
            return _solve_on_face(kinks, hessian, right, most)
        if self._problem.objective is not None or not all(block.affine for block in blocks):
            return minres(hessian, right, most)
        # With no curvature the point can be eliminated, which halves the iterations.
        operators = [block.operator for block in blocks if isinstance(block, Slabs)]

        def push(duals: Array) -> Array:
            triples = zip(operators, scales, self._problem.split(duals), strict=True)
            return sum((each.transposed(s * y) for each, s, y in triples), jnp.zeros_like(top))

        def levels(x: Array) -> Array:
            pairs = zip(operators, scales, strict=True)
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


def polish(problem: Problem, x: Array, violation: Array, duals: Duals) -> tuple[Array, Array]:
    """Up to two Newton steps, if they help. Cuts find only half the digits on a curved boundary."""
    # The kinks of eigenvalues cost more than the projection did, so only derivatives find them.
    kinked = any(block.piecewise and not block.sorts for block in problem.blocks)
    active, distance = find_active(problem, x, duals, kinked), norm(problem.start - x)
    best, kinks = Conditions(problem, active).newton(2)[0].parts[0], active.kinks
    new, moved = worst(problem.values(best)), norm(best - x)
    near = moved <= epsilon(x) ** 0.25 * distance
    if kinks is not None:  # A move that the error of the face could explain is no gain.
        near &= kinks.complete & (moved >= kinks.found * kinks.error * distance)
    allowed = jnp.clip(2 * violation, problem.tol / 100, problem.tol)
    return select(near & (new <= allowed), (best, new), (x, violation))


def _settle(problem: Problem, x: Array, duals: Duals) -> tuple[Active, Array]:
    """The conditions' own root near `x`, and whether there is one.

    If a kink is missed, there is none. So the reach widens until there is.
    """
    allowed = epsilon(x) ** 0.25 * norm(problem.start - x) + 100 * problem.tol

    def attempt(widen: Any) -> tuple[Active, Array]:
        active = find_active(problem, x, duals, True, widen)
        conditions = Conditions(problem, active)
        if all(block.affine for block in problem.blocks):
            return active, largest(conditions.residual(active.root)[: x.size]) <= allowed
        active, miss = conditions.newton(6)
        close = (miss <= allowed) & (norm(active.parts[0] - x) <= allowed)
        for block, own in zip(problem.blocks, active.blocks, strict=True):
            if isinstance(own, face.Face) and block is not problem.objective:
                close &= own.holds(block, active.parts[0])
        return active, close if active.kinks is None else close & active.kinks.complete

    if not any(block.kinked for block in problem.blocks):
        return attempt(1)
    attempt = jax.jit(attempt)
    widths = 20 ** jnp.arange(_REACHES, dtype=x.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, widths[0]))
    return lax.while_loop(
        lambda state: ~state[1] & (state[2] < _REACHES),
        lambda state: (*attempt(widths[state[2]]), state[2] + 1),
        (*blank, jnp.int32(0)),
    )[:2]


def nan_slope_unless(success: Array, zeros: Array) -> Array:
    """The same zeros. Without success, every derivative that is asked for is NaN."""

    def solve(_: Any, right: Array) -> Array:
        return jnp.where(success | (right == 0).all(), right, jnp.nan)

    return lax.custom_linear_solve(lambda each: each, zeros, solve, symmetric=True)


def differentiable(
    problem_of: Callable[[Any], Problem], inputs: Any, x: Array, duals: Duals, success: Array
) -> Array:
    """`x`, with the derivative in `inputs` that the implicit function theorem gives it.

    The derivative is NaN if the projection failed, or if the conditions do not describe it.
    """

    def root(x: Array, duals: Duals, success: Array, inputs: Any) -> Array:
        constant = problem_of(lax.stop_gradient(inputs))
        active, trusted = _settle(constant, *lax.stop_gradient((x, duals)))
        conditions = Conditions(problem_of(inputs), active)

        def solve(hessian: Callable[[Array], Array], right: Array) -> Array:
            solution, converged = Conditions(constant, active).solve(hessian, right)
            solution = jnp.where(success & trusted & converged, solution, jnp.nan)
            return jnp.where((right == 0).all(), 0, solution)

        def tangent_solve(hessian: Callable[[Array], Array], right: Array) -> Array:
            return lax.custom_linear_solve(hessian, right, solve, symmetric=True)

        found = lax.custom_root(conditions.residual, active.root, lambda _, at: at, tangent_solve)
        return found[: x.size]

    @jax.custom_jvp
    def attach(x: Array, duals: Duals, success: Array, inputs: Any) -> Array:
        return x

    @functools.partial(attach.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        *found, inputs = primals
        moving = {k: t for k, t in enumerate(tangents[-1]) if not isinstance(t, SymbolicZero)}

        def moved(own: dict[int, Array]) -> Array:
            return root(*found, [own.get(k, each) for k, each in enumerate(inputs)])  # type: ignore[call-arg]

        return attach(*primals), jax.jvp(moved, ({k: inputs[k] for k in moving},), (moving,))[1]

    return attach(x, duals, success, list(inputs))
