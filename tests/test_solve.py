"""The public contract of `solve`: input, output, transformations and recompilation."""

import dataclasses
import pickle
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.programs import cache
from cfpjax._src.programs.feasibility import ANY_POINT
from tests.helpers import PAPER_START, default_tol, disc, halfspaces, paper

METHODS = [
    cfp.Auto(),
    cfp.Bundle(memory=6),
    cfp.WorkingSet(),
    cfp.LiGao(),
    cfp.Relaxed(),
    cfp.Cyclic(random=True),
    cfp.Cimmino(),
    cfp.BlockIterative(2),
    cfp.StringAveraging(2),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_every_method_solves_a_float32_pytree_under_strict_promotion(method):
    constraints = {
        "norm": lambda p: {"w": jnp.sum(p["w"] ** 2) - 1, "b": jnp.abs(p["b"] - 2) - 0.5},
        "box": cfp.Box(0.1, 3),
    }
    x0 = {"w": np.full((2, 2), -3, np.float32), "b": np.float32(9)}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = cfp.solve(constraints, x0, method=method).check()
    chex.assert_trees_all_equal_shapes_and_dtypes(solution.x, x0)
    assert np.sum(solution.x["w"] ** 2) <= 1 + 1e-4
    assert solution.x["w"].min() >= 0.1 - 1e-4
    assert abs(solution.x["b"] - 2) <= 0.5 + 1e-4
    assert solution.conflict.keys() == {"norm", "box"}
    assert (x0["w"] == -3).all()


def positive(x):
    return jax.tree.map(lambda leaf: 1 - leaf, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x0", "like"),
    [
        ([0, -2.5], np.zeros(2)),
        (np.array([0, -2]), np.zeros(2)),
        (0, np.zeros(())),
        ((0, [[1, 2], [0, 0]]), (np.zeros(()), np.zeros((2, 2)))),
        ([np.zeros(1, "f4"), np.zeros(2), 0], [np.zeros(1, "f4"), np.zeros(2), np.zeros(())]),
    ],
)
def test_starts_become_float_pytrees(x0, like):
    solution = cfp.solve(positive, x0).check()
    chex.assert_trees_all_equal_shapes_and_dtypes(solution.x, like)
    assert min(leaf.min() for leaf in jax.tree.leaves(solution.x)) >= 1 - 1e-4


def test_float32_start_with_float64_data_and_lists_stays_float32():
    solution = cfp.solve(disc, np.zeros(2, "f4"), ([3, 4], np.float64(1))).check()
    assert solution.x.dtype == solution.violation.dtype == np.float32
    assert np.linalg.norm(solution.x - np.array([3, 4])) <= 1 + 1e-4


def test_partial_gives_one_function_its_own_data():
    def below(bound, x):
        return x - bound

    for bound in (1.0, -5.0):
        solution = cfp.solve([jax.tree_util.Partial(below, bound), lambda x: -9 - x], 3.0)
        assert -9 <= solution.check().x <= bound + 1e-6


def test_a_feasible_start_is_returned_unchanged(dtype):
    x0 = np.array([0.1, 0.7], dtype)
    solution = cfp.solve(disc, x0, (0.0, 1.0)).check()
    assert (solution.steps, solution.evaluations) == (0, 1)
    np.testing.assert_array_equal(solution.x, x0)


def test_a_failed_solve_returns_its_best_point():
    solution = cfp.solve(paper, PAPER_START, method=cfp.Relaxed(1.9), max_steps=9, history=True)
    assert solution.status == cfp.Status.MAX_STEPS
    assert solution.violation == solution.history.violation.min()
    assert paper(solution.x).max() == pytest.approx(solution.violation)
    assert "MAX_STEPS" in repr(solution)
    with pytest.raises(cfp.SolveError, match="Raise `max_steps`") as caught:
        solution.check()
    assert pickle.loads(pickle.dumps(caught.value)).solution.steps == 9


def test_new_data_tolerance_and_gamma_do_not_recompile():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
    )
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(lambda x, c: disc(x, c, 1.0), n=1)
    rng = np.random.default_rng(0)

    def once(k):
        center, options = rng.normal(size=3), {"tol": 10.0 ** -(k % 9), "max_steps": 100 + k % 7}
        method = cfp.Bundle(gamma=3 + k % 5)
        x = np.asarray(cfp.solve(counted, np.full(3, 9.0), (center,), method=method, **options).x)
        assert ((x - center) ** 2).sum() <= 1 + options["tol"]

    for k in range(63):
        once(k)
    assert compiled
    before = len(compiled), len(cache._programs), len(jax.live_arrays())
    for k in range(1000):
        once(k)
    assert (len(compiled), len(cache._programs)) == before[:2]
    assert len(jax.live_arrays()) <= before[2]


def test_captured_arrays_stay_out_of_the_compiled_program():
    A = np.random.default_rng(0).normal(size=(3000, 100))
    compiled, inputs, _ = cache.prepare(
        ANY_POINT,
        A[0],
        lambda x: A @ x,
        (),
        cfp.Auto(),
        limits(1, 1),
        Options(),
    )
    assert (
        len(jax.jit(compiled.pipeline(None, hosted=False)._first).lower(inputs, None).as_text())
        < A.size
    )


def test_solve_runs_inside_jit_and_scan_with_traced_options():
    @jax.jit
    def follow(centers, tol, omega):
        def step(x, center):
            solution = cfp.solve(disc, x, (center, 1.0), tol=tol, method=cfp.Relaxed(omega))
            return solution.x, solution

        return jax.lax.scan(step, jnp.zeros(2), centers)[1]

    centers = np.arange(8.0).reshape(4, 2)
    solutions = follow(centers, 1e-9, 1.0).check()
    assert (np.linalg.norm(solutions.x - centers, axis=1) <= 1 + 1e-9).all()


def test_message_and_check_explain_that_they_need_values():
    with pytest.raises(TypeError, match="use `status`"):
        jax.eval_shape(lambda x: cfp.solve(paper, x, method=cfp.Relaxed()).check(), PAPER_START)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [cfp.solve, cfp.solve_batch])
def test_exports_for_accelerators_without_cpu_attributes(entry):
    x0 = np.ones((5, 4) if entry is cfp.solve_batch else 4, "f4")
    exported = jax.export.export(jax.jit(lambda x: entry(paper, x).x), platforms=["cuda", "tpu"])(
        x0
    )
    assert "stablehlo.while" in exported.mlir_module()
    assert "xla_cpu" not in exported.mlir_module()


def test_differentiating_solve_points_to_project_unless_the_gradient_is_stopped():
    def feasible(center):
        return cfp.solve(disc, np.zeros(2), (center, 1.0), method=cfp.Relaxed()).x

    center = jnp.array([3.0, 4.0])
    for transform in (jax.jacrev, jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f))):
        with pytest.raises(TypeError, match=r"cfpjax\.project"):
            transform(feasible)(center)
    gradient = jax.grad(lambda c: jax.lax.stop_gradient(feasible(c)) @ c)(center)
    np.testing.assert_allclose(gradient, [2.4, 3.2], atol=1e-5)


def test_progress_shows_a_bar_for_both_entry_points(capfd):
    steps = cfp.solve(paper, PAPER_START, progress=True).check().steps
    jax.effects_barrier()
    assert f"cfpjax, the compiled loop: {steps}step" in capfd.readouterr().err
    cfp.solve_batch(paper, np.outer(np.arange(7), PAPER_START), progress=True).check()
    jax.effects_barrier()
    assert "7/7" in capfd.readouterr().err


def test_progress_works_under_jit_and_vmap(capfd):
    def run(x):
        return cfp.solve(paper, x, method=cfp.Relaxed(), progress=True)

    jax.jit(run)(PAPER_START).check()
    jax.vmap(run)(np.outer(np.arange(3), PAPER_START)).check()
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert "121step" in shown and "3/3" in shown


def test_a_callable_object_that_holds_arrays_is_cached_by_identity():
    @dataclasses.dataclass(frozen=True)
    class Below:
        bound: np.ndarray

        def __call__(self, x):
            return x - self.bound

    for bound in (1.0, -4.0):
        below = Below(np.full(2, bound))
        for constraint in (below, below.__call__):
            assert cfp.solve(constraint, [3, 4]).check().x.max() <= bound + 1e-6


def test_import_changes_no_setting_and_float32_works_without_x64():
    script = """
import jax
before = dict(jax.config.values)
import cfpjax as cfp
assert all(jax.config.values[name] == value for name, value in before.items())
solution = cfp.solve(lambda x: x @ x - 1, [3, 4]).check()
assert solution.x.dtype == "float32" and solution.x @ solution.x <= 1.0001
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)


@pytest.mark.slow
def test_auto_hands_an_ill_conditioned_problem_to_working_set():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(80, 80)))[0]
    A = (rng.normal(size=(200, 80)) * np.logspace(0, -6, 80)) @ rotation
    args = A, A @ (rotation.T @ (rng.normal(size=80) * np.logspace(0, 6, 80))) + 1e-5
    solution = cfp.solve(halfspaces, np.zeros(80), args, max_steps=250, history=True).check()
    assert (A @ solution.x - args[1]).max() <= default_tol("float64")
    assert solution.history.step_size[np.array([0, solution.steps - 1])].tolist() == [1.3, 1]
    assert not np.isnan(solution.history.violation[: solution.steps + 1]).any()
    alone = cfp.solve(
        halfspaces, np.zeros(80), args, method=cfp.Auto(memory_limit=0), max_steps=250
    )
    assert alone.status == cfp.Status.MAX_STEPS
