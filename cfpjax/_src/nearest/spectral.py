"""The least point of one simple set by projected gradients, for when a Jacobian would be large.

The steps have Barzilai and Borwein's lengths, and may rise for a while, as in Birgin, Martinez and
Raydan (2000). What the projection takes off a step is a normal of the set, so it gives the same
lower bound as the multipliers of `Descent`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, select
from cfpjax._src.methods.base import Move
from cfpjax._src.nearest.descent import Descent, Proof, objective_at
from cfpjax._src.nearest.duals import Duals, has_vector, zero_dual
from cfpjax._src.problem.problem import Point, Shape

LEAST_UNKNOWNS = 128
"""With fewer, an engine or `Descent` is quick, and this is not worth compiling."""
_RECENT = 10


class _Memory(NamedTuple):
    centre: Array
    slope: Array
    recent: Array
    """The values at the last few centres, the latest first."""
    rate: Array
    duals: Duals
    proof: Proof
    variation: Array
    milestone: Array
    waited: Array


class Spectral(Descent):
    """For at most one constraint, whose block has a `within`."""

    patience: Array | int = 1000
    """It gives up after this many steps in which the gap has not halved."""

    def init(self, point: Point) -> Any:
        problem, x = point.problem, point.x
        zero = jnp.zeros((), x.dtype)
        duals = Duals(tuple(zero_dual(block, x) for block in problem.blocks))
        recent, never = jnp.full(_RECENT, -jnp.inf, x.dtype), zero + jnp.inf
        return _Memory(
            x, 0 * x, recent, zero, duals, Proof.nothing(problem), zero, never, jnp.int32(0)
        )

    def step(self, point: Point, memory: Any) -> Move:
        problem, eps = point.problem, epsilon(point.x)
        gap = memory.proof.gap(objective_at(point))
        memory, concave = _learn(point, memory)
        centre, slope, rate = memory.centre, memory.slope, memory.rate
        aim = centre - rate * slope
        moved = aim if (within := problem.blocks[-1].within) is None else within(aim)

        push, scale = divide(aim - moved, rate), jnp.maximum(norm(moved), 1)
        doubt = jnp.where(rate > 0, norm(slope + push) * scale, jnp.inf)
        bound = memory.recent[0] + dot(slope, moved - centre)
        pushes = [
            push if has_vector(block) else push[:-1] if block.affine else norm(push)[None]
            for block in problem.blocks[1:]
        ]
        halved = gap <= memory.milestone / 2
        memory = memory._replace(
            duals=Duals((jnp.ones(1, rate.dtype), *pushes)),
            proof=memory.proof._replace(bound=jnp.where(rate > 0, bound, 0), doubt=doubt),
            milestone=jnp.where(halved, gap, memory.milestone),
            waited=jnp.where(halved & (gap < jnp.inf), 0, memory.waited + 1),
        )
        far = eps**0.75 * largest(moved) > jnp.maximum(largest(problem.start), 1)
        return Move(moved, memory, rate, stuck=concave | far | (memory.waited > self.patience))

    def _footprint(self, shape: Shape) -> int:
        return 12 * shape.unknowns


def _learn(point: Point, memory: _Memory) -> tuple[_Memory, Array]:
    """Move the centre if the step paid, and choose the next rate. Also says if the slope fell.

    The rate stays zero until a point is inside the set.
    """
    x, value, eps = point.x, objective_at(point), epsilon(point.x)
    slope = point.gradient(jnp.zeros_like(point.values).at[0].set(1)).at[-1].set(0)
    step, change, length = x - memory.centre, slope - memory.slope, jnp.maximum(norm(x), 1)
    first, inside = memory.rate == 0, point.violation <= point.problem.tol
    noise = 8 * eps * (jnp.abs(value) + norm(slope) * norm(x))
    paid = value <= memory.recent.max() + 1e-4 * dot(memory.slope, step) + noise

    bend = dot(step, change)
    long, short = divide(dot(step, step), bend), divide(bend, dot(change, change))
    rate = jnp.where(bend > 0, jnp.where(short < long / 2, short, long), 4 * memory.rate)
    begun = jnp.where(slope.any(), divide(length, norm(slope)), 1) * inside
    learned = memory._replace(
        centre=x,
        slope=slope,
        recent=jnp.append(jnp.where(inside | ~first, value, -jnp.inf), memory.recent[:-1]),
        rate=jnp.where(first, begun, rate),
        variation=jnp.maximum(memory.variation, inside * norm(slope) * length),
    )
    concave = ~first & (
        bend < -(eps**0.5) * norm(step) * (norm(slope) + norm(memory.slope)) - noise
    )
    return select(first | paid, learned, memory._replace(rate=memory.rate / 4)), concave
