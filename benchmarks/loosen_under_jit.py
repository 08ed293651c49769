"""`loosen` under `jit` on curved constraints, beside a feasible `project`.

Usage: python -m benchmarks.loosen_under_jit

Six balls, ten rows and a budget in 20 unknowns. They conflict at a radius of 2, and not at 5.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, once, row

CENTRES, ROWS, POINT = np.split(np.random.default_rng(0).normal(size=(17, 20)), [6, 16])


def constraints(radius):
    return [
        lambda x: jnp.linalg.norm(x - CENTRES, axis=1) - radius,
        lambda x: ROWS @ x - 1,
        lambda x: jnp.abs(x).sum() - 3 * radius,
    ]


def compiled(function):
    return once(lambda: jax.jit(function).lower(5.0).compile())


def main():
    jax.config.update("jax_enable_x64", True)
    first, project = compiled(lambda radius: cfp.project(constraints(radius), 3 * POINT[0]))
    print(f"`project` compiles in {first:.1f} s. The table has multiples of its times.\n")
    header("Norm", "Compilation", "With a conflict", "With none", "`project`, ms")
    for norm in (1, 2, np.inf):
        seconds, loosen = compiled(
            lambda radius, norm=norm: cfp.loosen(constraints(radius), 3 * POINT[0], norm=norm)[0]
        )
        runs = [partial(project, 5.0), partial(loosen, 2.0), partial(loosen, 5.0)]
        assert all(run().success for run in runs)
        unit, *times = fastest(dict(enumerate(runs))).values()
        row(norm, f"{seconds / first:.1f}", *(f"{each / unit:.1f}" for each in times), ms(unit))


if __name__ == "__main__":
    main()
