"""Functions that are convex only up to a pole, in raw units, against a bisection in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import cfpjax as cfp

SIZE, TOP = 6, 25.0


def in_a_scan(u):
    return jax.lax.scan(lambda carry, each: (carry, 1 / each), 0, u)[1]


def with_a_tangent(u):
    """The pole is guarded, so a step may pass it."""
    return jnp.where(u > 0.01, 1 / u, 200 - 1e4 * u)


# Each with its values and slopes in NumPy.
RECIPROCAL = (lambda u: 1 / u, lambda u: -1 / u**2)
CURVES = {
    "a modulus in pascals": (lambda u: 2.1e11 / (2.1e11 * u), *RECIPROCAL),
    "a float exponent": (lambda u: u**-1.0, *RECIPROCAL),
    "a scan": (in_a_scan, *RECIPROCAL),
    "a square": (lambda u: 1 / u**2, lambda u: u**-2, lambda u: -2 / u**3),
    "a queue": (lambda u: (30 - u) / u, lambda u: 30 / u - 1, lambda u: -30 / u**2),
    "gammaln": (
        lambda u: jax.scipy.special.gammaln(u / 20),
        lambda u: special.gammaln(u / 20),
        lambda u: special.digamma(u / 20) / 20,
    ),
    "a guard": (
        with_a_tangent,
        lambda u: np.where(u > 0.01, 1 / u, 200 - 1e4 * u),
        lambda u: -1 / np.maximum(u, 0.01) ** 2,
    ),
}


def planted(name, members, dtype):
    """Data `(unit, costs, weights, low, budget)` for which the least `costs @ u` is known."""
    (_, curve, slope), rng = CURVES[name], np.random.default_rng(0)
    costs, weights = rng.uniform(1, 6, (members, SIZE)), 10 ** rng.uniform(-3, 0, (members, SIZE))
    low, price = (weights * 10 ** rng.uniform(-2, -0.3, (members, 1))), rng.uniform(1, 10)
    below, above = low, np.full_like(low, TOP)
    for _ in range(60):
        middle = (below + above) / 2
        falls = costs + price * weights * slope(middle) < 0
        below, above = np.where(falls, middle, below), np.where(falls, above, middle)
    data = 10 ** rng.uniform(-5, 3, members), costs, weights, low, (weights * curve(below)).sum(1)
    return [each.astype(dtype) for each in data], below


def lightest(curve):
    def solve(unit, costs, weights, low, budget):
        limits = [lambda x: weights @ curve(x / unit) - budget, cfp.Box(low * unit, TOP * unit)]
        return cfp.minimize(lambda x: costs @ x / unit, limits, jnp.full(SIZE, 2.5 * unit))

    return solve


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * bool(k))
        for k, n in enumerate(CURVES)
        if n != "gammaln"
    ],
)
def test_no_step_crosses_a_pole(name):
    data, right = planted(name, 32, np.float32)
    found = jax.jit(jax.vmap(lightest(CURVES[name][0])))(*data).check()
    np.testing.assert_allclose(found.x / data[0][:, None], right, rtol=5e-3)


@pytest.mark.slow
def test_a_pole_that_rises_too_slowly_to_be_seen_seldom_costs_the_answer():
    """That of `gammaln` is a logarithm's. A step that passes it may end in a stall."""
    data, right = planted("gammaln", 256, np.float32)
    found = jax.jit(jax.vmap(lightest(CURVES["gammaln"][0])))(*data)
    solved = np.asarray(found.success)
    assert solved.mean() > 0.97
    np.testing.assert_allclose((found.x / data[0][:, None])[solved], right[solved], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("a queue", np.float32), ("gammaln", np.float64)])
def test_scales_from_next_to_a_hidden_pole_vouch_for_nothing(name, dtype):
    curve, (data, right) = CURVES[name][0], planted(name, 64, dtype)
    hidden = jax.custom_jvp(curve)
    hidden.defjvp(lambda primals, tangents: jax.jvp(curve, primals, tangents))
    found = jax.jit(jax.vmap(lightest(hidden)))(*data)
    solved = np.asarray(found.success)
    assert solved.any()
    np.testing.assert_allclose((found.x / data[0][:, None])[solved], right[solved], rtol=5e-3)


@pytest.mark.slow
def test_a_cone_that_is_out_of_balance_vouches_for_nothing():
    data, right = planted("a modulus in pascals", 4, np.float64)
    for member, best in zip(zip(*data, strict=True), right, strict=True):
        found = lightest(CURVES["a modulus in pascals"][0])(*map(jnp.asarray, member)).check()
        np.testing.assert_allclose(found.x / member[0], best, rtol=1e-3)


@pytest.mark.slow
def test_a_pole_with_no_weight_does_not_jam_the_steps():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.01, 1, (32, SIZE)) * [1, 0, 1, 0, 0, 1]

    def least_variance(weights):
        limits = [lambda x: x.sum() - 1, cfp.Box(1e-3)]
        return cfp.minimize(lambda x: weights @ (1 / x), limits, np.full(SIZE, 0.1))

    shares = np.sqrt(weights) / np.sqrt(weights).sum(1, keepdims=True)
    found = jax.jit(jax.vmap(least_variance))(weights).check()
    np.testing.assert_allclose(found.x, np.where(weights > 0, 0.997 * shares, 1e-3), rtol=1e-5)


def cheapest_design(criterion):
    """For three tests that each measure one direction, and for the cost's slopes in the prices."""
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0].astype(np.float32)
    prices = (10 ** np.random.default_rng(1).uniform(-1.5, 1.5, (64, 3))).astype(np.float32)

    def cost(prices):
        limits = [lambda x: criterion(1e3 * directions.T * x @ directions), cfp.Box(1e-7, 1e-2)]
        found = cfp.minimize(lambda x: prices @ x, limits, np.full(3, 1e-3, np.float32))
        return found.value, found

    return prices, *jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(prices)


@pytest.mark.slow
def test_no_step_passes_a_singular_matrix():
    prices, slopes, found = cheapest_design(lambda m: jnp.trace(jnp.linalg.inv(m)) - 30)
    right = np.sqrt(prices).sum(1, keepdims=True) / np.sqrt(prices) / 30e3
    np.testing.assert_allclose(found.check().x, right, rtol=1e-4)
    np.testing.assert_allclose(slopes, right, rtol=1e-4)


@pytest.mark.slow
def test_a_ridge_from_next_to_a_singular_matrix_vouches_for_nothing():
    prices, _, found = cheapest_design(lambda m: -9 - jnp.linalg.slogdet(m)[1])
    right, solved = np.cbrt(prices.prod(1, keepdims=True)) / prices / np.e**3 / 1e3, found.success
    assert solved.mean() > 0.5
    np.testing.assert_allclose(found.x[solved], right[solved], rtol=1e-3)


@pytest.mark.slow
def test_a_chord_stays_in_a_set_that_is_smaller_than_tol():
    weights = np.random.default_rng(0).uniform(0.01, 1, (32, SIZE)).astype(np.float32)

    def least_variance(weights):
        limits = [lambda x: 1e6 * x.sum() - 1, cfp.Box(1e-9, 1e-5)]
        return cfp.minimize(lambda x: (weights / x).sum(), limits, np.full(SIZE, 1e-7, np.float32))

    roots = np.sqrt(weights)
    found = jax.jit(jax.vmap(least_variance))(weights).check()
    np.testing.assert_allclose(found.x, 1e-6 * roots / roots.sum(1, keepdims=True), rtol=1e-4)
