"""Textbook convex problems as a JAX user would type them, each beside its twin in CVXPY.

Most are from Boyd and Vandenberghe's Convex Optimization, with random data in everyday units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax, nn
from jax.numpy import exp, log, sqrt, where
from jax.numpy.linalg import cholesky, det, eigvalsh, inv, norm, slogdet, solve
from jax.scipy import stats
from jax.scipy.special import entr, gammaln, rel_entr, xlogy

import cfpjax as cfp


class Textbook(NamedTuple):
    start: np.ndarray
    constraints: Any
    spellings: list[Callable[..., Any]]
    """Of the same objective."""
    twin: Callable[[cp.Variable], tuple[Any, list[Any]]]
    """The objective and the constraints."""


PROBLEMS: dict[str, Callable[..., Textbook]] = {}
POSITIVE = cfp.Box(lower=0)
SIMPLEX = [POSITIVE, cfp.Equal(lambda x: x.sum() - 1)]
SYMMETRIC = cfp.Equal(lambda S: S - S.T)


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def regression(rng, rows=300, columns=30):
    X = rng.normal(size=(rows, columns))
    return X, X @ rng.normal(size=columns) / columns**0.5, np.zeros(columns)


def residuals(rng, losses, twin):
    X, mean, start = regression(rng)
    y = mean + rng.standard_t(3, len(mean))
    spellings = [lambda w, loss=loss: loss(X @ w - y).sum() for loss in losses]
    return Textbook(start, (), spellings, lambda w: (cp.sum(twin(X @ w - y)), []))


def design(rng, losses, twin):
    V = rng.normal(size=(8, 60))
    spellings = [lambda p, loss=loss: loss((V * p) @ V.T) for loss in losses]
    start = np.full(60, 1 / 60)
    return Textbook(start, SIMPLEX, spellings, lambda p: (twin(V @ cp.diag(p) @ V.T), simplex(p)))


def pencil(rng, losses, twin):
    F = rng.normal(size=(21, 12, 12))
    F += F.mT
    spellings = [lambda x, f=f: f(eigvalsh(F[0] + jnp.tensordot(x, F[1:], 1))) for f in losses]

    def own(x):
        return twin(F[0] + cp.reshape(x @ F[1:].reshape(20, -1), (12, 12), "C")), []

    return Textbook(np.zeros(20), (), spellings, own)


@problem
def logistic_regression(rng):
    X, mean, start = regression(rng)
    y = 1.0 * (rng.logistic(size=len(X)) < mean)

    def by_hand(w):
        p = 1 / (1 + exp(-X @ w))
        return -(y * log(p) + (1 - y) * log(1 - p)).sum()

    spellings = [
        by_hand,
        lambda w: -log(nn.sigmoid((2 * y - 1) * (X @ w))).sum(),
        lambda w: -stats.bernoulli.logpmf(y, nn.sigmoid(X @ w)).sum(),
        lambda w: optax.sigmoid_binary_cross_entropy(X @ w, y).sum(),
    ]
    return Textbook(start, (), spellings, lambda w: (cp.sum(cp.logistic(X @ w)) - y @ X @ w, []))


@problem
def softmax_regression(rng):
    X, y = rng.normal(size=(200, 10)), rng.integers(4, size=200)
    hot, ridge = np.eye(4)[y], lambda W: (W**2).sum()
    spellings = [
        lambda W: ridge(W) - (hot * log(nn.softmax(X @ W))).sum(),
        lambda W: ridge(W) + optax.softmax_cross_entropy_with_integer_labels(X @ W, y).sum(),
    ]

    def twin(W):
        fit = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(hot, X @ W))
        return fit + cp.sum_squares(W), []

    return Textbook(np.zeros((10, 4)), (), spellings, twin)


@problem
def poisson_regression(rng):
    X, mean, start = regression(rng)
    k = 1.0 * rng.poisson(np.exp(mean))
    fixed = float(gammaln(k + 1).sum())
    spellings = [
        lambda w: -stats.poisson.logpmf(k, exp(X @ w)).sum(),
        lambda w: (exp(X @ w) - k * log(exp(X @ w))).sum() + fixed,
    ]
    return Textbook(start, (), spellings, lambda w: (cp.sum(cp.exp(X @ w)) - k @ X @ w + fixed, []))


@problem
def emission_tomography(rng):
    A = rng.random((150, 40)) * (rng.random((150, 40)) < 0.3)
    k = 1.0 * rng.poisson(A @ rng.uniform(0, 500, 40))
    spellings = [
        lambda x: (A @ x - xlogy(k, A @ x)).sum(),
        lambda x: (A @ x).sum() - k @ log(A @ x),
    ]
    return Textbook(
        np.ones(40), POSITIVE, spellings, lambda x: (cp.sum(A @ x) - k @ cp.log(A @ x), [x >= 0])
    )


@problem
def survival_times(rng):
    X, mean, start = regression(rng)
    days = 365 * rng.exponential(np.exp(mean))
    spellings = [
        lambda w: -stats.expon.logpdf(days, scale=365 * exp(X @ w)).sum(),
        lambda w: (log(365 * exp(X @ w)) + days / 365 / exp(X @ w)).sum(),
    ]
    return Textbook(
        start,
        (),
        spellings,
        lambda w: (cp.sum(X @ w + np.log(365)) + days / 365 @ cp.exp(-X @ w), []),
    )


@problem
def mixture_weights(rng):
    L = stats.norm.pdf(rng.normal(size=(300, 1)), np.linspace(-3, 3, 30), 0.4).__array__()
    spellings = [lambda p: -log(L @ p).mean(), lambda p: -log((L * p).sum(1)).sum() / 300]
    start = np.full(30, 1 / 30)
    return Textbook(start, SIMPLEX, spellings, lambda p: (-cp.mean(cp.log(L @ p)), simplex(p)))


@problem
def huber_fit(rng):
    losses = [lambda r: where(abs(r) <= 1, r**2, 2 * abs(r) - 1), lambda r: 2 * optax.huber_loss(r)]
    return residuals(rng, losses, cp.huber)


@problem
def dead_zone_fit(rng):
    losses = [lambda r: where(abs(r) > 1, abs(r) - 1, 0), lambda r: abs(r - jnp.clip(r, -1, 1))]
    return residuals(rng, losses, lambda r: cp.pos(cp.abs(r) - 1))


@problem
def quantile_regression(rng):
    losses = [lambda r: r * (0.9 - (r < 0)), lambda r: where(r > 0, 0.9 * r, -0.1 * r)]
    return residuals(rng, losses, lambda r: cp.maximum(0.9 * r, -0.1 * r))


@problem
def expectile_regression(rng):
    losses = [lambda r: where(r > 0, 0.8, 0.2) * r**2, lambda r: abs(0.8 - (r < 0)) * r * r]
    return residuals(rng, losses, lambda r: 0.8 * cp.pos(r) ** 2 + 0.2 * cp.neg(r) ** 2)


@problem
def log_cosh_fit(rng):
    losses = [lambda r: log(jnp.cosh(r)), optax.log_cosh]
    return residuals(rng, losses, lambda r: cp.logistic(2 * r) - r - np.log(2))


@problem
def power_fit(rng):
    losses = [lambda r: abs(r) ** 1.5, lambda r: abs(r) * sqrt(abs(r))]
    return residuals(rng, losses, lambda r: cp.abs(r) ** 1.5)


@problem
def worst_residuals(rng):
    losses = [
        lambda r: abs(r)[jnp.argsort(abs(r))[-30:]],
        lambda r: jnp.partition(abs(r), -30)[-30:],
    ]
    return residuals(rng, losses, lambda r: cp.sum_largest(cp.abs(r), 30))


@problem
def chebyshev_fit(rng):
    losses = [lambda r: norm(r, jnp.inf), lambda r: abs(r)[jnp.argmax(abs(r))]]
    return residuals(rng, losses, cp.norm_inf)


@problem
def support_vectors(rng):
    X, mean, start = regression(rng)
    y = np.sign(mean + 0.3 * rng.normal(size=len(X)))
    spellings = [
        lambda w: optax.hinge_loss(X @ w, y).sum() + w @ w,
        lambda w: ((1 - y * (X @ w)) * (y * (X @ w) < 1)).sum() + norm(w) ** 2,
    ]

    def twin(w):
        return cp.sum(cp.pos(1 - cp.multiply(y, X @ w))) + cp.sum_squares(w), []

    return Textbook(start, (), spellings, twin)


@problem
def d_optimal_design(rng):
    losses = [
        lambda M: -log(det(M)),
        lambda M: -2 * log(jnp.diag(cholesky(M))).sum(),
        lambda M: slogdet(inv(M))[1],
    ]
    return design(rng, losses, lambda M: -cp.log_det(M))


@problem
def a_optimal_design(rng):
    losses = [lambda M: jnp.trace(inv(M)), lambda M: (1 / eigvalsh(M)).sum()]
    return design(rng, losses, lambda M: cp.matrix_frac(np.eye(8), M))


@problem
def c_optimal_design(rng):
    c = np.arange(8.0)
    losses = [lambda M: c @ solve(M, c), lambda M: c @ inv(M) @ c]
    return design(rng, losses, lambda M: cp.matrix_frac(c, M))


@problem
def e_optimal_design(rng):
    losses = [lambda M: -eigvalsh(M)[0], lambda M: -eigvalsh(M).min()]
    return design(rng, losses, lambda M: -cp.lambda_min(M))


@problem
def spectral_radius(rng):
    return pencil(rng, [lambda e: abs(e).max(), lambda e: norm(e, jnp.inf)], cp.sigma_max)


@problem
def trace_norm(rng):
    return pencil(rng, [lambda e: abs(e).sum(), lambda e: norm(e, 1)], cp.normNuc)


@problem
def graphical_lasso(rng):
    Y = np.cov(rng.normal(size=(12, 60)) * np.linspace(1, 4, 12)[:, None])
    fits = [lambda S: slogdet(S)[1], lambda S: log(det(S))]
    spellings = [lambda S, f=f: jnp.trace(S @ Y) - f(S) + 0.1 * abs(S).sum() for f in fits]

    def twin(S):
        return cp.trace(S @ Y) - cp.log_det(S) + 0.1 * cp.sum(cp.abs(S)), [S == S.T]

    return Textbook(np.eye(12), [SYMMETRIC, lambda S: -eigvalsh(S)], spellings, twin)


@problem
def inscribed_ellipsoid(rng):
    A, b = rng.normal(size=(40, 5)), rng.uniform(50, 150, 40)
    rules = [SYMMETRIC, lambda B: norm(A @ B, axis=1) - b, lambda B: -eigvalsh(B)]
    spellings = [lambda B: -log(det(B)), lambda B: -5 * log(det(B) ** (1 / 5))]

    def twin(B):
        return -cp.log_det(B), [B == B.T, cp.norm(A @ B, axis=1) <= b]

    return Textbook(np.eye(5), rules, spellings, twin)


@problem
def max_cut_relaxation(rng):
    W = np.triu(rng.random((20, 20)) < 0.3, 1) * 1.0
    rules = [cfp.Projection(cfp.projection_semidefinite_cone), cfp.Equal(lambda X: jnp.diag(X) - 1)]
    spellings = [lambda X: (W * X).sum(), lambda X: jnp.trace(W.T @ X)]

    def twin(X):
        return cp.sum(cp.multiply(W, X)), [X == X.T, X >> 0, cp.diag(X) == 1]

    return Textbook(np.eye(20), rules, spellings, twin)


@problem
def bandwidth_and_power(rng):
    gain, totals = rng.exponential(2, 30), np.array([20.0, 40.0])
    rules = [POSITIVE, cfp.Equal(lambda v: v.sum(1) - totals)]
    spellings = [
        lambda v: -(v[0] * log(1 + gain * v[1] / v[0])).sum(),
        lambda v: -v[0] @ jnp.log1p(gain * v[1] / v[0]),
    ]

    def twin(v):
        rates = cp.rel_entr(v[0], v[0] + cp.multiply(gain, v[1]))
        return cp.sum(rates), [v >= 0, cp.sum(v, axis=1) == totals]

    return Textbook(np.ones((2, 30)), rules, spellings, twin)


@problem
def transmission_energy(rng):
    bits = rng.uniform(0.5, 3, 40)
    rules = [cfp.Box(lower=0.01), lambda t: t.sum() - 50]
    spellings = [
        lambda t: (t * (2 ** (bits / t) - 1)).sum(),
        lambda t: t @ jnp.expm1(np.log(2) * bits / t),
    ]

    def twin(t):
        energy = cp.Variable(40)
        cone = cp.ExpCone(np.log(2) * bits, t, energy)
        return cp.sum(energy - t), [cone, t >= 0.01, cp.sum(t) <= 50]

    return Textbook(np.ones(40), rules, spellings, twin)


@problem
def water_filling(rng):
    noise = rng.exponential(0.02, 200)
    spellings = [
        lambda p: -jnp.log2(1 + p / noise).sum(),
        lambda p: -jnp.log2((noise + p) / noise).sum(),
    ]

    def twin(p):
        return -cp.sum(cp.log1p(p / noise)) / np.log(2), simplex(p)

    return Textbook(np.zeros(200), SIMPLEX, spellings, twin)


@problem
def queueing_delay(rng):
    capacity = rng.uniform(100, 1000, 50)
    demand = 0.6 * capacity.sum()
    rules = [cfp.Box(0, capacity), cfp.Equal(lambda f: f.sum() - demand)]
    spellings = [lambda f: (f / (capacity - f)).sum(), lambda f: (1 / (1 - f / capacity) - 1).sum()]

    def twin(f):
        return cp.sum(cp.inv_pos(1 - f / capacity) - 1), [f >= 0, cp.sum(f) == demand]

    return Textbook(np.zeros(50), rules, spellings, twin)


@problem
def advertising(rng):
    reach, half = rng.uniform(1e3, 1e4, 60), rng.uniform(100, 2000, 60)
    spellings = [
        lambda s: -(reach * s / (half + s)).sum(),
        lambda s: -reach @ (s / half / (1 + s / half)),
    ]

    def twin(s):
        return -reach @ (1 - cp.inv_pos(1 + s / half)), [s >= 0, cp.sum(s) <= 2e4]

    return Textbook(np.zeros(60), [POSITIVE, lambda s: s.sum() - 2e4], spellings, twin)


@problem
def search_effort(rng):
    prior, rate = rng.dirichlet(np.ones(100)), rng.uniform(0.2, 2, 100)
    spellings = [lambda t: prior @ exp(-rate * t), lambda t: (prior / exp(t) ** rate).sum()]

    def twin(t):
        return prior @ cp.exp(cp.multiply(-rate, t)), [t >= 0, cp.sum(t) <= 48]

    return Textbook(np.zeros(100), [POSITIVE, lambda t: t.sum() - 48], spellings, twin)


@problem
def cobb_douglas(rng):
    shares, prices = np.array([1, 2, 3, 4, 6]) / 16, rng.uniform(1, 50, 5)
    spellings = [lambda x: -jnp.prod(x**shares), lambda x: -exp(shares @ log(x))]

    def twin(x):
        return -cp.geo_mean(x, [1, 2, 3, 4, 6]), [prices @ x <= 3000]

    return Textbook(np.ones(5), [POSITIVE, lambda x: prices @ x - 3000], spellings, twin)


@problem
def harmonic_throughput(rng):
    R, capacity = 1.0 * (rng.random((30, 50)) < 0.2), rng.uniform(10, 100, 30)
    R[0] = 1
    spellings = [lambda x: -50 / (1 / x).sum(), lambda x: -(jnp.mean(x**-1.0) ** -1)]

    def twin(x):
        return -cp.harmonic_mean(x), [R @ x <= capacity]

    return Textbook(np.ones(50), [POSITIVE, cfp.Linear(R, upper=capacity)], spellings, twin)


@problem
def springs_in_series(rng):
    price = rng.uniform(1, 9, (2, 20))
    rules = [cfp.Box(lower=1), lambda k: (price * k).sum() - 5000]
    spellings = [
        lambda k: -(k[0] * k[1] / (k[0] + k[1])).sum(),
        lambda k: -(1 / (1 / k).sum(0)).sum(),
    ]

    def twin(k):
        stiffness = sum(cp.harmonic_mean(k[:, j]) / 2 for j in range(20))
        return -stiffness, [k >= 1, cp.sum(cp.multiply(price, k)) <= 5000]

    return Textbook(np.ones((2, 20)), rules, spellings, twin)


@problem
def order_quantities(rng):
    setup, holding = rng.uniform(1e4, 1e6, 80), rng.uniform(0.5, 5, 80)
    spellings = [lambda q: (setup / q + holding * q).sum(), lambda q: setup @ q**-1 + holding @ q]

    def twin(q):
        return setup @ cp.inv_pos(q / 100) / 100 + holding @ q, [cp.sum(q) <= 2e4]

    return Textbook(np.ones(80), [cfp.Box(lower=1), lambda q: q.sum() - 2e4], spellings, twin)


@problem
def power_control(rng):
    G = rng.uniform(0, 0.05, (20, 20)) * (1 - np.eye(20))

    def ratios(z):
        return (0.1 + G @ exp(z)) / exp(z)

    spellings = [lambda z: log(ratios(z)).sum(), lambda z: -log(exp(z) / (0.1 + G @ exp(z))).sum()]

    def twin(z):
        terms = [cp.hstack([np.log(0.1), z[g > 0] + np.log(g[g > 0])]) for g in G]
        return sum(map(cp.log_sum_exp, terms)) - cp.sum(z), [cp.sum(cp.exp(z)) <= 20]

    return Textbook(np.zeros(20), lambda z: exp(z).sum() - 20, spellings, twin)


@problem
def maximum_entropy(rng):
    A = rng.normal(size=(10, 300))
    b = A @ rng.dirichlet(np.ones(300) / 5)
    spellings = [
        lambda p: -entr(p).sum(),
        lambda p: p @ log(p),
        lambda p: where(p > 0, p * log(where(p > 0, p, 1)), 0).sum(),
    ]

    def twin(p):
        return -cp.sum(cp.entr(p)), [cp.sum(p) == 1, A @ p == b]

    return Textbook(np.full(300, 1 / 300), [SIMPLEX, cfp.Linear(A, b, b)], spellings, twin)


@problem
def survey_raking(rng):
    seed, truth = rng.uniform(10, 900, (2, 12, 15))
    rules = [POSITIVE, cfp.Equal(lambda T: (T.sum(0) - truth.sum(0), T.sum(1) - truth.sum(1)))]
    spellings = [lambda T: rel_entr(T, seed).sum(), lambda T: (T * log(T / seed)).sum()]

    def twin(T):
        totals = [cp.sum(T, axis=axis) == truth.sum(axis) for axis in (0, 1)]
        return cp.sum(cp.rel_entr(T, seed)), totals

    return Textbook(seed, rules, spellings, twin)


@problem
def factor_portfolio(rng, assets=3000):
    gains, F, own = rng.random(assets), rng.normal(size=(assets, 30)), rng.random(assets)
    root = rng.normal(size=(30, 30))
    spellings = [
        lambda w: (F.T @ w) @ (root.T @ root) @ (F.T @ w) + own @ w**2 - gains @ w,
        lambda w: norm(root @ (F.T @ w)) ** 2 + (own * w * w).sum() - gains @ w,
    ]

    def twin(w):
        exposure = cp.Variable(30)
        risk = cp.quad_form(exposure, root.T @ root) + own @ w**2
        return risk - gains @ w, [*simplex(w), exposure == F.T @ w]

    return Textbook(np.zeros(assets), SIMPLEX, spellings, twin)


@problem
def expected_shortfall(rng):
    R = rng.normal(5e-4, 0.02, (400, 40))
    spellings = [
        lambda w: -(R @ w)[jnp.argsort(R @ w)[:20]].mean(),
        lambda w: lax.top_k(-R @ w, 20)[0].mean(),
    ]
    start = np.full(40, 1 / 40)
    return Textbook(
        start, SIMPLEX, spellings, lambda w: (cp.sum_largest(-R @ w, 20) / 20, simplex(w))
    )


@problem
def entropic_value_at_risk(rng):
    R = rng.normal(5e-4, 0.02, (200, 20))
    rules = [POSITIVE, cfp.Equal(lambda v: v[1:].sum() - 1)]
    spellings = [
        lambda v: v[0] * (nn.logsumexp(-R @ v[1:] / v[0]) - np.log(80)),
        lambda v: v[0] * log(exp(-R @ v[1:] / v[0]).mean() / 0.4),
    ]

    def twin(v):
        level, shares = cp.Variable(), cp.Variable(200)
        cone = cp.ExpCone(-R @ v[1:] - level, v[0] * np.ones(200), shares)
        return level - np.log(80) * v[0], [cone, cp.sum(shares) <= v[0], *simplex(v[1:])]

    return Textbook(np.full(21, 1 / 20), rules, spellings, twin)


@problem
def facility_location(rng):
    towns, people = rng.uniform(0, 5e4, (200, 2)), rng.uniform(1e3, 1e5, 200)
    spellings = [
        lambda x: people @ norm(towns - x, axis=1),
        lambda x: people @ jnp.hypot(*(towns - x).T),
    ]

    def twin(x):
        return people @ cp.norm(towns - x[None], axis=1), []

    return Textbook(np.zeros(2), (), spellings, twin)


@problem
def minimum_fuel(rng):
    A, b = np.array([[-1, 0.4, 0.8], [1, 0, 0], [0, 1, 0]]), np.array([1, 0, 0.3])
    goal, reach = np.array([7.0, 2, -6]), [np.linalg.matrix_power(A, 29 - k) @ b for k in range(30)]

    def final(u):
        return lax.scan(lambda x, push: (A @ x + b * push, None), jnp.zeros(3), u)[0] - goal

    spellings = [
        lambda u: where(abs(u) <= 1, abs(u), 2 * abs(u) - 1).sum(),
        lambda u: (jnp.sign(u) * u + nn.relu(abs(u) - 1)).sum(),
    ]

    def twin(u):
        return cp.sum(cp.maximum(cp.abs(u), 2 * cp.abs(u) - 1)), [u @ np.array(reach) == goal]

    return Textbook(np.zeros(30), cfp.Equal(final), spellings, twin)


@problem
def spectral_unmixing(rng):
    A = rng.random((300, 200))
    y = A @ (rng.random(200) * (rng.random(200) < 0.3)) + 0.01 * rng.normal(size=300)
    A *= np.logspace(-2, 2, 200)
    spellings = [lambda x: ((A @ x - y) ** 2).sum(), lambda x: norm(A @ x - y) ** 2]
    return Textbook(
        np.zeros(200), POSITIVE, spellings, lambda x: (cp.sum_squares(A @ x - y), [x >= 0])
    )
