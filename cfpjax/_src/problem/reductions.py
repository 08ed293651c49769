"""A problem in other unknowns, for a method that needs a special form."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import finite, noise, norm
from cfpjax._src.problem.blocks import Block, Pullback, Rows, Slabs
from cfpjax._src.problem.function import AffineFunction
from cfpjax._src.problem.objective import Cost, Distance, Objective
from cfpjax._src.problem.operators import Dense
from cfpjax._src.problem.problem import Problem


def as_rows(problem: Problem) -> Problem:
    """A quadratic program, with its Hessian, and a row of a matrix for each affine piece."""
    origin, objective = jnp.zeros_like(problem.start), problem.objective
    if isinstance(objective, Cost):
        anywhere = noise(0, origin.shape, origin.dtype)  # But not at the tip of a squared norm.
        hessian = jax.jacfwd(objective.evaluate)(anywhere)[1]
        objective = objective._replace(hessian=hessian, slope=objective.evaluate(origin)[1])

    def rows(block: Any) -> Block:
        if block.has_pieces:
            levels, slope = jax.linearize(lambda x: block.function.pieces(x).ravel(), origin)
            matrix = jax.vmap(slope, 0, 1)(jnp.eye(origin.size, dtype=origin.dtype))
            return slabs(Rows(finite(matrix), jnp.full_like(levels, -jnp.inf), -levels))
        is_function = isinstance(block.operator, AffineFunction)
        return slabs(block.linearize(origin)) if is_function else block

    return dataclasses.replace(problem, blocks=[*map(rows, problem.blocks)], objective=objective)


def by_value(problem: Problem, parts: Sequence[Array]) -> list[Array]:
    """One array for each block, in which the pieces of a value, if any, run down a column."""
    pairs = zip(problem.blocks, parts, strict=True)
    return [part.reshape(-1 if block.size else 1, block.size) for block, part in pairs]


def summed(problem: Problem, duals: Sequence[Array]) -> Array:
    """The dual of each value, from each block's duals of its pieces."""
    return problem.join([each.sum(0) for each in by_value(problem, duals)])


def unweighted(problem: Problem) -> tuple[Problem, Callable[[Array], Array]]:
    """Linear rows in unknowns in which a weighted distance is a plain one, and the way back.

    The multipliers stay the same. The rows are not finite if a weight is zero.
    """
    weights = getattr(problem.objective, "weights", None)
    if weights is None:
        return problem, lambda x: x
    scales = lax.rsqrt(weights)
    parts = [block.linearize(jnp.zeros_like(scales)) for block in problem.blocks]
    blocks = [slabs(rows._replace(jacobian=scales * rows.jacobian)) for rows in parts]
    plain = dataclasses.replace(problem, blocks=blocks, start=problem.start / scales, coarse=None)
    return dataclasses.replace(plain, objective=Distance(plain.start, None)), lambda x: scales * x


def slabs(rows: Rows) -> Slabs:
    like = jax.ShapeDtypeStruct(rows.upper.shape, rows.upper.dtype)
    return Slabs(Dense(rows.jacobian), rows.lower, rows.upper, like, rows.jacobian.size)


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
            self.assumed_convex, self.piecewise, self.kinked = True, trace.piecewise, trace.kinked

    def evaluate(self, z: Array) -> tuple[Array, Pullback]:
        value, slope = self._objective.evaluate(z[:-1])
        return value - z[-1:], lambda weights: weights[0] * jnp.append(slope, -1)

    def row_norms(self, z: Array, seed: Array | int) -> Array:
        return norm(self.evaluate(z)[1](jnp.ones(1, z.dtype)))[None]


class _Padded(Block):
    """A block that ignores the last unknown."""

    def __init__(self, inner: Block) -> None:
        self._inner = inner
        for name in "affine cost assumed_convex kinked nonconvex piecewise size sorts".split():  # noqa: SIM905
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
