"""`minimize` and weighted projection, against SLSQP, HiGHS, closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import entr

import cfpjax as cfp
from cfpjax._src.conic import checks, search
from cfpjax._src.conic.outcome import Outcome

rng = np.random.default_rng(0)
A, B, C, Q = (
    rng.normal(size=(9, 4)),
    rng.random(9) + 0.1,
    rng.normal(size=4),
    rng.normal(size=(6, 4)),
)
LOOP = cfp.Auto(memory_limit=0)


def test_a_linear_program_has_the_value_and_multipliers_of_highs():
    theirs = scipy.optimize.linprog(C, A, B, bounds=(-2, 2))
    ours = cfp.minimize(
        lambda x: C @ x, {"rows": cfp.Linear(A, upper=B), "box": cfp.Box(-2, 2)}, [0] * 4
    )
    assert ours.check().engine == cfp.Engine.HIGHS and "Optimal" in ours.message
    assert abs(ours.value - theirs.fun) <= ours.gap + 1e-9 < 1e-6
    np.testing.assert_allclose(ours.multipliers["rows"], -theirs.ineqlin.marginals, atol=1e-7)


def lasso(x, penalty):
    return ((Q @ x - 1) ** 2).sum() + penalty * jnp.abs(x).sum()


@pytest.mark.slow
def test_the_engine_and_the_loop_agree_with_proximal_gradient_on_a_lasso():
    x = np.zeros(4)
    for _ in range(3000):
        x = x - 0.04 * Q.T @ (Q @ x - 1)
        x = np.sign(x) * np.maximum(np.abs(x) - 0.04, 0)
    for method in (None, LOOP):
        found = cfp.minimize(lasso, (), np.zeros(4), (2.0,), method=method).check()
        assert found.value == pytest.approx(float(lasso(x, 2)), rel=1e-6)


@pytest.mark.slow
def test_a_batch_of_unread_objectives_and_its_derivative_agree_with_slsqp():
    def bend(x, centre):
        return jnp.log(jnp.cosh(x - centre)).sum() + 0.1 * x @ x

    def theirs(centre):
        ball = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
        return scipy.optimize.minimize(
            jax.value_and_grad(bend), 0 * C, (centre,), jac=True, constraints=ball, tol=1e-15
        ).x

    def ours(centre):
        found = cfp.minimize(bend, lambda x, _: x @ x - 1, jnp.zeros(4), (centre,))
        return found.x @ C, found

    centres = np.array([3 * C, 0.1 * C[::-1]])
    slopes, found = jax.jit(jax.vmap(jax.grad(ours, has_aux=True)))(centres)
    np.testing.assert_allclose(found.check().x, [*map(theirs, centres)], atol=1e-5)
    differences = [
        (theirs(each + 1e-3 * Q[0]) - theirs(each - 1e-3 * Q[0])) @ C / 2e-3 for each in centres
    ]
    np.testing.assert_allclose(slopes @ Q[0], differences, atol=1e-3)


def test_maximum_entropy_is_a_softmax():
    simplex = [cfp.Box(0), cfp.Equal(lambda p: p.sum() - 1)]
    found = cfp.minimize(lambda p: -entr(p).sum() - C @ p, simplex, np.zeros(4)).check()
    np.testing.assert_allclose(found.x, jax.nn.softmax(C), atol=1e-4)


def test_a_known_projector_goes_to_the_engine():
    S = Q.T @ Q
    density = [
        cfp.Projection(cfp.projection_semidefinite_cone),
        cfp.Equal(lambda X: jnp.trace(X) - 1),
    ]
    found = cfp.minimize(lambda X: jnp.vdot(S, X), density, np.zeros((4, 4))).check()
    assert found.engine == cfp.Engine.CLARABEL
    assert found.value == pytest.approx(np.linalg.eigvalsh(S)[0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, LOOP], ids=["engine", "loop"])
def test_unbounded_needs_a_ray_and_a_point(method):
    def verdict(top):
        parts = [cfp.Box(0, [1, np.inf]), cfp.Linear([0, 1], upper=top)]
        return cfp.minimize(
            jax.tree_util.Partial(jnp.dot, -np.ones(2)), parts, [0.0, 0], method=method
        )

    assert verdict(np.inf).status == cfp.Status.UNBOUNDED
    assert verdict(1e9).check().value == pytest.approx(-1e9)
    assert verdict(-1.0).status == cfp.Status.INFEASIBLE


def test_a_concave_objective_is_named():
    found = cfp.minimize(lambda x: -x @ x, cfp.Box(-1, 1), np.zeros(2))
    assert found.status == cfp.Status.NONCONVEX and "the objective" in found.message


def test_a_concave_objective_is_named_at_a_corner_that_is_only_locally_least():
    found = cfp.minimize(lambda x: -jnp.cosh(x).sum(), cfp.Box(-1, 5), np.full(2, -1.0))
    assert found.status == cfp.Status.NONCONVEX


@pytest.mark.slow
def test_an_objective_need_be_convex_only_on_the_set():
    demand = np.random.default_rng(13).uniform(1, 100, 40) ** 2
    parts = [cfp.Box(1), lambda q: q.sum() - 3e4]
    found = cfp.minimize(lambda q: (demand / q).sum(), parts, np.ones(40)).check()
    np.testing.assert_allclose(found.value, np.sqrt(demand).sum() ** 2 / 3e4, rtol=1e-6)
    design = cfp.minimize(
        lambda w: -jnp.linalg.slogdet(jnp.diag(w))[1], lambda w: w.sum() - 1, np.full(9, 0.01)
    )
    np.testing.assert_allclose(design.check().x, 1 / 9, atol=1e-4)


def test_an_engines_point_on_a_curved_model_has_nearly_all_its_digits():
    parts = [cfp.Box(0), cfp.Equal(lambda p: p.sum() - 1)]
    found = cfp.minimize(lambda p: B @ p - entr(p).sum(), parts, np.ones(9)).check()
    assert found.engine == cfp.Engine.CLARABEL
    np.testing.assert_allclose(found.x, jax.nn.softmax(-B), atol=1e-11)


WIDE = rng.normal(size=(300, 150)) / 12


def misfit(x, data):
    return jnp.cosh(WIDE @ x - data).sum()


@pytest.mark.slow
def test_many_unknowns_in_a_box_agree_with_lbfgsb_and_so_do_their_multipliers_and_derivative():
    def theirs(data):
        both = jax.jit(jax.value_and_grad(misfit))
        bounds = [(-0.2, 0.5)] * 150
        return scipy.optimize.minimize(
            both, np.zeros(150), (data,), jac=True, bounds=bounds, tol=1e-15
        )

    def ours(data):
        return cfp.minimize(misfit, cfp.Box(-0.2, 0.5), np.full(150, 3.0), (data,), tol=1e-10)

    data, change = np.random.default_rng(1).normal(size=(2, 300))
    found, wanted = ours(data).check(), theirs(data)
    assert found.engine == cfp.Engine.LOOP and found.value - wanted.fun <= found.gap
    np.testing.assert_allclose(found.x, wanted.x, atol=1e-5)
    np.testing.assert_allclose(found.multipliers, np.abs(wanted.jac), atol=1e-5)
    differences = (ours(data + 1e-4 * change).x - ours(data - 1e-4 * change).x) / 2e-4
    slope = jax.jvp(lambda data: ours(data).x, (data,), (change,))[1]
    np.testing.assert_allclose(slope, differences, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ball", [cfp.Ball(0, 2), cfp.Projection(lambda x: 2 * x / jnp.maximum(jnp.linalg.norm(x), 2))]
)
def test_many_unknowns_in_a_ball_have_the_closed_form(ball):
    found = cfp.minimize(lambda x: WIDE[0] @ x, ball, np.ones(150)).check()
    length = np.linalg.norm(WIDE[0])
    assert found.engine == cfp.Engine.LOOP
    np.testing.assert_allclose(found.x, -2 * WIDE[0] / length, atol=1e-5)
    np.testing.assert_allclose(found.multipliers, length, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 150])
def test_a_first_gain_that_is_lost_in_rounding_is_no_sign_of_the_least(size):
    with jax.enable_x64(False):
        start = np.zeros(size, np.float32)
        found = cfp.minimize(lambda x: ((x / 1e6 - 1) ** 2).mean(), (), start, method=LOOP)
        np.testing.assert_allclose(found.check().x, 1e6, rtol=1e-2)


@pytest.mark.slow
def test_what_projected_gradients_cannot_finish_is_handed_on():
    kinked = cfp.minimize(lambda x: (jnp.abs(x) / 10 + (x - WIDE[0]) ** 2).sum(), (), np.ones(150))
    shrunk = np.sign(WIDE[0]) * np.maximum(np.abs(WIDE[0]) - 0.05, 0)
    np.testing.assert_allclose(kinked.check().x, shrunk, atol=1e-3)
    endless = cfp.minimize(lambda x: WIDE[0] @ x, cfp.Box(0), np.ones(150))
    assert endless.status == cfp.Status.UNBOUNDED


@pytest.mark.slow
def test_weights_over_six_decades_give_the_closed_form_and_its_derivative():
    def nearest(weights):
        return cfp.project(cfp.Linear(A[:2], 1, 1), C, weights=weights).x

    def exact(weights):
        return C + (A[:2] / weights).T @ jnp.linalg.solve(A[:2] / weights @ A[:2].T, 1 - A[:2] @ C)

    pair = jnp.array([1e-3, 1, 30, 1e3]), jnp.array([1e-3, -1, 30, 0])
    np.testing.assert_allclose(
        *(jax.jvp(each, pair[:1], pair[1:]) for each in (nearest, exact)), atol=1e-6
    )


def spectra(x):
    """`x[0] * x[1] >= 1`, and an inequality that is far from active."""
    matrix = jnp.array([[x[0], 1, 0], [1, x[1], 0], [0, 0, 1]])
    return -jnp.linalg.eigvalsh(matrix)[0], jnp.linalg.eigvalsh(matrix)[-1] - 9


def test_matrix_inequalities_at_their_bounds_have_the_same_value_and_multipliers(monkeypatch):
    real = search.run
    monkeypatch.setattr(
        search, "run", lambda e, task: real(e, task) if task.at_bounds else Outcome()
    )
    found = cfp.minimize(lambda x: x[0] + 4 * x[1], spectra, np.zeros(2))
    assert found.check().engine == cfp.Engine.CLARABEL and found.multipliers[1] < 1e-7
    np.testing.assert_allclose([found.value, found.multipliers[0]], [4, 5], rtol=1e-5)


@pytest.mark.slow
def test_a_point_that_is_not_shown_optimal_is_still_the_best_that_was_seen(monkeypatch):
    monkeypatch.setattr(checks, "residuals", lambda *_: None)
    rules = [cfp.Linear(A, -B, B), cfp.Ball(0, 9)]  # On rows alone, pivots would show it.
    found = cfp.minimize(lambda x: C @ x, rules, np.zeros(4), max_steps=1)
    theirs = scipy.optimize.linprog(C, np.vstack([A, -A]), np.tile(B, 2), bounds=(None, None))
    assert not found.success and found.violation <= 1e-6
    assert found.value == pytest.approx(theirs.fun, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("engine", [cfp.Engine.CLARABEL, cfp.Engine.LOOP])
def test_a_precision_matrix_that_only_an_equality_makes_symmetric(engine):
    Y = np.cov(np.random.default_rng(0).normal(size=(4, 40)) * np.arange(1, 5)[:, None])
    rules = [cfp.Equal(lambda S: S - S.T), lambda S: -jnp.linalg.eigvalsh(S)]
    method = cfp.Auto(memory_limit=0 if engine == cfp.Engine.LOOP else None)
    found = cfp.minimize(
        lambda S: (S * Y).sum() - jnp.linalg.slogdet(S)[1], rules, np.eye(4), method=method
    )
    np.testing.assert_allclose(found.check().x, np.linalg.inv(Y), atol=1e-5)
    assert found.engine == engine


@pytest.mark.slow
def test_a_perspective_whose_scale_goes_to_zero():
    """The better channel gets all of the band and of the power."""
    rules = [cfp.Box(lower=0), cfp.Equal(lambda v: v.sum(1) - 1)]
    found = cfp.minimize(
        lambda v: -v[0] @ jnp.log1p(np.array([1, 3]) * v[1] / v[0]), rules, np.full((2, 2), 0.5)
    )
    assert found.check().value == pytest.approx(-np.log(4), abs=1e-6)
    assert found.engine == cfp.Engine.CLARABEL


@pytest.mark.slow
def test_a_failure_names_what_was_not_read_and_does_not_doubt_a_point_that_it_has():
    def cost(x):
        return -jax.scipy.special.log_ndtr(x).sum() + np.arange(3) @ x**4

    found = cfp.minimize(cost, [cfp.Box(-9, 9), cfp.Ball(0, 5)], np.ones(3), max_steps=2)
    assert found.status == cfp.Status.MAX_STEPS
    assert "log_ndtr" in found.message and "`x` is feasible" in found.message
    assert "empty" not in found.message


@pytest.mark.slow
def test_least_squares_whose_columns_span_four_decades_reach_nnls():
    rng = np.random.default_rng(0)
    A = rng.random((150, 100))
    y = A @ (rng.random(100) * (rng.random(100) < 0.3)) + 0.01 * rng.normal(size=150)
    A *= np.logspace(-2, 2, 100)
    found = cfp.minimize(lambda x: ((A @ x - y) ** 2).sum(), cfp.Box(lower=0), np.zeros(100))
    assert found.check().value == pytest.approx(scipy.optimize.nnls(A, y)[1] ** 2, rel=1e-8)


def test_a_history_records_the_way_to_the_best_point():
    found = cfp.minimize(
        lambda x: jnp.cosh(x - 2).sum(), cfp.Ball(0, 1), np.zeros(4), history="iterates"
    )
    violation, _, iterates = jax.tree.map(lambda a: a[: found.steps + 1], found.check().history)
    np.testing.assert_allclose([iterates[0], iterates[-1]], [[0] * 4, [0.5] * 4], atol=1e-6)
    np.testing.assert_allclose(violation, np.linalg.norm(iterates, axis=1) - 1, atol=1e-12)
    assert np.isnan(found.history.violation[found.steps + 1])


def test_progress_shows_that_an_engine_is_at_work(capfd, monkeypatch):
    shown, run = [], search.run
    monkeypatch.setattr(
        search, "run", lambda *a: (shown.append(capfd.readouterr().err), run(*a))[1]
    )
    cfp.minimize(lambda x: C @ x, cfp.Box(-1, 1), np.zeros(4), progress=True).check()
    assert "cfpjax, an engine" in shown[0]


def test_no_message_denies_an_engine_that_ran_or_advises_another_question(monkeypatch):
    """The engine gives up, and so do the pivots behind it."""
    monkeypatch.setattr(search, "run", lambda *_: Outcome())
    monkeypatch.setattr("cfpjax._src.optimum.quadratic.rounds._MOST_ROUNDS", 0)
    found = cfp.minimize(lambda x: (C - x) @ -x, cfp.Linear(A, upper=B), np.zeros(4))
    assert not found.success and "No conic engine ran" not in found.message
    brief = cfp.project(cfp.Linear(A, upper=B), 9 * C, max_steps=0)
    assert "`max_steps`" in brief.message and "start again" not in brief.message


def test_a_bound_at_infinity_does_not_hide_a_ray():
    found = cfp.minimize(jnp.sum, lambda x: x - np.array([1, np.inf]), np.zeros(2))
    assert found.status == cfp.Status.UNBOUNDED
