"""JAX's and optax's own conventions, and the memory of evicted programs."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cfpjax as cfp
from cfpjax._src.programs import cache

BALL = cfp.Ball(0, 1)


def test_guards_apply_to_the_caller_alone():
    start = jax.device_put(np.array([3.0, 4.0]))
    with jax.debug_nans(), jax.transfer_guard("disallow"):
        found = cfp.solve(BALL, start, history=True, max_steps=9)
    np.testing.assert_allclose(found.x, [0.6, 0.8])


def test_a_solution_survives_export():
    point = jnp.array([3.0, 4.0])
    exported = jax.export.export(jax.jit(lambda x: cfp.project(BALL, x)))(point)
    found = jax.export.deserialize(exported.serialize()).call(point).check()
    np.testing.assert_allclose(found.x, [0.6, 0.8])


@pytest.mark.slow
def test_optax_wrappers():
    optimizer = optax.chain(optax.adam(1.0), cfp.keep_feasible(BALL))
    state = optax.tree_map_params(optimizer, jnp.ones_like, optimizer.init(jnp.zeros(2)))
    np.testing.assert_array_equal(state[0][0].mu, 1)
    slow, params = optax.MultiSteps(optimizer, 2), jnp.zeros(2)
    state = slow.init(params)
    for _ in range(2):
        updates, state = slow.update(jnp.ones(2), state, params)
    np.testing.assert_allclose(updates, -(0.5**0.5))


def test_an_evicted_program_is_freed(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_PROGRAMS", 1)
    cache._programs.clear()
    cfp.solve(lambda x: x**2 - 1, [3.0]).check()
    programs = [weakref.ref(entry.program) for entry in cache._programs.values()]
    cfp.solve(BALL, [3.0]).check()
    gc.collect()
    assert [each() for each in programs] == [None]
