"""A warm start gives the answer of a cold one, with less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cfpjax as cfp
from cfpjax._src.qp.pivoting import project_origin_by_gram_inverse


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
        return project_origin_by_gram_inverse(
            rows, np.float64(1e-15), np.int32(pivots), None, earlier
        )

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
