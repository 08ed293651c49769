"""Everyday models as plain JAX functions, each beside its twin in CVXPY.

The cost is the last constraint, and is held to a level that is passed in `args`. A model without a
cost is a projection of its start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from jax import lax
from jax.scipy.special import entr

import cfpjax as cfp


class Model(NamedTuple):
    start: np.ndarray
    constraints: list[Any]
    cost: Callable[[jax.Array], jax.Array] | None
    twin: Callable[[cp.Variable], tuple[list[Any], Any]]
    """The constraints and the cost."""
    margin: float = 0.01
    """How far above the optimum the cost may be, relatively. Below zero there is no point."""


MODELS: dict[str, Callable[..., Model]] = {}


def model(build: Callable[..., Model]) -> Callable[..., Model]:
    MODELS[build.__name__] = build
    return build


@model
def trajectory(rng, scale=1):
    steps, dt, first = 300 * scale, 0.05, np.array([5.0, -3, 0, 1])
    A = np.eye(4) + dt * np.eye(4, k=2)
    B = np.vstack([dt**2 / 2 * np.eye(2), dt * np.eye(2)])

    def states(u):
        return lax.scan(lambda s, push: (A @ s + B @ push,) * 2, first, u)[1]

    def twin(u):
        s = cp.Variable((steps + 1, 4))
        rules = [s[0] == first, s[1:] == s[:-1] @ A.T + u @ B.T, s[-1] == 0]
        rules += [cp.norm(u, axis=1) <= 1, cp.abs(s[1:, 2:]) <= 1.2]
        return rules, cp.sum_squares(s[1:]) + cp.sum_squares(u)

    constraints = [
        cfp.Equal(lambda u: states(u)[-1]),
        lambda u: jnp.linalg.norm(u, axis=1) - 1,
        lambda u: jnp.abs(states(u)[:, 2:]) - 1.2,
    ]
    return Model(
        np.zeros((steps, 2)), constraints, lambda u: (states(u) ** 2).sum() + (u**2).sum(), twin
    )


@model
def battery(rng, scale=1):
    hours = 4000 * scale
    price = 40 + 20 * np.sin(np.arange(hours) * np.pi / 12) + 8 * rng.normal(size=hours)

    def twin(p):
        charge = 2 + cp.cumsum(p)
        return [cp.abs(p) <= 1, charge >= 0, charge <= 4], (price @ p + 3 * cp.norm1(p)) / hours

    constraints = [cfp.Box(-1, 1), cfp.Linear(lambda p: 2 + jnp.cumsum(p), 0, 4)]
    return Model(np.zeros(hours), constraints, lambda p: jnp.mean(price * p + 3 * jnp.abs(p)), twin)


@model
def stability(rng, scale=1):
    size = 20
    base = rng.normal(size=(size, size)) / size**0.5 - 1.3 * np.eye(size)
    plants = base + 0.03 * rng.normal(size=(3, size, size))

    def decay(P):
        P = (P + P.T) / 2
        return jnp.linalg.eigvalsh(plants.mT @ P + P @ plants + jnp.eye(size))

    def twin(P):
        S = (P + P.T) / 2
        return [S >> 0, *(A.T @ S + S @ A + np.eye(size) << 0 for A in plants)], cp.trace(P)

    return Model(
        np.zeros((size, size)), [decay, lambda P: -jnp.linalg.eigvalsh(P)], jnp.trace, twin
    )


def _network(rng, nodes):
    tails = np.tile(np.arange(nodes), 4)
    heads = (tails + np.repeat([1, -1, 17, -29], nodes)) % nodes
    supply = rng.normal(size=nodes)
    edges = np.arange(len(tails))
    signs, places = np.repeat([1.0, -1], len(edges)), (np.r_[tails, heads], np.r_[edges, edges])

    def balance(flow):
        return (
            jax.ops.segment_sum(flow, tails, nodes)
            - jax.ops.segment_sum(flow, heads, nodes)
            - supply
        )

    supply -= supply.mean()
    return balance, sp.csr_array((signs, places)), supply


@model
def flow(rng, scale=1, margin=0.01):
    balance, incidence, supply = _network(rng, 800 * scale)
    capacity, toll = rng.uniform(2, 4, (2, incidence.shape[1]))

    def twin(f):
        return [incidence @ f == supply, f >= 0, f <= capacity], toll @ f

    constraints = [cfp.Equal(balance), cfp.Box(0, capacity)]
    return Model(0 * toll, constraints, lambda f: toll @ f, twin, margin)


@model
def flow_over_budget(rng, scale=1):
    return flow(rng, scale, margin=-0.01)


@model
def queueing_delay(rng, scale=1):
    balance, incidence, supply = _network(rng, 200 * scale)
    capacity = rng.uniform(2, 4, incidence.shape[1])

    def twin(f):
        return [incidence @ f == supply, f >= 0], capacity @ cp.inv_pos(capacity - f) - len(
            capacity
        )

    constraints = [cfp.Equal(balance), cfp.Box(0, capacity - 1e-3)]
    return Model(0 * capacity, constraints, lambda f: jnp.sum(capacity / (capacity - f) - 1), twin)


@model
def tail_risk(rng, scale=1):
    assets, days = 100, 1000 * scale
    mean = rng.uniform(0, 0.1, assets)
    returns = mean + rng.standard_t(4, (days, 5)) @ rng.normal(size=(5, assets)) / 3
    returns += rng.normal(size=(days, assets))

    def twin(w):
        return [w >= 0, cp.sum(w) == 1, mean @ w >= 0.06], cp.sum_largest(
            -returns @ w, days // 20
        ) / (days // 20)

    constraints = [cfp.Box(0), cfp.Equal(lambda w: w.sum() - 1), lambda w: 0.06 - mean @ w]
    return Model(
        np.zeros(assets), constraints, lambda w: jnp.sort(-returns @ w)[-days // 20 :].mean(), twin
    )


@model
def turnover(rng, scale=1):
    assets = 1000 * scale
    held, loadings = rng.dirichlet(np.ones(assets)), rng.normal(size=(20, assets))
    specific, alpha = rng.uniform(1, 2, assets), rng.normal(size=assets)

    def twin(w):
        risk = cp.norm(cp.hstack([loadings @ w, cp.multiply(specific, w)]))
        return [
            w >= 0,
            w <= 0.02,
            cp.sum(w) == 1,
            cp.norm1(w - held) <= 0.3,
            risk <= 0.15,
        ], -alpha @ w

    constraints = [
        cfp.Box(0, 0.02),
        cfp.Equal(lambda w: w.sum() - 1),
        lambda w: jnp.abs(w - held).sum() - 0.3,
        lambda w: jnp.sqrt(jnp.sum((loadings @ w) ** 2) + specific**2 @ w**2) - 0.15,
    ]
    return Model(held, constraints, lambda w: -alpha @ w, twin)


@model
def filter_design(rng, scale=1, margin=0.01):
    taps, grid = 100, np.linspace(0, np.pi, 400 * scale)
    waves = np.exp(-1j * np.outer(grid, np.arange(taps)))
    passing, stopping = waves[grid < 0.9], waves[grid > 1.0]
    ideal = passing[:, 30]

    def twin(h):
        return [cp.abs(passing @ h - ideal) <= 0.05], cp.max(cp.abs(stopping @ h))

    constraints = [lambda h: jnp.abs(passing @ h - ideal) - 0.05]
    return Model(np.zeros(taps), constraints, lambda h: jnp.abs(stopping @ h).max(), twin, margin)


@model
def filter_too_sharp(rng, scale=1):
    return filter_design(rng, scale, margin=-0.05)


@model
def trend_filter(rng, scale=1):
    size = 2000 * scale
    seen = np.cumsum(np.repeat(rng.normal(size=size // 100), 100)) / 20 + rng.normal(size=size)

    def twin(x):
        return [cp.sum_squares(x - seen) <= size], cp.norm1(cp.diff(x, 2))

    constraints = [lambda x: jnp.square(x - seen).sum() - size]
    return Model(seen, constraints, lambda x: jnp.abs(jnp.diff(x, 2)).sum(), twin)


@model
def sparse_recovery(rng, scale=1):
    size = 500 * scale
    A = rng.normal(size=(120, size)) / 11
    seen = A @ (rng.normal(size=size) * (rng.random(size) < 20 / size)) + 0.01 * rng.normal(
        size=120
    )

    def twin(x):
        return [cp.norm(A @ x - seen) <= 0.11], cp.norm1(x)

    return Model(
        np.zeros(size),
        [lambda x: jnp.linalg.norm(A @ x - seen) - 0.11],
        lambda x: jnp.linalg.norm(x, 1),
        twin,
    )


@model
def maximum_entropy(rng, scale=1):
    size = 1500 * scale
    features = np.linspace(-1, 1, size) ** np.arange(6)[:, None]
    moments = features @ rng.dirichlet(np.linspace(0.05, 1, size) ** 2)

    def twin(p):
        return [features @ p == moments], -cp.sum(cp.entr(p))

    constraints = [cfp.Linear(features, moments, moments), cfp.Box(0)]
    return Model(np.full(size, 1 / size), constraints, lambda p: -entr(p).sum(), twin)


@model
def experiment_design(rng, scale=1):
    probes = rng.normal(size=(400 * scale, 10))

    def twin(w):
        outer = np.einsum("ki,kj->ijk", probes, probes).reshape(100, -1)
        return [w >= 0, cp.sum(w) == 1], -cp.log_det(cp.reshape(outer @ w, (10, 10), "C"))

    def cost(w):
        return -jnp.linalg.slogdet(jnp.einsum("k,ki,kj->ij", w, probes, probes))[1]

    return Model(
        np.full(len(probes), 1 / len(probes)),
        [cfp.Box(0), cfp.Equal(lambda w: w.sum() - 1)],
        cost,
        twin,
    )


@model
def convex_fit(rng, scale=1):
    size = 600 * scale
    seen = np.exp(np.linspace(0, 2, size)) + 0.5 * rng.normal(size=size)
    constraints = [lambda x: -jnp.diff(x), lambda x: -jnp.diff(x, 2)]
    return Model(seen, constraints, None, lambda x: ([cp.diff(x) >= 0, cp.diff(x, 2) >= 0], None))


@model
def robust_monotone_fit(rng, scale=1):
    size = 1500 * scale
    seen = np.tanh(np.linspace(-3, 3, size)) + 0.2 * rng.standard_t(2, size)

    def twin(x):
        return [cp.diff(x) >= 0], cp.sum(cp.huber(x - seen, 0.3)) / 2

    return Model(
        0 * seen,
        [lambda x: x[:-1] - x[1:]],
        lambda x: optax.huber_loss(x, seen, delta=0.3).sum(),
        twin,
    )


@model
def nearest_correlation(rng, scale=1):
    size = 30
    rough = rng.uniform(-1, 1, (size, size))
    constraints = [cfp.Equal(lambda X: jnp.diag(X) - 1), lambda X: -jnp.linalg.eigvalsh(X)]
    return Model(
        (rough + rough.T) / 2, constraints, None, lambda X: ([X >> 0, cp.diag(X) == 1], None)
    )


@model
def low_rank_completion(rng, scale=1):
    truth = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 18))
    seen = np.nonzero(rng.random(truth.shape) < 0.5)

    def twin(X):
        return [X[seen] == truth[seen]], cp.normNuc(X)

    constraints = [cfp.Equal(lambda X: X[seen] - truth[seen])]
    return Model(0 * truth, constraints, lambda X: jnp.linalg.norm(X, "nuc"), twin)


@model
def geometric_program(rng, scale=1):
    """Gate sizes, in logarithms: each gate's delay grows with the gates that it drives."""
    gates = 500 * scale
    driven = (np.arange(gates)[:, None] + rng.integers(1, 30, (gates, 3))) % gates
    loads, areas = rng.normal(size=(gates, 3)) / 2, rng.uniform(0.5, 2, gates)

    def delay(y):
        terms = jnp.column_stack([y[driven] + loads, jnp.zeros(gates)]) - y[:, None]
        return jax.nn.logsumexp(terms, axis=1) - np.log(5.0)

    def twin(y):
        terms = cp.vstack([*(y[driven[:, k]] + loads[:, k] - y for k in range(3)), -y])
        return [cp.log_sum_exp(terms, axis=0) <= np.log(5.0), y >= 0], areas @ cp.exp(y)

    return Model(np.zeros(gates), [delay, cfp.Box(0)], lambda y: areas @ jnp.exp(y), twin)


@model
def total_variation_ball(rng, scale=1):
    size = 3000 * scale
    seen = np.repeat(rng.normal(size=size // 100), 100) + 0.3 * rng.normal(size=size)
    constraints = [lambda x: jnp.abs(jnp.diff(x)).sum() - size / 100]
    return Model(seen, constraints, None, lambda x: ([cp.tv(x) <= size / 100], None))
