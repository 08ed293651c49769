"""A problem in other unknowns, for a method that needs a special form."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import norm
from cfpjax._src.linalg.operators import Dense
from cfpjax._src.problem.blocks import Block, Pullback, Rows, Slabs
from cfpjax._src.problem.objective import Cost, Distance, Objective
from cfpjax._src.problem.problem import Problem


def unweighted(problem: Problem) -> tuple[Problem, Array]:
    """Linear rows in the unknowns `x / scales`, in which the distance is plain, and the scales.

    The multipliers stay the same. A weight of zero makes the rows infinite.
    """
    assert isinstance(problem.objective, Distance)
    if problem.objective.weights is None:
        return problem, jnp.ones((), problem.start.dtype)
    scales, blocks = lax.rsqrt(problem.objective.weights), []
    for block in problem.blocks:
        matrix, lower, upper = block.linearize(jnp.zeros_like(scales))
        blocks.append(Slabs(Dense(matrix * scales), lower, upper, block.like, matrix.size))
    start = problem.start / scales
    return Problem(blocks, start, problem.tol, objective=Distance(start, None)), scales


def epigraph(problem: Problem) -> Problem:
    """In the unknowns `(x, level)`, with `objective(x) - level` as its first value."""
    assert problem.objective is not None
    blocks = [_Epigraph(problem.objective), *map(_Padded, problem.blocks)]
    return dataclasses.replace(
        problem, blocks=blocks, start=jnp.pad(problem.start, (0, 1)), objective=None, coarse=None
    )


class _Epigraph(Block):
    size, cost = 1, 0

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        if isinstance(objective, Cost):
            trace = objective.function.trace
            self.doubtful, self.piecewise, self.kinked = True, trace.piecewise, trace.kinked

    def evaluate(self, z: Array) -> tuple[Array, Pullback]:
        value, slope = self._objective.evaluate(z[:-1])
        return value - z[-1:], lambda weights: weights[0] * jnp.append(slope, -1)

    def row_norms(self, z: Array, seed: Array | int) -> Array:
        return norm(self.evaluate(z)[1](jnp.ones(1, z.dtype)))[None]


class _Padded(Block):
    """A block that ignores the last unknown."""

    def __init__(self, inner: Block) -> None:
        self._inner = inner
        for name in "affine cost doubtful kinked nonconvex piecewise size sorts".split():  # noqa: SIM905
            setattr(self, name, getattr(inner, name))

    def evaluate(self, z: Array) -> tuple[Array, Pullback]:
        values, pullback = self._inner.evaluate(z[:-1])
        return values, lambda weights: jnp.pad(pullback(weights), (0, 1))

    def row_norms(self, z: Array, seed: Array | int) -> Array:
        return self._inner.row_norms(z[:-1], seed)

    def sides(self, z: Array) -> Array:
        return self._inner.sides(z[:-1])

    def linearize(self, z: Array) -> Rows:
        rows = self._inner.linearize(z[:-1])
        return rows._replace(jacobian=jnp.pad(rows.jacobian, ((0, 0), (0, 1))))
