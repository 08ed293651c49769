"""What crosses the primitive's boundary: masks, errors, closures, settings and compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, PartitionSpec

import cfpjax as cfp

pytestmark = pytest.mark.usefixtures("x64_off")
START, MATRIX = np.array([3, 4], "f4"), np.array([[1, 2], [3, -1]], "f4")


@pytest.mark.parametrize("first", [[0.3, 4], [np.nan, 1]])
def test_a_masked_member_adds_nothing_to_a_shared_gradient(first):
    def loss(radius, points, masked):
        found = jax.vmap(lambda p: cfp.project(cfp.Ball(0, radius), p))(points)
        return jnp.where(found.success[:, None] | ~masked, found.x, 0).sum()

    points, slope = np.array([first, [np.nan, 0]], "f4"), jax.jit(jax.grad(loss))
    right = np.nansum(points[0]) / np.hypot(*points[0]) if np.isfinite(first).all() else 0
    assert slope(2.0, points, True) == pytest.approx(right)
    assert np.isnan(slope(2.0, points, False))


def test_a_repeated_eager_gradient_compiles_nothing(compilations):
    slope = jax.grad(lambda p: jax.vmap(lambda q: cfp.project(cfp.Ball(0, 1), q).x[0])(p).sum())
    slope(MATRIX)
    before = len(compilations)
    slope(2 * MATRIX)
    assert len(compilations) == before


class Counted(cfp.Method):
    def step(self, point, memory):
        STEPS.append(1)
        normal, distance = point.cut()
        return cfp.Move(point.x - distance * normal + jnp.zeros(2))


STEPS = []


def test_a_solver_is_traced_when_it_is_lowered_and_once_for_all_calls():
    def solved(x):
        return cfp.solve(cfp.Ball(0, 1), x, method=Counted()).x

    STEPS.clear()
    traced = jax.jit(jax.vmap(lambda x: solved(x) + solved(2 * x))).trace(MATRIX)
    assert len(STEPS) == 1  # The check of its types.
    found = traced.lower().compile()(MATRIX)
    assert len(STEPS) == 3  # Its lean stage, and its careful one.
    np.testing.assert_allclose(found, 2 * MATRIX / np.hypot(*MATRIX.T)[:, None], atol=1e-5)


class Wrong(cfp.Method):
    def step(self, point, memory):
        return cfp.Move(point.x[:1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: cfp.solve(cfp.Box(0), x, method=Wrong()), TypeError, "Wrong.step"),
        (lambda x: cfp.solve(cfp.Box(0), x, method=cfp.Cimmino(np.ones(5))), ValueError, "weights"),
        (lambda x: cfp.project(cfp.Box(0), x, weights=np.ones(3)), ValueError, "weights"),
        (lambda x: cfp.loosen(cfp.Box(0), x, weights=np.ones(3)), ValueError, "weights"),
        (lambda x: cfp.solve(cfp.Box(0), x, method=cfp.Conic(0)), MemoryError, "memory_limit"),
    ],
)
def test_bad_input_is_refused_before_any_lowering(call, error, words):
    with pytest.raises(error, match=words):
        jax.make_jaxpr(call)(START)


def test_a_custom_derivative_and_a_method_may_close_over_tracers():
    @jax.jit
    def solved(A, omega):
        @jax.custom_vjp
        def g(x):
            return (A @ x) ** 2 - 1

        g.defvjp(lambda x: (g(x), x), lambda x, weights: (A.T @ (2 * (A @ x) * weights),))

        class Over(cfp.Method):
            def step(self, point, memory):
                normal, distance = point.cut()
                return cfp.Move(point.x - omega * distance * normal)

        return cfp.solve(g, START, method=Over())

    assert (np.abs(MATRIX @ solved(MATRIX, 1.2).check().x) <= 1 + 1e-4).all()


def test_a_constraint_may_sum_over_the_devices_of_a_shard_map():
    def local(A):
        total = lambda x: lax.psum(((A @ x) ** 2).sum(), "d") - 1  # noqa: E731
        return cfp.solve(total, START, method=cfp.Relaxed()).x

    mesh = jax.make_mesh((1,), ("d",), (AxisType.Auto,))
    x = jax.jit(
        jax.shard_map(local, mesh=mesh, in_specs=PartitionSpec("d"), out_specs=PartitionSpec())
    )(MATRIX)
    assert 0.99 < ((MATRIX @ np.asarray(x)) ** 2).sum() <= 1 + 1e-4


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_loop_stays_in_float32_and_no_product_may_use_tf32(platform):
    @jax.custom_jvp
    def mixed(x, A):
        return jnp.dot(A, x, precision="default")

    mixed.defjvp(lambda at, change: (mixed(*at), at[1] @ change[0]))

    def g(x, A):
        return [jnp.exp(mixed(x, A)) - 2, jnp.convolve(x, A[0, :3]), jax.jit(jnp.matmul)(A, x)]

    solve = jax.jit(lambda x, A: cfp.solve_batch(g, x, (A,), method=cfp.Relaxed()).x)
    traced = solve.trace(np.ones((3, 40), "f4"), np.ones((40, 40), "f4"))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = [
        line for line in text.splitlines() if "dot_general" in line or "convolution" in line
    ]
    assert len(products) > 4 and all("HIGHEST" in line for line in products)
    assert "f64" not in text


@pytest.mark.parametrize(("platform", "wide"), [("cuda", True), ("tpu", False)])
def test_float64_is_used_where_the_platform_has_it(platform, wide):
    traced = jax.jit(lambda x: cfp.project(cfp.Ball(0, 1), x).x).trace(START)
    assert ("f64" in traced.lower(lowering_platforms=(platform,)).as_text()) == wide
    assert not jax.config.jax_enable_x64


def test_a_solution_can_be_read_under_a_transfer_guard():
    start = jnp.asarray(START)
    with jax.transfer_guard("disallow"):
        found = cfp.solve(cfp.Ball(0, 1), start).check()
        success, engine, message = found.success, found.engine, found.message
    assert success and engine == cfp.Engine.LOOP and message.startswith("Feasible")
