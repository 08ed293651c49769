"""Smoothed layers, each beside its barrier function, and Newton's method for that in NumPy.

A layer's data is one vector. Its reference shares no code with cfpjax: JAX differentiates the
barrier function as it is written here, and the equalities are eliminated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import cfpjax as cfp


class Layer(NamedTuple):
    data: np.ndarray
    inside: np.ndarray
    """A strictly feasible point, which only the reference gets."""
    objective: Callable[..., Any]
    constraints: Callable[..., Any]
    """From the data."""
    barrier: Callable[..., Any]
    """The sum of the logarithms, from the point and the data."""
    equalities: np.ndarray | None = None


def linear(rng):
    """Rows with one bound and with two, a box and a budget."""
    A, B = rng.normal(size=(25, 20)), rng.normal(size=(4, 20))

    def constraints(d):
        budget = cfp.Equal(lambda x: x.sum())
        return [lambda x: A @ x - d[20:45], cfp.Linear(B, -0.5, d[45]), cfp.Box(-1, d[46]), budget]

    def barrier(x, d):
        sides = d[20:45] - A @ x, B @ x + 0.5, d[45] - B @ x, x + 1, d[46] - x
        return jnp.log(jnp.concatenate(sides)).sum()

    data = np.append(rng.normal(size=20), 1 + rng.random(27))
    return Layer(
        data, np.zeros(20), lambda x, d: d[:20] @ x, constraints, barrier, np.ones((1, 20))
    )


def cone(rng):
    """Three second-order cones in a ball."""
    A, a, b = rng.normal(size=(3, 4, 10)), rng.normal(size=(3, 4)) / 4, rng.normal(size=(3, 10))

    def cones(x, d):
        return jnp.linalg.norm(A @ x + a, axis=1) - b @ x - d[10:13]

    def barrier(x, d):
        return jnp.log(-cones(x, d)).sum() + jnp.log(d[13] - jnp.linalg.norm(x - 0.1))

    def constraints(d):
        return [lambda x: cones(x, d), cfp.Ball(0.1, d[13])]

    data = np.append(rng.normal(size=10), 2 + rng.random(4))
    return Layer(data, np.zeros(10), lambda x, d: d[:10] @ x, constraints, barrier)


def semidefinite(rng):
    """A linear matrix inequality, with several eigenvalues at zero in the limit."""
    F = rng.normal(size=(8, 6, 6))
    F += F.mT - 2 * np.einsum("kii->k", F)[:, None, None] * np.eye(6) / 6

    def matrix(x, d):
        return jnp.diag(d[8:]) + jnp.tensordot(x, F, 1)

    def barrier(x, d):
        return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix(x, d)))).sum()

    def constraints(d):
        return lambda x: -jnp.linalg.eigvalsh(matrix(x, d))

    data = np.append(rng.normal(size=8), 1 + rng.random(6))
    return Layer(data, np.zeros(8), lambda x, d: d[:8] @ x, constraints, barrier)


LAYERS = {each.__name__: each for each in (linear, cone, semidefinite)}


def by_barrier(layer, smoothings):
    """For each of the falling `smoothings`, the point and its Jacobian in the data and in `mu`."""
    size = layer.inside.size
    basis = np.eye(size) if layer.equalities is None else scipy.linalg.null_space(layer.equalities)

    def total(z, data):
        x = layer.inside + basis @ z
        return layer.objective(x, data[:-1]) / data[-1] - layer.barrier(x, data[:-1])

    @jax.jit
    def model(z, data):
        return (
            total(z, data),
            jax.grad(total)(z, data),
            *jax.jacfwd(jax.grad(total), (0, 1))(z, data),
        )

    z = np.zeros(basis.shape[1])
    for mu in sorted({*smoothings, *np.geomspace(10, min(smoothings), 30)}, reverse=True):
        data = np.append(layer.data, mu)
        for _ in range(60):
            _, gradient, hessian, mixed = jax.device_get(model(z, data))
            step = -np.linalg.solve(hessian, gradient)
            decrement = np.sqrt(abs(gradient @ step))
            step /= 1 + decrement
            while not np.isfinite(model(z + step, data)[0]):
                step /= 2
            z = z + step
            if decrement < 1e-8:
                break
        if mu in smoothings:
            yield layer.inside + basis @ z, -basis @ np.linalg.solve(hessian, mixed)


def errors(layer, smoothings, dtype="float64"):
    """For each, the steps and the relative errors of the point and of its derivatives."""

    def point(data):
        own, start = data[:-1], np.zeros(layer.inside.size, dtype)
        objective = jax.tree_util.Partial(lambda d, x: layer.objective(x, d), own)
        found = cfp.minimize(objective, layer.constraints(own), start, smoothing=data[-1])
        return found.x, found

    layer = layer._replace(data=layer.data.astype(dtype).astype(float))
    data = np.array([np.append(layer.data, mu) for mu in smoothings], dtype)
    slopes, found = jax.jit(jax.vmap(jax.jacfwd(point, has_aux=True)))(data)
    for k, (x, jacobian) in enumerate(by_barrier(layer, smoothings)):
        pairs = (
            (found.x[k], x),
            (slopes[k, :, :-1], jacobian[:, :-1]),
            (slopes[k, :, -1], jacobian[:, -1]),
        )
        yield int(found.steps[k]), *(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)
