"""Derivatives of nearest points that lie on kinks, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from optax import projections

import cfpjax as cfp

rng = np.random.default_rng(0)
A, norm = rng.normal(size=(40, 12)), jnp.linalg.norm


def simulated(u, gain):
    return lax.scan(lambda state, push: (gain * state + push,) * 2, 0.0 * gain, u)[1]


def hermitian(X):
    return X[0] + X[0].T + 1j * (X[1] - X[1].T)


@jax.custom_jvp
def own_abs(x):
    return jnp.abs(x)


own_abs.defjvp(lambda x, t: (own_abs(*x), jnp.where(x[0] < 0, -t[0], t[0])))

KINKED = {
    "max norm": (lambda x, s: jnp.abs(s * x).max() - 0.5, (12,)),
    "hinge": (lambda x, s: jax.nn.relu(A @ x - s).sum() - 0.5, (12,)),
    "tail mean": (lambda x, s: lax.top_k(A @ (x - s), 9)[0].mean() - 0.4, (12,)),
    "sorted weights": (lambda x, s: jnp.sort(jnp.abs(x)) @ np.arange(12.0) - 9 * s, (12,)),
    "groups": (lambda X, s: norm(X - 0.1 * s, axis=1).sum() - 2, (6, 3)),
    "hypot": (lambda X, s: jnp.hypot(X[0], s * X[1]).sum() - 2, (2, 6)),
    "complex": (lambda X, s: jnp.abs(X[0] + 1j * s * X[1]).sum() - 2, (2, 6)),
    "3-norms": (lambda X, s: ((jnp.abs(X) ** 3).sum(1) ** (1 / 3)).sum() - 2 * s, (6, 2)),
    "huber": (lambda x, s: optax.huber_loss(x, delta=0.3 * s).sum() + jnp.abs(x).sum() - 2, (12,)),
    "scan": (lambda u, s: jnp.abs(simulated(u, 0.8 * s)).sum() - 2, (12,)),
    "equal scan": ([cfp.Equal(lambda u, s: simulated(u, s)[::4] - 1), cfp.Ball(0, 2)], (12,)),
    "nuclear": (lambda X, s: norm(X, "nuc") - 2 * s, (3, 5)),
    "spectral": (lambda X, s: norm(X - 0.1 * s, 2) - 1, (5, 4)),
    "hermitian": (lambda X, s: jnp.linalg.eigvalsh(hermitian(X)) - s, (2, 4, 4)),
    "probed": (lambda x, s: own_abs(x - 0.1 * s).sum() - 2, (12,)),
}


@pytest.mark.parametrize("name", KINKED)
def test_matches_differences(name):
    constraints, shape = KINKED[name]
    point, direction = 1.5 * np.random.default_rng(1).normal(size=(2, *shape))

    def nearest(point, s):
        return cfp.project(constraints, point, (s,), method=cfp.Conic()).x

    tangent = jax.jvp(nearest, (point, 1.0), (direction, 0.7))[1]
    ahead, behind = (nearest(point + h * direction, 1 + 0.7 * h) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-4, atol=1e-3)


@pytest.mark.slow
def test_thousands_of_kinks_after_a_hand_over():
    point, weights = np.random.default_rng(0).normal(size=(2, 5000))

    def loss(point, radius):
        solution = cfp.project(lambda x: jnp.abs(x).sum() - radius, point)
        return weights @ solution.x, solution.engine

    found, engine = jax.grad(loss, (0, 1), has_aux=True)(point, 300.0)
    right = jax.grad(lambda *a: weights @ projections.projection_l1_ball(*a), (0, 1))(point, 300.0)
    assert engine == cfp.Engine.CLARABEL
    np.testing.assert_allclose(np.hstack(found), np.hstack(right), atol=1e-7)


def onto_friction_cones(forces):
    sideways = jnp.sqrt((forces[:, :2] ** 2).sum(1, keepdims=True) + 1e-200)
    normal = jnp.maximum(sideways / 2 + forces[:, 2:], 0) / 1.25
    edge = jnp.hstack([forces[:, :2] * normal / 2 / sideways, normal])
    return jnp.where(sideways <= forces[:, 2:] / 2, forces, edge)


@pytest.mark.slow
def test_a_dozen_cones_of_which_one_rests(dtype):
    def cones(forces):
        return norm(forces[:, :2], axis=1) - forces[:, 2] / 2

    found = jax.jit(jax.grad(lambda forces: cfp.project(cones, forces).x.sum()))
    right = jax.jit(jax.grad(lambda forces: onto_friction_cones(forces).sum()))
    for forces in np.random.default_rng(0).normal(size=(100, 12, 3)):
        forces[0] = 0, 0, 1
        if np.abs(norm(forces[:, :2], axis=1) / 2 + forces[:, 2]).min() > 2e-3:  # From a tip.
            np.testing.assert_allclose(found(forces.astype(dtype)), right(forces), atol=2e-3)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (cfp.Box([-1, 0], [1, 0]), [1, 0]),
        (cfp.Ball(0, 0), [0, 0]),
        (lambda x: jnp.abs(x[1]), [1, 0]),
        (lambda x: norm(x[:1]) ** 2 + x[1] + 1, [1 / 3, 0]),
    ],
    ids=["box", "ball", "abs", "squared norm"],
)
def test_a_point_of_zeros(constraints, expected):
    jacobian = jax.jacfwd(lambda point: cfp.project(constraints, point).x)(np.zeros(2))
    np.testing.assert_allclose(jacobian, np.diag(expected), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        [lambda x: (x**2).sum() - 1, lambda x: jnp.exp(x[0]) - x[1] - 1],
        lambda x: norm(x.reshape(3, 3), axis=1).sum() - 1,
        lambda x: jnp.linalg.eigvalsh(x.reshape(3, 3)) + 0.5,
    ],
    ids=["smooth", "tips", "eigenvalues"],
)
def test_second_derivatives(constraints):
    point, direction, weights = np.random.default_rng(3).normal(size=(3, 9))
    slope = jax.grad(lambda point: weights @ cfp.project(constraints, point).x)
    both = jax.jit(lambda point: jax.jvp(slope, (point,), (direction,)))
    ahead, behind = (both(point + h * direction)[0] for h in (1e-4, -1e-4))
    assert np.abs(both(point)[1]).max() > 1e-2
    np.testing.assert_allclose(both(point)[1], (ahead - behind) / 2e-4, atol=1e-5)
