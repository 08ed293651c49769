"""The first-order method: weighted cuts, a short memory of them, and a search for long steps."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, epsilon, norm, plain_norm, select
from cfpjax._src.linalg.count import if_any
from cfpjax._src.methods.base import Method, Move, Stage, scalar
from cfpjax._src.methods.bundle.boxed import Boxed
from cfpjax._src.methods.bundle.memory import FEW, RecentCuts, project, project_exactly
from cfpjax._src.methods.bundle.metric import SMALL, Metric, affords_matrix, dilate, rescale
from cfpjax._src.methods.bundle.search import Backtracking, long_step
from cfpjax._src.methods.bundle.weights import initial_scales, refreshed_scales
from cfpjax._src.node import Scalar, check_between, check_count, static
from cfpjax._src.problem.problem import Point, Shape
from cfpjax._src.verify.infeasible import Finding, check_convexity


class _Memory(NamedTuple):
    cuts: RecentCuts
    multipliers: Array
    scales: Array
    search: Backtracking
    metric: Metric
    x: Array | None
    """In a careful stage, the point that the cuts refer to: the loop may have moved since."""
    age: Array


class Bundle(Method):
    """Project onto the last few cuts, and search along the step for a longer one.

    Each step takes one reverse pass, which gives one cut for all the violated values, each
    weighted by its gradient's norm. No Jacobian is formed, so it suits problems of any size.

    Attributes:
        memory: How many cuts to project onto, at least 2. By default it is chosen from the shapes.
        gamma: The first trial step of the search. Trials end below 2.
        shrink: The factor between trials, strictly between 0 and 1.
        omega: The step taken when the search finds nothing, strictly between 0 and 2.
    """

    memory: int | None = static(default=None)
    gamma: Scalar = 4.5
    shrink: Scalar = 0.5
    omega: Scalar = 1.3

    def __post_init__(self) -> None:
        self._set(
            memory=None if self.memory is None else check_count("memory", self.memory, 2),
            gamma=check_between("gamma", self.gamma, 0, math.inf),
            shrink=check_between("shrink", self.shrink, 0, 1),
            omega=check_between("omega", self.omega, 0, 2),
        )

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return Stage(self, False, patience=1000), *Boxed.if_suited(shape), Stage(self, careful=True)

    def _slots(self, shape: Shape, careful: bool) -> int:
        if self.memory is not None:
            return self.memory
        if not careful and (shape.unknowns <= SMALL or affords_matrix(shape)):
            return FEW
        # The cuts should cost less than the constraints do.
        return min(16, max(4, shape.cost // (8 * shape.unknowns), 2**14 // shape.unknowns))

    def _footprint(self, shape: Shape) -> int:
        metric = shape.unknowns**2 * affords_matrix(shape)
        return (self._slots(shape, False) + 4) * shape.unknowns + 4 * shape.rows + metric

    def init(self, point: Point) -> _Memory:
        problem, x = point.problem, point.x
        shape, careful = problem.shape, problem.careful
        slots = self._slots(shape, careful)
        zeros = jnp.zeros(slots, x.dtype)
        return _Memory(
            cuts=RecentCuts(
                normals=jnp.zeros((slots, x.size), x.dtype),
                excess=zeros,
                sources=jnp.zeros((slots, shape.rows), x.dtype) if careful else None,
                noise=zeros if careful else None,
                gram=jnp.zeros((slots, slots), x.dtype) if slots > FEW else None,
            ),
            multipliers=zeros,
            scales=initial_scales(problem, x),
            search=Backtracking.fresh(x),
            metric=Metric.fresh(shape, careful),
            x=x if careful else None,
            age=jnp.int32(0),
        )

    def step(self, point: Point, memory: _Memory) -> Move:
        problem = point.problem
        x, cuts, age = point.x, memory.cuts, memory.age
        if memory.x is not None:
            cuts = cuts.moved(memory.x, x - memory.x)
            convexity = check_convexity(problem, cuts.minorants(x), point.values)
            cuts = cuts.forget(convexity.nonconvex)
        scales = refreshed_scales(problem, point, memory.scales, age)
        metric, cuts = rescale(memory.metric, cuts, point, scales, age)

        new, farthest = _cut(point, scales, metric, problem.careful)
        previous = cuts.normals[cuts.slot(age - 1)]
        cuts = cuts.remember(new, cuts.slot(age), memory.multipliers)
        metric, cuts = dilate(metric, cuts, previous, new.normals)
        multipliers, shift, suspect = project(cuts, cuts.slot(age), point.margin)
        if problem.careful:
            multipliers, shift, finding, escape, probes = if_any(
                suspect,
                lambda: project_exactly(problem, x, cuts, multipliers, shift),
                (multipliers, shift, Finding.nothing(problem), x, jnp.int32(0)),
            )

        direction = metric.direction(shift)
        step_size, search, trials = scalar(self.omega, x), memory.search, jnp.int32(0)
        if problem.shape.curved_rows:  # A linear row's cut is exact, so there is nothing to search.
            step_size, search, trials = long_step(
                lambda size: jnp.max(problem.values(x + size * direction) * scales),
                jnp.where(point.violation <= problem.tol, 0, farthest),
                search,
                scalar(self.gamma, x),
                scalar(self.shrink, x),
                step_size,
            )

        moved = x + step_size * direction
        memory = _Memory(cuts, multipliers, scales, search, metric, None, age + 1)
        if not problem.careful:
            memory = memory._replace(cuts=cuts.moved(x, step_size * shift))
            return Move(moved, memory, step_size, trials, stuck=suspect)
        return Move(
            jnp.where(finding.nonconvex, escape, moved),
            memory._replace(cuts=cuts.forget(finding.nonconvex), x=x),
            step_size,
            trials + probes,
            finding=select(convexity.nonconvex, convexity, finding),
        )


def _cut(point: Point, scales: Array, metric: Metric, careful: bool) -> tuple[RecentCuts, Array]:
    """One cut for all the violated values, and the largest of their weighted violations."""
    distances = jnp.maximum(point.values, 0) * scales
    farthest = jnp.max(distances, initial=0)
    shares = distances * divide(1, farthest)
    gradient = metric.normal(point.gradient(shares * scales))
    inverse = divide(1, norm(gradient) if careful else plain_norm(gradient))
    # A cut with no normal keeps its excess: it says that no point is feasible.
    inverse = jnp.where(inverse == 0, 1, inverse)
    cut = RecentCuts(
        normals=gradient * inverse,
        excess=dot(shares, distances) * inverse,
        sources=shares * scales * inverse if careful else None,
        noise=epsilon(scales) * farthest if careful else None,
    )
    return cut, farthest
