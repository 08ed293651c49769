"""Kinds of problem that invite a false verdict, through the entry points, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import entr

import cfpjax as cfp

LOOP = cfp.Auto(memory_limit=0)
BOTH = pytest.mark.parametrize("method", [None, LOOP], ids=["engine", "loop"])
rng = np.random.default_rng(0)
X, Y = rng.random((40, 3)), rng.normal(size=40)


@pytest.mark.slow
def test_no_empty_polyhedron_holds_a_point_that_is_far_enough_for_rounding():
    r = np.random.default_rng(3)
    A, shares = r.normal(size=(600, 10, 6)), r.random((600, 10)) * (r.random((600, 10)) < 0.5)
    shares[:, 0] += 1e-3
    last = -np.einsum("km,kmn->kn", shares / shares.sum(1, keepdims=True), A)
    A = np.concatenate([A, last[:, None]], 1)
    b = np.einsum("kmn,kn->km", A, r.normal(size=(600, 6)))
    b[:, -1] -= 10 ** r.uniform(-2, 0, 600)
    starts, A, b = (each.astype("f4") for each in (30 * r.normal(size=(600, 6)), A, b))
    found = cfp.solve_batch(lambda x, A, b: A @ x - b, starts, (A, b), args_axes=0)
    assert not found.success.any()


@pytest.mark.slow
def test_large_data_and_a_steep_chain_keep_their_points():
    rows = np.array([[-1, 0], [1e4, -1]], "f4")
    for floor in (1, 1e4):
        found = cfp.solve(cfp.Linear(rows, upper=np.array([-floor, 0], "f4")), np.zeros(2, "f4"))
        assert (rows @ np.asarray(found.check().x, float) <= [1e-4 - floor, 1e-3 * floor]).all()


def fitted(b, y, scale, offset, unit):
    return scale * (((X.astype(b.dtype) @ (b / unit) - y) ** 2).mean() + offset)


@pytest.mark.slow
@BOTH
def test_a_regression_has_the_same_point_in_any_units(method, dtype):
    right = scipy.optimize.nnls(X, Y + X @ [1, -2, 3])[0]
    for size, scale, offset, unit in [(1e-8, 1, 0, 1), (1, 1e-8, 1e3, 1e3), (1, 1e8, 0, 1e-3)]:
        units = np.array([unit, 1, 1])
        args = [np.asarray(a, dtype) for a in (size * (Y + X @ [1, -2, 3]), scale, offset, units)]
        found = cfp.minimize(fitted, cfp.Box(0), np.zeros(3, dtype), args, method=method).check()
        np.testing.assert_allclose(found.x / units / size, right, atol=1e-3)


@pytest.mark.slow
def test_an_odd_power_is_not_held_to_its_convex_side():
    found = cfp.minimize(lambda x: (x**4 + x**3 + x**2 + x).sum(), (), np.zeros(2)).check()
    np.testing.assert_allclose(found.x, min(np.roots([4, 3, 2, 1]), key=np.iscomplex).real)


@pytest.mark.slow
def test_a_huge_value_is_no_conflict():
    found = cfp.minimize(lambda x: jnp.exp(x).sum(), cfp.Box(40, 50), np.array([45.0]))
    np.testing.assert_allclose([*found.check().x, *found.duals], [40, -np.exp(40)])
    above = [lambda x: jnp.exp(x[0]) - x[1], cfp.Box([40, 0])]
    assert cfp.solve(above, np.zeros(2), method=cfp.Conic()).status != cfp.Status.INFEASIBLE


@pytest.mark.slow
@BOTH
def test_a_small_coefficient_bounds_an_objective(method):
    limits = [cfp.Box(lower=0), lambda x: 1e-5 * x[0] + x[1] - 1000]
    found = cfp.minimize(lambda x: -x[0], limits, np.zeros(2, "f4"), method=method)
    assert found.check().value == pytest.approx(-1e8, rel=1e-5)


@pytest.mark.slow
@BOTH
def test_a_saddle_is_no_optimum(method):
    found = cfp.minimize(lambda x: x[0] * x[1], cfp.Box(-1, 1), np.zeros(2), method=method)
    assert found.status == cfp.Status.NONCONVEX and "the objective" in found.message


@pytest.mark.slow
def test_a_form_in_hundreds_of_unknowns_gets_no_ridge():
    L, c = 2 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-1), np.ones(300) / 300
    with jax.enable_x64(False):
        found = cfp.minimize(lambda x: -c @ x, lambda x: x @ L @ x - 1, np.zeros(300)).check()
    assert found.value == pytest.approx(-np.sqrt(c @ np.linalg.solve(L, c)), rel=1e-3)


@pytest.mark.slow
@BOTH
def test_a_side_that_never_binds_is_no_fault(method):
    disc = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 0, 4)
    found = cfp.minimize(lambda x: 3 * x[0] + 4 * x[1], disc, np.zeros(2), method=method).check()
    np.testing.assert_allclose([*found.x, *found.duals], [-1.2, -1.6, 1.25], atol=1e-6)


@pytest.mark.slow
@BOTH
def test_duals_are_signed_and_have_a_derivative(method):
    def duals(level):
        limits = {
            "equal": cfp.Equal(lambda x: x[:2] - level * jnp.array([1, -1])),
            "box": cfp.Box([-9, -9, 1, -9], [9, 9, 9, -1]),
            "floor": cfp.Linear(lambda x: jnp.log(x[2]), lower=-5),
        }
        found = cfp.minimize(lambda x: x @ x / 2, limits, jnp.ones(4), method=method)
        return jnp.hstack([found.duals["equal"], found.duals["box"], found.value]), found

    values, slopes, found = jax.jvp(duals, (2.0,), (1.0,), has_aux=True)
    np.testing.assert_allclose(values, [-2, 2, 0, 0, -1, 1, 5], atol=1e-6)
    np.testing.assert_allclose(slopes, [-1, 1, 0, 0, 0, 0, 4], atol=1e-6)
    np.testing.assert_allclose(found.multipliers["equal"], 2, atol=1e-6)


@pytest.mark.slow
def test_the_duals_of_a_projection_are_those_of_half_the_weighted_square():
    def duals(total):
        found = cfp.project(cfp.Linear(np.ones(2), total, total), np.zeros(2), weights=[1, 3])
        return found.duals

    np.testing.assert_allclose(jax.jvp(duals, (4.0,), (1.0,)), [-3, -0.75], atol=1e-7)
    np.testing.assert_allclose(cfp.project(cfp.Box(0, 1), [3.0, -1, 0.5]).duals, [2, -1, 0])
    assert cfp.project(cfp.Ball(0, 1), [3.0, 4]).duals == pytest.approx(4)


@pytest.mark.slow
def test_a_failed_solve_has_a_nan_derivative_unless_it_is_masked():
    def total(lower, masked):
        found = cfp.project([cfp.Box(lower, 1), lambda x: 3 - x.sum()], jnp.full(2, 0.5))
        return jnp.where(found.success | ~masked, found.x.sum(), 0)

    slope = jax.jit(jax.grad(total))
    assert np.isnan(slope(0.0, False)) and slope(0.0, True) == 0


@pytest.mark.slow
def test_a_softmax_within_rounding_of_its_edge():
    scores, simplex = np.array([1, 0.3, -0.5], "f4"), [cfp.Box(0), cfp.Equal(lambda p: p.sum() - 1)]

    def cost(p, heat):
        return -scores @ p - heat * entr(p).sum()

    for heat in np.array([1, 0.1, 0.05, 0.01], "f4"):
        found = cfp.minimize(cost, simplex, np.zeros(3, "f4"), (heat,), method=LOOP).check()
        np.testing.assert_allclose(found.x, jax.nn.softmax(scores / heat), atol=1e-5)


@pytest.mark.slow
def test_a_kink_does_not_hide_that_an_odd_power_was_held_to_its_convex_side():
    def cost(x):
        first, second = 0.05 * x[1] + x[0], -x[0]
        return jnp.maximum(first, second) + x[0] ** 2 + x[1] ** 4 + x[1] ** 3 + x[1] ** 2

    # On the kink `x[0] = -x[1] / 40`, which leaves a quartic.
    right = min(np.roots([4, 3, 2 + 2 / 1600, 1 / 40]), key=np.iscomplex).real
    found = cfp.minimize(cost, (), np.ones(2, "f4"), method=cfp.Conic()).check()
    np.testing.assert_allclose(found.x, [-right / 40, right], atol=1e-4)
