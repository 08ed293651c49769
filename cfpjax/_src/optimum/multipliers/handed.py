"""The iterate of the method of multipliers at an engine's answer, which has none for kinks."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine import loop
from cfpjax._src.engine.rules import Budget, Stall
from cfpjax._src.kkt import Iterate
from cfpjax._src.kkt.lagrangian import Sites
from cfpjax._src.linalg.basics import largest
from cfpjax._src.optimum.multipliers.method import Pass
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED
from cfpjax._src.tolerances import Tolerances

_REFINING_STEPS = 500


def refined(sites: Sites, problem: Problem, at: Iterate) -> tuple[Iterate, Array]:
    """The iterate that the method reaches from there, and whether it converged close by."""
    zero, count = jnp.zeros((), at.x.dtype), jnp.int32(0)
    begun = Solution(at.x, count, zero, count, count, None, zero, None)
    rules = [Budget(jnp.int32(_REFINING_STEPS)), Stall(UNFINISHED)]
    found, memory = loop.run(Pass(sites, at), rules, problem, begun, None)
    nearly = memory.penalties.residual <= 100 * Tolerances.of(zero).newton_residual
    nearly &= memory.stopping.is_stationary
    close = largest((memory.at.x - at.x) / memory.at.scaling.lengths) <= 0.01
    return memory.at, (found.success | nearly) & close
