import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse

import cfpjax as cfp

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 8)) * (rng.random((12, 8)) < 0.4)
LEVEL = A @ rng.normal(size=8)
LOWER, UPPER = LEVEL - np.tile([0, 0.1, np.inf], 4), LEVEL + np.tile([0, np.inf, 0.1], 4)
HALVES = scipy.sparse.coo_array(A / 2)
FORMS = {
    "list": A.tolist(),
    "csr": scipy.sparse.csr_matrix(A),
    "repeated entries": scipy.sparse.coo_array(
        (np.tile(HALVES.data, 2), np.tile(HALVES.coords, 2)), A.shape
    ),
    "padded bcoo": sparse.BCOO.fromdense(A, nse=70),
    "bcsr": sparse.BCSR.fromdense(A),
    "function": lambda x: A @ x,
}


def linear_violation(x):
    return np.maximum(LOWER - A @ x, A @ x - UPPER).max()


@pytest.mark.parametrize("form", FORMS)
def test_linear_takes_each_form_of_matrix(form):
    solution = cfp.solve(cfp.Linear(FORMS[form], LOWER, UPPER), np.zeros(8)).check()
    assert solution.violation == pytest.approx(linear_violation(solution.x), abs=1e-12)
    assert solution.violation <= 1e-6


def test_linear_takes_a_traced_sparse_matrix():
    @jax.jit
    def run(matrix):
        return cfp.solve(cfp.Linear(matrix, LOWER, UPPER), np.zeros(8), method=cfp.Cyclic())

    assert linear_violation(run(FORMS["padded bcoo"]).check().x) <= 1e-6


@pytest.mark.slow
def test_a_large_sparse_matrix_is_never_densified():
    size = 300_000  # Dense, it would take 720 GB.
    steps = scipy.sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(size, size))
    solution = cfp.solve(cfp.Linear(steps, 1, 1.5), np.zeros(size)).check()
    assert np.abs(steps @ np.asarray(solution.x) - 1.25).max() <= 0.25 + 1e-6


@pytest.mark.parametrize(
    ("constraint", "violation", "nearest"),
    [
        (cfp.Box([0, 0], 1), 4, [1, 0]),
        (cfp.Ball(0, 2.5), 2.5, [1.5, -2]),
        (cfp.Projection(optax.projections.projection_simplex), 20**0.5, [1, 0]),
    ],
    ids=type,
)
def test_one_exact_set_takes_one_step_and_reports_in_its_own_units(constraint, violation, nearest):
    assert cfp.solve(constraint, [3, -4], max_steps=0).violation == pytest.approx(violation)
    solution = cfp.solve(constraint, [3, -4]).check()
    np.testing.assert_allclose(solution.x, nearest, atol=1e-12)
    assert solution.steps == 1


def test_sets_mix_with_functions_and_take_args_only_if_they_ask():
    constraints = [
        cfp.Equal(lambda X, trace: jnp.trace(X) - trace),
        cfp.Projection(cfp.projection_semidefinite_cone),
        lambda X, trace: 0.8 - X[0, 1],
    ]
    X = np.asarray(cfp.solve(constraints, -np.eye(3), (2.0,)).check().x)
    assert np.linalg.eigvalsh(X).min() >= -2e-6
    assert np.trace(X) == pytest.approx(2, abs=1e-6)
    assert X[0, 1] >= 0.8 - 1e-6


@pytest.mark.slow
def test_equal_with_a_curved_function_is_never_called_infeasible():
    solution = cfp.solve([cfp.Equal(lambda x: x @ x - 4), cfp.Box([-1, -3], [1, 3])], [0.1, 0])
    assert solution.check().x @ solution.x == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize(
    ("projector", "shape"),
    [(cfp.projection_second_order_cone, (4,)), (cfp.projection_semidefinite_cone, (3, 3))],
)
def test_cones_satisfy_moreaus_decomposition(projector, shape):
    x = np.random.default_rng(1).normal(size=(50, *shape))
    x = x if len(shape) == 1 else x + x.mT
    inside, polar = np.asarray(projector(x)), np.asarray(projector(-x))
    np.testing.assert_allclose(inside - polar, x, atol=1e-12)
    np.testing.assert_allclose((inside * polar).reshape(50, -1).sum(1), 0, atol=1e-12)
    if len(shape) == 1:
        assert (np.linalg.norm(inside[:, 1:], axis=1) <= inside[:, 0] + 1e-12).all()
    else:
        assert np.linalg.eigvalsh(inside).min() >= -1e-12


def test_semidefinite_projection_has_a_derivative_at_repeated_eigenvalues():
    x, direction = np.diag([1.0, 1, -2]), np.random.default_rng(0).normal(size=(3, 3))
    project = cfp.projection_semidefinite_cone
    difference = (project(x + 1e-6 * direction) - project(x - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jvp(project, (x,), (direction,))[1], difference, atol=1e-7)
