"""Batches of small linear problems in which each member has its own rows, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cfpjax as cfp
from cfpjax._src.qp.pivoting import Basis, Noise, project_origin
from tests.helpers import halfspaces

rng = np.random.default_rng(0)
A, B, POINTS = (
    rng.normal(size=(2101, 9, 4)),
    rng.normal(size=(2101, 9)) + 0.5,
    rng.normal(size=(2101, 4)),
)
A[:, -1], B[:, -1] = A[:, 0], B[:, 0]
CHECKED = [*range(40), 1050, 1051, 2100]
EMPTY = [
    scipy.optimize.linprog(np.zeros(4), A[k], B[k], bounds=(None, None)).status == 2
    for k in CHECKED
]


def test_nearest_points_meet_the_optimality_conditions():
    found = jax.vmap(lambda A, b, p: cfp.project(cfp.Linear(A, upper=b), p))(A, B, POINTS)
    assert found.status[np.array(CHECKED)].tolist() == EMPTY and 0 < sum(EMPTY) < 20
    for k in np.array(CHECKED)[~np.array(EMPTY)]:
        values = A[k] @ found.x[k] - B[k]
        normals = A[k] * (values > -1e-9)[:, None]
        assert (
            values.max() < 1e-9 and scipy.optimize.nnls(normals.T, POINTS[k] - found.x[k])[1] < 1e-9
        )


@pytest.mark.slow
def test_a_batch_that_is_shared_among_cores_keeps_its_order_and_certifies_each_conflict():
    found = cfp.solve_batch(halfspaces, POINTS, (A, B), args_axes=0)
    assert found.status[np.array(CHECKED)].tolist() == EMPTY and (found.status <= 1).all()
    feasible = np.asarray(found.success)
    assert (np.einsum("kmn,kn->km", A, found.x) - B)[feasible].max() <= 1e-6
    np.testing.assert_allclose(np.einsum("km,kmn->kn", found.conflict, A), 0, atol=1e-9)
    assert ((found.conflict * B).sum(1)[~feasible] < 0).all()


def test_pivots_alone_find_a_planted_vertex_of_rows_that_are_nearly_dependent():
    random = np.random.default_rng(0)
    left, _, right = np.linalg.svd(random.normal(size=(12, 40, 20)), full_matrices=False)
    rows = left * np.logspace(0, -5, 20) @ right
    duals = random.random((12, 40)) * (np.arange(40) < 20)
    vertex = -np.einsum("km,kmn->kn", duals, rows)
    upper = np.einsum("kmn,kn->km", rows, vertex) + 1e-5 * (duals == 0) * random.random((12, 40))

    def nearest(A, b):
        cold, noise = Basis.blank(40, 20, float), Noise(*jnp.array([1e-13, 0, 0]))
        return project_origin((A, b - np.inf, b), noise, 2000, cold, 0 * b).projected

    found = jax.vmap(nearest)(rows, upper)
    assert found.solved.all()
    np.testing.assert_allclose(found.point, vertex, atol=1e-7)
