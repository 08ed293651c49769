"""What users stored with commit 820cb50 still opens. `make.py` wrote the files there."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cfpjax as cfp
from tests.stored.make import HERE, SETS, budget


def called(name, point):
    return jax.export.deserialize(bytearray((HERE / f"{name}.jaxexport").read_bytes())).call(point)


def test_an_exported_program_returns_its_solution():
    found = called("nearest", np.array([3.0, 4]))
    assert isinstance(found, cfp.Solution) and found.duals is None and "Feasible" in found.message
    np.testing.assert_allclose(found.check().x, [0.6, 0.8])


def test_every_field_of_an_exported_solution_keeps_its_place():
    found = called("resumed", np.array([3.0, 4]))
    assert found.value == pytest.approx(1) and found.gap == 0 and found.duals is None
    np.testing.assert_allclose(found.multipliers, [0.6, 0.8])
    assert found.warm.signs.all() and found.slack is None and found.effective_size is None


def stored(name):
    return list(np.load(HERE / f"{name}.npz").values())


def manuals_upgrade():
    manual = (HERE.parents[1] / "docs" / "projection.md").read_text()
    scope = {"jax": jax}
    exec(re.search(r"def upgraded.*?\n\n", manual, re.DOTALL)[0], scope)
    return scope["upgraded"]


@pytest.mark.slow
def test_a_training_checkpoint_restores_by_the_manuals_upgrade_step():
    keep, params, leaves = cfp.keep_feasible(budget), jnp.zeros(4), stored("keep_feasible")
    optimizer = optax.chain(optax.sgd(1.0, momentum=0.5), keep)
    state = manuals_upgrade()([np.array([2.0, 1, 0, 0]), *leaves], optimizer.init(params))
    assert list(state[-1][:3]) == leaves[:3]
    updates, state = optimizer.update(jnp.array([-3.0, -2, 0, 0.2]), state, params)
    assert state[-1].status == cfp.Status.FEASIBLE
    np.testing.assert_allclose(updates, [0.75, 0.25, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_a_training_checkpoint_for_sets_and_rows_restores_unchanged():
    keep, params, leaves = cfp.keep_feasible(SETS), jnp.zeros(4), stored("keep_in_sets")
    blank, structure = jax.tree.flatten(keep.init(params))
    assert [(a.shape, a.dtype) for a in leaves] == [(a.shape, a.dtype) for a in blank]
    state = jax.tree.unflatten(structure, leaves)
    updates, state = keep.update(jnp.array([3.0, 4, -1, 0]), state, params)
    assert state.status == cfp.Status.FEASIBLE
    np.testing.assert_allclose(updates, [0.6, 0.8, 0, 0], atol=1e-5)
