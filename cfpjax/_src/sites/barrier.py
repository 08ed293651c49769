"""The logarithmic barrier in the place of a set's indicator.

It changes only the projection that gives a site its multiplier: `max(z, 0)` becomes the positive
root of `v * (v - z) = mu * rho` (Chen and Harker, 1993). Where the multipliers stand still, each is
`mu` over its slack, which is the central path.
"""

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import dot
from cfpjax._src.linalg.eigh import eigh

_ROUNDS = 4
"""Each squares the relative error, which begins below a tenth."""


def between(depth: Array, width: Array, mu: Array, rho: Array) -> Array:
    """The multiplier of a level that is `depth` inside the nearer of two bounds, `width` apart."""
    slack = _slack(depth, width, mu / rho)
    return mu * (1 / slack - 1 / (width - slack))


@jax.custom_jvp
def _slack(depth: Array, width: Array, k: Array) -> Array:
    """The root of `s - depth = k / s - k / (width - s)`. Each round linearises the last term."""
    slack = jnp.minimum(_root(depth, k), width / 2)
    for _ in range(_ROUNDS):
        far = 1 / (width - slack)
        stiffness = 1 + k * far**2
        slack = _root((depth - k * far * (1 - far * slack)) / stiffness, k / stiffness)
    return slack


@_slack.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    slack, (_, width, k) = _slack(*primals), primals
    near, far = 1 / slack, 1 / (width - slack)
    share, (deeper, wider, more) = 1 / (1 + k * near * near + k * far * far), tangents
    return slack, share * (deeper + (k * far * far * wider + (near - far) * more))


def _root(z: Array, k: Array) -> Array:
    """The positive one of `v * (v - z) = k`, with no cancellation."""
    larger = (jnp.where(z > 0, z, -z) + jnp.sqrt(z * z + 4 * k)) / 2
    return jnp.where(z > 0, larger, k / larger)


@jax.custom_jvp
def of_spectrum(z: Array, k: Array) -> Array:
    """The same for each eigenvalue of a symmetric matrix, whose barrier is `-log(det)`."""
    values, vectors = eigh((z + z.mT) / 2)
    return dot(vectors * _root(values, k[..., 0])[..., None, :], vectors.mT)


@of_spectrum.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The divided differences of Daleckii and Krein have a closed form, which needs no gap."""
    (z, k), (change, more) = primals, tangents
    values, vectors = eigh((z + z.mT) / 2)
    roots, spans = _root(values, k[..., 0]), jnp.sqrt(values**2 + 4 * k[..., 0])
    sums = [each[..., :, None] + each[..., None, :] for each in (roots, spans)]
    inner = sums[0] / sums[1] * dot(vectors.mT, dot((change + change.mT) / 2, vectors))
    inner += jnp.eye(z.shape[-1], dtype=z.dtype) / spans[..., None] * more
    return of_spectrum(z, k), dot(vectors, dot(inner, vectors.mT))
