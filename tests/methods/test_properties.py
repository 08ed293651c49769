"""Seeded properties on random convex problems."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cfpjax as cfp
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.methods.cuts import cut_all
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from tests.helpers import default_tol, halfspaces, mixed, planted

seeds = st.integers(0, 2**31)


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


@jax.jit
def cuts_at(x0, args, point):
    """The value at `point` of every cut that Bundle and WorkingSet hold over six steps."""
    program, inputs, _ = prepare(ANY_POINT, x0, mixed, args, cfp.Auto(), limits(0.0, 1), Options())
    problem = dataclasses.replace(program.unpack(inputs)[0], careful=True)
    method = cfp.Bundle(memory=4)

    def step(state, _):
        x, memory = state
        here = problem.evaluate(x)
        move = method.step(here, memory)
        held, rows = move.memory.cuts, cut_all(problem, here).shifted(point - x)
        return (move.x, move.memory), (held.excess + held.normals @ (point - x), -rows.upper)

    return jax.lax.scan(step, (x0, method.init(problem.evaluate(x0))), length=6)[1]


@given(seeds)
def test_a_cut_never_removes_a_feasible_point(seed):
    bundled, single = cuts_at(*planted(seed, slack=0))
    assert np.abs(bundled).max() > 0
    assert max(bundled.max(), single.max()) <= 1e-9


@pytest.mark.parametrize(
    "method", [cfp.Relaxed(1.5), cfp.LiGao(), cfp.Bundle(gamma=1), cfp.Cyclic()], ids=type
)
@given(seeds)
def test_plain_steps_never_move_away_from_a_feasible_point(method, seed):
    x0, args, point = planted(seed)
    solution = cfp.solve(mixed, x0, args, method=method, max_steps=30, history="iterates")
    distances = np.linalg.norm(solution.history.iterates[: solution.steps + 1] - point, axis=1)
    assert distances[-1] < distances[0]
    assert (np.diff(distances) <= 1e-9).all()


@given(seeds, st.integers(0, 40))
def test_success_means_exactly_that_the_constraints_hold(seed, max_steps):
    x0, args, _ = planted(seed)
    solution = cfp.solve(mixed, x0, args, max_steps=max_steps)
    violation = mixed(np.asarray(solution.x), *args, xp=np).max()
    assert solution.success == (violation <= 1e-6)
    assert solution.violation == pytest.approx(violation, abs=1e-10)
    assert violation <= mixed(x0, *args, xp=np).max()
    assert solution.steps <= max_steps


@given(seeds, st.sampled_from([0, 1e-9, 1e-4, 1]), st.sampled_from([1, 1e3, 1e6]))
def test_a_planted_point_is_found_however_thin_or_far(seed, slack, distance):
    x0, args, _ = planted(seed, slack, distance)
    solution = cfp.solve(mixed, x0, args).check()
    assert mixed(np.asarray(solution.x), *args, xp=np).max() <= 1e-6 + 1e-13 * distance


@pytest.mark.parametrize("method", [None, cfp.Bundle()], ids=type)
@given(seeds, st.sampled_from([1e-3, 1]), st.sampled_from([1, 1e3]))
def test_float32_never_tells_a_falsehood(method, seed, slack, distance):
    x0, args, point = cast(planted(seed, slack * distance, distance), np.float32)
    assert mixed(*cast((point, *args), float), xp=np).max() <= 0
    solution = cfp.solve(mixed, x0, args, method=method, max_steps=1500)
    assert solution.status not in (cfp.Status.INFEASIBLE, cfp.Status.NONCONVEX)
    assert solution.success == (solution.violation <= 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@given(seeds, st.booleans())
def test_a_planted_contradiction_is_certified(precision, seed, curved):
    x0, (A, b, centers, radii, l1), _ = planted(seed)
    if curved:
        radii = np.full(2, 0.4 * np.linalg.norm(centers[0] - centers[1]))
    else:
        weights = np.random.default_rng(seed).random(3) / np.linalg.norm(A[:3], axis=1)
        A[3], b[3] = -weights @ A[:3], -weights @ b[:3] - 0.5
    solution = cfp.solve(mixed, *cast((x0, (A, b, centers, radii, l1)), precision))
    assert solution.status == cfp.Status.INFEASIBLE
    assert solution.radius > 100 * np.linalg.norm(x0)
    assert solution.conflict.min() >= 0
    assert solution.conflict.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("opening", [1e-3, 1e-6, 1e-9])
def test_a_thin_wedge_that_opens_far_away_is_not_infeasible(dtype, opening):
    A, b = np.array([[-opening, -1], [-opening, 1]], dtype), -np.ones(2, dtype)
    solution = cfp.solve(halfspaces, np.zeros(2, dtype), (A, b))
    if dtype == "float64" or opening > 1e-6:
        assert (A @ solution.check().x - b).max() <= default_tol(dtype)
    assert solution.status != cfp.Status.INFEASIBLE
