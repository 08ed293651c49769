"""Simultaneous projection: Cimmino's method, and its CAV, DROP and SART weightings."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.linalg.basics import divide, dot
from cfpjax._src.methods.base import Method, Move, Stage, scalar
from cfpjax._src.methods.classical.parts import exact_norms, set_count
from cfpjax._src.node import Scalar, check_between, is_traced, static
from cfpjax._src.problem.blocks import Slabs
from cfpjax._src.problem.layout import split
from cfpjax._src.problem.problem import Point, Problem, Shape

_WEIGHTINGS = ("cimmino", "cav", "drop", "sart")


class _Scaling(NamedTuple):
    """The step is `-columns * gradient(weights * max(values, 0) / norms**2)`."""

    weights: Array
    norms: Array
    columns: Array


class Cimmino(Method):
    """Move to the weighted mean of all the projections: `x <- x + omega sum_i w_i (P_i(x) - x)`.

    On inconsistent data it approaches the least weighted sum of squared distances, and a failed
    solve returns its best point by that sum.

    Attributes:
        weights: One for each set, in order, scaled here to sum to 1. Equal by default.
        omega: The relaxation, strictly between 0 and 2.
        extrapolate: Lengthen the step to the projection onto the mean cut, as Pierra does. This is
            much faster, but does not settle on inconsistent data.
        weighting: For linear rows, `"cav"` and `"drop"` weight by the number of entries in each
            column, and `"sart"` by the absolute row and column sums. A `Box` counts as rows.
    """

    weights: Any = None
    omega: Scalar = 1.0
    extrapolate: bool = static(default=False)
    weighting: Literal["cimmino", "cav", "drop", "sart"] = static(default="cimmino")

    def __post_init__(self) -> None:
        self._set(omega=check_between("omega", self.omega, 0, 2))
        if self.weighting not in _WEIGHTINGS:
            raise ValueError(f"`weighting` must be one of {_WEIGHTINGS}, not {self.weighting!r}.")
        if self.weights is None:
            return
        if self.weighting != "cimmino":
            raise ValueError(f"The {self.weighting!r} weighting sets its own `weights`.")
        if is_traced(self.weights):
            self._set(weights=jnp.asarray(self.weights))
            return
        weights = np.asarray(self.weights, float)
        if weights.ndim != 1 or not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("`weights` must be a vector of positive, finite numbers.")
        self._set(weights=weights)

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        if self.weighting != "cimmino" and shape.curved_rows:
            raise ValueError(
                f"The {self.weighting!r} weighting needs all constraints to be linear."
            )
        return super()._stages(shape)

    def init(self, point: Point) -> _Scaling:
        problem, x = point.problem, point.x
        if self.weighting != "cimmino":
            return _matrix_scaling(problem, self.weighting)
        counts = [set_count(block) for block in problem.blocks]
        given = jnp.ones(sum(counts)) if self.weights is None else self.weights
        if given.shape != (sum(counts),):
            raise ValueError(
                f"`weights` has shape {given.shape}, but there are {sum(counts)} sets."
            )
        pairs = zip(problem.blocks, split(given / given.sum(), counts), strict=True)
        weights = problem.join([jnp.broadcast_to(part, block.size) for block, part in pairs])
        norms = [exact_norms(b, x) if b.affine else jnp.ones(b.size) for b in problem.blocks]
        return _Scaling(weights, problem.join(norms), jnp.ones((), x.dtype))

    def _distances(self, problem: Problem, point: Point, memory: _Scaling) -> tuple[Array, Array]:
        """The distance to each value's cut, and its gradient norm."""
        pairs = zip(problem.blocks, problem.split(memory.norms), strict=True)
        norms = problem.join([old if b.affine else exact_norms(b, point.x) for b, old in pairs])
        norms = jnp.where(point.values > 0, norms, 0)
        return divide(jnp.maximum(point.values, 0), norms), norms

    def _merit(self, point: Point, memory: _Scaling) -> Array:
        return dot(memory.weights, self._distances(point.problem, point, memory)[0] ** 2)

    def step(self, point: Point, memory: _Scaling) -> Move:
        distances, norms = self._distances(point.problem, point, memory)
        distances += jnp.where(distances > 0, point.margin, 0)
        gradient = point.gradient(memory.weights * divide(distances, norms))
        step_size, direction = scalar(self.omega, point.x), memory.columns * gradient
        if self.extrapolate:
            step_size *= divide(dot(memory.weights, distances**2), dot(gradient, direction))
        return Move(point.x - step_size * direction, memory, step_size)


def _matrix_scaling(problem: Problem, weighting: str) -> _Scaling:
    operators = [block.operator for block in problem.blocks if isinstance(block, Slabs)]
    ones, dtype = jnp.ones_like(problem.start), problem.start.dtype
    entry = jnp.abs if weighting == "sart" else lambda a: (a != 0).astype(dtype)
    sums = (each.map(entry).transposed(jnp.ones(each.shape[0], dtype)) for each in operators)
    columns = sum(sums, jnp.zeros_like(ones))
    entry = jnp.abs if weighting == "sart" else jnp.square
    rows = problem.join(
        [each.map(entry)(columns if weighting == "cav" else ones) for each in operators]
    )
    return _Scaling(
        jnp.ones_like(rows), jnp.sqrt(rows), ones if weighting == "cav" else divide(1, columns)
    )
