"""Dykstra's alternating projections, which on linear rows is Hildreth's method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, largest
from cfpjax._src.methods.base import Move, Stage
from cfpjax._src.methods.classical.parts import exact_norms
from cfpjax._src.optimum.base import PATIENCE, Search
from cfpjax._src.optimum.duals import accuracy, balanced, zero_dual
from cfpjax._src.problem import reductions
from cfpjax._src.problem.blocks import Slabs
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.verify import Candidate


class _Memory(NamedTuple):
    x: Array
    duals: tuple[Array, ...]
    norms: tuple[Array, ...]
    residual: Array
    """The longest move within the last sweep. The point alone can stand still for a while."""


class Dykstra(Search):
    """A method for `project`: sweep through the sets, giving each its last correction back first.

    Every constraint must be linear or have an exact projection. One step is one sweep.
    """

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        if "curved" in shape.kinds:
            raise ValueError(
                "Dykstra needs every constraint to be linear, a Box, a Ball or a Projection. "
                "Leave `method` out to project onto other convex functions."
            )
        return (Stage(self, careful=True, patience=PATIENCE),)

    def init(self, point: Point) -> _Memory:
        problem, x = point.problem, point.x
        duals = tuple(zero_dual(block, x) for block in problem.blocks)
        norms = tuple(exact_norms(block, x) for block in problem.blocks)
        return _Memory(problem.start, duals, norms, jnp.zeros((), x.dtype))

    def _has_converged(self, point: Point, memory: _Memory) -> Array:
        return (point.x == memory.x).all() & (memory.residual <= accuracy(point.problem, point.x))

    def step(self, point: Point, memory: _Memory) -> Move:
        problem = point.problem
        x, duals, residual = memory.x, [], jnp.zeros_like(point.margin)
        for block, old, norms in zip(problem.blocks, memory.duals, memory.norms, strict=True):
            if isinstance(block, Slabs) and not block.exact:
                x, new = _sweep_rows(block, norms, x, old)
            else:
                restored = x + old
                x = block.project(restored)
                new = restored - x
            residual = jnp.maximum(residual, largest((new - old) * norms))
            duals.append(new)
        memory = _Memory(x, tuple(duals), memory.norms, residual)
        return Move(x, memory, 1.0, busy=residual > accuracy(problem, x))

    def posed(self, problem: Problem) -> tuple[Problem, Array, Callable[[Array], Array]]:
        plain, restored = reductions.unweighted(problem)
        return plain, plain.start, restored

    def candidate(self, problem: Problem, x: Array, memory: _Memory) -> Candidate:
        found = balanced(problem, memory.x, memory.duals)
        converged = memory.residual <= accuracy(problem, memory.x)
        return found._replace(subgradient=jnp.where(converged, 0 * x, jnp.nan))


def _sweep_rows(block: Slabs, norms: Array, x: Array, duals: Array) -> tuple[Array, Array]:
    lower, upper = (jnp.broadcast_to(bound, block.size) for bound in (block.lower, block.upper))

    def visit(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, duals = state
        level = block.operator.row_value(row, x) + duals[row] * norms[row] ** 2
        dual = divide(level - jnp.clip(level, lower[row], upper[row]), norms[row] ** 2)
        return block.operator.add_row(row, duals[row] - dual, x), duals.at[row].set(dual)

    return lax.fori_loop(0, block.size, visit, (x, duals)) if block.size else (x, duals)
