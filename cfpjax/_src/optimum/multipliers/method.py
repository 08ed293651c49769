"""One step of the method: a Newton step, and perhaps an update of the multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt import Iterate, Lagrangian, Sites, hessian
from cfpjax._src.kkt.iterate import FIRST_STIFFNESS
from cfpjax._src.linalg.basics import epsilon, largest, select
from cfpjax._src.methods.base import Best, Method, Move
from cfpjax._src.node import static
from cfpjax._src.optimum.multipliers.emptiness import Doubt, gap, gradients_cancel
from cfpjax._src.optimum.multipliers.newton import Newton, Step
from cfpjax._src.optimum.multipliers.penalties import Penalties
from cfpjax._src.optimum.multipliers.rays import Escape
from cfpjax._src.optimum.multipliers.scales import Scales
from cfpjax._src.optimum.multipliers.stopping import Stopping, is_settled, snapped
from cfpjax._src.problem.problem import Point, Problem

_MOST_NUDGES = 8
_MOST_STEPS_TO_CANCEL = 30


class Memory(NamedTuple):
    at: Iterate
    newton: Newton
    penalties: Penalties
    stopping: Stopping
    scales: Scales
    doubt: Doubt
    escape: Escape
    age: Array
    contradicts: Array
    """Whether the gradients cancel under multipliers that leave a gap."""
    has_ended: Array


class Pass(Method):
    """One run of the loop.

    Attributes:
        seeks: Whether to drop the objective, and end at a feasible point or a contradiction.
        may_doubt: Whether to end once the violation has stopped falling.
        rests: Whether this member of a batch sits the pass out.
    """

    sites: Sites = static()
    first: Iterate
    seeks: Array | bool = False
    may_doubt: Array | bool = False
    rests: Array | bool = False

    def init(self, point: Point) -> Memory:
        at, no = self.first._replace(x=point.x), jnp.array(False)
        parts = Newton.at(at), Penalties.at(at), Stopping.at(at), Scales.at(at)
        return Memory(at, *parts, Doubt.at(at), Escape.at(at), jnp.int32(0), no, no | self.rests)

    def step(self, point: Point, memory: Memory) -> Move:
        problem, at = point.problem, memory.at._replace(x=point.x)
        stopping = memory.stopping.going_on()
        weight, guess = jnp.logical_not(self.seeks).astype(at.x.dtype), memory.newton.guess
        lagrangian = Lagrangian(problem, self.sites, ridge=memory.newton.ridge, weight=weight)
        rho, y = at.rho(self.sites), at.y + memory.penalties.lead
        rounding = stopping.inset * epsilon(y) * at.scaling.ranges
        y += lagrangian.tightening(y, rho, rounding, stopping.has_missed)

        # In a batch the loop goes on, and this member's multipliers must stay with its point.
        rests, curvature = point.solved | memory.has_ended, memory.scales.curvature
        model = hessian.linearize(lagrangian, at.x, y, rho, guess)
        step, newton = memory.newton.step(
            problem, at, model, curvature, lambda x: lagrangian.gradient(x, y, rho, guess), ~rests
        )
        inner = memory._replace(at=at, newton=newton, stopping=stopping)
        updates = stopping.is_enough(at, step, memory.penalties.change(at, step), newton.steps)

        # Multipliers that leave a gap stay, until the gradients cancel under them. Stiff penalties
        # magnify the rounding of that, so it is then done again with soft ones.
        excess = gap(lagrangian, y, step)
        has_gap = self.seeks & (excess > 0)
        cancel = has_gap & gradients_cancel(problem, at, curvature, step, excess)
        updates &= ~has_gap | step.is_indefinite | (newton.steps > _MOST_STEPS_TO_CANCEL)
        updates, contradicts = updates | cancel, cancel & (at.stiffness <= FIRST_STIFFNESS)

        stays = inner._replace(at=memory.penalties.within(at, step, newton.steps == 1))
        following = select(updates, self._updated(point, inner, step, cancel), stays)
        # The age must stay the same for a whole batch, or each step would pay for new scales.
        following = self._rescaled(point, model, following._replace(age=memory.age))
        escape, is_gone = memory.escape.after(point, following.at)
        is_lost = ~jnp.isfinite(step.gradient).all() & (following.newton.steps > _MOST_NUDGES)
        doubts = self.may_doubt & following.doubt.is_strong
        following = following._replace(
            at=select(contradicts, at._replace(x=step.x, y=y), following.at),
            escape=escape,
            contradicts=contradicts,
            has_ended=contradicts | doubts | is_gone | is_lost | following.stopping.is_idle,
        )
        memory = select(rests, memory, following)._replace(age=memory.age + 1)
        return Move(memory.at.x, memory, step.t, step.trials, stuck=memory.has_ended, busy=updates)

    def _updated(self, point: Point, memory: Memory, step: Step, softens: Array) -> Memory:
        problem, before, penalties = point.problem, memory.at, memory.penalties
        residuals = penalties.residuals(before, step, point.violation > problem.promised)
        residual = largest(residuals)
        at = penalties.updated(self.sites, before, step, residual)
        is_provisional = (at.floors < before.floors).any() | memory.scales.are_outdated
        is_changing = is_provisional | (at.stiffness > before.stiffness)
        stopping = memory.stopping.after(before, step, residual, is_changing)
        is_steady = (stopping.plateau.length > 0) & penalties.is_steady(residual)
        settled = is_settled(before, residuals, is_steady * before.coincidence(problem, self.sites))
        has_converged = stopping.is_stationary & settled & ~is_provisional
        x = jnp.where(has_converged, snapped(problem, self.sites, at), at.x)
        return memory._replace(
            at=at._replace(x=x, stiffness=jnp.where(softens, FIRST_STIFFNESS, at.stiffness)),
            newton=memory.newton._replace(steps=jnp.int32(0)),
            penalties=penalties.after(before, step, residual, is_steady & ~settled),
            stopping=stopping._replace(has_converged=has_converged),
            scales=memory.scales._replace(weights=jnp.abs(step.weights)),
            doubt=memory.doubt.after(point, before),
        )

    def _rescaled(self, point: Point, model: hessian.Model, memory: Memory) -> Memory:
        given = point.problem, point.x, model, memory.at, memory.age, memory.stopping.has_converged
        at, scales = lax.cond(
            Scales.are_due(memory.age),
            lambda: memory.scales.renewed(*given),
            lambda: (memory.at, memory.scales),
        )
        return memory._replace(at=at, scales=scales)

    def _judge(
        self, point: Point, memory: Memory, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        """A point that has converged on the edge of a domain may have no value."""
        is_inside = point.violation <= point.problem.promised
        is_optimal = memory.stopping.has_converged & (is_inside | (point.violation == jnp.inf))
        better = point.violation <= jnp.maximum(best.violation, point.problem.promised)
        return point.violation, better, jnp.where(self.seeks, is_inside, is_optimal)

    def _will_do(self, problem: Problem, best: Best) -> bool:
        return False
