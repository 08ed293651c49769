"""A float32 program gets the float64 answer, rounded. Its data is good only to its rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax
from scipy.sparse.linalg import aslinearoperator

import cfpjax as cfp

pytestmark = pytest.mark.usefixtures("x64_off")
LOOP = cfp.Auto(memory_limit=0)
FUEL, WEAR = np.array([20.0, 31, 45]), np.array([1.1e-4, 7e-5, 3e-5])
DEMAND = np.linspace(250_003, 350_007, 6, dtype="f4")


def dispatched(demand, **options):
    def cost(P):
        return (P @ FUEL + P**2 @ WEAR).sum()

    rules = [cfp.Box(0), cfp.Equal(lambda P: P.sum(1) - demand)]
    return cfp.minimize(cost, rules, jnp.zeros((6, 3)), **options)


def by_equal_prices(demand):
    price = (demand + (FUEL / WEAR).sum() / 2) / (0.5 / WEAR).sum()
    return (price[:, None] - FUEL) / WEAR / 2


def test_an_equality_of_large_terms_may_miss_by_its_rounding():
    found = dispatched(DEMAND).check()
    assert {leaf.dtype for leaf in jax.tree.leaves((found.x, found.value, found.duals))} == {
        np.dtype("f4")
    }
    np.testing.assert_allclose(found.x, by_equal_prices(DEMAND.astype(float)), rtol=1e-6)
    miss = np.abs(np.asarray(found.x, float).sum(1) - DEMAND).max()
    assert 1e-4 < miss <= found.violation < 0.04 and "Rounding it to float32" in found.message


def test_a_tol_that_is_given_is_strict_and_the_message_names_one_that_works():
    found = dispatched(DEMAND, tol=1e-5)
    assert found.status == cfp.Status.STALLED and found.steps < 5 and 1e-5 < found.violation < 0.04
    np.testing.assert_allclose(found.x, by_equal_prices(DEMAND.astype(float)), rtol=1e-6)
    tol = float(found.message.split("`tol=")[1].split("`")[0])
    assert dispatched(DEMAND, tol=tol).check().violation <= tol


def test_the_rows_of_a_vertex_hold_in_the_users_own_arithmetic():
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(40, 15)) * 10 ** rng.uniform(-1, 1, 15)).astype("f4")
    for _ in range(5):
        b, c = 1e5 * rng.uniform(1, 2, 40).astype("f4"), -rng.random(40).astype("f4") @ A
        found = cfp.minimize(lambda x, c: c @ x, cfp.Linear(A, upper=b), jnp.zeros(15), (c,))
        right = scipy.optimize.linprog(c, A, b, bounds=(None, None)).x
        assert found.check().violation <= 1e-4 and (A @ np.asarray(found.x, float) <= b).all()
        np.testing.assert_allclose(found.x, right, atol=1e-5 * np.abs(right).max())


def shipped(entry, supply, demand):
    rules = [cfp.Box(lower=0), cfp.Equal(lambda T: (T.sum(1) - supply, T.sum(0) - demand))]
    if entry == "minimize":
        return cfp.minimize(lambda T: (T**2).sum(), rules, jnp.zeros((3, 4)))
    return cfp.project(rules, jnp.zeros((3, 4)))


@pytest.mark.parametrize(
    ("entry", "wrap"),
    [
        ("minimize", lambda f: f),
        pytest.param("minimize", jax.jit, marks=pytest.mark.slow),
        pytest.param("project", jax.jit, marks=pytest.mark.slow),
    ],
)
def test_totals_that_differ_by_their_rounding_are_no_conflict(entry, wrap):
    run = wrap(lambda supply, demand: shipped(entry, supply, demand))
    shares = np.array([0.3, 0.33, 0.37]), np.array([0.21, 0.23, 0.27, 0.29])
    for total, status in ((2001.1, cfp.Status.FEASIBLE), (7.1e7 + 7, cfp.Status.STALLED)):
        supply, demand = (np.float32(total * each) for each in shares)
        assert abs(supply.sum(dtype=float) - demand.sum(dtype=float)) > 5e-9 * total
        found = run(supply, demand)
        assert found.status == status and found.violation < 2e-7 * total
        right = total * (shares[0][:, None] / 4 + shares[1] / 3 - 1 / 12)
        np.testing.assert_allclose(found.x, right, rtol=3e-6)
    assert run(supply, demand * np.float32(1 + 1e-5)).status == cfp.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, pytest.param(LOOP, marks=pytest.mark.slow)])
def test_a_gram_matrix_that_rounding_made_indefinite_gives_the_small_answer(method):
    rng = np.random.default_rng(2)
    J = rng.normal(size=(12, 3)).astype("f4")
    G, inside, across = J @ J.T, J @ np.float32([1, 2, 3]), rng.normal(size=12).astype("f4")
    assert np.linalg.eigvalsh(G.astype(float))[0] < -1e-8

    def least(c):
        return cfp.minimize(
            lambda v, G, c: v @ G @ v - 2 * c @ v, (), jnp.zeros(12), (G, c), method=method
        )

    found, shortest = least(inside).check(), np.linalg.pinv(J.T) @ [1, 2, 3]
    assert found.value == pytest.approx(-14, rel=1e-5)
    assert np.linalg.norm(found.x) < 5 * np.linalg.norm(shortest)
    assert not least(across).success  # That one has no least.


@pytest.mark.slow
@pytest.mark.parametrize("entry", [cfp.solve, cfp.project])
def test_rows_that_conflict_but_for_their_rounding_are_infeasible(entry):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(16, 3, 6))
    A = np.concatenate([A, -rng.random((16, 1, 3)) @ A], 1).astype("f4")
    found = jax.jit(jax.vmap(lambda A: entry(cfp.Linear(A, upper=-1), jnp.zeros(6))))(A)
    assert (found.status == cfp.Status.INFEASIBLE).all() and (found.violation <= 1).all()


def stored(u):
    return lax.scan(lambda level, flow: (level + flow,) * 2, jnp.zeros((), "f4"), u)[1]


@jax.custom_vjp
def by_adjoint(u):
    return jnp.cumsum(u)


by_adjoint.defvjp(lambda u: (jnp.cumsum(u), None), lambda _, ct: (np.triu(np.ones((3, 3))) @ ct,))


@jax.custom_jvp
def by_rule(u):
    return jnp.cumsum(u)


by_rule.defjvp(lambda at, change: (by_rule(*at), np.tril(np.ones((3, 3))) @ change[0]))
SUMS = {
    "scan": stored,
    "custom_jvp": by_rule,
    "custom_vjp": by_adjoint,
    "a cast": lambda u: jnp.cumsum(u.astype("f4")),
    "cond": lambda u: lax.cond(u[0] < 9e9, jnp.cumsum, jnp.zeros_like, u),
}


@pytest.mark.parametrize("name", SUMS)
def test_any_spelling_is_computed_in_float64(name):
    """In float32 the small unknown would be lost beside the large ones."""

    def lifted(u):
        return u.at[1].add(1 - SUMS[name](u)[-1])

    found = cfp.project(cfp.Projection(lifted), np.array([1e8, 0.25, -1e8], "f4"))
    assert found.x.tolist() == [1e8, 1, -1e8]


def test_data_on_its_way_to_a_decision_is_computed_as_it_was_written():
    def late(step):
        return step * jnp.arange(8.0) >= 0.3

    assert late(jnp.float32(0.1))[3] and 3 * float(np.float32(0.1)) < float(np.float32(0.3))
    zeroed = cfp.Projection(lambda x, step: jnp.where(late(step), 0, x))
    assert cfp.project(zeroed, jnp.ones(8), (0.1,)).check().x.tolist() == [1] * 3 + [0] * 5


def test_a_callback_runs_as_it_is():
    def clipped(x):
        assert x.dtype == np.float32
        return np.minimum(x, 1)

    on_host = cfp.Projection(lambda x: jax.pure_callback(clipped, x, x, vmap_method="sequential"))
    with_no_slope = cfp.Projection(lambda x: on_host.projector(lax.stop_gradient(x)))
    assert jax.jit(lambda x: cfp.project(with_no_slope, x))(
        jnp.array([3.0, 0])
    ).check().x.tolist() == [1, 0]


def test_our_own_callbacks_keep_their_digits_in_an_x64_context():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 10))
    b, start = A @ rng.normal(size=10) + rng.random(30), 5 * rng.normal(size=10)
    with jax.enable_x64(True):
        rows = cfp.Linear(aslinearoperator(A), upper=b)
        first = cfp.solve(rows, start, tol=1e-12, method=cfp.Bundle()).check()
        second = cfp.solve_batch(cfp.Linear(A, upper=b), start[None], method=cfp.Conic()).check()
    assert (A @ np.asarray(first.x) <= b + 1e-12).all() and (
        A @ np.asarray(second.x)[0] <= b + 1e-6
    ).all()


@pytest.mark.slow
def test_a_warm_start_and_a_training_state_stay_in_float32():
    rows = cfp.Linear(np.array([[1.0, 1], [1, -1]]), upper=3000)

    def follow(last, wish):
        found = cfp.project(rows, wish, warm_start=last)
        return found, found.x

    wishes = jnp.linspace(jnp.array([5e3, 0]), jnp.array([6e3, 1e3]), 4)
    last, points = lax.scan(follow, cfp.project(rows, wishes[0], warm_start=True), wishes)
    np.testing.assert_allclose(points, [[3000, 0]] * 4, atol=1e-3)
    assert last.success and last.warm.inverse.dtype == np.float32 and last.warm.signs.any()

    keep = cfp.keep_feasible([cfp.Box(0), cfp.Equal(lambda w: w.sum() - 3e5)])
    params = jnp.full(3, 1e5)
    state = keep.init(params)
    for _ in range(3):
        updates, state = jax.jit(keep.update)(jnp.array([1e4, 1.7, -1.7]) / 3, state, params)
        params = optax.apply_updates(params, updates)
        assert state.status == cfp.Status.FEASIBLE
    np.testing.assert_allclose(params, 1e5 + np.array([2e4, 5.1 - 1e4, -5.1 - 1e4]) / 3, rtol=1e-6)


@pytest.mark.slow
def test_transport_between_peaked_masses_whose_totals_differ_by_rounding():
    rng, places = np.random.default_rng(0), np.arange(6.0)
    masses = jax.nn.softmax(200 * rng.random((16, 2, 6)))

    def move(mass):
        sums = cfp.Equal(lambda P: (P.sum(1) - mass[0], P.sum(0) - mass[1]))
        costs = np.abs(places[:, None] - places)
        return cfp.minimize(lambda P: (costs * P).sum(), [cfp.Box(0), sums], jnp.zeros((6, 6)))

    right = np.abs(np.cumsum(masses[:, 0] - masses[:, 1], 1)).sum(1)  # On a line.
    np.testing.assert_allclose(jax.jit(jax.vmap(move))(masses).check().value, right, atol=1e-5)
