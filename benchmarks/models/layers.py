"""Convex layers as plain JAX functions of their data, each beside its twin in CVXPY.

A layer's `data` has a leading batch axis. `build(*data)` gives the objective and the constraints,
and `twin(x, *parameters)` gives the same in CVXPY.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import entr

import cfpjax as cfp

norm = jnp.linalg.norm
SIMPLEX = [cfp.Box(lower=0), cfp.Equal(lambda x: x.sum() - 1)]


class Layer(NamedTuple):
    start: np.ndarray
    data: list[np.ndarray]
    build: Callable[..., tuple[Callable[..., Any], Any]]
    twin: Callable[..., tuple[Any, list[Any]]]
    unit: float = 1.0
    """That of the twin's unknowns."""
    varied: int | None = None
    """How many of the data can change freely, if the rest must stay in step with each other."""


LAYERS: dict[str, Callable[..., Layer]] = {}


def layer(make: Callable[..., Layer]) -> Callable[..., Layer]:
    LAYERS[make.__name__] = make
    return make


def double_integrator(steps):
    A, B = np.eye(4) + 0.2 * np.eye(4, k=2), np.vstack([0.02 * np.eye(2), 0.2 * np.eye(2)])

    def states(first, u):
        return lax.scan(
            lambda s, push: (A.astype(s.dtype) @ s + B.astype(s.dtype) @ push,) * 2, first, u
        )[1]

    def twin(first, u):
        s = cp.Variable((steps + 1, 4))
        return s[1:], [s[0] == first, s[1:] == s[:-1] @ A.T + u @ B.T]

    return states, twin


@layer
def linear_control(rng, count):
    states, their_states = double_integrator(15)

    def build(first):
        limits = [lambda u: jnp.abs(u) - 1, lambda u: jnp.abs(states(first, u)[:, 2:]) - 1.2]
        return lambda u: (states(first, u) ** 2).sum() + 0.1 * (u**2).sum(), limits

    def twin(u, first):
        s, rules = their_states(first, u)
        rules += [cp.abs(u) <= 1, cp.abs(s[:, 2:]) <= 1.2]
        return cp.sum_squares(s) + 0.1 * cp.sum_squares(u), rules

    return Layer(np.zeros((15, 2)), [rng.uniform(-1, 1, (count, 4)) * [3, 3, 1, 1]], build, twin)


@layer
def thrust_control(rng, count):
    states, their_states = double_integrator(20)

    def build(first):
        def cost(u):
            return (states(first, u) ** 2).sum() + norm(u, axis=1).sum() + 0.1 * (u**2).sum()

        return cost, lambda u: norm(u, axis=1) - 1

    def twin(u, first):
        (s, rules), thrust = their_states(first, u), cp.norm(u, axis=1)
        return cp.sum_squares(s) + cp.sum(thrust) + 0.1 * cp.sum_squares(u), [*rules, thrust <= 1]

    return Layer(np.zeros((20, 2)), [rng.uniform(-1, 1, (count, 4))], build, twin)


@layer
def friction_cones(rng, count):
    grasp = np.vstack([np.tile(np.eye(3), 6), rng.normal(size=(3, 18)) / 3])

    def build(wrench):
        cones = lambda f: norm(f[:, :2], axis=1) - 0.5 * f[:, 2]  # noqa: E731
        return lambda f: ((grasp @ f.ravel() - wrench) ** 2).sum() + 0.05 * (f**2).sum(), cones

    def twin(f, wrench):
        cost = cp.sum_squares(grasp @ cp.vec(f, "C") - wrench) + 0.05 * cp.sum_squares(f)
        return cost, [cp.norm(f[:, :2], axis=1) <= 0.5 * f[:, 2]]

    wrenches = rng.normal(size=(count, 6)) + 4 * np.eye(6)[2]
    return Layer(np.zeros((6, 3)), [wrenches], build, twin)


@layer
def safety_filter(rng, count):
    def build(wish, A):
        return lambda u: ((u - wish) ** 2).sum(), [lambda u: A @ u - 1, cfp.Ball(0, 2)]

    def twin(u, wish, A):
        return cp.sum_squares(u - wish), [A @ u <= 1, cp.norm(u) <= 2]

    data = [rng.normal(size=(count, 10)), rng.normal(size=(count, 15, 10))]
    return Layer(np.zeros(10), data, build, twin)


@layer
def portfolio(rng, count):
    loadings, own = rng.normal(size=(5, 50)) / 5, rng.uniform(0.1, 0.3, 50)

    def build(gains):
        def cost(w):
            risk = ((loadings @ w) ** 2).sum() + ((own * w) ** 2).sum()
            return 5 * risk - gains @ w + 0.01 * jnp.abs(w - 0.02).sum()

        return cost, SIMPLEX

    def twin(w, gains):
        risk = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(own, w))
        return 5 * risk - gains @ w + 0.01 * cp.norm1(w - 0.02), [w >= 0, cp.sum(w) == 1]

    return Layer(np.zeros(50), [0.03 * rng.normal(size=(count, 50))], build, twin)


@layer
def risk_budget(rng, count):
    root = np.eye(30) / 5 + rng.normal(size=(30, 30)) / 30

    def build(gains):
        return lambda w: -gains @ w, [*SIMPLEX, lambda w: norm(root @ w) - 0.08]

    def twin(w, gains):
        return -gains @ w, [w >= 0, cp.sum(w) == 1, cp.norm(root @ w) <= 0.08]

    return Layer(np.zeros(30), [0.05 * rng.normal(size=(count, 30))], build, twin)


@layer
def tail_risk(rng, count):
    returns = 0.1 * rng.standard_t(4, (100, 20))

    def build(gains):
        return lambda w: lax.top_k(-returns @ w, 10)[0].mean() - gains @ w + 0.2 * w @ w, SIMPLEX

    def twin(w, gains):
        cost = cp.sum_largest(-returns @ w, 10) / 10 - gains @ w + 0.2 * cp.sum_squares(w)
        return cost, [w >= 0, cp.sum(w) == 1]

    return Layer(np.zeros(20), [0.05 * rng.normal(size=(count, 20))], build, twin)


@layer
def lasso(rng, count):
    X = rng.normal(size=(80, 50))

    def build(y):
        return lambda b: ((X @ b - y) ** 2).mean() / 2 + 0.1 * jnp.abs(b).sum(), ()

    def twin(b, y):
        return cp.sum_squares(X @ b - y) / 160 + 0.1 * cp.norm1(b), []

    return Layer(np.zeros(50), [rng.normal(size=(count, 80)) + X[:, :5].sum(1)], build, twin)


@layer
def group_lasso(rng, count):
    X = rng.normal(size=(60, 40))

    def build(y):
        def cost(b):
            return ((X @ b.ravel() - y) ** 2).mean() / 2 + 0.3 * norm(b, axis=1).sum()

        return cost, ()

    def twin(b, y):
        misfit = cp.sum_squares(X @ cp.vec(b, "C") - y) / 120
        return misfit + 0.3 * cp.sum(cp.norm(b, axis=1)), []

    return Layer(np.zeros((10, 4)), [rng.normal(size=(count, 60)) + X[:, :6].sum(1)], build, twin)


@layer
def total_variation(rng, count):
    def build(seen):
        return lambda x: ((x - seen) ** 2).sum() / 2 + 0.5 * jnp.abs(jnp.diff(x)).sum(), ()

    def twin(x, seen):
        return cp.sum_squares(x - seen) / 2 + 0.5 * cp.tv(x), []

    seen = np.repeat(rng.normal(size=(count, 10)), 10, 1) + 0.3 * rng.normal(size=(count, 100))
    return Layer(np.zeros(100), [seen], build, twin)


@layer
def robust_monotone_fit(rng, count):
    def build(seen):
        def cost(x):
            return optax.huber_loss(x, seen, delta=0.3).sum() + 0.01 * x @ x

        return cost, lambda x: -jnp.diff(x)

    def twin(x, seen):
        return cp.sum(cp.huber(x - seen, 0.3)) / 2 + 0.01 * cp.sum_squares(x), [cp.diff(x) >= 0]

    seen = np.linspace(-1, 1, 40) + 0.2 * rng.standard_t(2, (count, 40))
    return Layer(np.zeros(40), [seen], build, twin)


@layer
def support_vectors(rng, count):
    def build(signed):
        return lambda w: jax.nn.relu(1 - signed @ w).mean() + 0.05 * w @ w, ()

    def twin(w, signed):
        return cp.sum(cp.pos(1 - signed @ w)) / 40 + 0.05 * cp.sum_squares(w), []

    return Layer(np.zeros(15), [rng.normal(size=(count, 40, 15)) + 0.2], build, twin)


@layer
def capped_softmax(rng, count):
    def build(scores):
        return lambda p: -scores @ p - entr(p).sum(), [*SIMPLEX, lambda p: p - 0.1]

    def twin(p, scores):
        return -scores @ p - cp.sum(cp.entr(p)), [cp.sum(p) == 1, p <= 0.1]

    return Layer(np.zeros(40), [2 * rng.normal(size=(count, 40))], build, twin)


@layer
def fair_rates(rng, count):
    routes = 1.0 * (rng.random((12, 25)) < 0.25) + np.tile(np.eye(12), 3)[:, :25]

    def build(capacity):
        return lambda r: -jnp.log(r).sum(), lambda r: routes @ r - capacity

    def twin(r, capacity):
        return -cp.sum(cp.log(r)), [routes @ r <= capacity]

    return Layer(np.ones(25), [rng.uniform(1, 5, (count, 12))], build, twin)


@layer
def transport(rng, count):
    def build(costs):
        sums = cfp.Equal(lambda P: [P.sum(0) - 1, P.sum(1) - 1])
        return lambda P: (costs * P).sum() + 0.25 * (P**2).sum(), [cfp.Box(lower=0), sums]

    def twin(P, costs):
        rules = [P >= 0, cp.sum(P, 0) == 1, cp.sum(P, 1) == 1]
        return cp.sum(cp.multiply(costs, P)) + 0.25 * cp.sum_squares(P), rules

    return Layer(np.zeros((10, 10)), [rng.random((count, 10, 10))], build, twin)


@layer
def correlation(rng, count):
    def build(rough):
        rules = [cfp.Equal(lambda X: jnp.diag(X) - 1), lambda X: -jnp.linalg.eigvalsh(X)]
        return lambda X: ((X - rough) ** 2).sum(), rules

    def twin(X, rough):
        return cp.sum_squares(X - rough), [X >> 0, cp.diag(X) == 1]

    return Layer(np.zeros((6, 6)), [rng.uniform(-1.5, 1.5, (count, 6, 6))], build, twin)


@layer
def worst_group(rng, count):
    """Kinks within kinks: the largest of several sums of absolute errors."""
    X = rng.normal(size=(4, 8, 12))

    def build(y):
        return lambda b: jnp.abs(X @ b - y).sum(1).max() + 0.5 * b @ b, ()

    def twin(b, y):
        errors = [cp.norm1(X[k] @ b - y[k]) for k in range(4)]
        return cp.maximum(*errors) + 0.5 * cp.sum_squares(b), []

    return Layer(np.zeros(12), [rng.normal(size=(count, 4, 8))], build, twin)
