"""Draws against closed forms, by Kolmogorov-Smirnov tests on every fifth one."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

import cfpjax as cfp
from cfpjax._src.reading.reader import RULES
from cfpjax._src.sampling.mixing import effective_size

KEY = jax.random.key(0)


def assert_follows(draws, distribution):
    assert stats.kstest(np.ravel(draws[:, ::5]), distribution.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_simplex_whose_equalities_are_only_implied():
    parts = [cfp.Box(0), lambda x: x.sum() - 1, lambda x: 1 - x[:20].sum()]
    found = cfp.sample(parts, np.full(21, 3.0), key=KEY).check()
    assert found.x.shape == (4, 1000, 21) and found.effective_size > 200
    np.testing.assert_allclose(found.x[..., :20].sum(-1), 1, atol=1e-6)
    assert_follows(found.x[..., 0], stats.beta(1, 19))
    np.testing.assert_array_equal(found.x, cfp.sample(parts, np.full(21, 3.0), key=KEY).x)


@pytest.mark.slow
def test_linear_values_beside_a_curved_one_still_give_the_hull():
    def mixed(x):
        total = x.sum()
        return {"over": total - 1, "under": 1 - total, "long": -x, "ball": x @ x - 2}

    found = cfp.sample(mixed, np.zeros(33), key=KEY, draws=300).check()
    assert found.effective_size > 100 and found.steps < 3000
    assert_follows(found.x[..., 7], stats.beta(1, 32))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "distribution"),
    [
        (cfp.Box([1e-9, 1e-12, 100], [5e-9, 3e-12, 1e5]), stats.uniform(1e-9, 4e-9)),
        (cfp.Box([1, 5e6, 0], [1 + 1e-9, 5e6 + 0.01, 0]), stats.uniform(1, 1e-9)),
        ([cfp.Box(0), cfp.Linear(np.ones(3), 1e-9, 1e-9)], stats.beta(1, 2, scale=1e-9)),
    ],
)
def test_a_small_set_is_not_taken_for_a_flat_one(parts, distribution):
    assert_follows(cfp.sample(parts, np.zeros(3), key=KEY).check().x[..., 0], distribution)


@pytest.mark.slow
def test_sets_that_only_touch_give_their_point():
    parts = [cfp.Ball(np.array([1.0, 0]), 1), cfp.Box(upper=[0, np.inf])]
    found = cfp.sample(parts, np.zeros(2), key=KEY, draws=10)
    assert found.status == cfp.Status.STALLED and "no interior" in found.message
    np.testing.assert_array_equal(found.x, [0, 0])


@pytest.mark.slow
def test_a_needle_from_a_start_outside():
    M = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0] / np.logspace(-2, 2, 4)
    found = cfp.sample(lambda x: ((x @ M) ** 2).sum() - 1, np.full(4, 300.0), key=KEY).check()
    round_ = np.asarray(found.x) @ M
    assert found.effective_size > 200
    assert_follows(np.linalg.norm(round_, axis=-1) ** 4, stats.uniform())
    assert_follows(round_[..., -1], stats.beta(2.5, 2.5, -1, 2))


@pytest.mark.slow
def test_a_quarter_of_a_disc_as_a_pytree_in_float32():
    start = {"a": np.float32(5), "b": np.float32(5)}
    x = cfp.sample([cfp.Ball(0, 2), cfp.Box(0)], start, key=KEY, chains=2).check().x
    assert_follows(np.arctan2(x["a"], x["b"]), stats.uniform(0, np.pi / 2))
    assert_follows(x["a"] ** 2 + x["b"] ** 2, stats.uniform(0, 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "status"),
    [(0, np.inf, "UNBOUNDED"), (-np.inf, np.inf, "UNBOUNDED"), (-9, -5, "INFEASIBLE")],
)
def test_sets_that_have_no_uniform_distribution(lower, upper, status):
    parts = [
        cfp.Box(0, [1, np.inf]) if lower else cfp.Box([0, -np.inf], [1, np.inf]),
        cfp.Linear([0, 1], lower, upper),
    ]
    assert cfp.sample(parts, np.zeros(2), key=KEY).status == cfp.Status[status]


ROWS = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0.1, 0.1, 0.7, 0.7]], np.float32)


@pytest.mark.parametrize(
    ("parts", "distribution"),
    [
        ([cfp.Box(0, 1), cfp.Linear(ROWS, *[[0.3, 0.6, 0.45]] * 2)], stats.uniform(0, 0.3)),
        ([cfp.Box([0, 0.1, 0.2, 0.7], 1), cfp.Linear([0, 1, 1, 1], 1, 1)], stats.uniform()),
        ([cfp.Box([0, 0.1, 0.3, 0.3], 1), cfp.Linear([0, 1, 1, 1], 0.7, 0.7)], stats.uniform()),
        ([cfp.Box(0), cfp.Linear(np.ones(4), 3e6, 3e6)], stats.beta(1, 3, scale=3e6)),
    ],
)
@pytest.mark.slow
def test_equalities_that_agree_to_float32s_rounding(parts, distribution):
    with jax.enable_x64(False):
        found = cfp.sample(parts, np.zeros(4, np.float32), key=KEY).check()
    assert_follows(found.x[..., 0], distribution)


@pytest.mark.slow
def test_a_projectors_rounding_rejects_no_point():
    parts = [cfp.Projection(cfp.projection_semidefinite_cone), lambda X: X.trace() - 10]
    found = cfp.sample(parts, np.eye(3, dtype=np.float32), key=KEY).check()
    assert_follows(np.trace(found.x, axis1=2, axis2=3), stats.beta(6, 1, scale=10))


@pytest.mark.slow
@pytest.mark.parametrize("start", [[0, 0], [0.5, 0.5]])
def test_a_flat_set_that_the_hull_misses_is_refused(start, dtype):
    parts = [cfp.Box(0, 1), lambda x: (x[0] - x[1]) ** 2]
    found = cfp.sample(parts, np.array(start, dtype), key=KEY)
    assert found.status == cfp.Status.STALLED and "no interior" in found.message
    assert ("float64" in found.message) == (dtype == "float32")


def test_the_effective_size_of_an_autoregression_and_of_chains_that_disagree():
    noise = np.random.default_rng(0).normal(size=(4, 5000, 1))
    assert effective_size(signal.lfilter([1], [1, -0.8], noise, 1)) == pytest.approx(
        20_000 / 9, rel=0.2
    )
    assert effective_size(noise + np.arange(4)[:, None, None]) < 20


@pytest.mark.slow
def test_a_curved_set_with_no_end():
    found = cfp.sample(lambda x: x[0] ** 2 - x[1], np.zeros(2), key=KEY)
    assert found.status == cfp.Status.UNBOUNDED and "cannot be sampled" in found.message


@pytest.mark.slow
def test_rows_that_cannot_be_read_still_give_the_hull(capsys, monkeypatch):
    monkeypatch.delitem(RULES, "reduce_sum")
    whole = cfp.Equal(lambda x: 3 * x.mean() - 1)
    found = cfp.sample([cfp.Box(0), whole], np.zeros(3), key=KEY, progress=True).check()
    assert_follows(found.x[..., 0], stats.beta(1, 2))
    assert "independent ones" in found.message and "1000/1000" in capsys.readouterr().err
