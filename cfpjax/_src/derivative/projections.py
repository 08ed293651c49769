"""Projections whose conditions are simple: onto one set with a closed form, or onto linear rows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from cfpjax._src.derivative.tangent import Outputs, solved
from cfpjax._src.linalg.basics import divide, finite, norm
from cfpjax._src.linalg.minres import minres
from cfpjax._src.problem.problem import Problem
from cfpjax._src.verify import Candidate


def closed_form_duals(problem: Problem, x: Array) -> Array:
    assert problem.objective is not None
    normal = -problem.objective.evaluate(x)[1]
    return normal if problem.blocks[0].affine else norm(normal)[None]


def of_closed_form(problem: Problem, fixed: Problem, at: None) -> tuple[Outputs, Array]:
    x = finite(problem.blocks[0].project(problem.start))
    return (x, closed_form_duals(problem, x), None), jnp.array(True)


def of_polyhedron(problem: Problem, fixed: Problem, at: Candidate) -> tuple[Outputs, Array]:
    """With `A` the active rows at unit length: `x - point + A.T @ y = 0` and `A @ x = b`.

    Eliminating `x` leaves `A @ A.T`, which MINRES solves in the least-squares sense where rows are
    dependent. It needs no factor, so a batch that shares its rows pays only for products.
    """
    size, (lower, upper) = at.x.size, fixed.bounds
    active = (at.duals != 0) | (lower == upper)
    scales = divide(active, fixed.row_norms(at.x))

    def operators(own: Problem) -> list[Any]:
        return [block.operator for block in own.blocks]  # type: ignore[attr-defined]

    def transposed(own: Problem, y: Array) -> Array:
        pairs = zip(operators(own), own.split(scales * y), strict=True)
        return sum((each.transposed(part) for each, part in pairs), jnp.zeros_like(at.x))

    def residual(root: Array) -> Array:
        (x, y), (lower, upper) = jnp.split(root, [size]), problem.bounds
        bounds = jnp.where(active, jnp.where(at.duals < 0, lower, upper), 0)
        levels = jnp.where(active, problem.join([each(x) for each in operators(problem)]), 0)
        return jnp.append(x - problem.start + transposed(problem, y), scales * (levels - bounds))

    def solve(_: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
        def times(x: Array) -> Array:
            return scales * fixed.join([each.times(x) for each in operators(fixed)])

        (top, bottom), most = jnp.split(right, [size]), min(20 * right.size + 100, 20_000)
        y, converged = minres(lambda y: times(transposed(fixed, y)), times(top) - bottom, most)
        return jnp.append(top - transposed(fixed, y), y), converged

    x, y = jnp.split(solved(residual, jnp.append(at.x, divide(at.duals, scales)), solve), [size])
    return (x, scales * y, None), jnp.array(True)
