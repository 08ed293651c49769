"""The native CPU path gives what the portable path gives, on every operation that it admits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from cfpjax._src import kernel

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


@pytest.mark.parametrize("name", SMALL)
def test_native_and_portable_paths_take_the_same_steps(name, monkeypatch):
    starts, verdicts = np.random.default_rng(2).normal(size=(600, 10)) * 5, []
    is_small = kernel.is_small
    monkeypatch.setattr(kernel, "is_small", lambda j: verdicts.append(is_small(j)) or verdicts[-1])
    native = cfp.solve_batch(SMALL[name], starts, (4,), max_steps=3)
    single = cfp.solve(SMALL[name], starts[0], (4,), max_steps=3)
    assert verdicts == [kernel._TESTED] * 2
    monkeypatch.setattr(kernel, "_TESTED", False)
    portable = cfp.solve_batch(lambda x, k: SMALL[name](x, k), starts, (4,), max_steps=3)
    np.testing.assert_allclose(native.x, portable.x, atol=1e-6)
    np.testing.assert_allclose(single.x, portable.x[0], atol=1e-6)
    np.testing.assert_array_equal(native.evaluations, portable.evaluations)


@pytest.mark.parametrize(
    "unused", [2, 2.0, np.zeros(0), np.ones(2, complex), jax.random.key(0)], ids=type
)
def test_an_argument_that_the_compiler_drops_is_harmless(unused):
    def below(x, _):
        return x - 1

    assert cfp.solve(below, [3.0, 4.0], (unused,)).check().x.max() <= 1 + 1e-6
    assert cfp.solve_batch(below, np.full((3, 2), 9), (unused,)).check().x.max() <= 1 + 1e-6


def test_a_loop_in_a_projector_ends_for_each_member_at_its_own_time():
    def clip_by_halving(x):
        excess = jax.lax.while_loop(lambda e: e.max() > 1, lambda e: e / 2, x)
        return jnp.minimum(x, excess)

    points = np.array([[0.75], [3.0], [100.0]])
    halved = jax.vmap(lambda p: cfp.project(cfp.Projection(clip_by_halving), p).x)(points)
    np.testing.assert_array_equal(halved, [[0.75], [0.75], [100 / 128]])
