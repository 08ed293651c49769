"""The method of multipliers explains its own failures, against planted conflicts and HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cfpjax as cfp
from benchmarks import planted


def has_point(A, b):
    return scipy.optimize.linprog(np.zeros(A.shape[1]), A, b, bounds=(None, None)).status == 0


def test_a_conflict_of_linear_rows_is_irreducible():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(24, 14, 4)), rng.normal(size=(24, 14)) + 0.4
    A[:, -1], b[:, -1] = A[:, 0], b[:, 0]
    units = np.array([1e-3, 1, 1, 1e3])

    def least(A, b):
        rows = cfp.Linear(A / units, upper=b)
        return cfp.minimize(lambda x: jnp.cosh(x / units).sum(), rows, np.zeros(4))

    found = jax.jit(jax.vmap(least))(A, b)
    empty = ~np.array([*map(has_point, A, b)])
    assert found.status.tolist() == empty.tolist() and 6 < empty.sum() < 24
    for rows, bounds, weights in zip(A[empty], b[empty], found.conflict[empty], strict=True):
        (named,) = np.nonzero(weights)
        assert not has_point(rows[named], bounds[named])
        assert all(has_point(rows[named[named != k]], bounds[named[named != k]]) for k in named)
        np.testing.assert_allclose(weights @ rows, 0, atol=1e-9)


@pytest.mark.slow
def test_planted_conflicts_of_curved_and_kinked_values_are_certified(dtype):
    for feasible in (False, True):
        assert planted.outcomes(40, dtype, feasible, solver=planted.least_point)["right"] == 40


def test_one_value_can_be_its_own_conflict_and_a_concave_one_is_blamed():
    @jax.jit
    def least(bend, level):
        rules = {"box": cfp.Box(-1, 1), "own": lambda x: bend * (x - 0.3) @ (x - 0.3) + level}
        return cfp.minimize(lambda x: jnp.exp(x).sum(), rules, np.zeros(3))

    empty, concave = least(1.0, 1e-3), least(-1.0, 9.0)
    assert empty.status == cfp.Status.INFEASIBLE and empty.conflict["own"] == 1
    assert concave.status == cfp.Status.NONCONVEX and concave.conflict["own"] > 0
    assert least(1.0, np.nan).status == cfp.Status.NONFINITE
    np.testing.assert_allclose(least(1.0, -0.03).check().x, 0.2, atol=1e-6)


@pytest.mark.slow
def test_behind_bundle_it_finds_a_point_of_a_thin_set_or_shows_that_there_is_none():
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(2, 400, 400)))[0]
    A, inside = U * np.logspace(4, 0, 400) @ V, rng.uniform(-2, 2, 400)

    def thin(x, bound):
        return [jnp.linalg.norm(A @ (x - inside)) - 0.1, jnp.abs(x) - bound]

    described = cfp.describe(thin, np.zeros(400), (3.0,))
    assert described.route_under_jit == ("Bundle", "the method of multipliers")
    solve = jax.jit(lambda bound: cfp.solve(thin, np.zeros(400), (bound,)))
    assert np.hstack(thin(solve(3.0).check().x, 3)).max() <= 1e-6
    assert solve(1.0).status == cfp.Status.INFEASIBLE
