"""The method of multipliers alone, against closed forms. No engine may step in."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax

import cfpjax as cfp
from cfpjax._src.kkt import hessian
from cfpjax._src.linalg import cg
from cfpjax._src.sites import supports

LOOP = cfp.Auto(memory_limit=0)
POINT, WAY = np.array([2.0, -0.3, 0.7, -1.5, 0.1, 1.9]), np.linspace(-1, 1, 6) ** 3 + 0.2


def shrunk(a):
    return jnp.sign(a) * jnp.maximum(jnp.abs(a) - 0.5, 0)


def dead_zone(a):
    return a.clip(-1.2, 1) + shrunk(a - a.clip(-1.2, 1))


def groups_shrunk(a):
    rows = a.reshape(3, 2)
    return (rows * jnp.maximum(1 - 1.8 / jnp.linalg.norm(rows, axis=1, keepdims=True), 0)).ravel()


def singular_values_shrunk(a):
    left, values, right = jnp.linalg.svd(a.reshape(3, 2), full_matrices=False)
    return (left * jnp.maximum(values - 2.2, 0) @ right).ravel()


RISING = np.array([0, 0.1, 0.2, 0.9, 1.0, 1.5])


def by_isotonic_regression(a):
    """In the order of `POINT`, the third and fourth are pooled, and the last two."""
    order = np.argsort(POINT)
    pools = np.array([0, 1, 2, 2, 3, 3])
    means = jax.ops.segment_sum(a[order] - RISING, pools) / np.bincount(pools)
    return means[pools][np.argsort(order)]


def two_smallest_raised(a):
    """At `POINT` the least entry rises by 1, and the next two share another 1 until they tie."""
    tied = np.array([0, 1, 0, 0, 1, 0])
    return jnp.where(tied, (a @ tied + 1) / 2, a + np.eye(6)[3])


# A function with kinks, and its proximal map.
PROXIMAL = {
    "mask": (lambda x: (x * (0.5 - (x < 0))).sum(), shrunk),
    "where": (lambda x: jnp.where(x > 0, x, -x).sum() / 2, shrunk),
    "tariff": (
        lambda x: jnp.where(x < 1, (1 - x) / 2, x / 2 - 0.5).sum(),
        lambda a: 1 + shrunk(a - 1),
    ),
    "select": (lambda x: jnp.select([x > 1, x < -1.2], [x - 1, -1.2 - x], 0).sum() / 2, dead_zone),
    "clip": (lambda x: jnp.abs(x - x.clip(-1.2, 1)).sum() / 2, dead_zone),
    "sign": (lambda x: (jnp.sign(x) * x).sum() / 2, shrunk),
    "scan": (lambda x: lax.scan(lambda c, u: (c + jnp.abs(u) / 2, None), 0.0, x)[0], shrunk),
    "groups": (lambda x: 1.8 * jnp.linalg.norm(x.reshape(3, 2), axis=1).sum(), groups_shrunk),
    "weighted length": (lambda x: jnp.sqrt(np.full(6, 32.0) @ (x**2 / 2)), lambda a: 0 * a),
    "nested": (lambda x: jnp.abs(x).max(), lambda a: a - optax.projections.projection_l1_ball(a)),
    "ordered weights": (lambda x: jnp.sort(x) @ RISING, by_isotonic_regression),
    "smallest": (lambda x: -((jnp.sort(x) * 2 - 1) / 2)[:2].sum(), two_smallest_raised),
    "nuclear": (lambda x: 2.2 * jnp.linalg.norm(x.reshape(3, 2), "nuc"), singular_values_shrunk),
}


@pytest.mark.parametrize("name", PROXIMAL)
def test_proximal_maps_and_their_derivatives(name):
    penalty, closed_form = PROXIMAL[name]

    def proximal(a):
        def cost(x):
            return ((x - a) ** 2).sum() / 2 + penalty(x)

        found = cfp.minimize(cost, (), jnp.zeros(6), method=LOOP)
        return found.x, found

    *ours, found = jax.jvp(proximal, (POINT,), (WAY,), has_aux=True)
    assert found.check().engine == cfp.Engine.LOOP
    np.testing.assert_allclose(ours, jax.jvp(closed_form, (POINT,), (WAY,)), atol=1e-6)
    assert "cuts" not in cfp.describe((), POINT, objective=penalty).route_under_jit


@pytest.mark.slow
def test_a_tariff_of_many_nested_bands():
    """The price rises by 1 at each whole number, so one buys up to the last that is worth it."""
    worth = np.array([0.5, 3.2, 6.9])

    def cost(x, bands=8):
        bill = 0 * x
        for band in range(bands):
            bill = jnp.where(x > band, (band + 1) * x - band * (band + 1) / 2, bill)
        return (bill - worth * x).sum()

    found = cfp.minimize(cost, cfp.Box(0, 40), np.zeros(3), method=LOOP).check()
    np.testing.assert_allclose(found.x, np.floor(worth), atol=1e-6)
    assert "cuts" not in cfp.describe((), worth, objective=lambda x: cost(x, 32)).route_under_jit


def test_a_where_whose_cases_do_not_meet_stays_as_it_is():
    def cost(x):
        return (x * jnp.log(jnp.where(x > 0, x, 1)) - POINT * x).sum()

    found = cfp.minimize(cost, cfp.Box(1e-3, 9), np.ones(6), method=LOOP).check()
    np.testing.assert_allclose(found.x, np.exp(POINT - 1), atol=1e-7)


SHARES = np.array([0.05, 0.1, 0.15, 0.2, 0.3])
CONVEX_ONLY_INSIDE = {
    "cube": (
        lambda x, p: (x**3 / 50 - (p - 5) * x).sum(),
        cfp.Box(lower=0),
        lambda p: np.sqrt(50 / 3 * np.maximum(p - 5, 0)),
    ),
    "Cobb and Douglas": (
        lambda x, p: -jnp.prod(x**SHARES),
        [cfp.Box(lower=0), lambda x, p: p @ x - 1000],
        lambda p: 1000 * SHARES / SHARES.sum() / p,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONVEX_ONLY_INSIDE)
def test_a_function_that_is_convex_only_near_the_feasible_set(name):
    cost, rules, right = CONVEX_ONLY_INSIDE[name]
    prices = 10 ** np.random.default_rng(0).uniform(0, 1.7, (16, 5))
    found = jax.jit(jax.vmap(lambda p: cfp.minimize(cost, rules, np.ones(5), (p,))))(prices)
    np.testing.assert_allclose(found.check().x, right(prices), atol=1e-6)


@pytest.mark.slow
def test_rows_whose_rounding_is_as_large_as_tol():
    """The likeliest rising means of Poisson counts are their isotonic regression."""
    counts = np.random.default_rng(0).poisson(np.linspace(500, 3000, 30) // 3, (16, 30))

    def fit(counts):
        def cost(means):
            return (means - counts * jnp.log(means)).sum()

        return cfp.minimize(cost, lambda means: -jnp.diff(means), jnp.ones(30, "float32"))

    found = jax.jit(jax.vmap(fit))(counts.astype("float32")).check()
    right = [scipy.optimize.isotonic_regression(each).x for each in counts]
    np.testing.assert_allclose(found.x, right, rtol=1e-5)


@pytest.mark.slow
def test_a_large_set_with_no_inside_is_not_aimed_into():
    simplex = cfp.Projection(lambda x: optax.projections.projection_simplex(x, 128.0))
    aim = (40 * POINT).astype("float32")
    with jax.enable_x64(False):
        found = cfp.minimize(lambda x: ((x - aim) ** 2).sum(), simplex, 0 * aim, method=LOOP)
    np.testing.assert_allclose(found.check().x, np.maximum(aim - 56 / 3, 0), atol=1e-3)


def test_the_derivative_tells_two_kinks_apart_that_nearly_coincide():
    def median(samples):
        return cfp.minimize(lambda m: jnp.abs(samples - m).sum(), (), jnp.float32(0)).x

    samples = np.array([[100, 300, 600, 600 + gap, 900] for gap in (0.02, 0.05, 0.1)], "float32")
    slopes = jax.jit(jax.vmap(jax.grad(median)))(samples)
    np.testing.assert_allclose(slopes, np.eye(5)[[2, 2, 2]], atol=1e-3)


def test_the_projections_onto_a_capped_simplex_and_a_permutahedron():
    for z in 3 * np.random.default_rng(0).normal(size=(5, 7)):
        shift = scipy.optimize.brentq(lambda s, z=z: np.clip(z - s, 0, 1).sum() - 3, -99, 99)
        for support in (supports.largest(3), supports.ordered(jnp.array([1.0, 1, 1, 0, 0, 0, 0]))):
            np.testing.assert_allclose(
                support.project(z, None), np.clip(z - shift, 0, 1), atol=1e-9
            )


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6, 1e12])
def test_a_capped_simplex_at_any_stiffness_and_with_ties(scale):
    """Whole numbers tie, and stay exact beside a large offset that changes nothing."""
    z = np.round(np.random.default_rng(0).normal(size=(200, 9)) * 64) / 64
    z *= min(scale, 1) * np.array([[1], [0.25], [8], [64]] * 50)
    for count in (1, 4):
        found = supports.largest(count).project(jnp.asarray(z + scale), None)
        for row, own in zip(z, found, strict=True):
            shift = scipy.optimize.brentq(
                lambda s, row=row, count=count: np.clip(row - s, 0, 1).sum() - count, -999, 999
            )
            np.testing.assert_allclose(own, np.clip(row - shift, 0, 1), atol=1e-9)


def test_a_hessian_stays_finite_where_eigenvalues_repeat():
    support = supports.largest(1, spectral=True)
    way = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])

    def within_a_gradient(z):
        return jax.jvp(lambda z: support.project(z, None), (z,), (way,))[0]

    # Nothing is clipped near this point, so the projection only takes off the trace.
    np.testing.assert_allclose(jax.jvp(within_a_gradient, (np.eye(3),), (way,))[1], way, atol=1e-12)


def test_primal_dual_steps_do_not_stop_at_each_kink():
    """Plain semismooth Newton steps take over 30 on this signal."""
    rng = np.random.default_rng(0)
    seen = np.repeat(rng.normal(size=10), 10) + 0.3 * rng.normal(size=100)

    def cost(x):
        return ((x - seen) ** 2).sum() / 2 + jnp.abs(jnp.diff(x)).sum() / 2

    found = cfp.minimize(cost, (), np.zeros(100), method=LOOP).check()
    changes = np.diff(np.eye(100), axis=0)
    dual = scipy.optimize.lsq_linear(changes.T, seen, (-0.5, 0.5), "bvls").x
    assert found.engine == cfp.Engine.LOOP and found.steps < 25
    np.testing.assert_allclose(found.x, seen - dual @ changes, atol=1e-7)


@pytest.mark.slow
def test_conjugate_gradients_take_the_place_of_a_factor(monkeypatch):
    monkeypatch.setattr(hessian, "_MOST_DENSE_ENTRIES", 0)
    point = np.random.default_rng(0).normal(size=60)

    def total(point):
        found = cfp.project(lambda x: jnp.abs(x).sum() - 5, point, method=LOOP)
        return found.x @ np.arange(60.0), found

    slope, found = jax.grad(total, has_aux=True)(point)
    right, pullback = jax.vjp(lambda a: optax.projections.projection_l1_ball(a, 5), point)
    np.testing.assert_allclose(found.check().x, right, atol=1e-7)
    np.testing.assert_allclose(slope, pullback(np.arange(60.0))[0], atol=1e-4)


@pytest.mark.slow
def test_a_band_preconditions_flat_runs_that_are_longer_than_the_iterations(monkeypatch):
    """With a total, which the band leaves out. A run moves by its kinks' pull over its length."""
    monkeypatch.setattr(cg, "_MOST_ITERATIONS", 10)
    noise = np.tile([0.1, -0.1], 1500)
    seen = np.repeat([0.0, 2, 1], 1000) + noise

    def cost(x):
        return ((x - seen) ** 2).sum() / 2 + 50 * jnp.abs(jnp.diff(x)).sum()

    total = cfp.Equal(lambda x: x.mean() - 2)
    found = jax.jit(lambda x: cfp.minimize(cost, total, x, max_steps=200))(np.zeros(3000)).check()
    np.testing.assert_allclose(found.x[np.array([500, 1500, 2500])], [1.05, 2.9, 2.05], atol=3e-4)


def test_a_warm_start_saves_steps_when_the_data_changes():
    def cost(x, a):
        return ((x - a) ** 2).sum() / 2 + jnp.abs(x).sum() / 2

    first = cfp.minimize(cost, (), np.zeros(6), (POINT,), warm_start=True, method=LOOP)
    again = cfp.minimize(cost, (), np.zeros(6), (POINT + WAY / 50,), warm_start=first, method=LOOP)
    assert again.check().steps < first.steps and again.engine == cfp.Engine.LOOP
    np.testing.assert_allclose(again.x, shrunk(POINT + WAY / 50), atol=1e-8)


@pytest.mark.parametrize("method", [None, LOOP], ids=["default", "loop"])
def test_a_weight_of_zero_leaves_its_entry_free(method):
    total = cfp.Linear(np.ones(3), 9, 9), cfp.Box(upper=5)
    found = cfp.project(total, [1.0, 1, 1], weights=[1, 0, 3], method=method).check()
    np.testing.assert_allclose(found.x, [2.5, 5, 1.5], atol=1e-6)


def test_the_value_has_a_derivative_where_the_point_is_not_unique():
    def least(floor):
        return cfp.minimize(jnp.sum, lambda x: floor**2 - x.sum(), jnp.ones(2), method=LOOP).value

    assert jax.grad(least)(3.0) == pytest.approx(6)


def test_a_hidden_kink_is_solved_by_cuts_and_has_no_wrong_derivative():
    def proximal(a):
        def cost(x):
            return ((x - a) ** 2).sum() / 2 + (jnp.sign(x) * x).sum() / 2

        found = cfp.minimize(cost, (), jnp.ones(2), method=LOOP)
        return found.x[1], found

    slope, found = jax.grad(proximal, has_aux=True)(POINT[:2])
    np.testing.assert_allclose(found.check().x, [1.5, 0], atol=1e-5)
    assert np.isnan(slope).all() or np.allclose(slope, 0)


@pytest.mark.slow
def test_large_problems_get_a_unit_for_each_unknown():
    """Bounded least squares, with kinks that keep projected gradients out."""
    rng, size = np.random.default_rng(0), 1500
    aim, units = rng.normal(size=size), 10 ** rng.uniform(-3, 3, size)

    def cost(x):
        return ((x / units - aim) ** 2).sum() / 2 + jnp.abs(x / units).sum() / 2

    found = jax.jit(lambda x: cfp.minimize(cost, cfp.Box(-units, units), x))(np.zeros(size))
    assert not hessian.is_dense(size, size) and found.success and found.steps < 60
    np.testing.assert_allclose(found.x / units, np.clip(shrunk(aim), -1, 1), atol=1e-7)


@pytest.mark.slow
def test_penalties_that_grew_too_early_fall_again():
    """Basis pursuit stays at zero for some rounds, in which the penalties run ahead."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(80, 250)) / 11
    seen = A @ (rng.normal(size=250) * (rng.random(250) < 0.08)) + 0.01 * rng.normal(size=80)
    problem = (
        lambda x: jnp.abs(x).sum(),
        lambda x: jnp.linalg.norm(A @ x - seen) - 0.11,
        np.zeros(250),
    )
    found = cfp.minimize(*problem, method=LOOP, max_steps=150).check()
    assert found.engine == cfp.Engine.LOOP
    np.testing.assert_allclose(found.value, cfp.minimize(*problem, method=cfp.Conic()).value, 1e-6)


@pytest.mark.slow
def test_solve_turns_to_newton_under_jit_where_cuts_crawl():
    """A thin ellipsoid in a box. With these steps, cuts alone end at a violation of over 100."""
    rng, size = np.random.default_rng(4), 400
    U, V = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
    A = U * np.logspace(4, 0, size) @ V
    b = A @ rng.uniform(-2, 2, size)
    rules = [lambda x: jnp.linalg.norm(A @ x - b) - 0.1, lambda x: jnp.abs(x) - 3]
    found = jax.jit(lambda x: cfp.solve(rules, x, max_steps=2500))(np.zeros(size)).check()
    x = np.asarray(found.x)
    assert found.engine == cfp.Engine.LOOP
    assert np.linalg.norm(A @ x - b) <= 0.1 + 1e-6 and np.abs(x).max() <= 3 + 1e-6


def test_an_inner_kink_that_weighs_next_to_nothing_does_not_make_the_updates_cycle():
    """The second group is among the worst with a share of 0.0006. SLSQP gets the epigraph."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(32, 12)), rng.normal(size=(1024, 32))[585]

    def cost(b):
        return jnp.abs(X @ b - y).reshape(4, 8).sum(1).max() + b @ b / 2

    def room(z):
        errors, sizes = X @ z[:12] - y, z[12:-1]
        return np.r_[sizes - errors, sizes + errors, z[-1] - sizes.reshape(4, 8).sum(1)]

    right = scipy.optimize.minimize(
        lambda z: z[-1] + z[:12] @ z[:12] / 2,
        np.zeros(45),
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    found = jax.jit(lambda b: cfp.minimize(cost, (), b))(np.zeros(12)).check()
    assert found.value == pytest.approx(right.fun, abs=1e-6)
