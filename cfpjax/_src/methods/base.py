"""The protocol between the loop and a method: an initial memory, and one step."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, norm
from cfpjax._src.node import Node, Scalar
from cfpjax._src.problem.problem import Point, Problem, Shape


class Finding(NamedTuple):
    """What a method learned from its cuts in one step."""

    infeasible: Array
    nonconvex: Array
    radius: Array
    blame: Array
    """A weight for each constraint value."""

    @classmethod
    def nothing(cls, problem: Problem) -> "Finding":
        no, dtype = jnp.array(False), problem.start.dtype
        return cls(no, no, jnp.zeros((), dtype), jnp.zeros(problem.shape.rows, dtype))


class Move(NamedTuple):
    x: Array
    memory: Any
    step_size: Scalar
    evaluations: Array | int = 0
    """Points at which the step itself evaluated the constraints."""
    stuck: Array | bool = False
    """Whether the method can go no further."""
    busy: Array | bool = False
    """Whether the memory is still changing, so that a standing `x` is no sign of a stall."""
    finding: Finding | None = None


class Stage(NamedTuple):
    """One run of the loop. A later stage takes over from the best point of an earlier one.

    A lean stage has no guards, and hands over when it meets trouble. A careful one steps around
    non-finite values, and may look for a certificate. Outside `jit`, a stage is compiled only
    when a solve reaches it.
    """

    method: "Method"
    careful: bool
    patience: int | Array | None = None
    """Hand over after this many steps without a tenfold drop in the violation."""


class Method(Node):
    """Base of all methods. Numeric options are traced, so new values do not recompile."""

    _optimizes: ClassVar[bool] = False
    """Whether the method looks for the nearest point, and so belongs to `project`."""

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return Stage(self, careful=False), Stage(self, careful=True)

    def _init(self, problem: Problem, x: Array) -> Any:
        return None

    def _step(self, problem: Problem, point: Point, memory: Any, margin: Array) -> Move:
        """One step from `point`, aiming the distance `margin` inside each cut."""
        raise NotImplementedError

    def _accepts(self, problem: Problem, point: Point, memory: Any) -> Array | bool:
        """Whether this point is the answer, if it is feasible."""
        return True

    def _merit(self, problem: Problem, point: Point, memory: Any) -> Array:
        """What the best point of a failed solve minimises."""
        return point.violation

    def _footprint(self, shape: Shape) -> int:
        """About how many numbers one solve keeps alive."""
        return 4 * (shape.unknowns + shape.rows)


def scalar(option: Scalar, like: Array) -> Array:
    """A numeric option in the working dtype."""
    return jnp.asarray(option).astype(like.dtype)


def worst_cut(point: Point, margin: Array) -> tuple[Array, Array]:
    """The unit normal of the cut from the largest value, and the distance to that cut."""
    if point.values.size == 0:
        return jnp.zeros_like(point.x), margin
    row = jnp.argmax(point.values)
    subgradient = point.gradient((jnp.arange(point.values.size) == row).astype(point.x.dtype))
    length = norm(subgradient)
    return divide(subgradient, length), divide(jnp.maximum(point.values[row], 0), length) + margin
