"""The first call's time follows the number of lowered operations, so that must not creep up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp

A = np.random.default_rng(0).normal(size=(20, 10))
ROWS, ORIGIN = cfp.Linear(A, upper=1), np.zeros(10)
CURVED = [lambda x: jnp.linalg.norm(x - 1) - 2.5, lambda x: jnp.exp(x / 3).sum() - 12]


def least_squares(b):
    return cfp.minimize(lambda x: ((A @ x - b[0]) ** 2).sum(), ROWS, ORIGIN).x


def layer(c):
    return cfp.minimize(lambda x: c @ x + jnp.abs(x).sum(), CURVED, ORIGIN).x.sum()


# Each limit is about a twentieth above the count with JAX 0.10.
CALLS = {
    "solve": (lambda x: cfp.solve(CURVED, x[0]).x, 4200),
    "a batch onto rows": (jax.vmap(lambda x: cfp.project(ROWS, x).x), 5100),
    "a batch of quadratic programs": (jax.vmap(least_squares), 6000),
    "loosen": (lambda x: cfp.loosen(CURVED, x[0])[0].x, 9800),
    "a layer with its gradient": (jax.vmap(jax.grad(layer)), 14700),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_lowered_operations_stay_few(name):
    function, most = CALLS[name]
    assert jax.jit(function).lower(A).as_text().count(" stablehlo.") <= most
