"""One rule for each kind of site: the projection onto its set, along the operand's last axes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, total


class Support(NamedTuple):
    project: Callable[[Array], Array]
    axes: tuple[int, ...] = ()
    """Those that one set spans. The others hold separate sites."""


def interval(low: float, high: float) -> Support:
    """`abs` is that of [-1, 1], and `relu` that of [0, 1]."""
    return Support(lambda z: jnp.where(z < low, low, jnp.where(z > high, high, z)))


def _onto_ball(z: Array) -> Array:
    squares = total(jnp.square(z))[..., None]
    return z * lax.rsqrt(jnp.where(squares > 1, squares, 1))


BALL = Support(_onto_ball, (-1,))
"""The Euclidean norm."""


def largest(count: int, spectral: bool = False) -> Support:
    """The sum of the `count` largest entries, or eigenvalues of a symmetric matrix."""
    if spectral:
        return Support(functools.partial(_onto_fantope, count), (-2, -1))
    return Support(functools.partial(_onto_capped_simplex, count), (-1,))


def ordered(weights: Array) -> Support:
    """`weights @ sorted`, both from the largest down. Its set is their permutahedron."""

    def project(z: Array) -> Array:
        order = jnp.argsort(-lax.stop_gradient(z))
        excess = jnp.take_along_axis(z - lax.stop_gradient(z.mean(-1, keepdims=True)), order, -1)
        v = excess - _falling(excess - weights)
        return jnp.take_along_axis(v, jnp.argsort(order), -1)

    return Support(project, (-1,))


def _falling(values: Array) -> Array:
    """Isotonic regression. The min-max formula finds the blocks, and each gets its mean."""
    places = jnp.arange(values.shape[-1])
    counts, fixed = places - places[:, None] + 1, lax.stop_gradient(values)
    ends = jnp.cumsum(fixed, -1)
    means = jnp.where(
        counts > 0, (ends[..., None, :] - (ends - fixed)[..., None]) / counts, -jnp.inf
    )
    levels = jnp.where(counts > 0, lax.cummax(means, means.ndim - 1, True), jnp.inf).min(-2)
    together = (levels[..., None] == levels[..., None, :]).astype(values.dtype)
    return (together * values[..., None, :]).sum(-1) / together.sum(-1)


def _onto_capped_simplex(count: int, z: Array) -> Array:
    """`clip(z - shift, 0, 1)`, with the shift at which that sums to `count`.

    That sum is piecewise linear, so Newton's method in a bracket ends on the right piece
    (Cominetti, Mascarenhas and Silva, 2014).
    """
    z = _from_kth_largest(z, count)

    def root(z: Array, shift: Array) -> tuple[Array, Array]:
        """That of the piece to the right of `shift`, and the entries that are free on it."""
        free, full = (z > shift) & (z <= shift + 1), (z > shift + 1).astype(z.dtype)
        excess = total(jnp.where(free, z, full)) - count
        return divide(excess, total(free.astype(z.dtype)))[..., None], free

    def step(state: Any) -> Any:
        shift, low, high, _ = state
        guess = root(fixed, shift)[0]
        low, high = jnp.where(guess > shift, shift, low), jnp.where(guess < shift, shift, high)
        done = ~(jnp.abs(guess - shift) > 4 * epsilon(z)) | (high - low <= 4 * epsilon(z))
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        return jnp.where(done, shift, guess), low, high, done

    fixed, ones = lax.stop_gradient(z), jnp.ones_like(z[..., :1])
    begun = -ones, -ones, 0 * ones, ones == 0
    shift = lax.while_loop(lambda state: ~state[-1].all(), step, begun)[0]
    exact, free = root(z, shift)
    return jnp.where(free, z - exact, z > shift + 1)


def _from_kth_largest(z: Array, count: int) -> Array:
    """XLA finds that without a sort only in float32, so a second pass finds the other digits."""
    if count == 1:
        return z - lax.stop_gradient(z).max(-1, keepdims=True)
    for _ in range(z.dtype.itemsize // 4):
        z -= lax.top_k(lax.stop_gradient(z).astype(jnp.float32), count)[0].min(-1, keepdims=True)
    return z


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _onto_fantope(count: int, z: Array) -> Array:
    values, vectors = jnp.linalg.eigh(z)
    return dot(vectors * _onto_capped_simplex(count, values)[..., None, :], vectors.mT)


@_onto_fantope.defjvp
def _(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By Daleckii and Krein's divided differences, which stay finite where eigenvalues repeat."""
    values, vectors = jnp.linalg.eigh(primals[0])
    rotated = dot(vectors.mT, dot((tangents[0] + tangents[0].mT) / 2, vectors))
    own = functools.partial(_onto_capped_simplex, count)
    weights, changes = jax.jvp(own, (values,), (jnp.diagonal(rotated, 0, -2, -1),))
    gaps, rises = (each[..., :, None] - each[..., None, :] for each in (values, weights))
    free = ((weights > 0) & (weights < 1))[..., None]
    tied = jnp.abs(gaps) <= 64 * epsilon(gaps) * (1 + jnp.abs(values[..., None]))
    slopes = jnp.where(tied, free, rises / jnp.where(tied, 1, gaps))
    eye = jnp.eye(values.shape[-1], dtype=values.dtype)
    inner = (1 - eye) * slopes * rotated + eye * changes[..., None]
    # A Hessian differentiates this rule's first result, which must not expose the eigenvectors.
    return _onto_fantope(count, *primals), dot(vectors, dot(inner, vectors.mT))
