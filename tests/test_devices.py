"""Four host devices in this process, and two real processes on the loopback address."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import cfpjax as cfp
from cfpjax._src.engine import program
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
    compiled, inputs, _ = program.prepare(
        program.Program,
        np.zeros(24),
        halfspaces,
        args,
        method,
        program.limits(1, 1),
        program.Options(),
    )
    text = compiled.pipeline._first.lower(inputs, None).compile().as_text()
    assert "all-reduce" in text
    assert not re.search(r"f64\[(4000,24|24,4000)\]", text)


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), cluster_detection_method="deactivate",
    coordinator_bind_address=address, initialization_timeout=120,
)
import cfpjax as cfp
from tests.helpers import halfspaces, paper
from tests.test_devices import NamedSharding, P, tall_problem

mesh = jax.make_mesh((4,), ("all",))
starts = np.random.default_rng(0).uniform(-100, 100, (40, 4))
spread = cfp.solve_batch(paper, starts, mesh=mesh).check()
assert "40 FEASIBLE" in spread.message
np.testing.assert_allclose(spread.x, cfp.solve_batch(paper, starts).x, atol=1e-6)

data, rows = tall_problem(), NamedSharding(mesh, P("all"))
A, b = (jax.make_array_from_callback(a.shape, rows, a.__getitem__) for a in data)
x = cfp.solve(cfp.Linear(A, upper=b), np.zeros(24)).check().x
np.testing.assert_allclose(x, cfp.solve(cfp.Linear(data[0], upper=data[1]), np.zeros(24)).x, atol=1e-6)
"""


def test_two_processes_agree_with_one(pytestconfig):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, port, rank], cwd=pytestconfig.rootpath)
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
