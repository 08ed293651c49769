"""The derivative of a repair of linear rows, once it is known which bounds they hold or miss.

With those rows as equations, both the least slack and the nearest point that needs no more are
weighted projections in the unknowns `(x, slack)`. So they are two passes of the same code.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import derivative
from cfpjax._src.kkt import Iterate, Lagrangian, NewtonSystem, Sites
from cfpjax._src.kkt.iterate import on_rows, scaled
from cfpjax._src.kkt.system import stiffened
from cfpjax._src.linalg.basics import divide, dot, largest, plain_norm
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.objective import Distance
from cfpjax._src.problem.problem import Problem
from cfpjax._src.problem.reductions import slabs


def repaired(
    problem: Problem, weights: Array, x: Array, sides: Array, duals: Array
) -> tuple[Array, Array]:
    """`x` as a function of the data, and whether that holds.

    Args:
        weights: One for each row, which is zero if the row is not to miss its bound.
        sides: 1 or -1 for the bound of each row that is an equation, and otherwise 0.
        duals: Those of the nearest point, for its scales. They may be zero.
    """
    matrix, lower, upper = problem.linearize(jnp.zeros_like(x))
    bounds, soft = jnp.where(sides > 0, upper, lower), (weights > 0) & (sides != 0)
    # Each slack is a distance, as `x` is. Far smaller, it would leave the rows nearly dependent.
    norms = lax.stop_gradient(plain_norm(matrix))
    norms = jnp.where(norms > 0, norms, 1)
    matrix, bounds, weights = matrix / norms[:, None], bounds / norms, soft * weights * norms
    weights = divide(weights, lax.stop_gradient(largest(weights)))
    missed = lax.stop_gradient(jnp.where(soft, dot(matrix, x) - bounds, 0))

    def posed(data: tuple[Array, ...], first: Array) -> Problem:
        matrix, bounds, weights, point, slack = data
        levels = [jnp.where(sides == 0, end, bounds + slack) for end in (-jnp.inf, jnp.inf)]
        rows = Rows(jnp.hstack([matrix, -jnp.diag(1.0 * (soft & first))]), *levels)
        metric = jnp.append(jnp.full_like(x, ~first), jnp.where(soft, weights**2, 1))
        start = jnp.append(point, 0 * slack)
        own = {"blocks": [slabs(rows)], "objective": Distance(start, metric), "start": start}
        return dataclasses.replace(problem, **own)  # type: ignore[arg-type]

    def one_pass(last: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        data = matrix, bounds, weights, problem.start, last[1]
        moving, fixed = posed(data, first), posed(lax.stop_gradient(data), first)
        sites, guess = Sites(fixed), jnp.append(x, first * missed)
        cold = Iterate.cold(guess, 0 * sides, sites)
        at = lax.cond(
            first,
            lambda: scaled(sites, fixed, cold),
            lambda: on_rows(fixed, sites, guess, duals * norms)._replace(y=cold.y),
        )
        system = NewtonSystem(Lagrangian(fixed, sites), stiffened(fixed, at), closely=True)
        found, converged = derivative.of_equations(moving, system)
        return (found[: x.size], found[x.size :]), converged

    (x, _), converged = lax.scan(one_pass, (x, 0 * sides), jnp.array([True, False]))
    return x, converged.all()
