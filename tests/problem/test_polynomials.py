"""Degrees and affine pieces, against the functions' own values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cfpjax._src.problem import polynomials

A, norm = np.random.default_rng(0).normal(size=(3, 4)), jnp.linalg.norm


def scanned(step, x):
    return lax.scan(step, 1.0, x)[1]


DEGREES = {
    "constant": (lambda x: jnp.exp(A[0]), 0),
    "scan": (lambda x: scanned(lambda s, u: (0.9 * s + u,) * 2, x), 1),
    "squares of a scan": (lambda x: scanned(lambda s, u: (0.9 * s + u, s**2), x).sum(), 2),
    "cost in the carry": (lambda x: lax.scan(lambda c, u: (c + u * u, None), 0.0, x)[0], 2),
    "form": (lambda x: x @ A.T @ A @ x / 2, 2),
    "squared norm": (lambda x: norm(A @ x - 1) ** 2, 2),
    "product in the carry": (lambda x: scanned(lambda s, u: (s * u,) * 2, x), np.inf),
    "late product": (lambda x: scanned(lambda s, u: (s + u, s * u * u), x), np.inf),
    "norm": (norm, np.inf),
    "squared sum of norms": (lambda x: (norm(x) + norm(A @ x)) ** 2, np.inf),
    "one-sided square": (lambda x: jnp.where(x > 0, x**2, 0), np.inf),
    "reciprocal": (lambda x: x**-1, np.inf),
    "rounded": (lambda x: x.astype(int).astype(float), np.inf),
}


@pytest.mark.parametrize("name", DEGREES)
def test_degrees(name):
    function, degree = DEGREES[name]
    assert polynomials.degree(jax.make_jaxpr(function)(np.ones(4)).jaxpr) == degree


def pieces_of(function):
    closed = jax.make_jaxpr(lambda x: jnp.ravel(function(x)))(np.ones(4))
    pieces = polynomials.pieces(closed.jaxpr)
    return pieces and (lambda x: pieces(*closed.consts, x))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.abs(A @ x - 1) / 2 - x[:3],
        lambda x: norm(x - 1, np.inf) - 2,
        lambda x: 1 - jnp.minimum(x, 2 * x[::-1]),
        lambda x: -(A * x).min(0),
        lambda x: jnp.concatenate([jnp.abs(x) - 1, A @ x]),
        lambda x: scanned(lambda s, u: (s / 2 + u, jnp.abs(s + u) - 3), x),
    ],
)
def test_each_value_is_the_largest_of_its_affine_pieces(function):
    pieces = pieces_of(function)
    a, b = np.random.default_rng(1).normal(size=(2, 4))
    np.testing.assert_allclose(pieces(a).max(0), jnp.ravel(function(a)), atol=1e-12)
    np.testing.assert_allclose(pieces((a + b) / 2), (pieces(a) + pieces(b)) / 2, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.abs(x).sum(),
        lambda x: jnp.abs(x) + jnp.abs(x[::-1]),
        lambda x: 1 - jnp.abs(x),
        lambda x: jnp.abs(x) ** 2,
        lambda x: jnp.abs(x) * x,
        lambda x: jnp.abs(x**2),
        lambda x: jnp.abs(jnp.abs(x) - 1),
        lambda x: jnp.abs(x[0] + 1j * x[1]),
        lambda x: scanned(lambda s, u: (jnp.abs(s + u),) * 2, x),
    ],
)
def test_what_has_no_such_pieces(function):
    assert pieces_of(function) is None
