"""What is to be least: a weighted distance from the start, or a function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.node import Node, PyTree, hidden
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.labels import Axis, axes_of
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.sets import wants_args
from cfpjax._src.problem.weights import checked_weights, flat_weights


class Distance(NamedTuple):
    """`sum(weights * (x - point)**2) / 2`."""

    point: Array
    weights: Array | None

    @property
    def metric(self) -> Array:
        return jnp.ones_like(self.point) if self.weights is None else self.weights

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        gradient = self.metric * (x - self.point)
        return (gradient * (x - self.point)).sum() / 2, gradient


class Cost(NamedTuple):
    """A function of the user's."""

    function: Function
    hessian: Array | None = None
    """That of a quadratic, for a stage that has formed it."""
    slope: Array | None = None
    """With it, the gradient at the origin."""

    @property
    def cost(self) -> int:
        return self.function.trace.cost

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value and a subgradient."""
        value, pullback = self.function.vjp(x)
        return value[0], pullback(jnp.ones_like(value))


Objective = Distance | Cost


class Goal(Node):
    """An objective as an entry point gives it, as a `Set` is a constraint."""

    def _function(self) -> Callable[..., Array] | None:
        return None

    def _smoothing(self, dtype: Any) -> Array | None:
        """A traced one that is negative or infinite spoils the solve, as NaN does."""
        if (given := vars(self)["smoothing"]) is None:
            return None
        mu = jnp.asarray(given, dtype)
        return jnp.where((mu >= 0) & (mu < jnp.inf), mu, jnp.nan)

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> Array:
        raise NotImplementedError

    def _objective(self, unknowns: Layout, start: Array, function: Any) -> Objective:
        raise NotImplementedError


class Nearest(Goal):
    weights: PyTree = None
    smoothing: Any = None
    _labels: tuple[Axis, ...] = hidden(default=(), init=False)

    def __post_init__(self) -> None:
        if self.weights is not None:
            own = axes_of(self.weights, "`weights`")
            self._set(weights=checked_weights(self.weights), _labels=own)

    def _objective(self, unknowns: Layout, start: Array, function: None) -> Objective:
        if self.weights is None:
            return Distance(start, None)
        return Distance(start, flat_weights(self.weights, unknowns, "`point`"))


class Lowest(Goal):
    function: Callable[..., Array]
    smoothing: Any = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"`objective` must be a function, but it is {self.function!r}.")

    def _function(self) -> Callable[..., Array]:
        return self.function

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> Array:
        value = self.function(x, *args) if wants_args(self.function) else self.function(x)
        if not isinstance(value, jax.Array | float | int) or jnp.size(value) != 1:
            raise ValueError(f"it must return one number, not {jax.tree.map(jnp.shape, value)}.")
        return jnp.reshape(value, ())

    def _objective(self, unknowns: Layout, start: Array, function: Function) -> Objective:
        return Cost(function)
