"""ART3+ of Herman and Chen (2008)."""

import jax.numpy as jnp
from jax import Array

from cfpjax._src.methods.base import Method, Move, Stage
from cfpjax._src.methods.classical.parts import exact_norms, require_rows, sweep_rows
from cfpjax._src.problem.problem import Point, Shape

_Memory = tuple[list[Array], Array]


class ART3Plus(Method):
    """Reflect in each violated linear row, or from far away project onto its middle.

    One step is one sweep. A row that is met is skipped until all have been met. Where the set has
    an interior this ends in finitely many steps, so it meets `tol=0`.
    """

    def init(self, point: Point) -> _Memory:
        norms = [exact_norms(block, point.x) for block in point.problem.blocks]
        return norms, jnp.ones(point.values.size, bool)

    def step(self, point: Point, memory: _Memory) -> Move:
        (norms, pending), x, problem = memory, point.x, point.problem
        left = [pending[:0]]
        for block, lengths, own in zip(problem.blocks, norms, problem.split(pending), strict=True):
            x, violated = sweep_rows(block, lengths, x, own, _factor, point.margin)
            left.append(violated)
        violated = jnp.concatenate(left)
        return Move(x, (norms, violated | ~violated.any()), busy=~pending.all())

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        require_rows(self, shape)
        return super()._stages(shape)


def _factor(gap: Array, width: Array) -> Array:
    return jnp.minimum(2, 1 + width / (2 * gap))
