"""Points of the central path, against closed forms and Newton's method on the barrier itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from benchmarks.models import central_paths


def in_an_interval(cost, width, mu):
    """The least of `cost * x - mu * log(x * (width - x))`."""
    return 2 * mu * width / (cost * width + 2 * mu + jnp.hypot(cost * width, 2 * mu))


def test_a_box_in_raw_units_has_the_closed_form_for_any_smoothing(x64_off):
    widths = np.float32([1e-3, 1, 3e4])
    costs = np.float32([[900, 2, 1e-4], [50, 0.1, 3e-3]])

    def layer(cost, mu):
        found = cfp.minimize(lambda x: cost @ x, cfp.Box(0, widths), 0 * widths, smoothing=mu)
        return found.x / widths, found.value, found.duals * widths

    def closed_form(cost, mu):
        x = in_an_interval(cost, widths, mu)
        return x / widths, cost @ x, -cost * widths

    def slopes(function):
        batch = jax.vmap(function, (0, None))
        return jax.jit(jax.value_and_grad(lambda *a: sum(map(jnp.sum, batch(*a))), (0, 1)))

    ours, right = slopes(layer), slopes(closed_form)
    for mu in np.float32([10, 0.1, 1e-4]):
        for pair in zip(*(jax.tree.leaves(f(costs, mu)) for f in (ours, right)), strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-6 * np.abs(pair[1]).max())


@pytest.mark.slow
@pytest.mark.parametrize("name, dtype", [("linear", "f4"), ("cone", "f8"), ("semidefinite", "f8")])
def test_points_and_derivatives_are_those_of_a_barrier_solve(name, dtype):
    layer = central_paths.LAYERS[name](np.random.default_rng(1))
    errors = np.array([*central_paths.errors(layer, [1, 1e-2, 1e-5], dtype)])
    assert errors[:, 1:].max() < 1e-4


@pytest.mark.slow
def test_the_nearest_definite_matrix_has_the_closed_form_and_its_duals():
    M = np.random.default_rng(0).normal(size=(4, 4))
    (values, vectors), mu = np.linalg.eigh(M + M.T), 0.03

    def definite(S):
        return -jnp.linalg.eigvalsh(S)

    found = cfp.project(definite, M + M.T, smoothing=mu).check()
    right = (values + np.sqrt(values**2 + 4 * mu)) / 2
    np.testing.assert_allclose(found.x, vectors * right @ vectors.T, atol=1e-8)
    np.testing.assert_allclose(found.duals, mu / right, rtol=1e-6)
    exact = cfp.project(definite, M + M.T, smoothing=0.0).check()
    np.testing.assert_allclose(exact.x, vectors * values.clip(0) @ vectors.T, atol=1e-8)


@pytest.mark.slow
def test_a_set_with_no_interior_no_point_or_no_centre_gets_a_true_answer():
    @jax.jit
    def least(width, cost, mu=0.1):
        def sides(x):
            return jnp.array([-x[0], x[0] - width, -x[1]])

        return cfp.minimize(lambda x: cost @ x, sides, np.ones(2), smoothing=mu)

    found = least(2.0, np.ones(2)).check()
    np.testing.assert_allclose(found.x, [in_an_interval(1, 2, 0.1), 0.1], rtol=1e-8)
    assert found.value <= found.gap <= 0.3 + 1e-6
    flat = least(0.0, np.ones(2))
    np.testing.assert_allclose(flat.x, [0, 0.1], atol=1e-5)
    assert flat.success or "needs an interior" in flat.message
    assert least(-1.0, np.ones(2)).status == cfp.Status.INFEASIBLE
    assert least(2.0, -np.ones(2)).status == cfp.Status.UNBOUNDED
    endless = least(2.0, np.eye(2)[0])
    assert not endless.success and "must also be bounded" in endless.message
    assert "Conic" not in endless.message
