"""Each entry point under JAX's transformations, in a float32 program, beside its closed form."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, PartitionSpec

import cfpjax as cfp

pytestmark = pytest.mark.usefixtures("x64_off")
POINTS = np.array([[3, 4], [1.5, 2.5], [2, 3]], "f4")
BALL, BOX, CYCLIC = cfp.Ball(0, 1), cfp.Box(0, 1), cfp.Cyclic()
KEEP = cfp.keep_feasible(BALL)


def on_circle(p):
    return p / jnp.sqrt((p**2).sum())


def kept(p):
    params = jnp.zeros(2)
    return KEEP.update(p, KEEP.init(params), params)[0]


def lowest(p):
    return cfp.minimize(lambda x: -p @ x, lambda x: x @ x - 1, jnp.zeros(2)).x


def repaired(p):
    clash = cfp.Linear(np.array([[1.0, 0], [-1, 0]]), upper=jnp.stack([p[0], -(p[1] ** 2)]))
    return cfp.loosen(clash, p)[0].x


def repaired_in_general(p):
    return cfp.loosen(cfp.Ball(p, 0.5), jnp.zeros(2), keep=BALL)[0].x


def solved(p):
    return p**2 * cfp.solve(BOX, lax.stop_gradient(p), method=CYCLIC).x


def solved_in_a_batch(p):
    return p**2 * cfp.solve_batch(BOX, lax.stop_gradient(p)[None], method=CYCLIC).x[0]


ENTRIES = {
    "solve": (solved, jnp.square),
    "solve_batch": (solved_in_a_batch, jnp.square),
    "project": (lambda p: cfp.project(BALL, p).x, on_circle),
    "keep_feasible": (kept, on_circle),
    "minimize": (lowest, on_circle),
    "loosen": (repaired, lambda p: jnp.stack([(p[0] + p[1] ** 2) / 2, p[1]])),
    "loosen in general": (repaired_in_general, on_circle),
}


def scored(f):
    def score(p):
        x = f(p)
        return x[0] * x[1] + x[0]

    return score


def rolled_out(f):
    def total(p):
        return lax.scan(lambda p, _: (p + jax.checkpoint(f)(p) / 8, None), p, length=2)[0].sum()

    return jax.jit(jax.grad(lambda points: jax.vmap(total)(points).sum()))(POINTS)


def in_shard_map(f):
    mesh, rows = jax.make_mesh((1,), ("d",), (AxisType.Auto,)), PartitionSpec("d")

    def total(shift, points):
        local = lambda shift, points: jax.vmap(scored(f))(points + shift)  # noqa: E731
        specs = {"in_specs": (PartitionSpec(), rows), "out_specs": rows}
        return jax.shard_map(local, mesh=mesh, **specs)(shift, points).sum()

    return jax.jit(jax.grad(total, (0, 1)))(np.float32(0.25), POINTS)


@contextlib.contextmanager
def checking_leaks():
    """JAX searches the heap after each trace. What is older than the call is no tracer."""
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def guarded(f):
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(checking_leaks())
        stack.enter_context(jax.disable_jit())
        return jax.grad(scored(f))(POINTS[0])


def exported(f):
    module = jax.export.export(jax.jit(jax.grad(scored(f))), platforms=["cpu", "cuda", "tpu"])
    return jax.export.deserialize(module(POINTS[0]).serialize()).call(POINTS[0])


NESTS = {
    "jit(vmap(grad))": lambda f: jax.jit(jax.vmap(jax.value_and_grad(scored(f))))(POINTS),
    "grad(vmap)": lambda f: jax.grad(lambda points: jax.vmap(scored(f))(points).sum())(POINTS),
    "vmap(vmap(jvp(jit)))": lambda f: jax.vmap(
        jax.vmap(lambda p: jax.jvp(jax.jit(f), (p,), (p[::-1],)))
    )(POINTS[None]),
    "jit(hessian)": lambda f: jax.jit(jax.hessian(scored(f)))(POINTS[0]),
    "grad(vmap(scan(checkpoint)))": rolled_out,
    "grad(shard_map(vmap))": in_shard_map,
    "guards": guarded,
    "export": exported,
}


def cells():
    for entry in ENTRIES:
        for nest in NESTS:
            is_slow = entry not in ("solve", "project")
            if entry != "loosen in general" or nest == "grad(vmap)":
                yield pytest.param(entry, nest, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("entry", "nest"), list(cells()))
def test_it_agrees_with_the_closed_form(entry, nest):
    found, right = (jax.tree.leaves(NESTS[nest](f)) for f in ENTRIES[entry])
    for ours, theirs in zip(found, right, strict=True):
        assert ours.dtype == np.float32
        np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_trace_holds_one_solve_and_one_derivative(entry):
    f = scored(ENTRIES[entry][0])
    with checking_leaks():
        text = str(jax.make_jaxpr(jax.vmap(jax.grad(f)))(POINTS))
    assert text.count("cfpjax_solve[") == 1
    assert text.count("cfpjax_derivative[") == (not entry.startswith("solve"))
    assert "f64" not in text
