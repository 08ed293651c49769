"""Writes the folder `version_2`. That is stored format version 2, so run it at commit 1fb12a6."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp

HERE = Path(__file__).parent / "version_2"
ROWS = cfp.Box(0), cfp.Linear(np.ones(4), upper=1.5)
KEPT = {
    "ball": cfp.Ball(0, 1),
    "rows": ROWS,
    "sets": (cfp.Ball(0, 1), *ROWS),
    "function": lambda w: jnp.abs(w).sum() - 1,
}


def calls(point):
    return {
        "rows": cfp.project(ROWS, point, warm_start=True),
        "curved": cfp.minimize(jnp.sum, KEPT["function"], point, warm_start=True),
        "repair": cfp.loosen(ROWS[1], point, keep=ROWS[0])[0],
    }


def numbered(point):
    """The solutions of the `calls`, with each array full of its own place."""
    leaves, structure = jax.tree.flatten(jax.eval_shape(calls, point))
    return structure.unflatten(jnp.full(a.shape, k, a.dtype) for k, a in enumerate(leaves))


if __name__ == "__main__":
    HERE.mkdir(exist_ok=True)
    exported = jax.export.export(jax.jit(numbered))(np.zeros(4, "f4"))
    (HERE / "numbered.jaxexport").write_bytes(exported.serialize())
    for name, constraints in KEPT.items():
        keep, params = cfp.keep_feasible(constraints), jnp.zeros(4)
        state = keep.update(jnp.array([2.0, 1.5, 0, -0.2]), keep.init(params), params)[1]
        np.savez(HERE / f"{name}.npz", *jax.tree.leaves(state))
