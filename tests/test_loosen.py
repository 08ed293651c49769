"""`loosen`, against closed forms and HiGHS, and a slice of the planted benchmark."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import cfpjax as cfp
from benchmarks.planted import outcomes


def apart(x, gap):
    return {"high": gap - x[0], "low": x[0] + gap}


@pytest.mark.parametrize(("norm", "x"), [(1, 1), (2, 0.8), (np.inf, 0.5)])
def test_two_bounds_share_the_slack_by_their_weights(norm, x):
    found, slack = cfp.loosen(apart, [0.0, 7], (1.0,), weights={"high": 3, "low": 1}, norm=norm)
    np.testing.assert_allclose(found.check().x, [x, 7], atol=1e-4)
    np.testing.assert_allclose([slack["high"], slack["low"]], [1 - x, 1 + x], atol=1e-4)
    assert found.message.startswith(f"Loosen constraints['low'] by {1 + x:.3g}")
    ax = cfp.plot.bars(found)
    assert ax.get_yticklabels()[0].get_text() == "low" and ax.patches[0].get_width() == slack["low"]
    plt.close("all")


def test_the_total_slack_is_that_of_the_elastic_program_and_keep_can_be_empty():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 5)), rng.normal(size=30)
    theirs = scipy.optimize.linprog(
        [0] * 5 + [1] * 30,
        np.hstack([A, -np.eye(30)]),
        b,
        bounds=[(0.1, None)] * 5 + [(0, None)] * 30,
    )

    def repair(top):
        keep = {"floor": cfp.Box(0.1), "sum": cfp.Linear(np.ones(5), upper=top)}
        return cfp.loosen(cfp.Linear(A, upper=b), np.zeros(5), keep=keep, norm=1)

    found, slack = repair(99.0)
    assert (
        slack.sum() == pytest.approx(theirs.fun, rel=1e-6)
        and (A @ found.check().x - b <= slack + 1e-6).all()
    )
    found, _ = repair(0.0)
    assert found.status == cfp.Status.INFEASIBLE and "keep['sum']" in found.message


@pytest.mark.slow
def test_two_discs_under_jit_vmap_and_grad():
    def first(distance):
        discs = [cfp.Ball(0, 1), cfp.Ball(distance * jnp.array([1.0, 0]), 1)]
        found, slack = cfp.loosen(discs, jnp.array([0.3, 0.7]))
        return slack[0], (found, slack)

    distances = np.array([1, 1.9, 2.1, 7])
    slopes, (found, slack) = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(distances)
    np.testing.assert_allclose(slack, [np.maximum(distances / 2 - 1, 0)] * 2, atol=1e-6)
    np.testing.assert_allclose(slopes, [0, 0, 0.5, 0.5], atol=1e-4)
    np.testing.assert_allclose(found.check().x[::3], [[0.3, 0.7], [3.5, 0]], atol=1e-5)


@pytest.mark.slow
def test_planted_contradictions_in_float32_are_all_decided():
    assert outcomes(40, "float32", feasible=False)["right"] == 40


def filtered(A, b, point, weights, floor):
    keep = [cfp.Linear(np.ones(5), 0.1, 0.1), cfp.Box(floor)]
    found, slack = cfp.loosen(cfp.Linear(A, upper=b), point, keep=keep, weights=weights)
    return jnp.concatenate([found.x, slack]), found.status


@jax.jit
def with_slope(data, way):
    return jax.jvp(filtered, data, way, has_aux=True)


def random_filter(rng, room):
    A, b, point = rng.normal(size=(12, 5)), room + rng.normal(size=12), 3 * rng.normal(size=5)
    return A, b, point, np.exp(rng.normal(size=12)), -1 - rng.random(5)


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 4])
def test_linear_rows_under_jit_agree_with_the_engines_and_with_finite_differences(room):
    rng = np.random.default_rng(room)
    data = random_filter(rng, room)
    way = tuple(rng.normal(size=each.shape) for each in data)
    found, slope, status = with_slope(data, way)
    assert status == cfp.Status.FEASIBLE and found[5:].any() == (room == 0)
    np.testing.assert_allclose(found, filtered(*data)[0], atol=1e-4)

    ends = [
        with_slope(tuple(a + h * d for a, d in zip(data, way, strict=True)), way)[0]
        for h in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, atol=1e-5)


def test_under_jit_an_empty_keep_and_bad_weights_have_their_statuses():
    A, b, point, weights, floor = way = random_filter(np.random.default_rng(0), 0)
    assert with_slope((A, b, point, weights, floor + 3), way)[2] == cfp.Status.INFEASIBLE
    for bad in (np.nan, -1):
        data = A, b, point, np.append(bad, weights[1:]), floor
        assert with_slope(data, way)[2] == cfp.Status.NONFINITE


@pytest.mark.parametrize(("power", "norm", "wrap"), [(1, 1, jax.jit), (2, 2, lambda f: f)])
def test_without_a_conflict_even_a_value_that_weighs_nothing_has_no_slack(power, norm, wrap):
    def run(point):
        return cfp.loosen(lambda x: x**power - 1, point, weights=np.array([0, 1]), norm=norm)

    found, slack = wrap(run)(jnp.array([3.0, 3]))
    np.testing.assert_allclose(found.check().x, 1, atol=1e-5)
    assert not slack.any()


def test_labelled_weights_must_be_in_the_order_of_the_rows():
    rows = cfp.Linear(pd.DataFrame([[1.0], [-1]], ["a", "b"]), upper=-1)
    slack = cfp.loosen(rows, np.zeros(1), weights=pd.Series([1, 2], ["a", "b"]))[1]
    np.testing.assert_allclose(slack, [1.6, 0.4], atol=1e-6)
    with pytest.raises(ValueError, match="labels of `weights`"):
        cfp.loosen(rows, np.zeros(1), weights=pd.Series([1, 2], ["b", "a"]))


@pytest.mark.slow
def test_eigenvalues_are_loosened_together():
    def spectrum(x):
        return jnp.linalg.eigvalsh(jnp.array([[x[0], 2], [2, -x[0]]]))

    found, slack = cfp.loosen(spectrum, np.ones(1))
    np.testing.assert_allclose([*found.check().x, *slack], [0, 0, 2], atol=2e-3)


def priorities(x):
    return jnp.array([1 - x[0], x[0] + 1, 3 - x[1] - x[0], x[1] - 2])


# By the norm 1 the heavy values can trade, until the light ones need none.
@pytest.mark.parametrize(
    ("norm", "right"), [(1, [0, 2, 0, 0]), (2, [1, 1, 0.8, 0.2]), (np.inf, [1, 1, 1, 0])]
)
def test_light_values_beside_a_heavy_conflict_get_no_needless_slack(norm, right):
    weights = np.array([1e8, 1e8, 1, 2])
    found, slack = cfp.loosen(priorities, np.zeros(2), weights=weights, norm=norm)
    np.testing.assert_allclose(slack, right, atol=1e-4)
    assert found.success


def test_traced_priorities_in_float32():
    run = jax.jit(lambda weights: cfp.loosen(priorities, np.zeros(2, "f4"), weights=weights))
    for top in (1e4, 1e8):
        found, slack = run(np.array([top, top, 1, 2], "f4"))
        np.testing.assert_allclose(slack, [1, 1, 0.8, 0.2], atol=2e-3)
        assert found.success


def thrust(wish, need, method=None):
    """More is needed along the first axis than a unit disc can give. The third entry is free."""
    return cfp.loosen(
        lambda u: need - u[0],
        jnp.zeros(3, wish.dtype),
        keep=lambda u: jnp.linalg.norm(u[:2]) - 1,
        objective=lambda u: ((u - wish) ** 2).sum(),
        method=method,
    )


@pytest.mark.slow
def test_an_objective_chooses_among_points_where_curved_sets_only_touch(x64_off):
    wishes, needs = jnp.array([[0.0, 3, 5], [0.2, 0.3, -1]]), jnp.array([2.5, 0.5])

    def total(wishes, needs):
        found, slack = jax.vmap(thrust)(wishes, needs)
        return found.x.sum() + 10 * slack.sum(), (found, slack)

    slopes, (found, slack) = jax.jit(jax.grad(total, (0, 1), has_aux=True))(wishes, needs)
    np.testing.assert_allclose(found.check().x, [[1, 0, 5], [0.5, 0.3, -1]], atol=1e-3)
    np.testing.assert_allclose([slack, found.value], [[1.5, 0], [10, 0.09]], rtol=1e-3)
    np.testing.assert_allclose(slopes[0], [[0, 0, 1], [0, 1, 1]], atol=1e-3)
    np.testing.assert_allclose(slopes[1], [10, 1], atol=1e-3)
    np.testing.assert_allclose(thrust(wishes[0], 2.5)[0].check().x, [1, 0, 5], atol=1e-3)


@pytest.mark.parametrize("norm", [1, 2])
def test_an_objective_is_least_among_the_points_of_least_slack(norm):
    """The total must be at most 2 and at least 4. By the norm 1, any between the two will do."""
    totals = {"most": lambda x: x.sum() - 2, "least": lambda x: 4 - x.sum()}

    def repaired(prices, keep=cfp.Box(0, 1.5)):  # noqa: B008
        return cfp.loosen(totals, np.zeros(3), keep=keep, objective=lambda x: prices @ x, norm=norm)

    found, slack = repaired(np.array([3.0, 1, 2]))
    np.testing.assert_allclose(found.check().x, [0, 1.5, norm - 0.5], atol=1e-6)
    assert found.value == pytest.approx(2 * norm + 0.5)
    assert [slack["most"], slack["least"]] == pytest.approx([norm - 1, 3 - norm], abs=1e-6)
    endless = repaired(np.array([3.0, 1, 2]), cfp.Box(-np.inf, np.inf))[0]
    assert endless.status == cfp.Status.UNBOUNDED


@pytest.mark.slow
def test_an_objective_may_have_a_domain_and_may_not_take_slack_from_eigenvalues():
    def short(x):
        return -jnp.linalg.eigvalsh(jnp.diag(x) - jnp.diag(jnp.array([3.0, 0.5, 0])))

    def cost(x):
        return x[1] + x[2] - 0.2 * jnp.log(x[2])

    found, slack = cfp.loosen(short, np.zeros(3), keep=cfp.Box(-1, 1), objective=cost)
    np.testing.assert_allclose(found.check().x, [1, 0.5, 0.2], atol=3e-3)
    np.testing.assert_allclose(slack, [2, 0, 0], atol=3e-3)
