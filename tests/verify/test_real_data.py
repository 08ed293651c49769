"""Verdicts and derivatives on what real data has: huge unknowns, small angles, zeros and NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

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
