"""The multipliers of a nearest point, in the form that its optimality conditions need."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.problem.blocks import Block, Halfspaces, Slabs
from cfpjax._src.problem.problem import Problem


class Duals(NamedTuple):
    """`point - x` is the sum of the pushes of all the constraints.

    A ball or a `Projection` has its push as a vector. Any other block has a multiplier for each
    value, which for a linear row is negative at its lower bound.
    """

    blocks: tuple[Array, ...]


def most_normals(unknowns: int) -> int:
    """How many normals a projection can afford to store: as cuts, or as the basis of a kink."""
    return max(8, 2**19 // unknowns)


def has_vector(block: Block) -> bool:
    return block.exact and not block.affine


def zero_dual(block: Block, x: Array) -> Array:
    return jnp.zeros(x.size if has_vector(block) else block.size, x.dtype)


def duals_from_engine(problem: Problem, answer: Any) -> Duals:
    """From an engine's multiplier of each value, and its push of each constraint."""

    def dual(block: Block, own: Array, push: Array) -> Array:
        if has_vector(block):
            return push
        if isinstance(block, Slabs) and not isinstance(block, Halfspaces):
            return own
        return jnp.abs(own)

    parts = problem.split(answer.multipliers), answer.pushes
    return Duals(tuple(map(dual, problem.blocks, *parts)))


def accuracy(problem: Problem, x: Array) -> Array:
    """The distance below which a first-order method's residual counts as zero."""
    scale = jnp.maximum(jnp.abs(x).max(), jnp.abs(problem.start).max())
    return jnp.maximum(problem.tol / 100, 8 * float(jnp.finfo(x.dtype).eps) * scale)
