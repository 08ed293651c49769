"""Multipliers as the dual methods for a nearest point hold them."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import norm
from cfpjax._src.problem.blocks import Block
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify import Candidate


def most_normals(unknowns: int) -> int:
    """How many cuts a search can afford to store."""
    return max(8, 2**19 // unknowns)


def has_vector(block: Block) -> bool:
    """Whether its dual is a normal of its set, and not a multiplier for each value."""
    return block.exact and not block.affine


def zero_dual(block: Block, x: Array) -> Array:
    return jnp.zeros(x.size if has_vector(block) else block.size, x.dtype)


def balanced(problem: Problem, x: Array, duals: Sequence[Array]) -> Candidate:
    """For a method whose `x` is by construction the point less the normals that these stand for."""
    pairs = zip(problem.blocks, duals, strict=True)
    flat = problem.join([norm(each) if has_vector(block) else each for block, each in pairs])
    return Candidate(x, flat, jnp.zeros_like(x), blockwise=duals)


def accuracy(problem: Problem, x: Array) -> Array:
    """The distance below which a first-order method's residual counts as zero."""
    scale = jnp.maximum(jnp.abs(x).max(), jnp.abs(problem.start).max())
    eps = float(jnp.finfo(x.dtype).eps)
    return jnp.clip(problem.tol / 100, 8 * eps * scale, Tolerances(eps).projection_residual * scale)
