"""The method of multipliers as its own diagnosis: up to three passes of one compiled loop.

The first looks for the optimum. If its violation stops falling, the second drops the objective.
That ends at a feasible point, or where the gradients cancel under multipliers that leave a gap,
which are a Farkas certificate. Without one, the third goes on from where the first had its doubts.
A problem with no objective takes the second alone.

A batch takes each pass together, so that the objective's weight is the same for all its members.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import verify
from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Rules
from cfpjax._src.engine.rules import Budget, Recording, Stall
from cfpjax._src.kkt import Iterate, Lagrangian, Sites, hessian
from cfpjax._src.kkt.iterate import FIRST_STIFFNESS
from cfpjax._src.linalg.basics import select
from cfpjax._src.linalg.count import count
from cfpjax._src.node import static
from cfpjax._src.optimum.base import Search
from cfpjax._src.optimum.multipliers.method import Memory, Pass
from cfpjax._src.optimum.multipliers.stopping import snapped
from cfpjax._src.problem.problem import Problem, Shape
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Status
from cfpjax._src.verify.infeasible import Finding

_WARM_STIFFNESS = 625.0
"""The most that a warm start keeps. Stiffer, a change of the active set takes many steps."""


class Aim(enum.IntEnum):
    OPTIMUM = 0
    FEASIBILITY = 1
    RESUMED = 2


class Ending(NamedTuple):
    """What a candidate and a warm start need of the last memory."""

    at: Iterate
    ridge: Array
    ray: Array
    outdated: Array
    residual: Array

    @classmethod
    def of(cls, memory: Memory) -> "Ending":
        parts = memory.newton.ridge, memory.escape.ray, memory.scales.are_outdated
        return cls(memory.at, *parts, memory.penalties.residual)

    @classmethod
    def before(cls, at: Iterate) -> "Ending":
        zeros = jnp.zeros_like(at.x)
        return cls(at, zeros, zeros, jnp.array(False), zeros[0] + jnp.inf)

    @property
    def is_lost(self) -> Array:
        return self.ray.any() | ~jnp.isfinite(self.at.x.sum() + self.at.y.sum())


class _State(NamedTuple):
    number: Array
    solution: Solution
    """With the best point of all passes."""
    ending: Ending
    """That of the last pass for the optimum."""
    finding: Finding
    wanted: Array
    """Whether this member takes the next pass."""
    resumes: Array


class Multipliers(Search):
    even = True
    sites: Sites = static()
    warm: Iterate | None = None

    def run(
        self,
        problem: Problem,
        begun: Solution,
        max_steps: Array,
        patience: Any,
        rules: Rules,
        axis: str | None,
    ) -> tuple[Solution, verify.Candidate, Iterate]:
        found, ending, finding = _passes(self, problem, begun, max_steps, rules, axis)
        undefined = ~(problem.values(found.x) < jnp.inf)
        verdicts = {
            Status.INFEASIBLE: finding.infeasible,
            Status.NONCONVEX: finding.nonconvex,
            Status.NONFINITE: found.violation == jnp.inf,
        }
        # A ray begins at the best point, and not far out where it was found.
        is_ray = ending.ray.any() & ~found.success
        x = jnp.where(is_ray, found.x, snapped(problem, self.sites, ending.at))
        found.status = jnp.select([*verdicts.values()], [*verdicts], found.status).astype(jnp.int32)
        found.conflict = jnp.where(undefined.any(), undefined, finding.conflict)
        found.radius = finding.radius

        lagrangian = Lagrangian(problem, self.sites, ridge=ending.ridge)
        candidate = verify.Candidate.of_iterate(lagrangian, ending.at._replace(x=x))
        error = jnp.where(ending.outdated | is_ray, jnp.inf, 0).astype(x.dtype)
        return found, candidate._replace(ray=ending.ray, error=error), self._warm(ending)

    def _warm(self, memory: Ending) -> Iterate:
        """After a failure, the multipliers may have run off, and the next call starts cold."""
        at = memory.at._replace(stiffness=jnp.minimum(memory.at.stiffness, _WARM_STIFFNESS))
        cold = Iterate.cold(at.x, jnp.zeros_like(at.y), self.sites)
        return select(memory.residual < 1e-3, at, cold)

    def _footprint(self, shape: Shape) -> int:
        size, sites = shape.unknowns, self.sites.size
        return (size + sites) * (size if hessian.is_dense(size, sites) else 40)


def _passes(
    method: Multipliers,
    problem: Problem,
    begun: Solution,
    max_steps: Array,
    rules: Rules,
    axis: str | None,
) -> tuple[Solution, Ending, Finding]:
    """The solution is a success if the method has converged. The finding has been checked."""
    sites, start, yes = method.sites, problem.clipped(problem.start), jnp.array(True)
    cold = Iterate.cold(start, jnp.zeros(sites.size, start.dtype), sites)

    def one_pass(last: _State) -> _State:
        is_first, seeks = last.number == Aim.OPTIMUM, last.number == Aim.FEASIBILITY
        at = last.ending.at
        at = at._replace(stiffness=jnp.where(seeks, FIRST_STIFFNESS, at.stiffness))
        at = select(seeks & last.ending.is_lost, cold, at)
        own = Pass(sites, at, seeks=seeks, may_doubt=is_first, rests=~last.wanted)
        budget = Budget(jnp.where(seeks, max_steps, max_steps - max_steps // 10))
        watching = [budget, Stall(UNFINISHED), *rules, Recording()]
        before = last.solution
        found, memory = loop.run(own, watching, problem, dataclasses.replace(before, x=at.x), axis)

        finding = lax.cond(
            count(memory.contradicts, axis) > 0,
            lambda: _checked(problem, own, memory.at, memory.contradicts, last.finding),
            lambda: last.finding,
        )
        ending = select(last.wanted & ~seeks, Ending.of(memory), last.ending)
        # A point far out may be feasible only by rounding.
        far = ~seeks & ending.ray.any() & ~found.success
        violation = jnp.where(far & (found.violation <= problem.promised), jnp.inf, found.violation)
        found.x, found.violation = select(
            violation <= jnp.maximum(before.violation, problem.promised),
            (found.x, violation),
            (before.x, before.violation),
        )
        if problem.objective is not None:  # A feasible point leaves the first pass's failure.
            found.status = jnp.where(seeks & found.success, before.status, found.status)
        solution = select(last.wanted, found, before)
        has_failed = ~solution.success & (solution.status != Status.STOPPED)
        resumes = jnp.where(is_first, memory.doubt.is_strong, seeks & last.resumes)
        resumes &= has_failed & ~finding.infeasible
        seeks_next = has_failed & (solution.violation > problem.promised)
        wanted = jnp.where(is_first, seeks_next, resumes)
        return _State(last.number + 1, solution, ending, finding, wanted, resumes)

    at = cold._replace(x=begun.x) if method.warm is None else method.warm
    at = at._replace(x=problem.clipped(jnp.where(jnp.isfinite(at.x).all(), at.x, start)))
    number = jnp.int32(Aim.FEASIBILITY if problem.objective is None else Aim.OPTIMUM)
    state = _State(number, begun, Ending.before(at), Finding.nothing(problem), yes, ~yes)
    end = lax.while_loop(lambda last: count(last.wanted | last.resumes, axis) > 0, one_pass, state)
    return end.solution, end.ending, end.finding


def _checked(
    problem: Problem, method: Pass, at: Iterate, wanted: Array, otherwise: Finding
) -> Finding:
    if not problem.blocks:
        return otherwise
    if problem.smoothing is not None:
        problem = dataclasses.replace(problem, smoothing=jnp.zeros_like(problem.smoothing))
    return select(wanted, verify.of_multipliers(Lagrangian(problem, method.sites), at), otherwise)
