"""Verdicts and derivatives on what real data has: huge unknowns, small angles, zeros and NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, lsq_linear

import cfpjax as cfp

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("in_a_disc", [False, True])
def test_small_unknowns_beside_a_large_one(in_a_disc):
    rules = [cfp.Box(0), *[lambda x: x[1:] @ x[1:] - 0.09] * in_a_disc]
    found = cfp.minimize(lambda x: ((x - np.array([1e7, -1, 0.5])) ** 2).sum(), rules, np.zeros(3))
    np.testing.assert_allclose(found.check().x[1:], [0, 0.3 if in_a_disc else 0.5], atol=1e-4)


def test_an_unknown_in_a_tiny_unit():
    def cost(x):
        z = x / np.array([1, 1e7])
        return jax.nn.softplus(z.sum() - 1) + jax.nn.softplus(2 - z[1]) + jnp.abs(z[0])

    found = cfp.minimize(cost, cfp.Box(0, np.array([1, 5e7])), np.zeros(2)).check()
    np.testing.assert_allclose(found.x / np.array([1, 1e7]), [0, 1.5], atol=1e-3)


@pytest.mark.usefixtures("x64_off")
def test_a_regression_on_the_year():
    rng, lower = np.random.default_rng(1), np.array([-np.inf] * 3 + [0])
    X = np.c_[np.ones(40), rng.normal(size=(40, 3))]
    y = (X @ rng.normal(size=4) + 0.3 * rng.normal(size=40)).astype("f4")
    X[:, 1] = np.round(2015 + X[:, 1])

    @jax.jit
    def fit(X, y):
        return cfp.minimize(lambda b: ((X @ b - y) ** 2).sum(), cfp.Box(lower), jnp.zeros(4))

    right = lsq_linear(X.astype("f4").astype(float), y.astype(float), (lower, np.inf), "bvls").x
    np.testing.assert_allclose(fit(X, y).check().x, right, rtol=1e-4, atol=1e-5)


def test_scales_from_a_steep_start_do_not_judge_the_answer():
    def cost(x):
        return jnp.exp(300 - x).sum() + ((x - 300) ** 2).sum() / 2

    found = cfp.minimize(cost, (), np.array([0.0, 40]), method=cfp.Auto(memory_limit=0)).check()
    np.testing.assert_allclose(found.x, 300.5671432904, atol=1e-6)  # The omega constant.


def test_a_table_is_convex_if_it_is_so_on_the_set():
    loads, costs = np.array([0.0, 50, 100, 150]), np.array([0.0, 500, 1500, 3500])

    def cost(p):
        return jnp.interp(p[0], loads, costs) + jnp.interp(p[1], loads, 1.2 * costs)

    rules = [cfp.Box(0, 150), cfp.Linear(np.ones((1, 2)), 170, 170)]
    np.testing.assert_allclose(cfp.minimize(cost, rules, np.full(2, 85.0)).check().x, [100, 70])


def test_a_gentle_rise_along_a_valley_is_no_ray():
    def lowest(start):
        return cfp.minimize(lambda x: -x[0], lambda x: (x[0] - x[1]) ** 2 + 1e-4 * x[0] - 1, start)

    np.testing.assert_allclose(jax.jit(lowest)(np.zeros(2, "f4")).check().value, -1e4, rtol=1e-4)


def test_nan_in_a_cost_is_not_blamed_on_precision():
    found = cfp.minimize(lambda x, c: c @ x, cfp.Box(0, 1), np.zeros(2), (np.array([np.nan, 1]),))
    assert found.status == cfp.Status.NONFINITE


def test_a_point_beyond_the_radius_of_a_certificate_refutes_it():
    rules = [lambda x: x[0] ** 2 - x[1], lambda x: 1e7 - x[0]]
    found = cfp.minimize(lambda x: x[1], rules, np.zeros(2))
    assert found.status != cfp.Status.INFEASIBLE and found.violation <= 1e-6


@pytest.mark.usefixtures("x64_off")
def test_the_derivative_on_two_rows_at_a_small_angle():
    rng = np.random.default_rng(0)
    gross, point = (1 + 0.02 * rng.normal(size=5)).astype("f4"), rng.dirichlet(np.ones(5))
    rows = np.stack([np.ones(5), gross])

    def nearest(target):
        return cfp.project(cfp.Linear(rows, jnp.array([1, target]), np.array([1, np.inf])), point).x

    slope = jax.jacrev(nearest)(gross @ point + 0.01)
    np.testing.assert_allclose(slope, np.linalg.pinv(rows)[:, 1], rtol=1e-4)


def test_the_derivative_keeps_an_equality_that_two_inequalities_imply():
    def nearest(total):
        rules = [lambda x: x.sum() - total, lambda x: total - x.sum()]
        return cfp.project(rules, jnp.array([0.25, 0.25, 0.5])).x

    np.testing.assert_allclose(jax.jacobian(nearest)(1.0), 1 / 3)


def test_the_derivative_in_a_variance_of_zero():
    def least(variances):
        def cost(x):
            return jnp.sqrt((variances * x**2).sum()) + x @ x / 2

        found = cfp.minimize(cost, cfp.Equal(lambda x: x.sum() - 1), jnp.zeros(3))
        return found.value, found.x

    variances = jnp.array([0.0, 0.01, 0.04])
    slopes, x = jax.grad(least, has_aux=True)(variances)
    np.testing.assert_allclose(slopes, x**2 / 2 / jnp.sqrt(variances @ x**2), rtol=1e-5)


def test_a_quadratic_form_about_a_far_centre_keeps_its_digits():
    form, centre = np.array([[2.0, -0.7], [-0.7, 1.1]]) / 3, np.array([0.3, 1e7 + 0.1])
    cost = np.array([1.0, 2.0])
    found = cfp.minimize(
        lambda x: cost @ (x - centre) + 3000,
        lambda x: (x - centre) @ form @ (x - centre) - 1,
        np.zeros(2),
    ).check()
    way = np.linalg.solve(form, cost)
    np.testing.assert_allclose(found.x - centre, -way / (cost @ way) ** 0.5, atol=1e-5)


def test_a_slope_that_is_lost_in_rounding_far_along_a_valley_is_no_optimum():
    def least(M, c):
        def cost(x):
            return ((M @ x) ** 2).sum() + c @ x

        return cfp.minimize(cost, lambda x: jnp.exp(0 * x[0]) - 2, np.zeros(4))  # Not a QP.

    rng = np.random.default_rng(0)
    found = jax.jit(jax.vmap(least))(rng.normal(size=(40, 3, 4)), rng.normal(size=(40, 4)))
    assert not found.success.any()


def mixed_units(rng, count):
    """Half have one unknown 1e7 times smaller than the rest, and half any sizes over 8 decades."""
    units = 10 ** rng.uniform(-4, 4, (count, 6))
    units[::2] = 10.0 ** (-7 * (np.arange(6) == 0))
    return units


def by_orthogonal_factors(rows, cotangent):
    """The gradient of `cotangent @ x` in the bounds of active rows, for a nearest point `x`."""
    order = np.argsort(-np.abs(rows).max(0))
    Q, R = np.linalg.qr(rows.T[order])
    return np.linalg.solve(R, Q.T @ cotangent[order])


NEAREST = {
    "rows": lambda rows, point, _: cfp.project(rows, point),
    "curved": lambda rows, point, u: cfp.project([rows, lambda x: (x / u) ** 2 - 1e6], point),
    "loosen": lambda rows, point, _: cfp.loosen(rows, point)[0],
}


@pytest.mark.parametrize("way", NEAREST)
def test_the_derivative_of_a_projection_in_mixed_units(way):
    rng = np.random.default_rng(0)
    units, b = mixed_units(rng, 40), rng.uniform(0.1, 0.6, (40, 8))
    A, points = rng.normal(size=(40, 8, 6)) / units[:, None], rng.normal(size=(40, 6)) * units

    def loss(b, A, point, units):
        found = NEAREST[way](cfp.Linear(A, upper=b), point, units)
        return (found.x / units).sum(), found

    slopes, found = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(b, A, points, units)
    assert found.success.mean() > 0.85
    for k in np.flatnonzero(found.success):
        active, right = A[k] @ found.x[k] > b[k] - 1e-5, np.zeros(8)
        right[active] = by_orthogonal_factors(A[k, active], 1 / units[k])
        np.testing.assert_allclose(slopes[k], right, atol=1e-4 * np.abs(right).max())


def test_the_derivative_at_a_point_that_already_meets_its_equalities():
    A, units = np.array([[1.0, 1, 2], [2, -1, 1]]), np.array([1e-7, 1, 1])

    def loss(b):
        return (cfp.project(cfp.Linear(A / units, b, b), np.zeros(3)).x / units).sum()

    right = by_orthogonal_factors(A / units, 1 / units)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.zeros(2)), right, rtol=1e-6)


def test_the_derivative_at_a_point_on_sparse_rows_at_a_small_angle():
    rng = np.random.default_rng(0)
    G = rng.normal(size=(100, 6, 10)) * (rng.random((100, 6, 10)) < 0.4) + np.eye(6, 10)
    G[:, 1] = G[:, 0] + 1e-3 * G[:, 1]
    units = 10 ** rng.uniform(-4, 4, (100, 10))
    A, points = G / units[:, None], rng.normal(size=(100, 10)) * units
    angles = np.linalg.svd(A / np.linalg.norm(A, axis=2, keepdims=True))[1][:, -1]

    def loss(b, A, point, units):
        return (cfp.project(cfp.Linear(A, b, b), point).x / units).sum()

    slopes = jax.jit(jax.vmap(jax.grad(loss)))(np.einsum("kij,kj->ki", A, points), A, points, units)
    assert ((angles > 1e-7) & (angles < 1e-5)).sum() > 20
    for k in np.flatnonzero(angles > 1e-7):
        right = by_orthogonal_factors(A[k], 1 / units[k])
        np.testing.assert_allclose(slopes[k], right, atol=1e-4 * np.abs(right).max())


def test_the_least_squared_slack_and_its_derivative_in_raw_units():
    rng = np.random.default_rng(0)
    G, b = rng.normal(size=(7, 3)), rng.uniform(1, 2, 7)
    G[0] = -G[1:].sum(0)

    @jax.jit
    def repaired(b, units, scales):
        def point(b):
            return cfp.loosen(lambda x: scales * (G @ (x / units) + b), 0 * units)[0].x / units

        return point(b), jax.jacobian(point)(b)

    ones, uneven = np.ones(7), np.logspace(0, 3, 7)
    for units, scales in [([1e-6] * 3, ones), ([1e-3, 1, 1e3], ones), ([1.0] * 3, 1e4 * uneven)]:
        x, slopes = repaired(b, np.array(units), scales)
        missed = scales * (G @ x + b > 0)
        right = -np.linalg.pinv(missed[:, None] * G) * missed
        np.testing.assert_allclose(x, right @ b, atol=1e-5)
        np.testing.assert_allclose(slopes, right, atol=1e-5)


def test_the_derivative_of_the_least_largest_slack_for_large_float32_unknowns():
    rng = np.random.default_rng(7)
    G, b = rng.normal(size=(100, 16, 6)).astype("f4"), rng.uniform(0, 1, (100, 16)).astype("f4")

    def loss(b, G, unit):
        box, start = cfp.Box(-unit, unit), jnp.zeros(6)
        found, _ = cfp.loosen(lambda x: G @ x / unit + b, start, norm=np.inf, keep=box)
        return found.x.sum() / unit

    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(loss), (0, 0, None)))
        plain, large = (np.asarray(slopes(b, G, unit)) for unit in (1.0, 1e5))
    known = np.isfinite(large).all(1)
    assert known.mean() > 0.95
    np.testing.assert_allclose(large[known], plain[known], atol=0.01, rtol=0.01)


def _holdings_with_dust(dtype):
    """Shares of which many are within 1e-7 to 1e-12 of zero, so that their kinks are too."""
    return jax.nn.softmax(50 * np.random.default_rng(0).random((100, 10)).astype(dtype))


def test_a_linear_cost_with_kinks_next_to_bounds(dtype):
    returns = np.linspace(-0.02, 0.05, 10)

    def traded(held):
        def cost(x):
            return 0.002 * jnp.abs(x - held).sum() - returns @ x

        return cfp.minimize(cost, [cfp.Box(0, 0.4), cfp.Equal(lambda x: x.sum() - 1)], held)

    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(jax.vmap(traded))(_holdings_with_dust(dtype)).check()
    # The returns are further apart than two fees, so the best are filled in turn.
    np.testing.assert_allclose(found.x, [[0] * 7 + [0.2, 0.4, 0.4]] * 100, atol=1e-6)


@pytest.mark.usefixtures("x64_off")
def test_a_constraint_with_kinks_next_to_bounds():
    wish, holdings = np.linspace(-0.2, 0.5, 10), _holdings_with_dust("float32")

    def traded(held):
        return cfp.project([lambda x: jnp.abs(x - held).sum() - 0.5, cfp.Box(0)], wish)

    def by_bisection(held):
        def at(fee):
            return np.maximum(np.clip(held, wish - fee, wish + fee), 0)

        return at(brentq(lambda fee: np.abs(at(fee) - held).sum() - 0.5, 0, 2))

    right = [by_bisection(held) for held in np.asarray(holdings, float)]
    np.testing.assert_allclose(jax.jit(jax.vmap(traded))(holdings).check().x, right, atol=1e-6)


def test_a_group_that_is_exactly_at_its_threshold():
    def shrunk(point):
        groups = [lambda x: jnp.linalg.norm(x.reshape(4, 2), axis=1).sum() - 1, cfp.Box(0)]
        return cfp.project(groups, point)

    points = np.array([[0.0, 0, 1, -1, 2, -1, -1, 1], [0, 1, -1, 1, 2, 0, -1, -1]])
    np.testing.assert_allclose(jax.jit(jax.vmap(shrunk))(points).check().x, points == 2, atol=1e-9)
