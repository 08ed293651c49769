"""Each use of JAX's unstable interfaces. On a new JAX, what fails here says what to mend."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.sharding import AxisType, PartitionSpec

import cfpjax as cfp
from cfpjax._src import compat, jaxprs, settings
from cfpjax._src.linalg.count import if_any

X = np.array([0.5, 2.0])


def test_a_jaxpr_is_opened_closed_and_taken_apart():
    traced = jax.make_jaxpr(lambda x: x * X)(X)
    again = compat.closed(compat.opened(traced), [3 * X])
    np.testing.assert_allclose(jax.extend.core.jaxpr_as_fun(again)(X), [3 * X**2])
    (product,) = traced.eqns
    np.testing.assert_allclose(jaxprs.bind(product, X, X + 1), [X * (X + 1)])


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("det", lambda x: jnp.linalg.det(jnp.diag(jnp.tile(x, 2)))),
        ("interp", lambda x: jnp.interp(x, X, X)),
        (
            "rel_entr" if jax.__version_info__ >= (0, 12) else "xlogy",
            lambda x: special.rel_entr(x, X),
        ),
        ("where", lambda x: jnp.where(x > 0, x, 0)),
        ("xlogx", special.entr),
        ("hypot", lambda x: jnp.hypot(x, X)),
        (None, jax.jit(lambda x: x + 1)),
    ],
)
def test_jaxs_own_functions_are_known_by_name(name, function):
    with compat.classic_rules():
        calls = jaxprs.equations(jax.make_jaxpr(function)(X))
    assert name in {jaxprs.jax_name(each) for each in calls if each.primitive.name in jaxprs.CALLS}


def test_a_plain_call_is_told_from_a_transformed_one():
    seen = [compat.is_eager()]
    for transform in (jax.jit, jax.vmap):
        transform(lambda x: seen.append(compat.is_eager()))(X)
    assert seen == [True, False, False]


def test_the_axes_along_which_a_value_varies():
    def local(x):
        aval = jax.typeof(x)
        assert compat.varying(aval) == {"d"} and not compat.varying(jaxprs.invariant(aval))
        return x

    mesh, rows = jax.make_mesh((1,), ("d",), (AxisType.Auto,)), PartitionSpec("d")
    jax.eval_shape(jax.shard_map(local, mesh=mesh, in_specs=rows, out_specs=rows), X)


def test_an_export_for_two_platforms_has_their_index(monkeypatch):
    seen, real = [], compat.has_platform_index
    monkeypatch.setattr(compat, "has_platform_index", lambda c: seen.append(real(c)) or seen[-1])
    for platforms in (["cpu"], ["cpu", "cuda"]):
        nearest = jax.jit(lambda x: cfp.project(cfp.Box(0, 1), x).x)
        jax.export.export(nearest, platforms=platforms)(X)
    assert seen == [False, True, True]


def test_a_batching_rule_sees_every_batch():
    def member(flag):
        return if_any(flag, lambda: jnp.exp(1.0), 0.0)

    flags, batch = np.array([[False, False], [False, True]]), jax.vmap(jax.vmap(member))
    with settings.in_step(True):
        assert "cond" in jaxprs.primitives(jax.make_jaxpr(batch)(flags))
        np.testing.assert_allclose(batch(flags), np.e * flags)


def test_xla_gets_our_attributes_and_only_the_options_that_it_knows():
    marked = jax.jit(lambda x: compat.with_attributes(jax.jit(jnp.sin)(x), ours="yes"))
    assert 'ours = "yes"' in marked.lower(X).as_text()
    assert not compat.is_known_option("xla_no_such_option", True)
    options = compat.compiler_options(quick=True, unoptimized=True)
    assert options["xla_backend_optimization_level"] == 0
    assert jax.jit(jnp.negative, compiler_options=options)(1) == -1


def test_describe_says_when_the_native_path_is_off(monkeypatch):
    monkeypatch.setattr(compat, "JAXLIB", "0.10.2")
    assert "native" not in repr(cfp.describe(cfp.Box(0, 1), X))
    monkeypatch.setattr(compat, "JAXLIB", "0.100.0")
    assert "off, since they have not been tested" in repr(cfp.describe(cfp.Box(0, 1), X))


def test_relu_and_a_checkpoint_are_read():
    rules = [lambda x: jax.nn.relu(x).sum() - 1, jax.checkpoint(lambda x: x @ x - 1)]
    assert [each.curvature for each in cfp.describe(rules, X)] == ["proved convex"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_custom_derivative_is_used_in_a_float32_program(kind, x64_off):
    """The function itself has no slope."""
    squares = getattr(jax, kind)(lambda x: jax.lax.stop_gradient(x @ x))
    if kind == "custom_jvp":
        squares.defjvps(lambda change, _, x: 2 * x @ change)
    else:
        squares.defvjp(lambda x: (squares(x), x), lambda x, weight: (2 * weight * x,))

    def nearest(point):
        return cfp.project(jax.checkpoint(lambda x: squares(x) - 1), point).x

    point = jnp.array([3.0, 4])
    if kind == "custom_jvp":
        found = jax.jit(lambda point: jax.jvp(nearest, (point,), (jnp.array([4.0, -3]),)))(point)
        np.testing.assert_allclose(found, [[0.6, 0.8], [0.8, -0.6]], atol=1e-5)
    else:
        np.testing.assert_allclose(nearest(point), [0.6, 0.8], atol=1e-4)
    assert cfp.solve(lambda x: squares(x) - 1, point).success


@pytest.mark.slow
def test_the_import_needs_none_of_them():
    script = """
import sys, jax, optax
from jax.extend import core
from jax.interpreters import batching
del core.DebugInfo, core.find_top_trace, batching.fancy_primitive_batchers
vars(core).pop("ClosedJaxpr", None)
sys.modules["jax.experimental.xla_metadata"] = None
import cfpjax
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
