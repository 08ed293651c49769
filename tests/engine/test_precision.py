"""No false success from narrow integers, short floats, overflow or the edge of a domain."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from jax.scipy.special import rel_entr, xlogy

import cfpjax as cfp

BIG = 3_000_000_000


@pytest.mark.parametrize(
    ("constraint", "args"),
    [
        (cfp.Box(np.array([BIG])), ()),
        (cfp.Linear(np.array([[1]]), BIG), ()),
        (lambda x, floor: floor - x, (np.array([BIG]),)),
        (lambda x, root: root**2 - x, (60_000,)),
    ],
)
def test_large_integers_do_not_wrap(constraint, args):
    with jax.enable_x64(False):
        assert cfp.solve(constraint, [0.0], args).check().x[0] >= 3e9


@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float16])
def test_short_floats_are_judged_after_rounding(kind):
    floors = jnp.linspace(1, 1.9, 40, dtype="float32")
    found = jax.vmap(lambda low: cfp.project(cfp.Box(low), jnp.zeros(1, kind), tol=1e-4))(floors)
    assert found.x.dtype == kind and found.success.all()
    assert (np.asarray(found.x[:, 0], float) >= floors - 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "radius"), [(jnp.bfloat16, 1), (jnp.float16, 1), (jnp.float32, 50)]
)
def test_training_reaches_the_boundary(kind, radius):
    budget = cfp.keep_feasible(lambda w: w @ w - radius**2)
    optimizer = optax.chain(optax.sgd(0.5), budget)
    params, goal = jnp.zeros(3, kind), radius * jnp.array([3, 4, 0], kind)
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for _ in range(4):
        updates, state = update(params - goal, state, params)
        params = optax.apply_updates(params, updates)
        assert state[1].status == cfp.Status.FEASIBLE
    np.testing.assert_allclose(np.asarray(params, float) / radius, [0.6, 0.8, 0], atol=0.02)


@pytest.mark.slow
def test_training_forgets_the_cuts_of_other_data():
    def budget(w, level):
        return jnp.abs(w).sum() - level

    def tight(level):
        return cfp.keep_feasible(budget, (level,))

    params, push = jnp.zeros(2), jnp.array([5.0, 4.0])
    _, state = tight(1.0).update(push, tight(1.0).init(params), params)
    assert tight(1.0).update(push, state, params)[1].steps <= 1
    np.testing.assert_allclose(tight(3.0).update(push, state, params)[0], [2, 1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "divergence",
    [rel_entr, lambda p, q: xlogy(p, p) - p * jnp.log(q), lambda p, q: xlogy(p, p / q)],
)
def test_the_edge_of_a_divergence_has_a_steep_slope(divergence):
    prior, point = np.array([0.6, 0.3, 0.1]), np.array([-0.5, 0.2, 1.4])
    parts = [
        cfp.Box(0),
        cfp.Equal(lambda p: p.sum() - 1),
        lambda p: divergence(p, prior).sum() - 1.2,
    ]
    theirs = scipy.optimize.minimize(
        lambda p: ((p - point) ** 2).sum(),
        prior,
        bounds=[(1e-9, 1)] * 3,
        constraints=[
            {"type": "eq", "fun": lambda p: p.sum() - 1},
            {"type": "ineq", "fun": lambda p: 1.2 - scipy.special.rel_entr(p, prior).sum()},
        ],
        tol=1e-13,
    )
    found = cfp.project(parts, point, method=cfp.Auto(memory_limit=0)).check()
    np.testing.assert_allclose(found.x, theirs.x, atol=1e-5)


@pytest.mark.slow
def test_exponential_cones_from_zero_on_the_compiled_path():
    def cones(y):
        return y[:, 2] + rel_entr(y[:, 1], y[:, 0])

    parts = [cones, lambda y: -y[:, :2], lambda y: 1 - y[:, 2], lambda y: y[:, 0].sum() - 40]
    y = np.asarray(jax.jit(lambda y: cfp.solve(parts, y))(np.zeros((12, 3))).check().x)
    assert (y[:, 1] * np.exp(y[:, 2] / y[:, 1]) <= y[:, 0] + 1e-5).all()


@pytest.mark.slow
@pytest.mark.parametrize("mix", [np.eye(2), np.array([[2.0, -1], [-1, 3]])])
def test_a_start_that_overflows_finds_its_way_in(mix):
    found = cfp.solve(
        lambda x, A: jnp.exp(A @ x).sum() - 1, [900.0, 800], (mix,), method=cfp.Bundle()
    )
    assert np.exp(mix @ found.check().x).sum() <= 1 + 1e-6


@pytest.mark.slow
def test_an_equality_in_the_billions_names_a_tol_that_works():
    A = np.random.default_rng(0).normal(size=(6, 9))
    rows = cfp.Linear(A, *[1e12 * A[:, 0] + np.pi] * 2)
    found = cfp.solve(rows, np.zeros(9))
    assert found.status == cfp.Status.STALLED and found.steps < 1000
    assert cfp.solve(
        rows, np.zeros(9), tol=float(found.message.split("`tol=")[1].split("`")[0])
    ).success


@pytest.mark.slow
@pytest.mark.parametrize("entry", [cfp.solve, cfp.project])
def test_a_few_rows_and_a_large_box_get_a_certificate_under_jit(entry):
    rng = np.random.default_rng(0)
    A = rng.random((5, 30_000))
    parts = [cfp.Linear(A, *[0.99 * A.sum(1)] * 2), cfp.Box(1, 3)]
    found = jax.jit(lambda parts, x: entry(parts, x))(parts, rng.normal(size=30_000))
    assert found.status == cfp.Status.INFEASIBLE and np.abs(found.x).max() < 100


@pytest.mark.parametrize("empty", [lambda t: cfp.Box(t, 1.0), lambda t: cfp.Ball(0, 1 - t)])
def test_a_traced_set_that_is_empty_has_no_derivative(empty):
    def total(t):
        found = cfp.project(empty(t), jnp.zeros(2))
        return found.x.sum(), found.status

    slopes, status = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(jnp.array([0.5, 2.0]))
    assert status.tolist() == [cfp.Status.FEASIBLE, cfp.Status.INFEASIBLE]
    assert np.isnan(slopes).tolist() == [False, True]


@pytest.mark.parametrize("floor", [np.array([BIG]), np.array([1, BIG, 5]), BIG, np.int64(BIG)])
def test_a_captured_integer_never_wraps_in_silence(floor):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="wrap or refuse"):
            cfp.solve(lambda x: floor - x, np.zeros(1))
        assert cfp.solve(lambda x: 1.0 * floor - x, np.zeros(1)).check().x[0] >= 3e9


def test_an_integer_that_would_wrap_to_zero_is_fine_as_a_float():
    room = np.array([2**32, 2**33])
    with jax.enable_x64(False):
        found = cfp.solve(lambda x: 1 - x / room.astype(float), np.zeros(2))
    assert (np.asarray(found.check().x) >= 0.9999 * room).all()


def test_captured_numbers_in_a_scan_may_change():
    def saved(rate):
        return lambda x: 1 - jax.lax.scan(lambda s, u: (rate * s + u, None), 0.0, x)[0]

    with jax.enable_x64(False):
        for rate in (0.5, 0.25):
            x = cfp.solve(saved(rate), np.zeros(2)).check().x
            assert x[0] == pytest.approx(rate * x[1]) and rate * x[0] + x[1] >= 1 - 1e-4
