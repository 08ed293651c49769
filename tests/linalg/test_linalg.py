import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

from cfpjax._src.linalg.basics import norm
from cfpjax._src.linalg.eigh import eigh
from cfpjax._src.linalg.minres import minres
from cfpjax._src.linalg.sparse import from_sparse
from cfpjax._src.problem.operators import Sparse
from cfpjax._src.qp.gram_qp import solve_few, solve_gram
from cfpjax._src.qp.polyhedron import Factors, Polyhedron, project_origin, project_origin_again

seeds = st.integers(0, 2**31)
project_origin, solve_gram, solve_few = map(jax.jit, (project_origin, solve_gram, solve_few))
project_origin_again = jax.jit(project_origin_again)


def unit_rows(rng, *shape):
    rows = rng.normal(size=shape)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def dual_by_nnls(normals, excess):
    return nnls(normals.T, np.linalg.pinv(normals) @ excess)[0]


@pytest.mark.parametrize("value", [0, 1e-30, 1e30])
def test_norm_holds_at_the_ends_of_the_range_for_data_and_for_constants(value):
    def filled():
        return jnp.full(4, value, "float32")

    for found in (jax.jit(norm)(filled()), jax.jit(lambda: norm(filled()))()):
        np.testing.assert_allclose(found, 2 * value, rtol=1e-6)


@given(seeds)
def test_gram_qp_matches_nnls(seed):
    rng = np.random.default_rng(seed)
    normals, excess = unit_rows(rng, 6, 8), rng.normal(size=6)
    found = solve_gram(normals @ normals.T, excess)
    np.testing.assert_allclose(found, dual_by_nnls(normals, excess), rtol=1e-6, atol=1e-8)


@given(seeds, st.sampled_from([2, 3]))
def test_closed_form_matches_nnls_when_the_old_cuts_hold(seed, count):
    rng = np.random.default_rng(seed)
    normals, excess = unit_rows(rng, count, 4), np.r_[-0.2 * rng.random(count - 1), 1]
    np.testing.assert_allclose(
        solve_few(normals, excess), dual_by_nnls(normals, excess), 1e-6, 1e-8
    )


@given(seeds, st.sampled_from(["fitting", "other rows", "drifted", "NaN"]))
def test_a_projection_from_any_hint_matches_nnls(seed, hint):
    rng = np.random.default_rng(seed)
    normals, upper, zeros = unit_rows(rng, 8, 10), rng.normal(size=8), np.zeros(8)
    whole = Polyhedron(normals, zeros - np.inf, upper, zeros)
    fewer = whole._replace(upper=np.r_[upper[:6], np.inf, np.inf])
    _, last = project_origin_again(fewer, Factors.blank(8, 10, float))
    last = {
        "fitting": last,
        "other rows": last._replace(rows=7 - last.rows),
        "drifted": last._replace(inverse=last.inverse * (1 + 1e-7 * rng.normal(size=(8, 8)))),
        "NaN": last._replace(basis=last.basis * np.nan),
    }[hint]
    result, _ = project_origin_again(whole, last)
    assert result.solved
    np.testing.assert_allclose(result.point, -dual_by_nnls(normals, -upper) @ normals, atol=1e-10)


@given(seeds)
def test_polyhedron_gives_multipliers_or_a_farkas_ray(seed):
    rng = np.random.default_rng(seed)
    normals = unit_rows(rng, 12, 6)
    normals[-1] = normals[0]
    upper = rng.normal(size=12) + 0.7
    lower = upper - rng.choice([0, 3, np.inf], 12, p=[0.1, 0.3, 0.6])
    result = project_origin(Polyhedron(normals, lower, upper, np.zeros(12)))
    finite = np.isfinite(lower)
    peer = linprog(
        np.zeros(6),
        np.r_[normals, -normals[finite]],
        np.r_[upper, -lower[finite]],
        bounds=(None, None),
    )
    assert result.empty == (peer.status == 2)
    rows, weights = np.asarray(result.rows), np.asarray(result.weights)
    bounds = np.where(weights == 0, 0, np.where(weights > 0, upper[rows], lower[rows]))
    if result.empty:
        np.testing.assert_allclose(weights @ normals[rows], 0, atol=1e-10)
        assert weights @ bounds < 0
    else:
        level = normals @ result.point
        assert np.maximum(lower - level, level - upper).max() <= 1e-10
        np.testing.assert_allclose(result.point, -weights @ normals[rows], atol=1e-8)
        np.testing.assert_allclose(weights * (level[rows] - bounds), 0, atol=1e-8)


@pytest.mark.parametrize("rank", [8, 5])
def test_minres_solves_indefinite_and_singular_systems(rank):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(8, 8)))[0][:, :rank]
    K, b = Q * rng.uniform(0.3, 1, rank) * (-1) ** np.arange(rank) @ Q.T, rng.normal(size=8)
    x, converged = minres(lambda v: K @ v, jax.numpy.asarray(b), 100, 1e-9)
    assert converged
    np.testing.assert_allclose(K @ x, Q @ Q.T @ b, atol=1e-6)


def test_sparse_products_match_scipy_on_very_uneven_rows():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random(60, 500, 0.01, "lil", random_state=0)
    A[7], A[9] = rng.normal(size=500), 0
    matrix, x, y = from_sparse(A), rng.normal(size=500), rng.normal(size=60)
    operator, A, x = Sparse(matrix), A.toarray(), jax.numpy.asarray(x)
    np.testing.assert_allclose(operator(x), A @ x, atol=1e-12)
    np.testing.assert_allclose(operator.transposed(jax.numpy.asarray(y)), y @ A, atol=1e-12)
    np.testing.assert_allclose(operator.row_norms(), np.linalg.norm(A, axis=1), atol=1e-12)
    np.testing.assert_allclose(operator.add_row(7, 2.0, x), x + 2 * A[7])
    assert matrix.by_row.values.size < 2 * np.count_nonzero(A)


def test_the_norm_of_a_quotient_of_zeros_survives_compilation():
    assert jax.jit(lambda a, b: norm(a / b))(jnp.zeros(2), jnp.array([0.5, 2])) == 0


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_eigh_in_turn_has_jaxs_values_and_derivatives_and_no_batched_call(imaginary):
    parts = np.random.default_rng(0).normal(size=(2, 3, 2, 4, 4))
    stack = parts[0] + imaginary * parts[1]

    def slopes(decompose):
        def total(matrices):
            values, vectors = decompose((matrices + matrices.conj().mT) / 2)
            return (values**3).sum() + (abs(vectors) ** 4 * np.arange(16).reshape(4, 4)).sum()

        return jax.jit(jax.vmap(jax.value_and_grad(total)))

    for ours, theirs in zip(slopes(eigh)(stack), slopes(jax.numpy.linalg.eigh)(stack), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    calls = [line for line in slopes(eigh).lower(stack).as_text().splitlines() if "@lapack" in line]
    assert calls and all("(tensor<4x4x" in line for line in calls)
