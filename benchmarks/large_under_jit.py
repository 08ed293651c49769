"""A lasso and two total-variation problems with 100,000 unknowns, under `jit`.

Usage: python -m benchmarks.large_under_jit

Each value is held against a lower bound from the dual problem, which NumPy evaluates.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import cfpjax as cfp
from benchmarks.helpers.timing import header, once, row

jax.config.update("jax_enable_x64", True)


def accelerated(step, point, steps):
    """Beck and Teboulle's FISTA."""
    ahead = point
    for k in range(steps):
        point, before = step(ahead), point
        ahead = point + k / (k + 3) * (point - before)
    return point


def lasso(rng, unknowns=100_000, rows=20_000, each=50, weight=1.0):
    columns, entries = rng.integers(unknowns, size=(rows, each)), rng.normal(size=(rows, each))
    A = scipy.sparse.csr_array(
        (entries.ravel(), columns.ravel(), each * np.arange(rows + 1)), (rows, unknowns)
    )
    y = A @ (rng.normal(size=unknowns) * (rng.random(unknowns) < 0.01))
    y += 0.05 * rng.normal(size=rows)

    def cost(x):
        return jnp.sum(((entries * x[columns]).sum(1) - y) ** 2) / 2 + weight * jnp.abs(x).sum()

    def bound(_):
        rate = scipy.sparse.linalg.svds(A, 1, return_singular_vectors=False)[0] ** -2

        def step(x):
            x = x - rate * (A.T @ (A @ x - y))
            return x - np.clip(x, -rate * weight, rate * weight)

        dual = y - A @ accelerated(step, np.zeros(unknowns), 3000)
        dual *= weight / np.abs(A.T @ dual).max()
        return dual @ y - dual @ dual / 2

    return cost, np.zeros(unknowns), bound


def total_variation(rng, side=317, weight=0.1):
    y = np.kron(rng.random((8, 8)), np.ones((40, 40)))[:side, :side]
    y += 0.1 * rng.normal(size=y.shape)

    def cost(x):
        jumps = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))
        return jnp.sum((x - y) ** 2) / 2 + weight * jumps

    def bound(_):
        one = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        eye, flat = scipy.sparse.eye_array(side), y.ravel()
        D = scipy.sparse.vstack([scipy.sparse.kron(one, eye), scipy.sparse.kron(eye, one)], "csr")

        def step(v):
            return np.clip(v + D @ (flat - D.T @ v) / 8, -weight, weight)

        shift = D.T @ accelerated(step, np.zeros(D.shape[0]), 3000)
        return shift @ flat - shift @ shift / 2

    return cost, np.zeros_like(y), bound


def steps_in_a_signal(rng, size=100_000, weight=5.0):
    """Its flat runs are thousands long. The running sum of the residual is a dual point."""
    y = np.repeat(rng.normal(size=50), size // 50) + 0.3 * rng.normal(size=size)

    def cost(x):
        return jnp.sum((x - y) ** 2) / 2 + weight * jnp.abs(jnp.diff(x)).sum()

    def bound(x):
        shift = -np.diff(np.pad(np.clip(np.cumsum(x - y)[:-1], -weight, weight), 1))
        return shift @ y - shift @ shift / 2

    return cost, np.zeros(size), bound


def measure(problem):
    cost, start, bound = problem(np.random.default_rng(0))
    first, run = once(lambda: jax.jit(partial(cfp.minimize, cost, ())).lower(start).compile())
    seconds, found = once(partial(run, start))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    status, excess = (
        cfp.Status(int(found.status)).name,
        cost(found.x) / bound(np.asarray(found.x)) - 1,
    )
    return (
        status,
        int(found.steps),
        f"{excess:.0e}",
        f"{first:.0f}",
        f"{seconds:.1f}",
        f"{peak:.2f}",
    )


if __name__ == "__main__":
    header("Problem", "Status", "Steps", "Above the bound", "Compilation, s", "s", "Process, GiB")
    for problem in (lasso, total_variation, steps_in_a_signal):  # Each has its own peak of memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(problem.__name__.replace("_", " "), *pool.submit(measure, problem).result())
