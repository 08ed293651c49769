"""The paper's algorithms against published figures and a NumPy transcription."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import cfpjax as cfp
from tests.helpers import PAPER_START, paper, paper_jacobian


def run(method, x0=PAPER_START, **options):
    return cfp.solve(paper, x0, method=method, max_steps=300, history="iterates", **options)


def transcription(step_size):
    """Iterates of x - a F(x) with F = I - P_S, where `step_size(F, x)` gives a."""
    path = [PAPER_START]
    while (values := paper(x := path[-1], np)).max() > 1e-6:
        xi = paper_jacobian(x)[values.argmax()]

        def F(y, x=x, xi=xi, g=values.max()):  # noqa: B008
            return max(g + xi @ (y - x), 0) / (xi @ xi) * xi

        path.append(x - step_size(F, x) * F(x))
    return np.array(path)


def armijo(gamma, shrink, mu):
    def step_size(F, x):
        a = gamma
        while np.linalg.norm(F(y := x - a * F(x)) - F(x)) > mu * np.linalg.norm(y - x) / a:
            a *= shrink
        return a

    return step_size


@pytest.mark.parametrize(
    ("method", "rule", "step", "after_ten", "steps"),
    [
        (cfp.Relaxed(0.5), lambda F, x: 0.5, 0.5, 441780.893, 271),
        (cfp.Relaxed(1), lambda F, x: 1, 1, 889.355, 121),
        (cfp.LiGao(10, 0.5, 0.9), armijo(10, 0.5, 0.9), 0.625, 103122.361, 257),
        (cfp.LiGao(1, 0.9, 0.95), armijo(1, 0.9, 0.95), 0.9, 3408.351, 84),
    ],
)
def test_iterates_match_the_table_and_a_transcription(method, rule, step, after_ten, steps):
    solution = run(method).check()
    assert solution.steps == steps
    assert solution.history.violation[10] == pytest.approx(after_ten, abs=1e-3)
    np.testing.assert_allclose(solution.history.step_size[:steps], step)
    np.testing.assert_allclose(solution.history.iterates[: steps + 1], transcription(rule), 0, 1e-6)
    assert np.isnan(solution.history.violation[steps + 1 :]).all()


@pytest.mark.parametrize(
    ("omega", "first"), [(0.5, (87.75001355, 100.00000325)), (1, (75.50002709, 100.00000651))]
)
def test_first_iterate(omega, first):
    iterate = run(cfp.Relaxed(omega)).history.iterates[1]
    np.testing.assert_allclose(iterate, [*first, 100, 100], rtol=0, atol=1e-8)


@given(st.floats(0.05, 50), st.floats(0.1, 0.95), st.floats(0.05, 0.99))
def test_rule_three_picks_the_largest_step_below_mu(gamma, shrink, mu):
    trials = gamma * shrink ** np.arange(500)
    steps = np.asarray(run(cfp.LiGao(gamma, shrink, mu)).history.step_size)
    np.testing.assert_allclose(steps[~np.isnan(steps)], trials[trials <= mu * (1 + 1e-15)][0])


def test_default_keeps_the_papers_promise():
    solution = run(None, tol=0).check()
    assert paper(np.asarray(solution.x), np).max() <= 0
    assert solution.steps <= 10
    assert np.nanmax(solution.history.step_size) > 2


@pytest.mark.parametrize("size", [None, 2])
def test_working_set_is_equation_one(size):
    path = np.asarray(run(cfp.WorkingSet(0.8, size=size, memory=0)).history.iterates)
    for x, following in itertools.pairwise(path[:13]):
        rows = np.argsort(-paper(x, np))[:size]
        lengths = np.linalg.norm(paper_jacobian(x)[rows], axis=1)
        N, g = paper_jacobian(x)[rows] / lengths[:, None], paper(x, np)[rows] / lengths
        # Least-distance programming by NNLS, as in Lawson and Hanson.
        E, f = np.vstack([-N.T, g]), np.eye(5)[4]
        r = E @ nnls(E, f)[0] - f
        np.testing.assert_allclose(following, x - 0.8 * r[:4] / r[4], atol=1e-6)


@pytest.mark.parametrize("method", [cfp.Relaxed(0.5), cfp.LiGao(), cfp.WorkingSet(0.8, memory=0)])
def test_zero_tolerance_is_reached_from_outside(method):
    solution = cfp.solve(paper, PAPER_START, method=method, tol=0).check()
    assert solution.violation <= 0
    assert paper(np.asarray(solution.x), np).max() <= 1e-13
