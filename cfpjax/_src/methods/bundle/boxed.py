"""Least squares of the rows within a box, whose residual is a certificate at any size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, norm
from cfpjax._src.methods.base import Method, Move, Stage
from cfpjax._src.methods.bundle.weights import initial_scales
from cfpjax._src.problem.blocks import Slabs
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.verify.infeasible import Finding, Minorants, check_certificate


class _Memory(NamedTuple):
    scales: Array
    """One over each row's norm, and zero for the box."""
    x: Array
    gradient: Array
    landed: Array
    """Where the last step ended, before its momentum."""
    rate: Array
    run: Array


class Boxed(Method):
    """Accelerated projected gradient. Where its cut misses the box, the problem is infeasible."""

    @classmethod
    def if_suited(cls, shape: Shape) -> tuple[Stage, ...]:
        """A stage for a box with few other rows."""
        few = 0 < shape.rows - shape.kinds.count("box") * shape.unknowns <= shape.unknowns / 2
        suits = few and set(shape.kinds) == {"box", "rows"}
        return (Stage(cls(), careful=True, patience=500),) if suits else ()

    def init(self, point: Point) -> _Memory:
        problem, x = point.problem, point.x
        zero, scales = jnp.zeros((), x.dtype), problem.split(initial_scales(problem, x))
        scales[problem.shape.kinds.index("box")] *= 0
        return _Memory(problem.join(scales), x, 0 * x, x, zero, zero)

    def step(self, point: Point, memory: _Memory) -> Move:
        problem = point.problem
        x, box = point.x, problem.blocks[problem.shape.kinds.index("box")]
        assert isinstance(box, Slabs)
        distances = jnp.maximum(point.values, 0) * memory.scales
        gradient = point.gradient(distances * memory.scales)
        # The rate follows the curvature along the last step.
        secant = divide(norm(x - memory.x), norm(gradient - memory.gradient))
        rate = jnp.where(
            secant > 0, jnp.minimum(1.2 * memory.rate, 0.8 * secant), 1.2 * memory.rate
        )
        rate = jnp.where(memory.rate > 0, rate, divide(norm(distances), norm(gradient)) ** 2)
        landed = box.project(x - rate * gradient)
        run = jnp.where(dot(x - landed, landed - memory.landed) > 0, 0, memory.run + 1)
        ahead = box.project(landed + run / (run + 3) * (landed - memory.landed))
        finding, evaluations = _miss(problem, box, x, distances, memory.scales, gradient)
        memory = _Memory(memory.scales, x, gradient, landed, rate, run)
        return Move(ahead, memory, rate, evaluations, finding=finding)


def _miss(
    problem: Problem, box: Slabs, x: Array, distances: Array, scales: Array, normal: Array
) -> tuple[Finding, Array]:
    """Examine the rows' cut, together with the sides of the box that face it."""
    sides = jnp.where(normal > 0, box.lower - x, x - box.upper)
    weights, sides = jnp.abs(normal) * jnp.isfinite(sides), finite(sides)
    own = [weights if block is box else jnp.zeros(block.size) for block in problem.blocks]
    length = norm(normal)
    unit = jnp.where(length > 0, divide(1, length), 1)
    sources = unit * jnp.stack([distances * scales, problem.join(own)])
    excess = unit * jnp.stack([dot(distances, distances), dot(weights, sides)])
    noise = 8 * epsilon(x) * (jnp.abs(excess) + unit * distances.sum() * norm(x))
    normals = unit * jnp.stack([normal, -jnp.sign(normal) * weights])
    minorants = Minorants(x, normals, excess, noise, lambda values: dot(sources, values))
    finding, _, evaluations = check_certificate(problem, minorants, jnp.ones(2, x.dtype))
    return finding, evaluations
