import jax
import numpy as np
import pytest

import cfpjax as cfp
from tests.helpers import disc, halfspaces, paper

STARTS = np.random.default_rng(0).uniform(-100, 100, (10_000, 4))


def test_ten_thousand_starts_are_all_solved():
    solution = cfp.solve_batch(paper, STARTS).check()
    assert paper(np.asarray(solution.x).T, np).max() <= 1e-6
    assert "10000 FEASIBLE" in repr(solution)


@pytest.mark.slow
def test_vmap_nested_vmap_and_single_solves_agree_with_the_batch():
    options = {"method": cfp.Relaxed(1.5), "max_steps": 200, "history": "iterates"}
    batch = cfp.solve_batch(paper, STARTS[:6], **options)
    nested = jax.vmap(jax.vmap(lambda x: cfp.solve(paper, x, **options)))(
        STARTS[:6].reshape(2, 3, 4)
    )
    np.testing.assert_allclose(nested.x.reshape(6, 4), batch.x, rtol=1e-9)
    for member in range(6):
        single = cfp.solve(paper, STARTS[member], **options).check()
        assert (single.steps, single.evaluations) == (
            batch.steps[member],
            batch.evaluations[member],
        )
        np.testing.assert_allclose(single.history.iterates, batch.history.iterates[member], 1e-9)


def test_args_axes_solves_different_problems():
    rng = np.random.default_rng(0)
    centers, radii = rng.normal(size=(2, 50)) * 9, rng.uniform(0.1, 1, 50)
    solution = cfp.solve_batch(disc, np.zeros((50, 2)), (centers, radii), args_axes=(1, 0)).check()
    assert (np.linalg.norm(solution.x - centers.T, axis=1) <= radii + 1e-5).all()


@pytest.mark.slow
def test_bad_members_change_no_other_member(dtype):
    A = np.array([[1, 1], [-1, -1], [1, -2]], dtype)
    starts, b = STARTS[:1000, :2].astype(dtype), np.ones((1000, 3), dtype)
    clean = cfp.solve_batch(halfspaces, starts, (A, b), args_axes=(None, 0)).check()
    b[3, 1], b[500, 2], starts[999, 0] = -2, np.nan, np.nan
    solution = cfp.solve_batch(halfspaces, starts, (A, b), args_axes=(None, 0))
    bad = np.array([3, 500, 999])
    assert solution.status[bad].tolist() == [cfp.Status.INFEASIBLE, *[cfp.Status.NONFINITE] * 2]
    np.testing.assert_array_equal(np.delete(solution.x, bad, 0), np.delete(clean.x, bad, 0))
    assert solution.success.sum() == 997
    with pytest.raises(cfp.SolveError, match="Member 3: Infeasible"):
        solution.check()


def test_stop_first_ends_with_the_quickest_member():
    starts = STARTS[:200] + 300
    quickest = cfp.solve_batch(paper, starts).steps.min()
    solution = cfp.solve_batch(paper, starts, stop="first").check()
    assert set(solution.status.tolist()) == {cfp.Status.FEASIBLE, cfp.Status.STOPPED}
    assert (solution.steps == quickest).all()
    np.testing.assert_array_equal(paper(solution.x.T).max(0) <= 1e-6, solution.success)


def test_an_empty_batch():
    assert cfp.solve_batch(paper, STARTS[:0]).check().x.shape == (0, 4)


@pytest.mark.slow
def test_float32_successes_survive_being_recomputed_in_float64():
    A = np.random.default_rng(0).normal(size=(9, 4)).astype("f4")
    b = A @ np.full(4, 5, "f4") + 0.1
    solution = cfp.solve_batch(halfspaces, STARTS.astype("f4"), (A, b), method=cfp.Relaxed(0.5))
    assert (np.asarray(solution.check().x, float) @ A.T - b).max() <= 1e-4


def test_the_last_allowed_step_may_end_just_inside_the_tolerance():
    options = {"method": cfp.Relaxed(0.5), "tol": 2.0**-14, "max_steps": 14}
    solution = cfp.solve(halfspaces, np.array([2], "f4"), (np.eye(1), 1.0), **options).check()
    assert solution.violation == 2.0**-14


def test_an_index_gives_members_with_their_own_messages():
    bounds = np.array([[1.0, -1], [2, 3]])
    found = jax.vmap(jax.vmap(lambda top: cfp.project(cfp.Box(0, top), np.full(3, 9.0))))(bounds)
    assert (
        found[0, 1].message.startswith("Infeasible") and found[-1][0].check().x.tolist() == [2] * 3
    )
    assert found[found.success].x.shape == (3, 3) and found[..., 0].duals.shape == (2, 3)
    assert [row.success.tolist() for row in found] == [[True, False], [True, True]]
    assert jax.jit(lambda found, k: found[1, k].x)(found, 1).tolist() == [3] * 3
    with pytest.raises(TypeError, match="not a batch"):
        found[0, 0][0]
