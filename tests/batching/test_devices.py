"""Four host devices in one process, and two real processes joined on the loopback address."""

import os
import socket
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_four_devices(pytestconfig):
    # A process fixes its devices at start-up, and the other tests need the one-device path.
    command = [sys.executable, "-m", "pytest", "-q", "-n0", "tests/batching/on_four_devices.py"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    assert subprocess.run(command, env=environment, cwd=pytestconfig.rootpath).returncode == 0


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
from tests.batching.on_four_devices import NamedSharding, P, tall_problem

mesh = jax.make_mesh((4,), ("all",))
starts = np.random.default_rng(0).uniform(-100, 100, (40, 4))
spread = cfp.solve_batch(paper, starts, mesh=mesh).check()
assert "40 FEASIBLE" in spread.message
np.testing.assert_allclose(spread.x, cfp.solve_batch(paper, starts).x, atol=1e-6)

data, rows = tall_problem(), NamedSharding(mesh, P("all"))
A, b = (jax.make_array_from_callback(a.shape, rows, a.__getitem__) for a in data)
x = cfp.solve(cfp.Linear(A, upper=b), np.zeros(24)).check().x
whole = cfp.solve(cfp.Linear(data[0], upper=data[1]), np.zeros(24))
np.testing.assert_allclose(x, whole.x, atol=1e-6)
"""


@pytest.mark.slow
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
