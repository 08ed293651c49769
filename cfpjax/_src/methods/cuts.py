"""Cuts from single constraint values: taking them, projecting onto them, and keeping the useful."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, norm
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.problem import Point, Problem
from cfpjax._src.qp.polyhedron import Projected
from cfpjax._src.verify.infeasible import Minorants


class Cuts(NamedTuple):
    """`lower <= normals @ (y - x) <= upper` about some point `x`, with unit or zero normals."""

    normals: Array
    lower: Array
    upper: Array
    noise: Array
    """A bound on the rounding error in the bounds."""
    rows: Array
    """The constraint value that each cut came from."""
    scales: Array
    """Distance per unit of that value: one over its gradient's norm."""

    @classmethod
    def blank(cls, count: int, like: Array) -> "Cuts":
        zeros = jnp.zeros(count, like.dtype)
        normals = jnp.zeros((count, like.size), like.dtype)
        return cls(normals, zeros - jnp.inf, zeros + jnp.inf, zeros, zeros.astype(jnp.int32), zeros)

    @classmethod
    def normalised(cls, linearised: Rows, rows: Array, x: Array, broken: Array) -> "Cuts":
        jacobian, lower, upper = linearised
        sound = ~broken & jnp.isfinite(jacobian).all(1)
        jacobian = jnp.where(sound[:, None], jacobian, 0)
        lengths = norm(jacobian)
        tiny, far = float(jnp.finfo(x.dtype).tiny), float(jnp.finfo(x.dtype).max) ** 0.4
        lengths = jnp.where(lengths > 0, jnp.minimum(lengths, 1 / tiny), 1)
        normals = jacobian / lengths[:, None]
        lower = jnp.where(sound, jnp.minimum(lower / lengths, far), -jnp.inf)
        upper = jnp.where(sound, jnp.maximum(upper / lengths, -far), jnp.inf)
        reach = dot(jnp.abs(normals), jnp.abs(x)) + jnp.maximum(jnp.maximum(lower, -upper), 0)
        return cls(normals, lower, upper, epsilon(x) * reach, rows, 1 / lengths)

    def shifted(self, shift: Array) -> "Cuts":
        """The same cuts about `x + shift`."""
        level = dot(self.normals, shift)
        return self._replace(lower=self.lower - level, upper=self.upper - level)

    def take(self, indices: Array) -> "Cuts":
        return jax.tree.map(lambda part: part[indices], self)

    def minorants(self, x: Array, signs: Array | None = None) -> Minorants:
        """The upper side of each cut, or the lower one where `signs` is negative."""
        below = jnp.zeros(self.upper.shape, bool) if signs is None else signs < 0
        normals = jnp.where(below[:, None], -self.normals, self.normals)
        excess = jnp.where(below, self.lower, -self.upper)
        noise = 4 * (self.noise + epsilon(x) * dot(jnp.abs(normals), jnp.abs(x)))
        return Minorants(x, normals, excess, noise, lambda values: self.scales * values[self.rows])


def stack(*parts: Cuts) -> Cuts:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def cut_all(problem: Problem, point: Point) -> Cuts:
    """Linearise every constraint value."""
    rows = jnp.arange(point.values.size, dtype=jnp.int32)
    return Cuts.normalised(problem.linearize(point.x), rows, point.x, point.broken)


def cut_rows(point: Point, rows: Array) -> Cuts:
    """Linearise some of the values, by one reverse pass each."""
    slots = jnp.arange(point.values.size, dtype=jnp.int32)
    jacobian = lax.map(lambda row: point.gradient((slots == row).astype(point.x.dtype)), rows)
    values = point.values[rows]
    linearised = Rows(jacobian, jnp.full_like(values, -jnp.inf), -values)
    return Cuts.normalised(linearised, rows, point.x, point.broken[rows])


def transient_rows(problem: Problem) -> np.ndarray:
    """The values whose cuts `cut_all` will not give again, and that are therefore worth keeping."""
    flags = [np.full(block.size, not block.affine) for block in problem.blocks]
    return np.concatenate([np.zeros(0, bool), *flags])


def keep(cuts: Cuts, x: Array, wanted: Array) -> Cuts:
    """One-sided cuts about the origin, where moving `x` adds no error. The unwanted are blank."""
    upper = jnp.where(wanted, cuts.shifted(-x).upper, jnp.inf)
    return cuts._replace(lower=jnp.full_like(upper, -jnp.inf), upper=upper)


def least_violation(cuts: Cuts, projected: Projected) -> Array:
    """What no point's violation is below: the mean value on the ray that shows the cuts empty."""
    weights, own = jnp.where(projected.empty, projected.weights, 0), cuts.take(projected.rows)
    bounds = jnp.where(weights > 0, own.upper, jnp.where(weights < 0, own.lower, 0))
    return divide(-dot(weights, bounds), dot(jnp.abs(weights), own.scales))


def most_useful(cuts: Cuts, projected: Projected, eligible: np.ndarray, count: int) -> Array:
    """Which cuts to keep: those that hold the projected point, then those nearest to it."""
    held = jnp.zeros_like(cuts.upper).at[projected.rows].add(jnp.abs(projected.weights))
    room = jnp.maximum(cuts.upper - dot(cuts.normals, projected.point), 0)
    return lax.top_k(jnp.where(eligible, jnp.where(held > 0, held, -room), -jnp.inf), count)[1]
