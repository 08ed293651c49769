"""Writes this folder's files. They are stored format version 1, so run it at commit 820cb50."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp

HERE = Path(__file__).parent
SETS = cfp.Ball(0, 1), cfp.Box(0), cfp.Linear(np.ones(4), upper=1.5)


def budget(w):
    return jnp.abs(w).sum() - 1


def nearest(point):
    return cfp.project(cfp.Ball(0, 1), point)


def resumed(point):
    """A solution with every field that the release could fill."""
    found = nearest(point)
    found.value, found.gap, found.multipliers = 2 * found.violation + 1, found.radius, found.x
    rows = cfp.Box(0, 1), cfp.Linear(np.ones(2), upper=1)
    found.warm = jax.eval_shape(lambda: cfp.project(rows, point, warm_start=True)).warm
    found.warm = jax.tree.map(lambda each: jnp.ones(each.shape, each.dtype), found.warm)
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for function in (nearest, resumed):
        exported = jax.export.export(jax.jit(function))(np.zeros(2))
        (HERE / f"{function.__name__}.jaxexport").write_bytes(exported.serialize())
    for name, constraints in {"keep_feasible": budget, "keep_in_sets": SETS}.items():
        keep, params = cfp.keep_feasible(constraints), jnp.zeros(4)
        state = keep.update(jnp.array([2.0, 1.5, 0, -0.2]), keep.init(params), params)[1]
        np.savez(HERE / f"{name}.npz", *jax.tree.leaves(state))
