"""Tests that need four host devices. `test_devices.py` runs them in a process of their own."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import cfpjax as cfp
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.engine.sharding import automatic
from cfpjax._src.programs import cache
from cfpjax._src.programs.feasibility import ANY_POINT
from tests.helpers import halfspaces, paper


def tall_problem():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4000, 24))
    return A, A @ rng.normal(size=24) + rng.random(4000)


@pytest.mark.parametrize(("count", "shape"), [(1001, (4,)), (3, (2, 2))])
def test_a_mesh_takes_any_batch_size_and_agrees_with_one_device(count, shape):
    mesh = jax.make_mesh(shape, tuple("ab"[: len(shape)]))
    starts = np.random.default_rng(0).uniform(-100, 100, (count, 4))
    spread = cfp.solve_batch(paper, starts, mesh=mesh).check()
    np.testing.assert_allclose(spread.x, cfp.solve_batch(paper, starts).x, atol=1e-6)


def test_devices_exchange_nothing_in_a_batch_and_finish_hard_members():
    mesh = jax.make_mesh((4,), ("starts",))
    A, b = np.array([[1.0], [-1.0]]), np.r_[np.ones((7, 2)), [[1, -2]]]
    run = jax.jit(
        lambda x, b: cfp.solve_batch(halfspaces, x, (A, b), args_axes=(None, 0), mesh=mesh)
    )
    compiled = run.lower(np.full((8, 1), 5.0), b).compile()
    assert not re.search(r"all-reduce|all-gather|collective-permute", compiled.as_text())
    assert compiled(np.full((8, 1), 5.0), b).status.tolist() == [0] * 7 + [cfp.Status.INFEASIBLE]


@pytest.mark.parametrize(
    ("axis_type", "method"), [(AxisType.Explicit, cfp.Auto()), (AxisType.Auto, cfp.WorkingSet())]
)
def test_row_sharded_data_is_solved_without_being_gathered(axis_type, method):
    A, b = tall_problem()
    rows = NamedSharding(jax.make_mesh((4,), ("rows",), (axis_type,)), P("rows"))
    args = jax.device_put((A, b), rows)
    solution = cfp.solve(halfspaces, np.zeros(24), args, method=method).check()
    whole = cfp.solve(halfspaces, np.zeros(24), (A, b), method=method)
    np.testing.assert_allclose(solution.x, whole.x, atol=1e-6)
    args = jax.device_put((A, b), NamedSharding(automatic(rows.mesh), P("rows")))
    compiled, inputs, _ = cache.prepare(
        ANY_POINT,
        np.zeros(24),
        halfspaces,
        args,
        method,
        limits(1, 1),
        Options(),
    )
    text = (
        jax.jit(compiled.pipeline(None, hosted=False)._first)
        .lower(inputs, None)
        .compile()
        .as_text()
    )
    assert "all-reduce" in text
    assert not re.search(r"f64\[(4000,24|24,4000)\]", text)


@pytest.mark.parametrize("axis_type", [AxisType.Explicit, AxisType.Auto])
def test_small_sharded_input_works_under_jit_and_set_mesh(axis_type):
    mesh = jax.make_mesh((4,), ("rows",), (axis_type,))
    A = np.random.default_rng(0).normal(size=(8, 3))
    sharded, options = (
        jax.device_put(9 * A, NamedSharding(mesh, P("rows"))),
        {"method": cfp.Relaxed()},
    )
    expected = cfp.solve(halfspaces, np.ones(3), (9 * A, 1.0), **options).check().x
    run = jax.jit(lambda A: cfp.solve(halfspaces, np.ones(3), (A, 1.0), **options))
    np.testing.assert_allclose(run(sharded).x, expected, atol=1e-6)
    with jax.set_mesh(mesh):
        inside = cfp.solve(halfspaces, np.ones(3), (sharded, 1.0), **options)
        batches = [cfp.solve_batch(halfspaces, sharded, (A, 1.0), mesh=m) for m in (None, mesh)]
    np.testing.assert_allclose(inside.x, expected, atol=1e-6)
    assert max((np.asarray(batch.check().x) @ A.T).max() for batch in batches) <= 1 + 1e-6


def test_keep_feasible_takes_sharded_parameters():
    mesh = jax.make_mesh((4,), ("rows",))
    params = jax.device_put(np.zeros(8), NamedSharding(mesh, P("rows")))
    optimizer = cfp.keep_feasible(lambda x: x @ x - 2)
    updates, _ = optimizer.update(params + 3, optimizer.init(params), params)
    np.testing.assert_allclose(params + updates, 0.5, atol=1e-5)


def test_results_are_on_the_device_of_the_start():
    device, rows = jax.devices()[2], cfp.Linear(np.array([[1.0, 1], [-1, -1]]), upper=[1, -2])
    start = jax.device_put(np.array([3.0, 4]), device)
    for found in (
        cfp.solve(cfp.Ball(0, 1), start),
        cfp.project(cfp.Box(0, 1), start),
        cfp.minimize(lambda x: x.sum(), cfp.Ball(0, 1), start),
        cfp.loosen(rows, start)[0],
        cfp.solve_batch(cfp.Ball(0, 1), start[None])[0],
    ):
        assert found.check().x.devices() == found.status.devices() == {device}
