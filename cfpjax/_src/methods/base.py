"""The protocol between the loop and a method: an initial memory, and one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import epsilon, largest
from cfpjax._src.node import Node, Scalar
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.verify.infeasible import Finding


class Move(NamedTuple):
    """What a step returns. Only the first three fields are public.

    Attributes:
        x: The next point, with the shape and dtype of the last.
        memory: What the next step gets, with the structure, shapes and dtypes that `init` gave.
        step_size: What the history records.
    """

    x: Array
    memory: Any = None
    step_size: Scalar = 1.0
    evaluations: Array | int = 0
    """Points at which the step itself evaluated the constraints."""
    stuck: Array | bool = False
    """Whether the method can go no further."""
    busy: Array | bool = False
    """Whether the memory is still changing, so that a standing `x` is no sign of a stall."""
    counts: Array | bool = True
    """Whether this was a step, and not an attempt to find a point to take one from."""
    finding: Finding | None = None


class Best(NamedTuple):
    """The point that a solve would return now."""

    x: Array
    violation: Array
    merit: Array
    idle: Array
    """Steps since then that barely moved `x`, or that were not needed."""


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
    on_credit: bool = False
    """Whether steady progress will do instead."""


class Method(Node):
    """The base class of methods. Write `step`, and `init` if the method remembers anything.

    A subclass is a frozen dataclass and a pytree, so its annotated fields are its options. They are
    traced, unless a field has `metadata={"static": True}`. The loop judges success, stops, keeps
    the best point, records the history and steps around NaN.

    Example:
        >>> import cfpjax as cfp
        >>> class Reflect(cfp.Method):
        ...     def step(self, point, memory):
        ...         normal, distance = point.cut()
        ...         return cfp.Move(point.x - 2 * distance * normal)
        >>> cfp.solve(lambda x: x - 1, [3.0], method=Reflect()).x.tolist()
        [-1.0]
    """

    def init(self, point: Point) -> Any:
        """The memory for the first step: any pytree of arrays."""
        return None

    def step(self, point: Point, memory: Any) -> Move:
        """One step from `point`."""
        raise NotImplementedError(f"{type(self).__name__} needs a `step(self, point, memory)`.")

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return Stage(self, careful=False), Stage(self, careful=True)

    def _footprint(self, shape: Shape) -> int:
        """About how many numbers one solve keeps alive."""
        return 4 * (shape.unknowns + shape.rows)

    def _evaluate(self, problem: Problem, x: Array) -> Point:
        return problem.evaluate(x)

    def _merit(self, point: Point, memory: Any) -> Array:
        """What the best point of a failed solve minimises."""
        return point.violation

    def _judge(
        self, point: Point, memory: Any, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        """The point's merit, whether it is the best so far, and whether the solve has succeeded.

        A violation within rounding of `tol` might exceed it when the caller recomputes it. So from
        such a point, unless it is the `first`, we go on until it is clear or gains no more.
        """
        violation, tol = point.violation, point.problem.tol
        merit = jnp.where(violation < jnp.inf, self._merit(point, memory), jnp.inf)
        improved = (violation <= tol) | (merit < best.merit)
        improved = jnp.where(best.violation <= tol, violation < best.violation, improved)
        room = jnp.minimum(tol / 4, 100 * epsilon(tol) * largest(point.x))
        return merit, improved, violation <= tol - jnp.where(first, 0, room)

    def _will_do(self, problem: Problem, best: Best) -> Array | bool:
        """Whether the best point is an answer, however the solve ends."""
        return best.violation <= problem.tol

    def _comes_back(self) -> bool:
        """Whether it returns to the same place until a cut removes that."""
        return False


def require_object(method: Any) -> None:
    if isinstance(method, type) and issubclass(method, Method):
        name = method.__name__
        raise TypeError(f"`method` is the class `{name}`. Pass an object of it: `{name}()`.")
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be a method object, such as `cfpjax.Auto()`, not {method!r}."
        )


def checked_step(method: Method, point: Point, memory: Any) -> Move:
    """`method.step`, with a clear error if the loop could not carry its result."""
    move, name = method.step(point, memory), f"`{type(method).__name__}.step`"
    if not isinstance(move, Move):
        raise TypeError(f"{name} must return a `cfpjax.Move`, not {type(move).__name__}.")
    for field, old, new in (
        ("x", point.x, move.x),
        ("memory", memory, move.memory),
        ("step_size", 0.0, move.step_size),
    ):
        if not _fits(old, new):
            wanted, given = (
                jax.tree.map(lambda a: jax.typeof(a).str_short(), each) for each in (old, new)
            )
            raise TypeError(f"{name} returned {given} as its `{field}`, which must be {wanted}.")
    return move._replace(step_size=scalar(move.step_size, point.x))


def _fits(old: Any, new: Any) -> bool:
    def fits(old: Any, new: Any) -> bool:
        return old.shape == new.shape and (old.dtype == new.dtype or old.weak_type or new.weak_type)

    flatten: Any = jax.tree.flatten
    (olds, ours), (news, theirs) = flatten(old), flatten(new)
    return ours == theirs and all(map(fits, map(jax.typeof, olds), map(jax.typeof, news)))


def scalar(option: Scalar, like: Array) -> Array:
    """A numeric option in the working dtype."""
    return jnp.asarray(option).astype(like.dtype)
