"""The programs that an accelerator would run, executed on the CPU and exported."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cfpjax as cfp
from benchmarks.helpers.passes import as_on, counting_passes
from cfpjax._src.programs.handover import Handover

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64_off")]
rng = np.random.default_rng(0)
A, POINTS = rng.normal(size=(30, 5)).astype("f4"), rng.normal(size=(6, 5)).astype("f4")
ROWS = cfp.Linear(A, upper=1)


def curved(x):
    return jnp.linalg.norm(A @ x - 0.3) - 3


def solved(points):
    """Members with a negative first entry have no point, so they reach the second stage."""

    def sides(x, point):
        return [curved(x), x[0] - 9 * point[0] + 5 * (point[0] < 0)]

    found = cfp.solve_batch(sides, points, (points,), args_axes=0)
    return found.status, found.success & (found.violation <= 1e-4)


def kept(point):
    keep, params = cfp.keep_feasible([ROWS, cfp.Box(-1, 0.2)]), jnp.zeros(5)
    return keep.update(point, keep.init(params), params)[0]


def steered(point):
    found = cfp.superiorize(jnp.sum, ROWS, point, optimizer=optax.sgd(0.1), rounds=5)
    return found.status, found.violation <= 1e-4


def lowest(point):
    def layer(point):
        found = cfp.minimize(lambda x: jnp.abs(x - point).sum() + x @ x, curved, 0 * point)
        return found.x.sum(), found.x

    return jax.grad(layer, has_aux=True)(point)


ENTRIES = {
    "solve_batch": solved,
    "solve": jax.vmap(lambda point: cfp.solve(ROWS, point).status),
    "project": jax.vmap(lambda point: cfp.project(ROWS, point).x),
    "minimize": jax.vmap(lowest),
    "loosen": jax.vmap(lambda point: cfp.loosen(cfp.Linear(A, upper=A[:, 0] - 1), point)[0].x),
    "keep_feasible": jax.vmap(kept),
    "superiorize": jax.vmap(steered),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_an_accelerators_program_has_the_answers_of_the_cpus(name):
    platforms = ["cuda", "tpu"] if name in ("project", "minimize") else ["cuda"]
    right = jax.tree.leaves(jax.jit(ENTRIES[name])(POINTS))
    assert all(np.isfinite(each).all() for each in right)
    for platform in platforms:
        with as_on(platform):
            found = jax.tree.leaves(jax.jit(ENTRIES[name])(POINTS))
        for ours, theirs in zip(found, right, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-5 if platform == "cuda" else 3e-3)


@pytest.mark.parametrize("name", ENTRIES)
def test_an_export_has_no_float32_product_at_the_default_precision(name):
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(ENTRIES[name]), platforms=[platform])(POINTS).mlir_module()
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32>.*", text)
        assert [each for each in products if "HIGHEST" not in each] == []
        assert "callback" not in text and "xla_cpu_small_call" not in text
        assert platform == "cuda" or (products and "f64" not in text)


def test_all_members_take_each_pass_together_in_every_stage():
    with as_on("cuda"), counting_passes() as passes:
        jax.block_until_ready(jax.jit(solved)(POINTS))
        few = len(passes)
        assert jax.jit(solved)(np.tile(POINTS, (20, 1)))[0].any()
    assert 0 < len(passes) - few <= 1.2 * few


def test_an_eager_call_asks_no_engine_while_the_compiled_method_succeeds(monkeypatch):
    monkeypatch.setattr(Handover, "__init__", None)
    with as_on("cuda"):
        found = cfp.minimize(lambda x: A[0] @ x, cfp.Box(-1, 1), POINTS[0]).check()
    np.testing.assert_allclose(found.x, -np.sign(A[0]))
