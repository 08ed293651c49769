"""A change of variables in which the feasible set is rounder. Only the lean stage has one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, noise, plain_norm, select
from cfpjax._src.methods.bundle.memory import RecentCuts
from cfpjax._src.problem.function import denoise
from cfpjax._src.problem.problem import Point, Shape

SMALL = 16  # With this few unknowns, a metric costs more than it saves.
_DILATION = 2 / 3  # The factor by which one zigzag shrinks steps across it.
_PROBES = 8
_SCALING_AGE = 32
_LEAST_SPREAD = 10


class Metric(NamedTuple):
    """The cuts live in variables `z`, where `x = columns * (z @ matrix)`. Either may be absent."""

    columns: Array | None
    matrix: Array | None

    @classmethod
    def fresh(cls, shape: Shape, careful: bool) -> "Metric":
        size, dtype = shape.unknowns, shape.dtype
        scalable = not careful and not shape.curved_rows and SMALL < size < shape.rows
        return cls(
            jnp.ones(size, dtype) if scalable else None,
            jnp.eye(size, dtype=dtype) if affords_matrix(shape) and not careful else None,
        )

    def normal(self, gradient: Array) -> Array:
        """A gradient in `x` as one in `z`."""
        gradient = gradient if self.columns is None else self.columns * gradient
        return gradient if self.matrix is None else dot(self.matrix, gradient)

    def direction(self, shift: Array) -> Array:
        """A step in `z` as one in `x`."""
        shift = shift if self.matrix is None else dot(shift, self.matrix)
        return shift if self.columns is None else self.columns * shift


def affords_matrix(shape: Shape) -> bool:
    """Whether an `n` by `n` matrix is cheap beside the constraints."""
    return SMALL < shape.unknowns <= 1024 and 16 * shape.unknowns**2 <= max(shape.cost, 2**16)


def rescale(
    metric: Metric, cuts: RecentCuts, point: Point, scales: Array, age: Array
) -> tuple[Metric, RecentCuts]:
    """Once a linear problem has proved slow, give its columns equal norms if they differ widely."""
    if metric.columns is None:
        return metric, cuts

    def restart() -> tuple[Metric, RecentCuts]:
        signs = jnp.sign(noise(0, (_PROBES, scales.size), scales.dtype))
        norms = denoise(plain_norm(jax.vmap(point.gradient)(signs * scales[None]), axis=0), _PROBES)
        factors = jnp.where(norms > 0, jnp.minimum(divide(norms.max(), norms), 1e8), 1)
        identity = None if metric.matrix is None else jnp.eye(len(norms), dtype=norms.dtype)
        uneven = factors.max() > _LEAST_SPREAD
        return select(uneven, Metric(factors, identity), metric), cuts.forget(uneven)

    return lax.cond(age == _SCALING_AGE, restart, lambda: (metric, cuts))


def dilate(
    metric: Metric, cuts: RecentCuts, previous: Array, newest: Array
) -> tuple[Metric, RecentCuts]:
    """Where two cuts in a row oppose each other, open the angle between them (Shor's dilation)."""
    if metric.matrix is None:
        return metric, cuts
    axis = newest - previous
    pull = jnp.where(dot(newest, previous) < 0, divide(1 - _DILATION, dot(axis, axis)), 0) * axis
    normals = cuts.normals - jnp.outer(dot(cuts.normals, axis), pull)
    inverse = divide(1, plain_norm(normals))
    matrix = metric.matrix - jnp.outer(pull, dot(axis, metric.matrix))
    normals *= inverse[:, None]
    gram = None if cuts.gram is None else dot(normals, normals.T)
    cuts = cuts._replace(normals=normals, excess=cuts.excess * inverse, gram=gram)
    return metric._replace(matrix=matrix), cuts
