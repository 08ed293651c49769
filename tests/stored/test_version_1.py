"""What users stored with commit 820cb50 still opens. `make.py` wrote the files there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from tests.stored.make import HERE, budget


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


@pytest.mark.slow
def test_a_training_checkpoint_restores_with_its_cuts():
    keep, params, push = cfp.keep_feasible(budget), jnp.zeros(4), jnp.array([2.0, 1.5, 0, -0.2])
    blank, structure = jax.tree.flatten(keep.init(params))
    leaves = list(np.load(HERE / "keep_feasible.npz").values())
    assert [(a.shape, a.dtype) for a in leaves] == [(a.shape, a.dtype) for a in blank]
    updates, state = keep.update(push, jax.tree.unflatten(structure, leaves), params)
    assert state.status == cfp.Status.FEASIBLE
    np.testing.assert_allclose(updates, [0.75, 0.25, 0, 0], atol=1e-6)
