"""Any optimum, as a root of its KKT conditions. The derivative solves their Newton system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.derivative.tangent import Outputs
from cfpjax._src.kkt import Iterate, Lagrangian, NewtonSystem, Sites
from cfpjax._src.problem.problem import Problem

Pair = list[Array]


def of_optimum(problem: Problem, fixed: Problem, sites: Sites, at: Iterate) -> Outputs:
    """`fixed` is the same problem with no derivative."""
    system = NewtonSystem.of_derivative(fixed, sites, at)
    lagrangian = Lagrangian(problem, sites, in_data=True)
    x, y = _root(system, lagrangian, system.root)
    duals = lagrangian.duals_at(x, y + lax.stop_gradient(at.y - y))
    if problem.smoothing is not None:  # The objective alone is not at a saddle.
        return x, duals, lagrangian.evaluate(x, y, system.rho, 0 * system.rho)[1].objective
    return x, duals, _at_saddle(lagrangian, [x, y], system.rho)


def of_equations(problem: Problem, system: NewtonSystem) -> tuple[Array, Array]:
    """For a quadratic on linear equations, which one Newton step solves. Also says if it did."""
    step = system.step()
    root = system.root + jnp.append(step.x, step.y)
    return _root(system, Lagrangian(problem, system.sites), root)[0], step.solved


def _root(system: NewtonSystem, lagrangian: Lagrangian, root: Array) -> Pair:
    """Its derivative is NaN where the residual stays large."""

    def phi(z: Array) -> Array:
        return lagrangian.evaluate(*system.split(z), system.rho, 0 * system.rho)[0]

    def checked(_: Any, right: Array) -> Array:
        solution, _, converged = system.solve(right)
        return jnp.where(converged, solution, jnp.nan)

    def tangent_solve(times: Any, right: Array) -> Array:
        return lax.custom_linear_solve(times, right, checked, symmetric=True)

    return system.split(lax.custom_root(jax.grad(phi), root, lambda _, z: z, tangent_solve))


def _at_saddle(lagrangian: Lagrangian, root: Pair, rho: Array) -> Array:
    """The least value. By the envelope theorem, its derivative needs none of `root`.

    So it has one where the point is not unique. Its second derivative does follow `root`.
    """

    def value(root: Pair) -> Array:
        return lagrangian.evaluate(*root, rho, 0 * rho)[0]

    closed, data = jax.closure_convert(value, root)

    @jax.custom_jvp
    def least(root: Pair, data: Any) -> Array:
        return closed(root, *data)

    @least.defjvp
    def _(primals: tuple[Pair, Any], tangents: tuple[Pair, Any]) -> tuple[Array, Array]:
        return jax.jvp(lambda data: closed(primals[0], *data), primals[1:], tangents[1:])

    return least(root, data)
