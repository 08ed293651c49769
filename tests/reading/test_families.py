"""Families of convex functions in their natural spellings, and their neighbours that are not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.nn import logsumexp, relu, sigmoid, softmax
from jax.numpy import exp, log, sqrt, where
from jax.numpy.linalg import cholesky, det, eigvalsh, inv, norm, slogdet, solve
from jax.scipy import stats

import cfpjax as cfp
from tests.reading.test_reading import A, N, assert_exact, b, gram, matrix, reading, w

y, counts = 1.0 * (b > 0), np.array([0.0, 1, 3, 2, 5])


def of_residual(function):
    return lambda x: function((A @ x - b) / 3)


def of_pair(function):
    return lambda x: function(x[:6], x[6:])


def of_matrix(function):
    return lambda x: function(gram(x))


def of_spectrum(function):
    return lambda x: function(eigvalsh(matrix(x)))


CONVEX = {
    "bernoulli": of_residual(lambda z: -y * log(sigmoid(z)) - (1 - y) * log(1 - sigmoid(z))),
    "sigmoid by hand": of_residual(lambda z: -log(1 / (1 + exp(-z))) - log(exp(z) / (1 + exp(z)))),
    "likelihood": of_residual(
        lambda z: -log((sigmoid(z) ** y * (1 - sigmoid(z)) ** (1 - y)).prod())
    ),
    "softmax": lambda x: -log(softmax(x)) - log(exp(x) / exp(x).sum()),
    "stats": of_residual(lambda z: -stats.poisson.logpmf(counts, exp(z)) - log(stats.norm.pdf(z))),
    "gamma": lambda x: -stats.gamma.logpdf(x, 2.5),
    "log cosh": of_residual(lambda z: optax.log_cosh(z) + log(jnp.cosh(z))),
    "det": of_matrix(lambda M: -log(det(M)) - det(M) ** 0.2 + 1 / det(M)),
    "cholesky": of_matrix(lambda M: -log(jnp.diag(cholesky(M))).sum() + slogdet(inv(M))[1]),
    "solve": of_matrix(lambda M: b @ solve(M, b) + jnp.diag(inv(M)).max()),
    "fraction": lambda x: x[:5] @ solve(gram(x), x[:5]) + (v := A @ x) @ inv(gram(x)) @ v,
    "definite spectrum": of_matrix(lambda M: (3 / eigvalsh(M)).sum() - log(eigvalsh(M)).sum()),
    "spectral norms": of_spectrum(lambda e: norm(e) + norm(e, 1) + abs(e).max()),
    "spectral hinges": of_spectrum(lambda e: relu(-e).sum() - jnp.minimum(e, 2.5).sum()),
    "rate": of_pair(lambda t, u: -t * log(1 + u / t) - w[:6] * t * jnp.log2((t + 2 * u) / t)),
    "energy": of_pair(lambda t, u: t * (2 ** (u / t) - 1)),
    "perspectives": of_pair(lambda t, u: t * (u / t) ** 3 - t * sqrt(u / t)),
    "entropic risk": lambda x: x[0] * logsumexp(x[1:] / x[0]),
    "dead zones": of_residual(lambda r: where(abs(r) < 0.5, 0, (abs(r) - 0.5) ** 2)),
    "clipped": of_residual(lambda r: (r - r.clip(-1, 1)) ** 2 + abs(r - r.clip(-0.2, 0.5))),
    "pinball": of_residual(lambda r: r * (0.3 - (r < 0)) + jnp.sign(r) * r),
    "one side": of_residual(lambda r: (r > 0) * r**2 + r * relu(r) + where(r > 0, r**3, 0)),
    "half a sign": of_residual(lambda r: (1 + jnp.sign(r)) / 2 * r**2),
    "squared pivots": of_matrix(lambda M: -log(cholesky(M).diagonal() ** 2).sum()),
    "two slopes": of_residual(lambda r: where(abs(r) <= 1, abs(r), 2 * abs(r) - 1)),
    "cond": of_residual(jax.vmap(lambda r: lax.cond(r > 0, lambda: r * r, lambda: -r))),
    "double where": lambda x: where(x > 0, x * log(where(x > 0, x, 1)), 0),
    "exponentials": of_pair(lambda t, u: exp(t) * exp(u) + exp(t) / u + sqrt(exp(u)) ** 3),
    "powers": of_pair(lambda t, u: t * sqrt(t) + t**3 / u**2 - sqrt(t) * jnp.cbrt(u)),
    "harmonic": of_pair(lambda t, u: -2 * t * u / (t + 3 * u) - 6 / (1 / t).sum()),
    "saturation": lambda x: -x / (1 + x) + x / (3 - x),
    "argsort": lambda x: (
        x[jnp.argsort(x)[-3:]].sum() + x[jnp.argsort(x, descending=True)[:2]].sum()
    ),
    "select": of_residual(
        lambda r: jnp.select([r > 0.1, r > -0.1], [2 * r - 0.2, 0 * r], -0.1 - r)
    ),
    "piecewise": of_residual(
        lambda r: jnp.piecewise(r, [r <= 0, r >= 0], [jnp.negative, jnp.square])
    ),
    "stable softplus": of_residual(lambda z: relu(z) - y * z + jnp.log1p(exp(-abs(z)))),
    "tanh": of_residual(lambda z: -log(1 + jnp.tanh(z))),
    "product of a spectrum": of_matrix(lambda M: -log(eigvalsh(M).prod())),
    "multiplied out": lambda x: (
        x * (1 + 0.15 * (x / 2) ** 4) + (x - 1) * log(x) + (sqrt(x) - 1) ** 2
    ),
    "partition": lambda x: jnp.partition(x, -3)[-3:].sum() + x[jnp.argmax(x)],
}
NOT_CONVEX = {
    "sigmoid": sigmoid,
    "log of a mixture": of_pair(lambda t, u: -log(sigmoid(t) + sigmoid(u))),
    "det": of_matrix(lambda M: -(det(M) ** 0.25)),
    "one pivot": of_matrix(lambda M: log(cholesky(M)[1, 1])),
    "entry of an inverse": of_matrix(lambda M: inv(M)[0, 1]),
    "weighted spectrum": of_spectrum(lambda e: np.arange(4.0) @ abs(e)),
    "other scale": of_pair(lambda t, u: t * exp(u / (t + 1))),
    "select with a jump": of_residual(lambda r: jnp.select([r > 0, r > 1], [r + 1, r], 0)),
    "rest of a softplus": of_residual(lambda z: jnp.log1p(exp(-abs(z)))),
    "root plus a constant": lambda x: (sqrt(x) + 1) ** 2 + x**2,
    "jump": of_residual(lambda r: (r > 1) * r**2),
    "signed square": of_residual(lambda r: jnp.sign(r) * r**2),
    "capped square": of_residual(lambda r: r.clip(-1, 1) ** 2),
    "another's order": of_pair(lambda t, u: t[jnp.argsort(u)[-2:]].sum()),
    "middle": lambda x: x[jnp.argsort(x)[4:8]].sum(),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_family_is_read_exactly(name):
    found = reading(CONVEX[name])
    assert found.curvature == "convex", found.stopped
    assert_exact(CONVEX[name], found, np.random.default_rng(1).uniform(0.2, 2, N))
    assert reading(lambda x: -CONVEX[name](x)).model is None


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_its_neighbours_are_not(name):
    assert reading(NOT_CONVEX[name]).model is None


def random_expression(rng, depth):
    """Small whole coefficients make bases coincide, knots meet, and points fall on edges."""
    if depth == 0:
        row, c = np.eye(2)[rng.integers(2)] * rng.choice([1, 1, -1, 2]), rng.choice([0.0, 0, 1, -1])
        return lambda x: row @ x + c
    f, g = (random_expression(rng, each) for each in (depth - 1, rng.integers(depth)))
    c, p = rng.choice([-1.0, 0, 0.5, 2]), rng.choice([-2, -1, 0.5, 1.5, 2, 3])
    choices = [
        lambda x: f(x) + g(x),
        lambda x: c - f(x),
        lambda x: f(x) * g(x),
        lambda x: f(x) / g(x),
        lambda x: f(x) ** p,
        lambda x: f(x) ** int(p),
        lambda x: abs(f(x)),
        lambda x: exp(f(x)),
        lambda x: log(f(x)),
        lambda x: sigmoid(f(x)),
        lambda x: jnp.cbrt(f(x)),
        lambda x: jnp.tanh(f(x)),
        lambda x: (f(x) + c) * (1 + f(x) ** p),
        lambda x: (f(x) + c) * log(f(x)),
        lambda x: (sqrt(f(x)) + c) ** 2,
        lambda x: abs(f(x) - jnp.clip(f(x), c, 1)),
        lambda x: jnp.select([f(x) > c, g(x) > 0], [f(x), g(x)], c),
        lambda x: jnp.clip(f(x), c, 3),
        lambda x: where(f(x) > c, g(x), 0),
        lambda x: where(g(x) <= c, f(x), g(x)),
        lambda x: f(x) * (g(x) > c),
        lambda x: jnp.sign(g(x)) * f(x),
        lambda x: g(x) * log(1 + f(x) / g(x)),
        lambda x: f(x) * g(x) / (f(x) + g(x)),
    ]
    return choices[rng.integers(len(choices))]


def check_random_expressions(seed, count):
    """Where its assumptions hold, a model has the function's values, and those are convex."""
    rng, read = np.random.default_rng(seed), 0
    ends = np.concatenate([rng.normal(size=(2, 150, 2)), rng.integers(-2, 3, (2, 50, 2))], 1)
    for index in range(count):
        inner, sign = random_expression(rng, rng.integers(1, 4)), rng.choice([-1, 1])
        function = lambda x, inner=inner, sign=sign: sign * inner(x)  # noqa: E731
        if (found := reading(function, 2)).model is None:
            continue
        read += 1
        points = np.stack([*ends, ends.mean(0)])
        values = np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(points))
        inside = np.isfinite(values)
        for each in found.assumptions:
            sides = each.entries and [
                each.entries.at(np.r_[1, x, np.zeros(999)]) for x in np.vstack(points)
            ]
            inside &= (np.min(sides, 1) > 0).reshape(inside.shape) if sides else False
        both, chord = inside[:2].all(0), values[:2].mean(0)
        below = values[2] <= chord + 1e-7 * (1 + abs(chord))
        below[150:] |= np.isnan(values[2, 150:])  # At a whole number, it may be 0 / 0.
        assert below[both].all(), index
        for x, value in list(zip(points[inside], values[inside], strict=True))[::15]:
            if abs(value) < 1e6:
                assert found.values(x)[0] == pytest.approx(value, rel=1e-6, abs=1e-6), (index, x)
    assert read >= count / 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_nothing_else_is_proved_convex(seed):
    check_random_expressions(seed, 100)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: abs(x[0]) / x[0],
        lambda x: x[0] ** 2 / abs(x[0]),
        lambda x: x[0] * abs(x[0]) / x[0],
        lambda x: 1 / (1 / abs(x[0])),
        lambda x: 1 / sqrt(x[0] ** -2),
        lambda x: sqrt(x[0] * x[1]) * sqrt(x[0] / x[1]),
    ],
)
def test_a_factor_that_cancels_keeps_its_sign(function):
    found, x = reading(function, 2), np.array([-2.0, -3.0])
    assert found.model is None or found.assumptions or np.allclose(found.values(x), function(x))


def test_a_matrix_is_symmetric_only_if_an_equality_says_so():
    def note(rules):
        return cfp.describe(rules, np.eye(3), objective=lambda S: -slogdet(S)[1])[-1].note

    assert "may not be symmetric" in note(cfp.Box(-5, 5))
    assert "may not be symmetric" in note(cfp.Equal(lambda S: S[0, 1] - S[1, 0]))
    assert "stopped" not in note(cfp.Equal(lambda S: S - S.T))


def test_a_factor_model_stays_sparse():
    rng = np.random.default_rng(0)
    F, root = rng.normal(size=(600, 5)), rng.normal(size=(5, 5))

    def risk(x):
        return (F.T @ x) @ (root.T @ root) @ (F.T @ x) + x @ x

    found = reading(risk, 600)
    assert found.model.rows.nnz + found.model.cones.nnz < 8 * 600
    assert_exact(risk, found, rng.normal(size=600) / 10)
