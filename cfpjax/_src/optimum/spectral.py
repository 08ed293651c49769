"""The least point of one simple set by projected gradients, for when a Hessian would be dear.

The steps have Barzilai and Borwein's lengths, and may rise for a while, as in Birgin, Martinez and
Raydan (2000). What the projection takes off a step is a normal of the set: its multiplier.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.kkt import Lagrangian, Sites
from cfpjax._src.kkt.iterate import in_one_unit
from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, select
from cfpjax._src.methods.base import Move, Stage
from cfpjax._src.node import static
from cfpjax._src.optimum.base import Search, secant_terms
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify import Candidate

_RECENT = 10


class _Memory(NamedTuple):
    centre: Array
    slope: Array
    recent: Array
    """The values at the last few centres, the latest first."""
    rate: Array
    curvature: Array
    normal: Array
    residual: Array
    """The largest entry of `slope + normal`, beside its terms."""
    plateau: Plateau


class Spectral(Search):
    """For at most one constraint, which has a projection."""

    even = True
    patience: Array | int = 1000
    """It gives up after this many steps in which the residual has not halved."""
    sites: Sites | None = static(default=None)

    def init(self, point: Point) -> _Memory:
        x, zero = point.x, jnp.zeros((), point.x.dtype)
        recent, never = jnp.full(_RECENT, -jnp.inf, x.dtype), zero + jnp.inf
        return _Memory(x, 0 * x, recent, zero, zero, 0 * x, never, Plateau.fresh(x))

    def step(self, point: Point, memory: _Memory) -> Move:
        problem, eps = point.problem, epsilon(point.x)
        memory, concave = _learn(point, memory)
        centre, slope, rate = memory.centre, memory.slope, memory.rate
        aim = centre - rate * slope
        moved = problem.blocks[0].project(aim) if problem.blocks else aim

        normal, size = divide(aim - moved, rate), norm(centre) / centre.size**0.5
        scale = 10 * jnp.abs(slope) + memory.curvature * size
        residual = jnp.where(
            rate > 0, largest(divide(divide(centre - moved, rate), scale)), jnp.inf
        )
        halved = memory.plateau.ends_at(residual) & (residual < jnp.inf)
        plateau = memory.plateau.after(residual, halved)
        memory = memory._replace(normal=normal, residual=residual, plateau=plateau)
        far = eps**0.75 * largest(moved) > jnp.maximum(largest(problem.start), 1)
        lost = ~jnp.isfinite(moved).all() | (memory.plateau.length > self.patience)
        return Move(moved, memory, rate, stuck=concave | far | lost)

    def _has_converged(self, point: Point, memory: _Memory) -> Array:
        eps, tol = epsilon(point.x), point.problem.tol
        return memory.residual <= jnp.clip(tol / 400, 16 * eps, Tolerances(eps).gradient_residual)

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return (Stage(self, careful=False),)

    def _footprint(self, shape: Shape) -> int:
        return 12 * shape.unknowns

    def candidate(self, problem: Problem, x: Array, memory: _Memory) -> Candidate:
        x, normal = memory.centre, memory.normal
        duals = problem.join([normal if b.affine else norm(normal) for b in problem.blocks])
        if self.sites is None:
            terms = secant_terms(memory.curvature, x)
            return Candidate(x, duals, memory.slope + normal, terms=terms)
        lagrangian = Lagrangian(problem, self.sites)
        y = lagrangian.multipliers(x, [normal] * len(problem.blocks))
        at = in_one_unit(self.sites, x, y, memory.slope, memory.curvature)
        return Candidate.of_iterate(lagrangian, at)


def _learn(point: Point, memory: _Memory) -> tuple[_Memory, Array]:
    """Move the centre if the step paid, and choose the next rate. Also says if the slope fell.

    The rate stays zero until a point is inside the set.
    """
    objective: Any = point.problem.objective
    x, eps, (value, slope) = point.x, epsilon(point.x), objective.evaluate(point.x)
    step, change, length = x - memory.centre, slope - memory.slope, jnp.maximum(norm(x), 1)
    first, inside = memory.rate == 0, point.violation <= point.problem.tol
    noise = 8 * eps * (jnp.abs(value) + norm(slope) * norm(x))
    paid = value <= memory.recent.max() + 1e-4 * dot(memory.slope, step) + noise
    paid &= jnp.isfinite(slope).all()

    bend = dot(step, change)
    long, short = divide(dot(step, step), bend), divide(bend, dot(change, change))
    rate = jnp.where(bend > 0, jnp.where(short < long / 2, short, long), 4 * memory.rate)
    begun = jnp.where(slope.any(), divide(length, norm(slope)), 1) * inside
    learned = memory._replace(
        centre=x,
        slope=slope,
        recent=jnp.append(jnp.where(inside | ~first, value, -jnp.inf), memory.recent[:-1]),
        rate=jnp.where(first, begun, rate),
        curvature=jnp.where(first, 0, divide(1, long)),
    )
    concave = ~first & (
        bend < -(eps**0.5) * norm(step) * (norm(slope) + norm(memory.slope)) - noise
    )
    return select(first | paid, learned, memory._replace(rate=memory.rate / 4)), concave
