"""Ordinary but awkward input, in both precisions and with default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from tests.helpers import default_tol, halfspaces


@jax.custom_vjp
def reverse_only(x):
    return x**2


reverse_only.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, x))[1] - 1


FEASIBLE = {
    "norm at zero": (lambda x: jnp.stack([jnp.linalg.norm(x) - 1, 0.5 - x[0]]), [0, 0]),
    "singular values of zero": (
        [lambda X: jnp.linalg.svd(X, compute_uv=False) - 1, lambda X: 1.5 - jnp.trace(X)],
        np.zeros((3, 3)),
    ),
    "edges of opposite domains": (lambda x: 1 - jnp.sqrt(x * np.array([1, -1] * 8)), np.zeros(16)),
    "entropy at its edge": (
        [lambda x: (x * jnp.log(x)).sum() + 1.0, cfp.Equal(lambda x: x.sum() - 1)],
        [1, 0, 0, 0],
    ),
    "a bound leads into the domain": ([lambda x: 1 - jnp.log(x).sum(), cfp.Box(0, 2)], [-5, -1, 3]),
    "a bound in the same function": (lambda x: jnp.r_[1 - jnp.sqrt(x), -x], [-1]),
    "equalities pull out of the domain": (
        [
            lambda x: (x * jnp.log(x)).sum() + 3.5,
            cfp.Equal(lambda x: jnp.stack([x.sum() - 1, x @ np.arange(50) - 15])),
        ],
        np.zeros(50),
    ),
    "steps leave the domain": ([lambda x: 0.1 - jnp.sqrt(x), lambda x: x - 0.02], [50]),
    "near overflow": (lambda x: jnp.exp(x) - 2, [85]),
    "units over many decades": (
        lambda x: jnp.stack([1e18 * (x[0] - 1), 1e-3 * (5 - x[1]), 1e9 * (x[1] - x[0] - 9)]),
        [7, -7],
    ),
    "infinite bound and no rows": (
        [
            lambda x: x - np.array([np.inf, 1]),
            lambda x: x[:0],
            cfp.Linear(np.zeros((0, 2)), upper=0),
        ],
        [5, 5],
    ),
    "complex intermediate": (lambda x: jnp.abs(jnp.fft.fft(x - 1)) - 0.5, np.arange(12) ** 2),
    "reverse mode only": (lambda x: reverse_only(x - 3) - 1, np.arange(12)),
    "forward mode only": (forward_only, [3, -2]),
}


def largest_value(constraints, x):
    def values(item):
        if isinstance(item, cfp.Box):
            return np.maximum(item.lower - x, x - item.upper)
        if isinstance(item, cfp.Equal):
            return np.abs(item.affine_function(x))
        return np.zeros(0) if isinstance(item, cfp.Linear) else item(x)

    items = constraints if isinstance(constraints, list) else [constraints]
    return np.concatenate([np.ravel(values(item)) for item in items]).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", FEASIBLE)
def test_is_solved(name, dtype):
    constraints, x0 = FEASIBLE[name]
    solution = cfp.solve(constraints, np.asarray(x0, dtype)).check()
    assert solution.x.dtype == dtype
    assert largest_value(constraints, solution.x) <= 1.01 * default_tol(dtype)


@pytest.mark.parametrize("method", [cfp.Bundle(), cfp.LiGao()], ids=type)
def test_other_methods_step_around_a_nan_derivative_too(method):
    constraints, x0 = FEASIBLE["norm at zero"]
    assert constraints(cfp.solve(constraints, x0, method=method).check().x).max() <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "b", "conflict"),
    [
        ([[0, 0], [1, 1], [1, 1], [-1, -1]], [0, 1, 1, -1], None),
        ([[0, 0], [1, 1], [1, 0], [0, 1]], [-1, 1, 9, 9], [1, 0, 0, 0]),
        ([[1, 0], [1, 1], [0, 0], [-2, -2]], [9, 1, 5, -4], [0, 2 / 3, 0, 1 / 3]),
        ([[1, 0], [-1, 0], [0, 1], [0, 1]], [0, -1.5e-6, 0, 0], None),
    ],
    ids=["repeated and opposite", "violated zero row", "opposed", "meeting within tol"],
)
def test_degenerate_rows(A, b, conflict, dtype):
    A, b = np.array(A, dtype), np.array(b, dtype)
    solution = cfp.solve(halfspaces, np.array([3, 4], dtype), (A, b))
    if conflict is None:
        assert (A @ solution.check().x - b).max() <= default_tol(dtype)
    else:
        assert solution.status == cfp.Status.INFEASIBLE
        np.testing.assert_allclose(solution.conflict, conflict, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [cfp.solve, cfp.project, jax.jit(cfp.solve)])
def test_no_constraints(entry, dtype):
    solution = entry([], np.ones(2, dtype)).check()
    assert solution.steps == 0
    assert solution.x.tolist() == [1, 1]


@pytest.mark.slow
def test_a_start_outside_a_domain_names_the_constraint(dtype):
    constraints = {"fine": lambda x: x - 9, "root": lambda x: 1 - jnp.sqrt(x)}
    assert cfp.solve(constraints, np.array([4, -3], dtype)).check().x.min() >= 1
    solution = cfp.solve(constraints, np.array([4, -3], dtype), method=cfp.Bundle())
    assert solution.status == cfp.Status.NONFINITE
    assert "constraints['root'][1]." in solution.message
    assert solution.x.tolist() == [4, -3]


@pytest.mark.slow
def test_too_fine_a_tolerance_stalls_and_points_to_float64():
    # Neighbouring float32 numbers near a million are 1/16 apart.
    constraints = [cfp.Equal(lambda x: x[0] - x[1] - 0.01), cfp.Box(1e6 - 1, 1e6 + 1)]
    solution = cfp.solve(constraints, np.full(2, 1e6, "f4"))
    assert solution.status == cfp.Status.STALLED
    assert "pass a float64 start" in solution.message
    np.testing.assert_allclose(solution.x, 1e6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, cfp.Bundle()], ids=type)
def test_infeasible_names_the_conflict(method, dtype):
    constraints = {
        "left": cfp.Ball(0, 1),
        "right": cfp.Ball(np.full(20, 1), 2),
        "roomy": cfp.Box(-99, 99),
    }
    solution = cfp.solve(constraints, np.linspace(-1, 3, 20, dtype=dtype), method=method)
    assert solution.status == cfp.Status.INFEASIBLE
    assert "constraints['left']" in solution.message
    assert "constraints['right']" in solution.message
    assert "roomy" not in solution.message


def test_a_conflict_that_starts_faint_is_still_certified():
    B = np.random.default_rng(0).normal(size=(2, 60, 60)) / 8
    solution = cfp.solve(lambda x: ((B @ x - np.array([[3], [-3]])) ** 2).sum(1) - 1, np.zeros(60))
    assert solution.status == cfp.Status.INFEASIBLE


@pytest.mark.slow
def test_an_infeasible_matrix_inequality_is_not_taken_for_nonconvex():
    def eigenvalues(x):
        return jnp.linalg.eigvalsh(jnp.array([[x[0], x[1], 0], [x[1], 1 - x[0], 0], [0, 0, x[1]]]))

    assert cfp.solve(eigenvalues, [0.3, 2.0]).status == cfp.Status.INFEASIBLE


def outside_disc(x, height):
    """A flipped sign, in a box that holds feasible points only if it is tall."""
    return jnp.stack([4 - x @ x, x[0] - 1, -x[0] - 1, x[1] - height, -x[1] - height])


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, cfp.Bundle()], ids=type)
def test_a_flipped_sign_is_solved_or_called_nonconvex(method):
    for x0 in ([0.1, 0.0], [0.0, 0.0]):
        solution = cfp.solve(outside_disc, x0, (3.0,), method=method).check()
        assert outside_disc(solution.x, 3.0).max() <= 1e-6
        solution = cfp.solve(outside_disc, x0, (1.0,), method=method)
        assert solution.status == cfp.Status.NONCONVEX
        assert "constraints[0]" in solution.message
        assert solution.radius == 0


@pytest.mark.slow
def test_rows_that_are_flat_far_inside_do_not_outweigh_the_others():
    rng = np.random.default_rng(0)
    A, start = rng.normal(size=(300, 50)), rng.uniform(-100, 100, 50)
    for flat in (
        lambda x: jax.nn.softplus(A @ x) - 2,
        lambda x: 1e4 * (jax.nn.relu(A @ x) ** 2 - 1),
    ):
        assert cfp.solve(flat, start, method=cfp.Bundle()).check().steps < 100


def test_a_large_jacobian_by_forward_mode_takes_several_passes(monkeypatch):
    monkeypatch.setattr("cfpjax._src.problem.function._MOST_TANGENTS", 20)

    def squares(x):
        twice = jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x**2), (0, 0 * x)
        )
        return twice[1].sum() - 2

    start = np.linspace(1, 2, 7)
    found = cfp.solve(squares, start, method=cfp.Relaxed()).check()
    np.testing.assert_allclose(found.x, start / np.linalg.norm(start), atol=1e-6)
