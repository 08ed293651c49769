"""How time and memory grow: a million unknowns, ten million non-zeros, large closures.

Usage: python -m benchmarks.scale
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, once, row
from benchmarks.models.problems import deblur, linear
from cfpjax._src.problem.operators import Sparse

jax.config.update("jax_enable_x64", True)


def peak_memory() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def image(size: int) -> tuple[object, ...]:
    constraints, args, x0 = deblur(size=size)
    args, x0 = jax.tree.map(jnp.asarray, (args, x0))
    before = peak_memory()
    solution = cfp.solve(constraints, x0, args).check()
    memory, steps = peak_memory() - before, int(solution.steps)
    gradient = jax.jit(
        jax.grad(lambda x, *args: jnp.sum(jnp.maximum(constraints(x, *args), 0) ** 2))
    )
    gradient(x0, *args)
    runs = {
        "solve": partial(cfp.solve, constraints, x0, args),
        "grad": partial(gradient, x0, *args),
    }
    times = fastest(runs, budget=6)
    step = times["solve"] / steps
    return (
        f"{size} x {size}",
        steps,
        f"{constraints(solution.x, *args).max():.0e}",
        ms(times["solve"]),
        f"{1e9 * step / size**2:.0f}",
        f"{step / times['grad']:.1f}",
        f"{memory / 2**20:.0f}",
    )


def images() -> None:
    header(
        "deblur", "Steps", "Violation", "ms", "ns per step and unknown", "Gradients per step", "MiB"
    )
    for size in (320, 1024):  # Each in a process of its own, which has its own peak of memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(*pool.submit(image, size).result())


def sparse_products() -> None:
    header("Non-zeros", "Rows", "A x / SciPy's", "A.T y / SciPy's", "Compile, s")
    rng = np.random.default_rng(0)
    for entries, uneven in ((10**5, False), (10**7, False), (10**7, True)):
        size = entries // 50
        shares = rng.pareto(1.0, size) + 0.1 if uneven else np.ones(size)
        lengths = np.minimum(np.ceil(shares / shares.sum() * entries), size).astype(int)
        lengths += max(entries - lengths.sum(), 0) // size
        columns = rng.integers(size, size=lengths.sum(), dtype=np.int32)
        A = scipy.sparse.csr_array(
            (rng.normal(size=len(columns)), columns, np.r_[0, np.cumsum(lengths)].astype(np.int32)),
            (size, size),
        )
        A.sort_indices()
        x, rows, transposed = rng.normal(size=size), cfp.Linear(A, upper=1), A.T.tocsr()
        runs = {
            "ours": partial(jax.jit(lambda A, x: Sparse(A)(x)), rows.A, jnp.asarray(x)),
            "scipy": partial(A.dot, x),
            "ours.T": partial(
                jax.jit(lambda A, x: Sparse(A).transposed(x)), rows.A, jnp.asarray(x)
            ),
            "scipy.T": partial(transposed.dot, x),
        }
        np.testing.assert_allclose(runs["ours"](), runs["scipy"](), atol=1e-9)
        np.testing.assert_allclose(runs["ours.T"](), runs["scipy.T"](), atol=1e-9)
        times, run = fastest(runs), partial(cfp.solve, rows, x, max_steps=0)
        ratios = (f"{times['ours' + side] / times['scipy' + side]:.2f}" for side in ("", ".T"))
        spread = f"{lengths.min()} to {lengths.max():,} long"
        row(f"{A.nnz:,}", spread, *ratios, f"{once(run)[0] - once(run)[0]:.1f}")


def closures() -> None:
    header("Matrix captured by a closure", "Compile, s")
    for m in (2_000, 200_000):
        _, (A, b), x0 = linear(m=m)
        run = partial(cfp.solve, lambda x, A=A, b=b: A @ x - b, x0, max_steps=0)
        row(f"{A.nbytes / 2**20:.0f} MiB", f"{once(run)[0] - once(run)[0]:.1f}")


if __name__ == "__main__":
    images()
    sparse_products()
    closures()
