"""The hand-over to conic engines: when it comes, what it may claim, and how it fails."""

import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from optax import projections

import cfpjax as cfp
from cfpjax._src.conic import clarabel, highs
from cfpjax._src.conic.outcome import Outcome, engine_call
from tests.helpers import default_tol, halfspaces, mixed, planted

CONIC, T = cfp.Conic(), 400
PRICES = 1 + np.sin(np.arange(T) / 7) + np.random.default_rng(0).random(T)


def battery(flow, budget, xp=jnp):
    charge = xp.cumsum(flow)
    cost = PRICES @ flow + 0.05 * xp.abs(flow).sum()
    return {"rate": xp.abs(flow) - 1, "level": xp.abs(charge - 2) - 2, "cost": cost - budget}


def least_cost():
    sums = np.tri(T)
    rows = np.block([[sums, -sums], [-sums, sums]])
    cost, bounds = np.r_[PRICES + 0.05, 0.05 - PRICES], np.repeat([4.0, 0], T)
    return scipy.optimize.linprog(cost, rows, bounds, bounds=(0, 1)).fun


BEST = least_cost()


def random_rows(rng, rows, size, each):
    places = np.repeat(np.arange(rows), each), rng.integers(size, size=each * rows)
    return scipy.sparse.csr_array((rng.normal(size=each * rows), places), (rows, size))


def worst(values):
    return max(np.max(each) for each in jax.tree.leaves(values))


@pytest.mark.slow
def test_the_default_hands_over_a_hard_problem_and_decides_it_both_ways(dtype):
    start = np.zeros(T, dtype)
    solution = cfp.solve(battery, start, (0.999 * BEST,)).check()
    assert solution.engine != cfp.Engine.LOOP and solution.x.dtype == dtype
    assert worst(battery(np.asarray(solution.x, float), 0.999 * BEST, np)) <= 2 * default_tol(dtype)
    assert "HiGHS" in solution.message or "Clarabel" in solution.message
    solution = cfp.solve(battery, start, (1.001 * BEST,))
    assert solution.status == cfp.Status.INFEASIBLE and solution.conflict["cost"] > 0
    assert sum(map(np.sum, solution.conflict.values())) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_the_members_that_a_batch_leaves_are_handed_over():
    budgets = np.array([10, 0.999 * BEST, 1.001 * BEST])
    solution = cfp.solve_batch(battery, np.zeros((3, T)), (budgets,), args_axes=0)
    assert solution.status.tolist() == [0, 0, 1]
    assert (solution.engine != cfp.Engine.LOOP).tolist() == [False, True, True]
    race = cfp.solve_batch(battery, np.zeros((3, T)), (0.999 * BEST,), stop="first").check()
    assert race.status.tolist() == [cfp.Status.FEASIBLE, *[cfp.Status.STOPPED] * 2]


@pytest.mark.slow
def test_under_jit_the_default_has_no_callback_and_points_to_conic():
    def run(method, budget):
        return cfp.solve(battery, np.zeros(T), (budget,), method=method, max_steps=30)

    assert "callback" not in str(jax.make_jaxpr(run)(None, BEST))
    assert "cfpjax.Conic()" in jax.jit(run)(None, 0.999 * BEST).message
    solution = jax.jit(jax.vmap(run, (None, 0)))(CONIC, BEST * np.array([0.999, 1.001]))
    assert solution.status.tolist() == [cfp.Status.FEASIBLE, cfp.Status.INFEASIBLE]


@pytest.mark.slow
def test_conic_projects_under_jit_with_a_derivative():
    def loss(point):
        return weights @ cfp.project(lambda x: jnp.abs(x).sum() - 3, point, method=CONIC).x

    point, weights = np.random.default_rng(0).normal(size=(2, 300))
    right = jax.grad(lambda point: weights @ projections.projection_l1_ball(point, 3))(point)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), right, atol=1e-7)


@pytest.mark.slow
def test_an_easy_problem_imports_no_engine():
    script = (
        "import sys, numpy as np, cfpjax as cfp\n"
        "parts = [lambda x: x @ x - 1, cfp.Box(0.1, 2)]\n"
        "cfp.solve(parts, np.ones(9)).check(), cfp.solve_batch(parts, np.ones((5, 9))).check()\n"
        "assert not {'clarabel', 'highspy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [cfp.solve, cfp.project])
def test_no_verdict_is_false_on_planted_problems(entry, dtype):
    for seed in range(25):
        start, args, point = planted(seed, slack=10.0 ** -(seed % 4))
        solution = entry(mixed, start.astype(dtype), args, method=CONIC).check()
        assert mixed(np.asarray(solution.x, float), *args, xp=np).max() <= 2 * default_tol(dtype)
        A, b, *rest = args
        A[0], b[0] = -A[1], -b[1] - 0.01 * np.linalg.norm(A[1]) - 1e-3
        solution = entry(mixed, point.astype(dtype), (A, b, *rest), method=CONIC)
        assert solution.status == cfp.Status.INFEASIBLE


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_conflict_is_irreducible(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.integers(-2, 3, (60, 12)) * 1.0, rng.integers(-3, 1, 60) * 1.0
    solution = cfp.solve(halfspaces, np.zeros(12), (A, b), method=CONIC)
    assert solution.status == cfp.Status.INFEASIBLE
    named = np.flatnonzero(solution.conflict)

    def is_feasible(rows):
        return scipy.optimize.linprog(np.zeros(12), A[rows], b[rows], bounds=(None, None)).success

    assert not is_feasible(named)
    assert all(is_feasible(np.setdiff1d(named, row)) for row in named)


def odd(x):
    return (jnp.sinh(x) ** 2).sum() - 0.5


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow
def test_a_function_that_is_not_read_joins_through_its_cuts(transform):
    @transform
    def run(total):
        parts = {"odd": odd, "sum": cfp.Linear(np.ones(6), lower=total)}
        return cfp.solve(parts, np.arange(6) / 3, method=CONIC)

    most = 6 * np.arcsinh((0.5 / 6) ** 0.5)
    x = run(0.99 * most).check().x
    assert odd(x) <= 1e-6 and x.sum() >= 0.99 * most - 1e-6
    solution = run(1.01 * most)
    assert solution.status == cfp.Status.INFEASIBLE and min(solution.conflict.values()) > 0


def test_describe_names_each_kind():
    parts = {"odd": odd, "flipped": lambda x: 1 - x @ x, "sum": jnp.sum, "norm": jnp.linalg.norm}
    flipped, norm, unread, total = cfp.describe(parts, np.zeros(3))
    assert [norm.curvature, total.curvature] == ["proved convex", "affine"]
    assert unread.curvature == "assumed convex" and "`sinh` at" in unread.note
    assert f"test_handover.py:{odd.__code__.co_firstlineno + 1}" in unread.note
    assert flipped.curvature == "concave" and "flipped" in flipped.note


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, CONIC], ids=type)
def test_a_failed_solve_names_a_flipped_sign(method):
    parts = {"box": cfp.Box(-1, 1), "ring": lambda x: 9 - x @ x}
    solution = cfp.solve(parts, np.full(3, 0.5), method=method)
    assert solution.status == cfp.Status.NONCONVEX
    assert "constraints['ring'] reads as concave" in solution.message


def test_conic_past_its_memory_limit_is_refused_with_the_size():
    with pytest.raises(MemoryError, match=r"at least [\d,]+ MiB, but `memory_limit` is 1 MiB"):
        cfp.solve(battery, np.ones(T), (0.0,), method=cfp.Conic(memory_limit=2**20))


def crash(task):
    with engine_call():
        raise RuntimeError("The engine broke.")


def numbers(task, value):
    return np.full(len(task.model.lower), value), np.full(len(task.model.offset), value)


FAKES = {
    "crash": crash,
    "nan": lambda task: Outcome(np.full(task.model.width, np.nan), *numbers(task, np.nan)),
    "wrong point": lambda task: Outcome(np.full(task.model.width, 50.0), *numbers(task, 0.0)),
    "wrong ray": lambda task: Outcome(None, *numbers(task, 1.0)),
}


@pytest.mark.parametrize("name", FAKES)
@pytest.mark.slow
def test_a_broken_engine_leads_to_an_honest_status_and_our_best_point(name, monkeypatch):
    for engine in (clarabel, highs):
        monkeypatch.setattr(engine, "solve", FAKES[name])
    start, budget = np.zeros(T), 0.9999 * BEST
    solution = cfp.solve(battery, start, (budget,), method=CONIC, max_steps=20)
    assert solution.status == cfp.Status.MAX_STEPS and solution.engine == cfp.Engine.LOOP
    assert solution.violation == pytest.approx(worst(battery(solution.x, budget)))
    assert solution.violation < worst(battery(start, budget))


def test_a_bug_of_ours_is_not_taken_for_an_engines_failure(monkeypatch):
    monkeypatch.setattr(clarabel, "_settings", lambda task: task.misspelt)
    with pytest.raises(AttributeError, match="misspelt"):
        cfp.minimize(jnp.sum, cfp.Ball(0, 1), np.zeros(2))


@pytest.mark.parametrize("entry", [cfp.solve, cfp.project])
def test_ctrl_c_ends_an_engine(entry, monkeypatch):
    engine, finished = highs if entry is cfp.solve else clarabel, []
    real, rng = engine.interruptible, np.random.default_rng(0)

    def pressed_at_once():
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()
        return real()

    monkeypatch.setattr(engine, "interruptible", pressed_at_once)
    A = rng.normal(size=(1200, 400))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    with pytest.raises(KeyboardInterrupt):
        finished.append(entry(cfp.Linear(A, upper=A[:, 0] + 0.01), np.ones(400), method=CONIC))
    assert not finished


def test_a_history_ends_at_the_engines_point():
    solution = cfp.solve(battery, np.zeros(T), (0.99 * BEST,), method=CONIC, history="iterates")
    np.testing.assert_array_equal(solution.check().history.iterates[solution.steps], solution.x)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [cfp.solve, cfp.project])
def test_the_loop_keeps_a_sparse_problem_whose_factor_would_be_full(entry):
    rng, (rows, size) = np.random.default_rng(0), (3000, 4000)
    A = random_rows(rng, rows, size, 5)
    level = A @ rng.normal(size=size)
    found = entry(cfp.Linear(A, level - 1e-3, level + 1e-3), np.zeros(size))
    assert found.check().engine == cfp.Engine.LOOP and found.steps > 100
    assert np.abs(A @ found.x - level).max() <= 1e-3 + 1e-6


@pytest.mark.slow
def test_the_simplex_method_declines_random_rows_on_which_the_loop_gains_slowly():
    rng, (rows, size) = np.random.default_rng(0), (6000, 3000)
    A = random_rows(rng, rows, size, 6)
    upper = A @ rng.normal(size=size) + 0.003 * rng.random(rows)
    found = cfp.solve(cfp.Linear(A, upper=upper), np.zeros(size))
    assert found.check().engine == cfp.Engine.LOOP and found.steps > 500
    assert (A @ found.x - upper).max() <= 1e-6


def test_an_engine_reads_a_linear_operator():
    A = np.array([[1.0, 1, 0], [0, 2, -1]])
    rows = cfp.Linear(scipy.sparse.linalg.aslinearoperator(A), [3, 1], [3, 1])
    found = cfp.project(rows, np.zeros(3), method=CONIC).check()
    assert found.engine == cfp.Engine.CLARABEL and found.steps == 1
    np.testing.assert_allclose(found.x, np.linalg.pinv(A) @ [3, 1], atol=1e-7)


@pytest.mark.slow
def test_a_determinant_proves_a_conflict_where_bounds_make_its_matrix_semidefinite():
    """The largest determinant is that of equal shares, 1 / 4."""
    parts = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])
    rules = [cfp.Box(lower=0), lambda x: x.sum() - 1]
    rules.append(lambda x: np.log(0.3) - jnp.linalg.slogdet(jnp.tensordot(x, parts, 1))[1])
    found = cfp.solve(rules, np.ones(2), method=CONIC)
    assert (found.status, found.engine) == (cfp.Status.INFEASIBLE, cfp.Engine.CLARABEL)


def test_a_factor_that_would_exhaust_the_memory_is_refused_before_its_set_up(monkeypatch):
    rng, size = np.random.default_rng(0), 6000
    A = random_rows(rng, size, size, 8)
    monkeypatch.delattr(clarabel.clarabel, "DefaultSolver")
    with pytest.raises(MemoryError, match="memory_limit"):
        cfp.project(cfp.Linear(A, upper=-1), np.zeros(size), method=cfp.Conic(memory_limit=2**26))
