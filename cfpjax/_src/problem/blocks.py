"""One constraint on the flat vector: its values, their gradients, and its projection if any."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, norm
from cfpjax._src.node import PyTree
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.operators import Identity, Operator

Pullback = Callable[[Array], Array]
"""Maps one weight for each value to the weighted sum of their subgradients."""


class Rows(NamedTuple):
    """A linearisation at `x`, in the user's units: `lower <= jacobian @ (y - x) <= upper`."""

    jacobian: Array
    lower: Array
    upper: Array


class Block(ABC):
    like: PyTree
    """The shapes of the values, in the user's structure."""
    size: int
    cost: int
    """About how many numbers one evaluation touches."""
    affine = False
    sorts = False
    """Whether the values are order statistics, such as eigenvalues, and so not each convex."""
    piecewise = False
    """Whether a value may be the largest of several smooth pieces."""
    kinked = False
    """Whether a value may have a kink: between such pieces, or at a tip, as a norm has at zero."""
    has_pieces = False
    """Whether its `function` has affine pieces, and only an upper bound."""
    exact = False
    """Whether `project` is available."""
    assumed_convex = False
    """Whether it is convex only on the user's word."""
    nonconvex = False
    """Whether it is known not to be."""
    lower: Any = None
    upper: Any = 0.0
    """The bounds on its `levels`."""

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[Array, Pullback]: ...

    @abstractmethod
    def row_norms(self, x: Array, seed: Array | int) -> Array: ...

    def levels(self, x: Array) -> tuple[Array, Pullback]:
        """What its bounds apply to. A value is the worse of a level's two sides."""
        return self.evaluate(x)

    def slopes(self, x: Array) -> Callable[[Array], Array]:
        """The map from a move to the change in its `levels`."""
        levels, pullback = self.levels(x)
        return lambda move: jax.linear_transpose(pullback, levels)(move)[0]

    def evaluate_carefully(self, x: Array) -> tuple[Array, Pullback, Array]:
        """Also says which values have a finite derivative. The pullback leaves the others out."""
        values, pullback = self.evaluate(x)
        # Zero times a derivative is NaN exactly where that derivative is not finite.
        sound = jnp.isfinite(pullback(jnp.zeros_like(values))).all()
        return values, lambda w: jnp.where(sound, pullback(w), 0), jnp.full(self.size, sound)

    def linearize(self, x: Array) -> Rows:
        values, pullback = self.evaluate(x)
        jacobian = jax.vmap(pullback)(jnp.eye(self.size, dtype=x.dtype))
        return Rows(jacobian, jnp.full_like(values, -jnp.inf), -values)

    def sides(self, x: Array) -> Array:
        """-1 for each row of `linearize` that is turned round, as it cuts at a lower bound."""
        return jnp.ones(self.size, x.dtype)

    def project(self, x: Array) -> Array:
        raise NotImplementedError

    def floors(self) -> Array | float:
        """What no point's values are below, as far as the bounds alone show."""
        return -jnp.inf


class Slabs(Block):
    """`lower <= operator(x) <= upper`, with one value for each row: the worse of its two sides."""

    affine = True

    def __init__(
        self, operator: Operator, lower: Array, upper: Array, like: PyTree, cost: int
    ) -> None:
        self.operator, self.lower, self.upper = operator, lower, upper
        self.like, self.size, self.cost = like, operator.shape[0], cost
        self.exact = isinstance(operator, Identity)

    def evaluate(self, x: Array) -> tuple[Array, Pullback]:
        values, orient = _worse_side(self.operator(x), self.lower, self.upper)
        return values, lambda weights: self.operator.row_sum(orient(weights))

    def levels(self, x: Array) -> tuple[Array, Pullback]:
        return self.operator(x), self.operator.transposed

    def slopes(self, x: Array) -> Callable[[Array], Array]:
        return self.operator.times

    def row_norms(self, x: Array, seed: Array | int) -> Array:
        return self.operator.row_norms()

    def linearize(self, x: Array) -> Rows:
        level = self.operator(x)
        return Rows(self.operator.dense(), _minus(self.lower, level), _minus(self.upper, level))

    def floors(self) -> Array:
        return (self.lower - self.upper) / 2

    def project(self, x: Array) -> Array:
        below = (x < self.lower) | ((x == self.lower) & (x == self.upper))  # Pinned, so no slope.
        return jnp.where(below, self.lower, jnp.where(x > self.upper, self.upper, x))


class Halfspaces(Slabs):
    """`operator(x) <= 0`, which needs no choice of side."""

    def evaluate(self, x: Array) -> tuple[Array, Pullback]:
        return self.operator(x), self.operator.row_sum


class Curved(Block):
    """`lower <= function(x) <= upper` for a function that is not known to be affine."""

    assumed_convex = True

    def __init__(self, function: Function, lower: Array | None, upper: Array) -> None:
        self.function, self.lower, self.upper = function, lower, upper
        self.like, self.size = function.trace.outputs.like, function.shape[0]
        self.cost, self.sorts = function.trace.cost, function.trace.sorts
        self.piecewise = function.trace.piecewise or lower is not None
        self.kinked = function.trace.kinked or self.piecewise
        self.nonconvex = function.trace.nonconvex

    @property
    def has_pieces(self) -> bool:  # type: ignore[override]
        return self.lower is None and self.function.trace.pieces is not None

    def evaluate(self, x: Array) -> tuple[Array, Pullback]:
        level, pullback = self.function.vjp(x)
        if self.lower is None:
            return level, pullback
        values, orient = _worse_side(level, self.lower, self.upper)
        return values, lambda weights: pullback(orient(weights))

    def levels(self, x: Array) -> tuple[Array, Pullback]:
        return self.function.vjp(x)

    def slopes(self, x: Array) -> Callable[[Array], Array]:
        return self.function.slopes(x)

    def row_norms(self, x: Array, seed: Array | int) -> Array:
        return self.function.row_norms(x, seed)

    def evaluate_carefully(self, x: Array) -> tuple[Array, Pullback, Array]:
        if not self.function.separable:
            return super().evaluate_carefully(x)
        values, jacobian = self.function(x), self.function.jacobian(x, forward=True)
        if self.lower is not None:
            values, orient = _worse_side(values, self.lower, self.upper)
            jacobian *= orient(jnp.ones_like(values))[:, None]
        sound = jnp.isfinite(jacobian).all(1)
        return values, lambda weights: dot(weights, jnp.where(sound[:, None], jacobian, 0)), sound

    def linearize(self, x: Array) -> Rows:
        """Of two sides at most one is convex, and the other may never bind. So only a violated one
        is cut. An equality must be affine, and keeps both."""
        level, jacobian = self.function(x), self.function.jacobian(x, self.function.separable)
        if self.lower is None:
            return Rows(jacobian, jnp.full_like(level, -jnp.inf), -level)
        values, equal = _worse_side(level, self.lower, self.upper)[0], self.lower == self.upper
        idle = (values <= 0) & jnp.isfinite(self.upper - self.lower)
        upper = jnp.where(equal, self.upper - level, jnp.where(idle, jnp.inf, -values))
        return Rows(jacobian * self.sides(x)[:, None], jnp.where(equal, upper, -jnp.inf), upper)

    def sides(self, x: Array) -> Array:
        if self.lower is None:
            return super().sides(x)
        orient = _worse_side(self.function(x), self.lower, self.upper)[1]
        return jnp.where(self.lower == self.upper, 1, orient(jnp.ones(self.size, x.dtype)))


def _minus(bound: Array, level: Array) -> Array:
    """`bound - level`, where an infinite bound holds even against an infinite level."""
    return jnp.where(jnp.isinf(bound) & ~jnp.isnan(level), bound, bound - level)


def _worse_side(level: Array, lower: Array, upper: Array) -> tuple[Array, Pullback]:
    over, under = -_minus(upper, level), _minus(lower, level)
    below = (under > over) | jnp.isnan(under)
    return jnp.where(below, under, over), lambda weights: jnp.where(below, -weights, weights)


class _Distance(Block):
    """A set with an exact projection. Its cut touches the set at the projected point."""

    exact, kinked, size = True, True, 1

    def __init__(self, origin: Array, cost: int) -> None:
        self.like, self.cost = jax.ShapeDtypeStruct((), origin.dtype), cost

    def row_norms(self, x: Array, seed: Array | int) -> Array:
        return jnp.ones(1, x.dtype)


class Sphere(_Distance):
    """A ball. The value is the signed distance, which stays smooth across the boundary."""

    def __init__(self, origin: Array, center: Array, radius: Array) -> None:
        super().__init__(origin, 3 * origin.size)
        self.center, self.radius = center, radius

    def evaluate(self, x: Array) -> tuple[Array, Pullback]:
        length = norm(x - self.center)
        return (length - self.radius)[None], lambda w: w[0] * divide(x - self.center, length)

    def floors(self) -> Array:
        return -self.radius

    def project(self, x: Array) -> Array:
        length = norm(x - self.center)
        outside = (length > self.radius) | (self.radius == 0)
        shrink = divide(jnp.where(outside, self.radius, 0), length)
        return jnp.where(outside, self.center + shrink * (x - self.center), x)


class Projector(_Distance):
    """A set that is known only by its projection. The value is the distance to it."""

    assumed_convex = True

    def __init__(self, origin: Array, function: Function, own: Layout) -> None:
        super().__init__(origin, function.trace.cost)
        self.own = own
        """The unknowns that it moves, which come first."""
        self.function, self.nonconvex = function, function.trace.nonconvex

    def evaluate(self, x: Array) -> tuple[Array, Pullback]:
        away = x - self.function(lax.stop_gradient(x))
        distance = norm(away)
        return distance[None], lambda weights: weights[0] * divide(away, distance)

    def project(self, x: Array) -> Array:
        return self.function(x)
