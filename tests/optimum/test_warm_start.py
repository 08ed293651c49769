"""A warm start gives the answer of a cold one, with less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cfpjax as cfp
from cfpjax._src.qp.pivoting import Basis, Noise, project_origin


def by_least_distance(A, b, point):
    """Lawson and Hanson's reduction to non-negative least squares."""
    matrix, unit = np.vstack([-A.T, A @ point - b]), np.eye(len(point) + 1)[-1]
    rest = matrix @ scipy.optimize.nnls(matrix, unit)[0] - unit
    return point - rest[:-1] / rest[-1]


def test_a_sequence_whose_point_bounds_and_rows_change_is_projected_exactly():
    rng, found = np.random.default_rng(0), True
    A, b, point = rng.normal(size=(20, 6)), rng.random(20), 3 * rng.normal(size=6)
    for step in range(60):
        point, b = point + rng.normal(size=6), np.abs(b + 0.1 * rng.normal(size=20))
        A = A + 0.1 * rng.normal(size=A.shape) * (step % 7 == 0)
        rows = cfp.Linear(A, b - (0 if step == 30 else np.inf), b)
        found = cfp.project(rows, point, warm_start=found)
        if step == 30:
            assert found.status == cfp.Status.INFEASIBLE
        else:
            np.testing.assert_allclose(found.check().x, by_least_distance(A, b, point), atol=1e-8)
            assert found.warm.signs.any()  # The pivots answered.


def test_the_same_active_rows_need_no_pivot_and_rows_that_let_go_are_dropped():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(9, 4)), rng.normal(size=9) - 0.5
    A[:, 0] = np.abs(A[:, 0])

    def run(b, pivots, earlier=None):
        rows = A, np.full(9, -np.inf), b
        noise, earlier = Noise(*np.array([1e-15, 0, 0])), earlier or Basis.blank(9, 4, float)
        return project_origin(rows, noise, np.int32(pivots), earlier, np.zeros(9))

    basis = run(b, 99).basis
    assert np.count_nonzero(basis.signs) > 1 and not run(b * 1.01, 0).projected.solved
    assert run(b * 1.01, 0, basis).projected.solved
    inside = run(np.abs(b), 0, basis)
    assert inside.projected.solved and not inside.projected.point.any()


@pytest.mark.slow
@pytest.mark.parametrize("size", [28, 70])
def test_pivots_that_run_in_blocks_are_exact_from_no_active_row_to_many(size):
    rng, found = np.random.default_rng(size), True
    A, b, direction = rng.normal(size=(2 * size, size)), rng.random(2 * size), rng.normal(size=size)
    for reach in (0, 0.05, 10, 0.1):
        found = cfp.project(cfp.Linear(A, upper=b), reach * direction, warm_start=found).check()
        np.testing.assert_allclose(found.x, by_least_distance(A, b, reach * direction), atol=1e-9)
        assert found.warm.signs.any() == (reach * A @ direction > b).any()


@pytest.mark.slow
def test_cuts_are_reused_until_the_data_changes():
    def diamond(x, radius):
        return jnp.abs(x).sum() - radius

    point = np.linspace(-1, 2, 6)
    first = cfp.project(diamond, point, (2.0,), warm_start=True)
    again = cfp.project(diamond, point * 1.01, (2.0,), warm_start=first)
    assert again.check().steps < first.steps
    wider = cfp.project(diamond, point, (3.0,), warm_start=again)
    np.testing.assert_allclose(wider.check().x, cfp.project(diamond, point, (3.0,)).x, atol=1e-6)


@pytest.mark.slow
def test_under_scan_vmap_and_grad():
    def last(top, points):
        def step(found, point):
            rows = cfp.Box(0.0), cfp.Linear(np.ones(3), upper=top)
            return cfp.project(rows, point, warm_start=found), None

        return jax.lax.scan(step, step(True, points[0])[0], points[1:])[0].x[0]

    points = jnp.array([[[0.0, 1, 2], [3, 3, -1]], [[3, 3, -1], [5, 0, 0]]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last), (None, 0)))(1.0, points)
    np.testing.assert_allclose([values, slopes], [[0.5, 1], [0.5, 1]], atol=1e-8)


def test_a_start_from_another_problem_or_of_another_kind_is_an_error():
    rows = cfp.Linear(np.ones((2, 5)), upper=1)
    other = cfp.project(cfp.Linear(np.eye(5), upper=1), np.ones(5), warm_start=True)
    with pytest.raises(ValueError, match="`warm_start` is the solution of a problem with other"):
        cfp.project(rows, np.ones(5), warm_start=other)
    with pytest.raises(TypeError, match="an earlier `Solution`"):
        cfp.project(rows, np.ones(5), warm_start=other.x)
    with pytest.raises(TypeError, match="the default method"):
        cfp.project(rows, np.ones(5), warm_start=True, method=cfp.Dykstra())


def rollout(first, controls, drift):
    return jax.lax.scan(lambda state, u: (drift * state + u,) * 2, first, controls)[1]


def plan(first, drift, warm_start=None):
    def cost(u):
        return (rollout(first, u, drift) ** 2).sum() + 0.3 * u @ u

    limits = [cfp.Box(-1, 1), lambda u: jnp.abs(jnp.diff(rollout(first, u, drift))) - 0.8]
    return cfp.minimize(cost, limits, jnp.zeros(8), warm_start=warm_start)


def by_slsqp(first, drift):
    free, forced = map(np.array, jax.jacobian(rollout, (0, 1))(0.0, np.zeros(8), float(drift)))
    free, rates = float(first) * free, np.diff(forced, axis=0)
    limits = scipy.optimize.LinearConstraint(rates, -0.8 - np.diff(free), 0.8 - np.diff(free))
    return scipy.optimize.minimize(
        lambda u: ((free + forced @ u) ** 2).sum() + 0.3 * u @ u,
        np.zeros(8),
        jac=lambda u: 2 * (free + forced @ u) @ forced + 0.6 * u,
        bounds=[(-1, 1)] * 8,
        constraints=limits,
        method="SLSQP",
        tol=1e-15,
    ).x


def test_the_pivots_of_a_plan_resume_and_its_matrices_are_found_once_for_a_scan(x64_off):
    def plans(firsts, drift):
        def step(last, first):
            found = plan(first, drift, last)
            return found, (found.x, found.warm.signs)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: plan(0.0, drift, True)))
        return jax.lax.scan(step, blank, firsts)[1]

    firsts = np.float32([4, 3.5, -5])
    compiled = jax.jit(plans).lower(firsts, 0.9).compile()
    points, signs = compiled(firsts, 0.9)
    np.testing.assert_allclose(points, [by_slsqp(each, 0.9) for each in firsts], atol=1e-5)
    assert signs.any(1).all()
    before, entry = compiled.as_text().split("\nENTRY ")
    assert "trsm" in entry and "trsm" not in before  # The factor's inverse.


@pytest.mark.slow
def test_a_shifted_plan_starts_the_pivots_and_the_loop_has_a_derivative():
    def travelled(drift, firsts):
        def one(first):
            def step(last, _):
                found = plan(last[0], drift, (jnp.roll(last[1], -1), None))
                return (drift * last[0] + found.x[0], found.x), found.x

            return jax.lax.scan(step, (first, jnp.zeros(8)), length=2)[1]

        plans = jax.vmap(one)(firsts)
        return plans.sum(), plans

    def by_reference(drift, first):
        before = by_slsqp(first, drift)
        return np.array([before, by_slsqp(drift * first + before[0], drift)])

    slope, plans = jax.jit(jax.grad(travelled, has_aux=True))(0.9, jnp.array([4.0, -1.5]))
    ends = np.array([[by_reference(d, a) for a in (4, -1.5)] for d in (0.899, 0.9, 0.901)])
    np.testing.assert_allclose(plans, ends[1], atol=1e-6)
    assert slope == pytest.approx((ends[2] - ends[0]).sum() / 0.002, rel=1e-3)


def test_the_rows_of_a_guess_need_no_pivot():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(9, 4)), rng.normal(size=9) - 0.5
    A[:, 0] = np.abs(A[:, 0])
    x = by_least_distance(A, b, np.zeros(4))
    basis = Basis.of(jnp.asarray(A), jnp.asarray(1.0 * (A @ x - b > -1e-9)))
    given = (A, np.full(9, -np.inf), b), Noise(*np.array([1e-15, 0, 0])), np.int32(0)
    found = project_origin(*given, basis, np.zeros(9)).projected
    assert found.solved and np.allclose(found.point, x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_any_guess_gives_the_same_answer_and_a_good_one_saves_steps(curved):
    rng = np.random.default_rng(0)
    rules = {"rows": cfp.Linear(rng.normal(size=(12, 6)), -1, 1)}
    rules |= {"exp": lambda x: jnp.exp(x).sum() - 5.5} if curved else {}
    nearest = jax.jit(lambda guess: cfp.project(rules, np.arange(6.0), warm_start=guess))
    like = jax.eval_shape(lambda: cfp.project(rules, np.zeros(6)))
    guess = jax.tree.map(jnp.zeros_like, (like.x, like.duals))
    cold = nearest(guess).check()
    good = nearest((cold.x, cold.duals))
    assert good.steps < cold.steps or not curved
    bad = [jax.tree.map(lambda a, b=b: a + b, guess) for b in (np.nan, -1e3, 7)]
    for found in (good, *map(nearest, bad)):
        np.testing.assert_allclose(found.check().x, cold.x, atol=1e-7)
