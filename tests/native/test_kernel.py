"""The native CPU path gives what the portable path gives, on every operation that it admits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from cfpjax._src.native import kernel, row_sum, with_row_sums

pytestmark = pytest.mark.skipif(not kernel.is_tested(), reason="the native path is off here")
WEIGHTS = np.random.default_rng(1).normal(size=(30, 10))
STACK = WEIGHTS[:3].reshape(3, 2, 5)


def elementary(x):
    waves = jnp.sin(x[0]) + jnp.cos(x[0]) + jnp.tanh(x[1]) + jax.nn.sigmoid(x[2])
    powers = (x[4] ** 2 + 1) ** 1.5 + jnp.expm1(x[5]) + jax.lax.rsqrt(1 + x[6] ** 2)
    return jnp.stack([waves / 9 + x @ x - 9, powers - 9, jnp.log1p(jnp.exp(x[3])) - 1])


def control(x, shift):
    branch = jax.lax.cond(x[0] > 0, lambda: x[0] ** 2, lambda: -x[0])
    doubled = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, x[:3]))[1]
    return jnp.r_[branch - 1, doubled**2 - 1, jax.lax.dynamic_slice(x, (shift,), (2,)) - 1]


SMALL = {
    "products": lambda x, _: jnp.stack([jax.nn.logsumexp(WEIGHTS @ x) - 5, x @ x - 9, 1 - x[0]]),
    "kinks": lambda x, _: jnp.r_[jnp.abs(x).sum() - 3, jnp.abs(x[::-1] - 0.2).max() - 0.6, -x[2:5]],
    "many rows": lambda x, _: (
        jax.nn.softplus(jnp.tile(x, 3) * WEIGHTS[:, 0]) + jnp.pad(x[:2], 14) - 2
    ),
    "shapes": lambda x, _: jnp.einsum("kij,j->ki", STACK, x[:5]).T.max(0) + x[7:] - 1,
    "indexed data": lambda x, k: jnp.asarray(WEIGHTS)[k + np.array([3, 1, 7])] @ x + 1,
    "elementary": lambda x, _: elementary(x),
    "control flow": control,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_native_and_portable_paths_take_the_same_steps(name, monkeypatch):
    starts, verdicts = np.random.default_rng(2).normal(size=(600, 10)) * 5, []
    is_small = kernel.is_small
    monkeypatch.setattr(kernel, "is_small", lambda j: verdicts.append(is_small(j)) or verdicts[-1])
    native = cfp.solve_batch(SMALL[name], starts, (4,), max_steps=3)
    single = cfp.solve(SMALL[name], starts[0], (4,), max_steps=3)
    assert verdicts == [kernel.is_available()] * 2
    monkeypatch.setattr(kernel, "_WANTED", False)
    portable = cfp.solve_batch(lambda x, k: SMALL[name](x, k), starts, (4,), max_steps=3)
    np.testing.assert_allclose(native.x, portable.x, atol=1e-6)
    np.testing.assert_allclose(single.x, portable.x[0], atol=1e-6)
    np.testing.assert_array_equal(native.evaluations, portable.evaluations)


@pytest.mark.slow
def test_long_reductions_and_branches_keep_their_values_and_their_nans():
    grid = np.linspace(0, 1, 900)

    def constraints(x, flag, poison):
        line = jax.lax.cond(flag, lambda v: v + grid, lambda v: v - grid, x[0] * grid + poison)
        return jnp.stack([line.max() - 2, -2 - line.min(), line.mean() + x[1] ** 2 - 1])

    starts, poison = np.random.default_rng(0).normal(size=(150, 2)) * 9, np.zeros((150, 900))
    poison[[3, 70, 149], [0, 450, 899]] = np.nan
    solution = cfp.solve_batch(
        constraints, starts, (True, poison), args_axes=(None, 0), method=cfp.Relaxed()
    )
    values = jax.vmap(constraints, (0, None, 0))(solution.x, True, poison).max(1)
    np.testing.assert_array_equal(solution.success, np.isfinite(poison).all(1))
    np.testing.assert_allclose(solution.violation, np.nan_to_num(values, nan=np.inf), atol=1e-12)


@pytest.mark.parametrize("count", [64, 65, 200])
def test_a_slow_member_keeps_its_state_while_others_pass_through_the_lanes(count):
    def wedge(x, angle):
        return jnp.stack([x[1] - angle * x[0], -x[1] - angle * x[0]])

    angles = np.where(np.arange(count) % 63 == 1, 0.05, 3.0)
    starts, method = np.random.default_rng(0).normal(size=(count, 2)) - 2, cfp.Relaxed(1.0)
    batch = cfp.solve_batch(wedge, starts, (angles,), args_axes=0, method=method).check()
    pairs = zip(starts, angles, strict=True)
    singles = [cfp.solve(wedge, start, (angle,), method=method) for start, angle in pairs]
    assert batch.steps.max() > 1000
    np.testing.assert_array_equal(batch.steps, [each.steps for each in singles])
    np.testing.assert_allclose(batch.x, [each.x for each in singles], atol=1e-12)


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 1])
def test_a_sum_of_few_rows_is_the_product(share, dtype):
    rng = np.random.default_rng(0)
    matrix = jnp.asarray(rng.normal(size=(1025, 70)), dtype)
    weights = (rng.normal(size=(2, 1025)) * (rng.random((2, 1025)) < share)).astype(dtype)
    weights[0, [0, 31, 32, 1024]] = 1
    wanted, tol = weights.astype(float) @ np.asarray(matrix, float), 999 * np.finfo(dtype).eps

    def through_a_function(y):
        return with_row_sums(jax.vjp(lambda x: matrix @ x - 1, matrix[0])[1], y)

    assert ("while" in str(jax.make_jaxpr(through_a_function)(weights[0]))) == kernel.is_available()
    for product in (jax.jit(lambda y: row_sum(y, matrix)), jax.jit(through_a_function)):
        np.testing.assert_allclose([product(y) for y in weights], wanted, atol=tol)
        np.testing.assert_allclose(jax.vmap(product)(weights), wanted, atol=tol)


@pytest.mark.parametrize(
    "unused", [2, 2.0, np.zeros(0), np.ones(2, complex), jax.random.key(0)], ids=type
)
def test_an_argument_that_the_compiler_drops_is_harmless(unused):
    def below(x, _):
        return x - 1

    assert cfp.solve(below, [3.0, 4.0], (unused,)).check().x.max() <= 1 + 1e-6
    assert cfp.solve_batch(below, np.full((3, 2), 9), (unused,)).check().x.max() <= 1 + 1e-6


GRID = np.linspace(0, 1, 2000)
FAR_FROM = {
    "captured": lambda x: jnp.abs(x[0] - GRID).max(),
    "in an inner jit": jax.jit(lambda x: jnp.abs(x[0] - GRID).max()),
    "computed": lambda x: jnp.abs(x[0] - jnp.linspace(0, 1, 2000)).max(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAR_FROM)
def test_large_constants_under_the_callers_jit(name):
    starts = np.random.default_rng(0).normal(size=(5000, 2)) * 9

    def near(x, bound):
        return FAR_FROM[name](x) - bound

    @jax.jit
    def run(bound):
        one = cfp.solve(near, starts[0], (bound,), method=cfp.Relaxed(1.0))
        return one.x, cfp.solve_batch(near, starts, (bound,), method=cfp.Relaxed(1.0)).x

    one, many = run(2.0)
    np.testing.assert_allclose(many, np.clip(starts, [-1, -np.inf], [2, np.inf]), atol=1e-9)
    np.testing.assert_allclose(one, many[0], atol=1e-9)


def test_a_loop_in_a_projector_ends_for_each_member_at_its_own_time():
    def clip_by_halving(x):
        excess = jax.lax.while_loop(lambda e: e.max() > 1, lambda e: e / 2, x)
        return jnp.minimum(x, excess)

    points = np.array([[0.75], [3.0], [100.0]])
    halved = jax.vmap(lambda p: cfp.project(cfp.Projection(clip_by_halving), p).x)(points)
    np.testing.assert_array_equal(halved, [[0.75], [0.75], [100 / 128]])
