"""Nearest points against Clarabel and closed forms, and derivatives against finite differences."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from optax import projections

import cfpjax as cfp
from cfpjax._src import route

N = 8
rng = np.random.default_rng(0)
A, B, BOUND = rng.normal(size=(10, N)), rng.normal(size=(2, N, N)) / 3, rng.random(10)
POINT, DIRECTION, COTANGENT = 2 * rng.normal(size=(3, N))
EYE, ZERO = np.eye(N), np.zeros((N, N))


def by_clarabel(point, G, h, cones):
    """The nearest x with h - G @ (x, auxiliaries) in the cones."""
    settings, extra = clarabel.DefaultSettings(), G.shape[1] - N
    settings.verbose = False
    settings.max_step_fraction = (
        0.5  # Near the central path its point is accurate, not just its cost.
    )
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    P = scipy.sparse.diags(np.r_[np.ones(N), np.zeros(extra)], format="csc")
    q, G = np.r_[-point, np.zeros(extra)], scipy.sparse.csc_matrix(G)
    return np.array(clarabel.DefaultSolver(P, q, G, h, cones, settings).solve().x[:N])


def log_sum_exp_cones():
    # exp(a_i @ x - 3) <= t_i and sum(t) <= 1.
    G, h = np.zeros((31, N + 10)), np.r_[np.tile([-3, 1, 0], 10), 1]
    G[0:30:3, :N], G[2:30:3, N:], G[30, N:] = -A, -np.eye(10), 1
    return G, h, [*[clarabel.ExponentialConeT()] * 10, clarabel.NonnegativeConeT(1)]


L1_ROWS = np.block([[EYE, -EYE], [-EYE, -EYE], [np.zeros(N), np.ones(N)]])
CASES = {
    "polyhedron": (
        lambda x, scale: A @ x - scale * BOUND,
        (A, BOUND, [clarabel.NonnegativeConeT(10)]),
    ),
    "ellipsoids": (
        lambda x, scale: (((scale * B) @ x) ** 2).sum(1) - 1,
        (
            np.vstack([np.zeros(N), B[0], np.zeros(N), B[1]]),
            np.tile(np.eye(N + 1)[0], 2),
            [clarabel.SecondOrderConeT(N + 1)] * 2,
        ),
    ),
    "log-sum-exp": (lambda x, scale: jax.nn.logsumexp(scale * A @ x) - 3, log_sum_exp_cones()),
    "l1 ball": (
        lambda x, scale: jnp.abs(x - scale + 1).sum() - 3 * scale,
        (L1_ROWS, np.r_[np.zeros(2 * N), 3], [clarabel.NonnegativeConeT(2 * N + 1)]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@given(st.integers(0, 2**31))
def test_agrees_with_clarabel(name, seed):
    constraints, model = CASES[name]
    point = 2 * np.random.default_rng(seed).normal(size=N)
    x = cfp.project(constraints, point, (1.0,)).check().x
    np.testing.assert_allclose(x, by_clarabel(point, *model), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 50])
def test_many_cuts_meet_on_an_l1_ball(size, dtype):
    def excess(x, radius):
        return jnp.abs(x).sum() - radius

    exact = jax.jit(projections.projection_l1_ball)
    for seed in range(150, 210):
        point, radius = np.random.default_rng(seed).normal(size=size), [1.0, 5.0, 10.0][seed % 3]
        x = cfp.project(excess, point.astype(dtype), (radius,)).check().x
        np.testing.assert_allclose(x, exact(point, radius), atol=500 * np.finfo(dtype).eps + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "slope", "level"),
    [
        (lambda x: -jnp.log(x), lambda x: -1 / x, 0.2),
        (lambda x: -jnp.sqrt(x), lambda x: -0.5 / x**0.5, -0.8),
        (lambda x: jnp.where(x > 0, 1 / x, jnp.inf), lambda x: -1 / x**2, 1.3),
    ],
    ids=["log", "sqrt", "reciprocal"],
)
def test_from_outside_a_domain_the_result_meets_the_optimality_conditions(term, slope, level):
    constraints = [lambda x: term(x).mean() - level, cfp.Box(0)]
    for point in np.random.default_rng(0).normal(size=(20, N)):
        solution = cfp.project(constraints, point).check()
        multipliers = (point - solution.x) / slope(solution.x)
        np.testing.assert_allclose(multipliers, multipliers.max().clip(0), atol=1e-6)
        assert solution.violation > -1e-6


@pytest.mark.slow
def test_a_nearest_point_with_no_value_is_approached_from_inside_the_domain():
    solution = cfp.project([lambda x: (x * jnp.log(x)).sum(), cfp.Box(0)], [-1, 0.3, -0.2])
    np.testing.assert_allclose(solution.check().x, [0, 0.3, 0], atol=1e-7)


def assert_derivatives_match_differences(nearest, parameter):
    """For `nearest(point, parameter)`, in forward and reverse mode."""

    @jax.jit
    def both(point, parameter):
        x, forward = jax.linearize(nearest, point, parameter)
        return (
            x,
            forward(DIRECTION, 0.7),
            jax.linear_transpose(forward, point, parameter)(COTANGENT),
        )

    _, tangent, (by_point, by_parameter) = both(POINT, parameter)
    ahead, behind = (both(POINT + h * DIRECTION, parameter + h * 0.7)[0] for h in (1e-4, -1e-4))
    assert np.abs(tangent).max() > 1e-2
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-4, atol=2e-5)
    assert by_point @ DIRECTION + 0.7 * by_parameter == pytest.approx(
        float(COTANGENT @ tangent), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_derivatives_in_point_and_args(name):
    assert_derivatives_match_differences(lambda p, s: cfp.project(CASES[name][0], p, (s,)).x, 1.0)


@pytest.mark.slow
def test_the_derivative_on_a_corner_of_an_l1_ball_is_its_closed_form(dtype):
    @jax.jit
    @jax.grad
    def found(point):
        return cotangent @ cfp.project(lambda x: jnp.abs(x).sum() - 3, point).x

    cotangent, *points = np.random.default_rng(0).normal(size=(11, 50)).astype(dtype)
    expected = jax.jit(jax.grad(lambda point: cotangent @ projections.projection_l1_ball(point, 3)))
    for point in points:
        np.testing.assert_allclose(
            found(point), expected(point.astype(float)), atol=1e-7 if dtype == "float64" else 1e-3
        )


@pytest.mark.slow
def test_derivatives_where_curved_pieces_meet():
    def constraints(x, scale):
        elastic = jnp.abs(x).sum() + scale * (x**2).sum() - 2
        return elastic, ((x - scale * A / 4) ** 2).sum(1).max() - 2

    assert_derivatives_match_differences(lambda p, s: cfp.project(constraints, p, (s,)).x, 1.0)


def clip_eigenvalues(point, floor):
    symmetric = (point + point.T) / 2
    values, vectors = np.linalg.eigh(symmetric)
    return point - symmetric + vectors * values.clip(floor) @ vectors.T


def onto_a_shifted_cone(point, tip):
    return tip + cfp.projection_second_order_cone(point - tip)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "closed_form", "shape"),
    [
        (lambda X, floor: floor - jnp.linalg.eigvalsh((X + X.T) / 2), clip_eigenvalues, (5, 5)),
        (lambda x, tip: jnp.linalg.norm(x[1:] - tip) - x[0] + tip, onto_a_shifted_cone, (3,)),
    ],
    ids=["repeated eigenvalues", "the tip of a cone"],
)
def test_a_batch_of_gradients_on_and_off_a_conic_kink(constraint, closed_form, shape):
    def loss(point, shift, weights):
        return jnp.vdot(weights, cfp.project(constraint, point, (shift,)).x)

    points, weights, directions = np.random.default_rng(0).normal(size=(3, 12, *shape))
    total = jax.jit(jax.grad(lambda *batch: jax.vmap(loss)(*batch).sum(), (0, 1)))
    gradients = total(points, np.full(12, 0.3), weights)
    for point, w, v, by_point, by_shift in zip(
        points, weights, directions, *gradients, strict=True
    ):
        ahead, behind = (closed_form(point + h * v, 0.3 + h) for h in (1e-6, -1e-6))
        expected = np.vdot(w, ahead - behind) / 2e-6
        assert np.vdot(by_point, v) + by_shift == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_derivatives_in_set_data_and_in_a_closure():
    def nearest(point, size):
        constraints = [
            cfp.Projection(lambda x: projections.projection_l1_ball(x, 2 * size)),
            cfp.Ball(0.1 * size, 1.1 * size),
            cfp.Box(-0.6 * size, 0.6),
            lambda x: size * x[1] ** 2 + x[0] + 0.1,
        ]
        return cfp.project(constraints, point).x

    assert_derivatives_match_differences(nearest, 1.0)


@pytest.mark.slow
def test_repeated_and_dependent_active_rows_have_the_right_derivative():
    rows = np.array([[1.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1], [0, 0, 2]])

    def nearest(point, level):
        upper = level * rows.sum(1)
        return cfp.project(cfp.Linear(rows, upper - np.r_[[np.inf] * 4, 0, 0], upper), point).x

    by_point, by_level = jax.jit(jax.jacfwd(nearest, (0, 1)))(np.array([3.0, 4, 5]), 1.0)
    np.testing.assert_allclose(by_point, 0, atol=1e-8)
    np.testing.assert_allclose(by_level, 1, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "reference"),
    [
        (cfp.Ball(0, 1.5), lambda x: projections.projection_l2_ball(x, 1.5)),
        (cfp.Box(-1, 0.5), lambda x: projections.projection_box(x, -1, 0.5)),
        (cfp.Projection(projections.projection_simplex), projections.projection_simplex),
    ],
    ids=["ball", "box", "simplex"],
)
def test_a_single_set_is_its_closed_form(constraint, reference):
    np.testing.assert_allclose(
        cfp.project(constraint, POINT).check().x, reference(POINT), atol=1e-12
    )
    jacobian = jax.jit(jax.jacrev(lambda p: cfp.project(constraint, p).x))(POINT)
    np.testing.assert_allclose(jacobian, jax.jacobian(reference)(POINT), atol=1e-10)


@pytest.mark.slow
def test_a_ball_written_as_a_function_has_the_closed_form_jacobian(dtype):
    point, length = POINT.astype(dtype), np.linalg.norm(POINT)
    jacobian = jax.jit(jax.jacfwd(lambda p: cfp.project(lambda x: jnp.linalg.norm(x) - 2, p).x))
    expected = 2 / length * (EYE - np.outer(point, point) / length**2)
    np.testing.assert_allclose(jacobian(point), expected, atol=1e-8 if dtype == "float64" else 1e-4)
    np.testing.assert_allclose(jacobian(0 * point), EYE, atol=1e-6)


@pytest.mark.slow
def test_five_thousand_points_onto_a_simplex_with_their_jacobians():
    simplex = [lambda x: -x, cfp.Equal(lambda x: x.sum() - 1)]
    points = np.random.default_rng(0).normal(size=(5000, 2))

    def nearest(point):
        solution = cfp.project(simplex, point)
        return solution.x, solution

    jacobians, solution = jax.jit(jax.vmap(jax.jacrev(nearest, has_aux=True)))(points)
    first = np.clip((points[:, 0] - points[:, 1] + 1) / 2, 0, 1)
    np.testing.assert_allclose(solution.check().x, np.c_[first, 1 - first], atol=1e-6)
    inner = ((first > 0) & (first < 1))[:, None, None]
    np.testing.assert_allclose(jacobians, inner * np.array([[0.5, -0.5], [-0.5, 0.5]]), atol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_batch_in_a_shared_bound_is_its_closed_form():
    def total(bound):
        below = cfp.Linear(EYE, upper=bound)
        return jax.vmap(lambda point: cfp.project(below, point).x)(A).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.zeros(N)), (A > 0).sum(0), atol=1e-6)


@pytest.mark.parametrize("count", [60, 150])
def test_splitting_answers_a_batch_that_shares_its_rows(count, monkeypatch):
    rng, general = np.random.default_rng(0), route.route
    rows, upper, points = (
        rng.normal(size=(count, 40)),
        3 + rng.random(count),
        rng.normal(size=(8, 40)),
    )
    # The first stage alone, which for a batch is this one.
    monkeypatch.setattr(route, "route", lambda *call: general(*call)[:1])
    found = jax.jit(jax.vmap(lambda p: cfp.project(cfp.Linear(rows, upper=upper), p)))(points)
    for point, x in zip(points, found.check().x, strict=True):
        np.testing.assert_allclose(x, by_least_distance(rows, upper, point), atol=1e-6)


def by_least_distance(rows, upper, point):
    """Lawson and Hanson's reduction to non-negative least squares."""
    matrix, last = -np.vstack([rows.T, upper - rows @ point]), np.eye(len(point) + 1)[-1]
    residual = matrix @ scipy.optimize.nnls(matrix, last)[0] - last
    return point - residual[:-1] / residual[-1]


@pytest.mark.slow
def test_a_batch_that_splitting_cannot_finish_is_still_exact():
    wedge = cfp.Linear(np.pad([[1e-3, 1], [1e-3, -1]], ((0, 48), (0, 48))), upper=0)
    points = np.pad([[5.0, 0.3], [-1000, 4], [-1, 0]], ((0, 0), (0, 48)))
    solution = jax.vmap(lambda point: cfp.project(wedge, point))(points).check()
    along = np.array([-1, 1e-3])
    expected = [[0, 0], points[1, :2] @ along / (along @ along) * along, [-1, 0]]
    np.testing.assert_allclose(solution.x[:, :2], expected, atol=1e-7)


@pytest.mark.slow
def test_many_unknowns_onto_a_ball_and_a_box_by_ascent_on_their_duals():
    point = 3 * np.random.default_rng(0).normal(size=2000)
    found = cfp.project([cfp.Ball(0, 30), cfp.Box(-1, 1)], point, method=cfp.Auto(memory_limit=0))
    factor = scipy.optimize.brentq(lambda t: np.linalg.norm(np.clip(t * point, -1, 1)) - 30, 0, 1)
    np.testing.assert_allclose(found.check().x, np.clip(factor * point, -1, 1), atol=1e-5)
    assert found.steps > 50  # A pool of cuts takes fewer, and thousands of times as long.


@pytest.mark.slow
def test_many_unknowns_from_very_far_away_in_float32():
    """So far out, the nearest point is the one that reaches farthest that way."""
    way = np.random.default_rng(0).normal(size=1000)
    sets, point = [cfp.Ball(0, 1), cfp.Box(-0.04, 0.04)], (1e4 * way).astype("float32")
    with jax.enable_x64(False):
        found = cfp.project(sets, point, method=cfp.Auto(memory_limit=0)).check()
    factor = scipy.optimize.brentq(lambda t: np.linalg.norm((t * way).clip(-0.04, 0.04)) - 1, 0, 1)
    np.testing.assert_allclose(found.x, (factor * way).clip(-0.04, 0.04), atol=1e-4)


@pytest.mark.slow
def test_cuts_reach_the_nearest_point_of_many_kinks_with_no_second_derivative():
    @jax.custom_vjp
    def size(x):
        return jnp.abs(x).sum()

    size.defvjp(lambda x: (size(x), jnp.sign(x)), lambda signs, slope: (slope * signs,))
    point = np.random.default_rng(0).normal(size=150)
    found = cfp.project(lambda x: size(x) - 90, point, method=cfp.Auto(memory_limit=0)).check()
    np.testing.assert_allclose(found.x, projections.projection_l1_ball(point, 90.0), atol=1e-5)


@pytest.mark.slow
def test_weights_count_for_both_parts_of_a_complex_entry():
    point, weights = np.array([1 + 2j, 3 - 1j]), np.array([1.0, 3.0])
    found = cfp.project(cfp.Equal(lambda z: z[0] - z[1]), point, weights=weights).check()
    np.testing.assert_allclose(found.x, [weights @ point / 4] * 2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 5), (200, 50)])
def test_each_row_of_a_matrix_onto_its_own_simplex(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    solution = cfp.project([cfp.Box(0), cfp.Equal(lambda X: X.sum(1) - 1)], matrix).check()
    np.testing.assert_allclose(
        solution.x, jax.vmap(projections.projection_simplex)(matrix), atol=1e-6
    )


def test_dykstra_follows_its_transcription_to_the_nearest_point():
    sets = [cfp.Linear(A, upper=BOUND), cfp.Box(-0.3, 0.3)]
    solution = cfp.project(sets, POINT, method=cfp.Dykstra(), history="iterates").check()
    rows = np.vstack([A, EYE, -EYE]), np.r_[BOUND, np.full(2 * N, 0.3)]
    nearest = by_clarabel(POINT, *rows, [clarabel.NonnegativeConeT(26)])
    np.testing.assert_allclose(solution.x, nearest, atol=1e-5)
    x, corrections = POINT, np.zeros((11, N))
    for iterate in solution.history.iterates[1:6]:
        for i in range(11):
            y = x + corrections[i]
            x = (
                y.clip(-0.3, 0.3)
                if i == 10
                else y - max(A[i] @ y - BOUND[i], 0) / (A[i] @ A[i]) * A[i]
            )
            corrections[i] = y - x
        np.testing.assert_allclose(iterate, x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "other", [cfp.Box(2, 3), cfp.Projection(lambda x: x.clip(2, 3))], ids=["pooled", "pushed"]
)
def test_an_empty_set_is_infeasible(other):
    assert cfp.project([cfp.Ball(0, 1), other], POINT).status == cfp.Status.INFEASIBLE


@pytest.mark.slow
def test_running_out_of_steps_is_no_success_even_at_a_feasible_point():
    solution = cfp.project(CASES["ellipsoids"][0], POINT, (1.0,), max_steps=3)
    assert solution.status == cfp.Status.MAX_STEPS


@pytest.mark.slow
def test_keep_feasible_holds_after_every_update_and_finds_the_constrained_minimum(dtype):
    target = {"w": jnp.full((2, 2), 2, dtype), "b": jnp.asarray(-3, dtype)}

    def budget(params):
        return optax.tree.norm(params, squared=True) - 1

    optimizer = optax.chain(optax.sgd(0.1), cfp.keep_feasible([budget, cfp.Box(-0.5, 9)]))

    @jax.jit
    def step(params, state, noise):
        grads = jax.tree.map(lambda p, t: p - t + noise, params, target)
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(lambda leaf: -5 * leaf, target)
    state = optimizer.init(params)
    for _ in range(60):
        params, state = step(params, state, 0.0)
        assert state[1].status == cfp.Status.FEASIBLE
        assert max(budget(params), -0.5 - params["b"]) <= (1e-6 if dtype == "float64" else 1e-4)
    np.testing.assert_allclose(params["w"], (0.75 / 4) ** 0.5, atol=1e-3)
    held, state = step(params, state, np.nan)
    assert state[1].status != cfp.Status.FEASIBLE
    np.testing.assert_array_equal(held["w"], params["w"])


@pytest.mark.slow
def test_keep_feasible_starts_from_the_last_multipliers():
    keep = cfp.keep_feasible(CASES["l1 ball"][0], (1.0,))
    params = jnp.zeros(N)
    _, cold = keep.update(jnp.asarray(POINT), keep.init(params), params)
    _, warm = keep.update(jnp.asarray(POINT + 1e-3), cold, params)
    assert warm.status == cfp.Status.FEASIBLE and warm.steps < cold.steps / 2


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_superiorize_ends_feasible_and_lower_than_solve(optimizer):
    def roughness(x):
        return (jnp.diff(x) ** 2).sum()

    rows = cfp.Linear(A[:3], 1 + BOUND[:3], 2 + BOUND[:3])
    steered = cfp.superiorize(roughness, rows, POINT, optimizer=optimizer).check()
    assert np.abs(A[:3] @ steered.x - 1.5 - BOUND[:3]).max() <= 0.5 + 1e-6
    assert roughness(steered.x) < roughness(cfp.solve(rows, POINT).x) / 4


@pytest.mark.slow
@pytest.mark.parametrize("size, method", [(6, cfp.Dykstra()), (1500, None)])
def test_the_derivative_after_a_dual_method_runs_no_solver_again(size, method, dtype, monkeypatch):
    monkeypatch.delattr("cfpjax._src.programs.optimum.refined")
    point, way = np.random.default_rng(0).normal(size=(2, size)).astype(dtype)

    def by_sets(point, radius):
        sets = [cfp.Projection(lambda x: jnp.maximum(x, 0)), cfp.Ball(0, radius)]
        return cfp.project(sets, point, method=method).x

    def closed_form(point, radius):
        return radius * jnp.maximum(point, 0) / jnp.linalg.norm(jnp.maximum(point, 0))

    at = (point, np.dtype(dtype).type(0.5)), (way, np.dtype(dtype).type(1))
    found = jax.jit(lambda at: jax.jvp(by_sets, *at))(at)
    np.testing.assert_allclose(found, jax.jvp(closed_form, *at), atol=2e-6)
