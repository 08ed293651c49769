import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from cfpjax._src import kernel
from tests.helpers import disc, halfspaces, paper

STARTS = np.random.default_rng(0).uniform(-100, 100, (10_000, 4))


def test_ten_thousand_starts_are_all_solved():
    solution = cfp.solve_batch(paper, STARTS).check()
    assert paper(np.asarray(solution.x).T, np).max() <= 1e-6
    assert "10000 FEASIBLE" in repr(solution)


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


WEIGHTS = np.random.default_rng(1).normal(size=(30, 10))
SMALL = {
    "products": lambda x: jnp.stack([jax.nn.logsumexp(WEIGHTS @ x) - 5, x @ x - 9, 1 - x[0]]),
    "kinks": lambda x: jnp.r_[jnp.abs(x).sum() - 3, jnp.abs(x[::-1] - 0.2).max() - 0.6, -x[2:5]],
    "many rows": lambda x: jax.nn.softplus(WEIGHTS @ x) + jnp.pad(x[np.array([3, 1])], 14) - 2,
    "not native": lambda x: jnp.sort(x)[-3:].sum() + jnp.linalg.norm(x - 1) - 5,
}


@pytest.mark.parametrize("name", SMALL)
def test_the_native_path_takes_the_same_steps_as_the_portable_one(name, monkeypatch):
    starts = np.random.default_rng(2).normal(size=(600, 10)) * 5
    native = cfp.solve_batch(SMALL[name], starts, max_steps=3)
    assert jax.vmap(SMALL[name])(cfp.solve_batch(SMALL[name], starts).check().x).max() <= 1e-6
    monkeypatch.setattr(kernel, "_TESTED", False)
    portable = cfp.solve_batch(lambda x: SMALL[name](x), starts, max_steps=3)
    np.testing.assert_allclose(native.x, portable.x, atol=1e-6)
    np.testing.assert_array_equal(native.evaluations, portable.evaluations)


def test_args_axes_solves_different_problems():
    rng = np.random.default_rng(0)
    centers, radii = rng.normal(size=(2, 50)) * 9, rng.uniform(0.1, 1, 50)
    solution = cfp.solve_batch(disc, np.zeros((50, 2)), (centers, radii), args_axes=(1, 0)).check()
    assert (np.linalg.norm(solution.x - centers.T, axis=1) <= radii + 1e-5).all()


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
