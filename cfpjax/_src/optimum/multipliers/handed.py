"""The iterate of the method of multipliers, at an answer that another stage has handed to it."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine import loop
from cfpjax._src.engine.rules import Budget, Stall
from cfpjax._src.linalg.basics import largest, select
from cfpjax._src.optimum.multipliers import newton
from cfpjax._src.optimum.multipliers.equilibration import Scaling, equilibrate
from cfpjax._src.optimum.multipliers.lagrangian import Lagrangian, Sites
from cfpjax._src.optimum.multipliers.method import Multipliers
from cfpjax._src.optimum.multipliers.state import Iterate
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED
from cfpjax._src.tolerances import Tolerances

_REFINING_STEPS = 500


def on_rows(problem: Problem, sites: Sites, x: Array, duals: Array) -> Iterate:
    """For a plain projection onto linear rows, whose scales are known."""
    norms, size = problem.row_norms(x), jnp.maximum(largest(x), largest(problem.start))
    norms, ones = jnp.where(norms > 0, norms, 1), jnp.ones_like(x)
    size = jnp.where(size > 0, size, 1)
    scaling = Scaling(size * ones, size * ones, ones, size * norms, norms**-2)
    return Iterate.cold(x, duals, sites)._replace(scaling=scaling)


def scaled(sites: Sites, problem: Problem, at: Iterate) -> Iterate:
    """With its scales, for an exact answer to a problem with no kink."""
    model = newton.linearize(Lagrangian(problem, sites), at.x, at.y, at.rho(sites))
    scaling = equilibrate(problem, sites, at.x, model, jnp.abs(at.y), at.scaling)[0]
    return at._replace(scaling=select(at.scaling.lengths.any(), at.scaling, scaling))


def refined(sites: Sites, problem: Problem, at: Iterate) -> tuple[Iterate, Array]:
    """The iterate that the method reaches from there, and whether it converged close by."""
    zero, count = jnp.zeros((), at.x.dtype), jnp.int32(0)
    begun = Solution(at.x, count, zero, count, count, None, zero, None)
    rules = [Budget(jnp.int32(_REFINING_STEPS)), Stall(UNFINISHED)]
    found, memory = loop.run(Multipliers(sites, at), rules, problem, begun, None)
    nearly = memory.stationary & (memory.residual <= 100 * Tolerances.of(zero).newton_residual)
    close = largest((memory.at.x - at.x) / memory.at.scaling.lengths) <= 0.01
    return memory.at, (found.success | nearly) & close
