"""Gives a result the derivative that a rule finds, and NaN in every input where it has none."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from cfpjax._src.linalg.basics import noise
from cfpjax._src.problem.problem import Problem

Outputs = tuple[Array, Array, Any]
"""`x`, the duals, and the value or None."""
Rule = Callable[[Problem, Problem, Any], tuple[Outputs, Array]]
"""From the problem, the same with no derivative, and its solution. Also says if it holds."""


def attached(
    rule: Rule,
    problem_of: Callable[[Sequence[Array]], Problem],
    inputs: Sequence[Array],
    outputs: Outputs,
    at: Any,
    success: Array,
) -> Outputs:
    """The same `outputs`. The rule is traced only if a derivative is asked for."""

    @jax.custom_jvp
    def attach(outputs: Outputs, at: Any, success: Array, inputs: list[Array]) -> Outputs:
        return outputs

    @functools.partial(attach.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Outputs, Outputs]:
        outputs, at, success, inputs = primals
        moving = {k: t for k, t in enumerate(tangents[-1]) if not isinstance(t, SymbolicZero)}
        fixed, at = problem_of(lax.stop_gradient(inputs)), lax.stop_gradient(at)

        def moved(own: dict[int, Array]) -> tuple[Outputs, Array]:
            problem = problem_of([own.get(k, each) for k, each in enumerate(inputs)])
            (x, duals, value), trusted = rule(problem, fixed, at)
            return (x, duals, None if outputs[2] is None else value), trusted

        _, changes, trusted = jax.jvp(
            moved, ({k: inputs[k] for k in moving},), (moving,), has_aux=True
        )
        poisoned = _poisoned(success & trusted, list(moving.values()), changes)
        return attach(*primals), poisoned

    return attach(outputs, at, success, list(inputs))


def nan_unless(success: Array, inputs: Sequence[Array], outputs: Any) -> Any:
    """The same outputs. Without success, their derivative in every input is NaN."""

    @jax.custom_jvp
    def guarded(success: Array, inputs: list[Array], outputs: Any) -> Any:
        return outputs

    @functools.partial(guarded.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [each for each in tangents[1] if not isinstance(each, SymbolicZero)]
        changes = jax.tree.map(
            lambda a, t: jnp.zeros_like(a) if isinstance(t, SymbolicZero) else t,
            primals[2],
            tangents[2],
        )
        return guarded(*primals), _poisoned(primals[0], moving, changes)

    return guarded(success, list(inputs), outputs)


def _poisoned(sound: Array, inputs: Sequence[Array], outputs: Any) -> Any:
    """The tangents `outputs`, plus a map from `inputs` that is 0 if `sound`, and otherwise NaN.

    A `where` in a function would mask a NaN that passed through it, so this goes around them all.
    A tangent or cotangent of zero stays zero, so that a caller can mask the members that failed.
    """
    dtype = jax.tree.leaves(outputs)[0].dtype

    def weights(like: Array) -> Array:
        return 2 + noise(0, like.shape, dtype)

    def solve(_: Any, right: Array) -> Array:
        return jnp.where(sound | (right == 0), 0, jnp.nan).astype(dtype)

    real = [each for each in inputs if jnp.issubdtype(each.dtype, jnp.inexact)]
    total = sum(
        ((weights(each) * each.real.astype(dtype)).sum() for each in real), jnp.zeros((), dtype)
    )
    total = lax.custom_linear_solve(lambda each: each, total, solve, symmetric=True)
    return jax.tree.map(lambda each: each + weights(each) * total, outputs)


def solved(
    residual: Callable[[Array], Array],
    root: Array,
    solve: Callable[[Callable[[Array], Array], Array], tuple[Array, Array]],
) -> Array:
    """The `root` of a gradient. `solve(times, right)` inverts its Hessian, and says if it could."""

    def checked(times: Any, right: Array) -> Array:
        solution, converged = solve(times, right)
        return jnp.where(right.any(), jnp.where(converged, solution, jnp.nan), 0)

    def tangent_solve(times: Any, right: Any) -> Any:
        return lax.custom_linear_solve(times, right, checked, symmetric=True)

    return lax.custom_root(residual, root, lambda _, at: at, tangent_solve)


def unknown(problem: Problem, fixed: Problem, at: Any) -> tuple[Outputs, Array]:
    """For a function that has no second derivative."""
    return (at.x, at.duals, jnp.zeros((), at.x.dtype)), jnp.array(False)
