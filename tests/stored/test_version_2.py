"""What a float32 program stored with commit 1fb12a6 opens unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from tests.stored.make_version_2 import HERE, KEPT, numbered
from tests.stored.test_version_1 import manuals_upgrade

pytestmark = pytest.mark.usefixtures("x64_off")


def test_every_field_of_an_exported_solution_keeps_its_place_and_type():
    point, stored = np.zeros(4, "f4"), bytearray((HERE / "numbered.jaxexport").read_bytes())
    old, new = jax.export.deserialize(stored).call(point), numbered(point)
    assert jax.tree.structure(old) == jax.tree.structure(new)
    for before, now in zip(*map(jax.tree.leaves, (old, new)), strict=True):
        np.testing.assert_array_equal(before, now, strict=True)


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("ball", [0.6, 0.8, 0, 0]),
        pytest.param("rows", [0.25, 1.25, 0, 0], marks=pytest.mark.slow),
        pytest.param("sets", [0.6, 0.8, 0, 0], marks=pytest.mark.slow),
        pytest.param("function", [0, 1, 0, 0], marks=pytest.mark.slow),
    ],
)
def test_a_training_checkpoint_restores_unchanged(name, right):
    keep, params = cfp.keep_feasible(KEPT[name]), jnp.zeros(4)
    blank, structure = jax.tree.flatten(keep.init(params))
    leaves = list(np.load(HERE / f"{name}.npz").values())
    assert [(a.shape, a.dtype) for a in leaves] == [(a.shape, a.dtype) for a in blank]
    (upgraded,) = manuals_upgrade()(leaves, (keep.init(params),))
    assert list(upgraded[:3]) == leaves[:3] and jax.tree.structure(upgraded) == structure
    updates, state = keep.update(jnp.array([3.0, 4, 0, 0]), structure.unflatten(leaves), params)
    assert state.status == cfp.Status.FEASIBLE
    np.testing.assert_allclose(updates, right, atol=1e-5)
