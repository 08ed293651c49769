"""Small problems with a planted point or contradiction, through `solve_batch` and `minimize`.

Usage: python -m benchmarks.planted [MEMBERS OF EACH KIND]

Each has 6 unknowns whose columns span three decades, and 11 values. The first row is a tangent of
the weighted sum of the others, turned round and moved by a gap between 0.01 and 1.
"""

import collections
import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.timing import header, once, row


def others(z, A, Q, S):
    curved = [
        ((Q[0] @ z) ** 2).sum(),
        jnp.linalg.norm(Q[1] @ z - 1),
        jax.nn.logsumexp(Q[2] @ z),
        jnp.abs(z).sum(),
        jnp.linalg.eigvalsh(S @ z + (S @ z).T)[-1],
    ]
    return jnp.append(A @ z, jnp.stack(curved))


def constraints(x, columns, A, Q, S, normal, levels):
    z = columns * x
    return jnp.append(normal @ z, others(z, A, Q, S)) - levels


def planted(rng, count, feasible):
    columns, z = 10 ** rng.uniform(-1.5, 1.5, (count, 6)), rng.normal(size=(count, 6))
    data = [rng.normal(size=(count, *shape)) for shape in ((5, 6), (3, 3, 6), (3, 3, 6))]
    values, slopes = (
        np.asarray(jax.jit(jax.vmap(f))(z, *data)) for f in (others, jax.jacobian(others))
    )
    weights = (
        rng.random((count, 10)) * (rng.random((count, 10)) < 0.4)
        + np.eye(10)[rng.integers(10, size=count)]
    )
    normal = -np.einsum("km,kmn->kn", weights / weights.sum(1, keepdims=True), slopes)
    gap = 10 ** rng.uniform(-2, 0, (count, 1)) * (1 if feasible else -1)
    levels = np.column_stack([(normal * z).sum(1), values]) + gap * np.where(
        feasible, 1, np.eye(11)[0]
    )
    return columns, *data, normal, levels


def any_point(starts, data):
    return cfp.solve_batch(constraints, starts, data, args_axes=0)


@jax.jit
@jax.vmap
def least_point(start, data):
    def cost(x, columns, *_):
        return jnp.cosh(columns * x / 3).sum()

    return cfp.minimize(cost, constraints, start, tuple(data))


def outcomes(count, dtype, feasible, seed=0, solver=any_point):
    data = [each.astype(dtype) for each in planted(np.random.default_rng(seed), count, feasible)]
    found = solver(np.zeros((count, 6), dtype), data)
    exact = jax.jit(jax.vmap(constraints))(*(np.asarray(each, float) for each in (found.x, *data)))
    status, inside = (
        np.asarray(found.status),
        exact.max(1) <= (2e-4 if dtype == "float32" else 1e-6),
    )
    right = (status == 0) & inside if feasible else status == 1
    false = ~right & np.isin(
        status, [cfp.Status.FEASIBLE, cfp.Status.INFEASIBLE, cfp.Status.NONCONVEX]
    )
    by_engine = int((found.engine != cfp.Engine.LOOP).sum())
    return collections.Counter(
        right=int(right.sum()),
        false=int(false.sum()),
        undecided=int((~right & ~false).sum()),
        engine=by_engine,
    )


def main(count=5000):
    jax.config.update("jax_enable_x64", True)
    header("Call", "Precision", "Feasible", "Right", "False", "Undecided", "Engine", "Seconds")
    solvers = {"`solve_batch`": any_point, "`jit(vmap(minimize))`": least_point}
    for name, dtype, feasible in itertools.product(solvers, ("float32", "float64"), (True, False)):
        run = functools.partial(outcomes, count, dtype, feasible, solver=solvers[name])
        seconds, counts = once(lambda run=run: list(run().values()))
        row(name, dtype, feasible, *counts, f"{seconds:.0f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
