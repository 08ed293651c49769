"""The places in a function where a kink can be. Each works on the last axes of its operand."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon
from cfpjax._src.node import Node


class Nearby(NamedTuple):
    """An operand at the point, and along a leading axis at points a short `step` away."""

    here: Array
    there: Array
    step: Array
    reach: Array
    """The distance within which the point counts as lying on a kink."""

    def slope(self, changes: Array) -> Array:
        """The norm of a quantity's gradient, from its changes. Some may have left its domain."""
        known = jnp.isfinite(changes)
        squares = (jnp.abs(jnp.where(known, changes, 0) / self.step) ** 2).sum(0)
        return jnp.sqrt(divide(squares, known.sum(0, squares.dtype)))

    def ties(self, gaps: Array, slopes: Array, size: Array) -> Array:
        """Which gaps, between numbers of this size, could close within reach."""
        return (jnp.abs(gaps) <= self.reach * slopes + 4 * epsilon(slopes) * size) & (
            size < jnp.inf
        )


class Site(Node):
    """A site with its choice frozen as it is at the point."""

    scales: Array
    """For each equation that holds at the point, one over its slope. Zero for the others."""

    @staticmethod
    def plain(operand: Array) -> Array:
        return operand

    @classmethod
    def freeze(cls, nearby: Nearby) -> Self:
        raise NotImplementedError

    def follow(self, operand: Array) -> tuple[Array, Array]:
        """The smooth piece, and the gaps that must stay closed."""
        raise NotImplementedError

    def bends(self, weights: Array) -> Array:
        """Which equations are real kinks, given the function's slope in the result."""
        return _is_real(weights, self.scales)


def _is_real(weights: Array, scales: Array) -> Array:
    """Whether the gradient, of about unit length, jumps. It does not in `abs(x)**2`."""
    return jnp.abs(weights) > 100 * epsilon(scales) * scales


def _at(array: Array, places: Array) -> Array:
    return jnp.take_along_axis(array, jnp.broadcast_to(places, array.shape), -1)


class Largest(Site):
    top: Array

    @staticmethod
    def plain(operand: Array) -> Array:
        return operand.max(-1)

    @classmethod
    def freeze(cls, nearby: Nearby) -> Self:
        here = nearby.here
        top = jnp.arange(here.shape[-1]) == here.argmax(-1, keepdims=True)
        gaps, moved = (a - jnp.where(top, a, 0).sum(-1, keepdims=True) for a in nearby[:2])
        slopes = nearby.slope(moved - gaps)
        return cls(divide(nearby.ties(gaps, slopes, jnp.abs(here)), slopes), top)

    def follow(self, operand: Array) -> tuple[Array, Array]:
        largest = jnp.where(self.top, operand, 0).sum(-1)
        return largest, operand - largest[..., None]

    def bends(self, weights: Array) -> Array:
        return _is_real(weights[..., None], self.scales)


class _Runs(NamedTuple):
    """For each of some sorted values, the first and last place of those that are tied with it."""

    first: Array
    last: Array

    @classmethod
    def of(cls, tied: Array) -> "_Runs":
        """From whether each value is tied with the one before."""
        axis, places = tied.ndim - 1, jnp.arange(tied.shape[-1], dtype=jnp.int32)
        tied &= places > 0
        ends = jnp.where(jnp.roll(tied, -1, -1), len(places), places)
        return cls(lax.cummax(jnp.where(tied, 0, places), axis), lax.cummin(ends, axis, True))

    def uneven(self, weights: Array, scales: Array) -> Array:
        """Whether the weights differ within each value's run. If not, its order is no kink."""
        jumps = jnp.cumsum(_is_real(_rise(weights), scales), -1)
        return _at(jumps, self.last) > _at(jumps, self.first)


def _rise(values: Array) -> Array:
    return values - jnp.roll(values, 1, -1)


class Sorted(Site):
    order: Array
    runs: _Runs

    @staticmethod
    def plain(operand: Array) -> Array:
        return jnp.sort(operand)

    @classmethod
    def freeze(cls, nearby: Nearby) -> Self:
        order = jnp.argsort(nearby.here)
        here, changes = _at(nearby.here, order), _at(nearby.there - nearby.here, order)
        runs = _Runs.of(nearby.ties(_rise(here), nearby.slope(_rise(changes)), jnp.abs(here)))
        return cls(divide(1, nearby.slope(changes - _at(changes, runs.first))), order, runs)

    def follow(self, operand: Array) -> tuple[Array, Array]:
        values = _at(operand, self.order)
        return values, values - _at(values, self.runs.first)

    def bends(self, weights: Array) -> Array:
        return self.runs.uneven(weights, self.scales)


class Spectrum(Site):
    """The eigenvalues of a symmetric or Hermitian matrix."""

    vectors: Array
    inverse_gaps: Array
    runs: _Runs

    @staticmethod
    def plain(operand: Array) -> Array:
        return jnp.linalg.eigvalsh(operand)

    @classmethod
    def freeze(cls, nearby: Nearby) -> Self:
        values, vectors = jnp.linalg.eigh(nearby.here)
        slopes = nearby.slope(_rotated(nearby.there - nearby.here, vectors))
        own = slopes.max(-1)
        size = 8 * jnp.abs(values).max(-1, keepdims=True)
        runs = _Runs.of(nearby.ties(_rise(values), jnp.maximum(own, jnp.roll(own, 1, -1)), size))
        together = runs.first[..., None] == runs.first[..., None, :]
        gaps = jnp.where(together, 0, values[..., None, :] - values[..., None])
        # One scale for a whole run leaves its equations as orthogonal as they are.
        mean = jnp.where(together, own[..., None], 0).sum(-2) / together.sum(-2, own.dtype)
        scales = together * divide(runs.last > runs.first, mean)[..., None]
        return cls(scales, vectors, divide(1, gaps), runs)

    def follow(self, operand: Array) -> tuple[Array, Array]:
        """One rotation parts the runs to second order, which leaves each right to third order."""
        matrix = _rotated(operand, self.vectors)
        turn, eye = matrix * self.inverse_gaps, jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
        matrix = _rotated(matrix, eye + dot(turn, eye + dot(turn, eye / 2 + turn / 6)))
        values = jnp.diagonal(matrix, 0, -2, -1).real
        return values, matrix - eye * _at(values, self.runs.first)[..., None]

    def bends(self, weights: Array) -> Array:
        return self.runs.uneven(weights, self.scales.max(-1))[..., None]


def _rotated(matrix: Array, vectors: Array) -> Array:
    return dot(vectors.conj().mT, dot(matrix, vectors))


class Root(Site):
    """A fractional `power`, as in a norm. A base that is zero stays there."""

    zero: Array

    @staticmethod
    def plain(operand: Array, *power: Any) -> Array:
        return power[0](operand)

    @classmethod
    def freeze(cls, nearby: Nearby) -> Self:
        root, moved = (jnp.sqrt(jnp.abs(each)) for each in nearby[:2])
        zero = nearby.ties(root, nearby.slope(moved - root), root)
        return cls(divide(zero, nearby.slope(nearby.there - nearby.here)), zero)

    def follow(self, operand: Array, *power: Any) -> tuple[Array, Array]:
        return jnp.where(self.zero, 0, power[0](jnp.where(self.zero, 1, operand))), operand

    def bends(self, weights: Array) -> Array:
        return weights != 0


class Factor(Site):
    """What is squared. If that feeds a root of zero, it is zero too."""

    @classmethod
    def freeze(cls, nearby: Nearby) -> Self:
        slopes = nearby.slope(nearby.there - nearby.here)
        return cls(divide(nearby.ties(nearby.here / 100, slopes, 0 * slopes), slopes))

    def follow(self, operand: Array) -> tuple[Array, Array]:
        return jnp.where(self.scales == 0, operand, 0), operand

    def bends(self, weights: Array) -> Array:
        return weights != 0
