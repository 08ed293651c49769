"""The method of multipliers, with semismooth Newton steps on the augmented Lagrangian.

A step is one damped Newton step and a search along it. Once the gradient is small beside the
change that the multipliers are about to make, they make it, and the penalties grow unless that
change has been shrinking fast. While the searches cut the steps short, the penalties fall again.
See Rockafellar (1976), Li, Sun and Toh's SSNAL (2018), and Hermans, Themelis and Patrinos' QPALM
(2022).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.kkt import Iterate, hessian
from cfpjax._src.kkt.equilibration import equilibrate
from cfpjax._src.kkt.iterate import FIRST_STIFFNESS
from cfpjax._src.kkt.lagrangian import Lagrangian, Sites
from cfpjax._src.linalg.basics import divide, epsilon, largest, select
from cfpjax._src.methods.base import Best, Method, Move, Stage
from cfpjax._src.node import static
from cfpjax._src.optimum.base import Search
from cfpjax._src.optimum.multipliers.inner import MOST_DAMPING, Step, inner_tests, newton_step
from cfpjax._src.optimum.multipliers.state import Memory
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify import Candidate

_WARM_STIFFNESS = 625.0
"""The most that a warm start keeps. Stiffer, a change of the active set takes many steps."""
_GROWTH = 5.0
_JAMMED = 0.1
"""A shorter step means that the penalties are too stiff for a point so far from the answer."""
_RESCALING = 8
"""The steps between two equilibrations."""
_MOST_IDLE_ROUNDS = 12
_MOST_NUDGES = 8
_FIRST_INSET = 12
"""A far point must be inside by a few rounding errors, and the last residual may be as many."""


class Multipliers(Search):
    even = True
    sites: Sites = static()
    warm: Iterate | None = None

    def init(self, point: Point) -> Memory:
        x, zero, count = point.x, jnp.zeros((), point.x.dtype), jnp.int32(0)
        at = self.warm or Iterate.cold(x, jnp.zeros(self.sites.size, x.dtype), self.sites)
        never, no = zero + jnp.inf, jnp.array(False)
        return Memory(
            at=at._replace(x=x),
            gradient=0 * x,
            stationary=no,
            converged=no,
            outdated=no,
            damping=zero + MOST_DAMPING,
            curvature=0 * x,
            ridge=0 * x,
            residual=never,
            softest=zero + FIRST_STIFFNESS,
            plateau=Plateau.fresh(x),
            inner=count,
            inset=zero + _FIRST_INSET,
            weights=0 * at.y,
            ray=0 * x,
            drift=never,
            reach=zero,
            unit=0 * x,
            age=count,
            guess=at.y,
            lead=0 * at.y,
        )

    def step(self, point: Point, memory: Memory) -> Move:
        lagrangian = Lagrangian(point.problem, self.sites, ridge=memory.ridge)
        x, eps = point.x, epsilon(point.x)
        before, at = memory, memory.at
        rho, inset = at.rho(self.sites), jnp.where(memory.converged, 2, 1) * memory.inset
        y = at.y + memory.lead
        y += lagrangian.tightening(y, rho, inset * eps * at.scaling.ranges, inset > _FIRST_INSET)
        model = hessian.linearize(lagrangian, x, y, rho, memory.guess)
        step = newton_step(
            point, memory, model, lambda x: lagrangian.gradient(x, y, rho, before.guess)
        )

        change = jnp.abs(step.seen.multipliers - at.y - memory.lead)
        update, stationary, stride = inner_tests(x, memory, step, change)
        jammed = (step.t < _JAMMED) & (memory.inner > 0) & (at.stiffness >= 2 * memory.softest)
        inner = memory._replace(
            at=at._replace(x=step.x, stiffness=at.stiffness * jnp.where(jammed, 0.5, 1)),
            converged=jnp.array(False),
            inner=memory.inner + 1,
        )
        outer = self._updated(memory, point, step, change, stationary, stride)
        ridge = jnp.where(step.barely, point.problem.ridge * memory.curvature, memory.ridge)
        memory = select(update, outer, inner)._replace(
            gradient=step.gradient,
            damping=step.damping,
            ridge=ridge,
            inset=inset,
            guess=step.guess,
        )
        snapped = jnp.where(memory.converged, self._snapped(point.problem, memory.at), step.x)
        memory = _with_ray(memory._replace(at=memory.at._replace(x=snapped)), point)
        due = (before.age % _RESCALING == 0) | (before.age <= 3)
        memory = lax.cond(due, lambda: self._rescaled(model, point, memory), lambda: memory)
        # In a batch the loop goes on, and this member's multipliers must stay with its point.
        memory = select(point.solved | _is_stuck(before), before, memory)
        memory = memory._replace(age=before.age + 1)
        return Move(memory.at.x, memory, step.t, step.trials, stuck=_is_stuck(memory), busy=update)

    def _updated(
        self,
        memory: Memory,
        point: Point,
        step: Step,
        change: Array,
        stationary: Array,
        stride: Array,
    ) -> Memory:
        """After the multipliers have made their `change`, and the domains' floors have dropped."""
        x, weights, seen = step.x, step.weights, step.seen
        at, eps, kinds = memory.at, epsilon(x), self.sites.kinds
        ranges, distances = at.scaling.ranges, change / seen.rho
        limits = Tolerances(eps)
        lowest, aim = limits.lowest_floor * ranges, limits.newton_residual
        below = (kinds == Kind.EDGE) & (seen.operands < at.floors) & (at.floors > 2 * lowest)
        lower = jnp.maximum(
            jnp.where(seen.operands > 0, seen.operands / 8, at.floors / 100), lowest
        )
        # An envelope lies below its kink, and so may hide a violation and leave the kink no weight.
        outside = point.violation > point.problem.promised
        matters = ((weights != 0) | outside) & (change > 4 * eps * jnp.abs(at.y))
        residual = largest(jnp.where(matters, distances / ranges, 0))
        grows = residual > jnp.maximum(memory.residual / 20, aim)
        stiffness = jnp.minimum(at.stiffness * jnp.where(grows, _GROWTH, 1), limits.stiffest)
        progress = jnp.maximum(residual, stride)
        gains = memory.plateau.ends_at(progress) & (progress > aim / 10) & (progress < jnp.inf)
        gains |= below.any() | (stiffness > at.stiffness) | memory.outdated
        steady = ~gains & (jnp.abs(residual - memory.residual) < (residual - aim) / 10)
        # Totals that should agree leave a residual that no multipliers can remove.
        settled = residual <= jnp.where(steady, max(aim, point.problem.data_error), aim)
        floors = jnp.where(below, lower, at.floors)
        return memory._replace(
            at=Iterate(x, seen.multipliers, floors, stiffness, at.scaling),
            stationary=stationary,
            converged=stationary & settled & ~below.any() & ~memory.outdated,
            residual=residual,
            softest=1.3 * memory.softest,
            plateau=memory.plateau.after(progress, gains),
            inner=jnp.int32(0),
            weights=jnp.abs(weights),
            lead=jnp.where(steady & ~settled, 2 * (seen.multipliers - at.y), 0),
        )

    def _rescaled(self, model: hessian.Model, point: Point, memory: Memory) -> Memory:
        at, eps, first = memory.at, epsilon(point.x), ~memory.at.scaling.lengths.any()
        sound = jnp.isfinite(model.gradient).all()
        weights = jnp.where(
            first | (memory.age == 0), jnp.nan_to_num(jnp.abs(model.weights)), memory.weights
        )
        loads = jnp.where(self.sites.kinds == Kind.KINK, weights, jnp.abs(at.y))
        loads = jnp.where(loads > eps * largest(loads), loads, 0)
        scaling, curvature = equilibrate(
            point.problem, self.sites, point.x, model, loads, at.scaling
        )
        floors = jnp.where(first & sound, scaling.ranges / 100, at.floors)
        scaling = select(sound & (first | ~memory.converged), scaling, at.scaling)
        falls = jnp.append(at.scaling.metric / scaling.metric, at.scaling.ranges / scaling.ranges)
        outdated, at = (falls > 100).any() & ~first, at._replace(floors=floors, scaling=scaling)
        return memory._replace(at=at, outdated=outdated, weights=weights, curvature=curvature)

    def _judge(
        self, point: Point, memory: Memory, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        problem = point.problem
        violation = jnp.where(point.violation < jnp.inf, point.violation, 0)  # See `candidate`.
        solved = memory.converged & (violation <= problem.promised)
        better = point.violation <= jnp.maximum(best.violation, problem.promised)
        return point.violation, better, solved

    def posed(self, problem: Problem) -> tuple[Problem, Array, Callable[[Array], Array]]:
        start = problem.start if self.warm is None else self.warm.x
        start = jnp.where(jnp.isfinite(start).all(), start, problem.start)
        return problem, problem.clipped(start), lambda x: x

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return (Stage(self, careful=False),)

    def _warm(self, memory: Memory) -> Iterate:
        """After a failure, the multipliers may have run off, and the next call starts cold."""
        at = memory.at._replace(stiffness=jnp.minimum(memory.at.stiffness, _WARM_STIFFNESS))
        return select(
            memory.residual < 1e-3, at, Iterate.cold(at.x, jnp.zeros_like(at.y), self.sites)
        )

    def _footprint(self, shape: Shape) -> int:
        sites = self.sites.size
        return (shape.unknowns + sites) * (
            shape.unknowns if hessian.is_dense(shape.unknowns, sites) else 40
        )

    def _snapped(self, problem: Problem, at: Iterate) -> Array:
        """What has vanished beside its length becomes zero, or stays just inside a domain."""
        size, edged = jnp.abs(at.x), (self.sites.kinds == Kind.EDGE).any()
        least = Tolerances.of(size).newton_residual * at.scaling.lengths
        vanished = (size <= least) | (size <= 100 * least).all()
        return problem.clipped(jnp.where(vanished, size if edged else 0, at.x))

    def candidate(self, problem: Problem, x: Array, memory: Memory) -> Candidate:
        at = memory.at._replace(x=self._snapped(problem, memory.at))
        lagrangian = Lagrangian(problem, self.sites, ridge=memory.ridge)
        error = jnp.where(memory.outdated, jnp.inf, 0).astype(x.dtype)
        return Candidate.of_iterate(lagrangian, at)._replace(ray=memory.ray, error=error)


class Feasibility(Multipliers):
    """For a problem with no objective, at which any feasible point ends the solve."""

    _judge, _will_do = Method._judge, Method._will_do  # type: ignore[assignment]


def _with_ray(memory: Memory, point: Point) -> Memory:
    way, eps = point.x - point.problem.start, epsilon(point.x)
    unit = jnp.where(memory.unit.any(), memory.unit, memory.at.scaling.lengths)
    reach = largest(divide(way, unit))
    drift = jnp.maximum(point.violation, 0) / reach
    straighter = (reach > eps**-0.5) & (drift <= memory.drift)
    ray, drift = select(straighter, (way, drift), (memory.ray, memory.drift))
    return memory._replace(ray=ray, drift=drift, reach=reach, unit=unit)


def _is_stuck(memory: Memory) -> Array:
    lost = ~jnp.isfinite(memory.gradient).all() & (memory.inner > _MOST_NUDGES)
    idle = (memory.plateau.length >= _MOST_IDLE_ROUNDS) | (memory.inset > 1000)
    return lost | idle | (memory.reach > epsilon(memory.reach) ** -2)
