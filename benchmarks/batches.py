"""Many starts beside vmapped optax L-BFGS, a million starts, and the overhead of one call.

Usage: python -m benchmarks.batches
"""

import timeit
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.peers import TOL, lbfgs_loops
from benchmarks.helpers.timing import fastest, header, ms, row
from benchmarks.models.problems import paper

Constraints = Callable[[jax.Array], jax.Array]


def small_problems() -> dict[str, tuple[Constraints, int]]:
    rng = np.random.default_rng(1)
    A = rng.normal(size=(12, 6))
    b, centers = A @ rng.normal(size=6) + rng.random(12), rng.normal(size=(4, 3))
    radii = np.linalg.norm(centers, axis=1) + 0.2

    def norms(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.abs(x).sum() - 3, jnp.abs(x - 0.2).max() - 0.6, 1 - x.sum()])

    def log_sum_exp(x: jax.Array) -> jax.Array:
        return jnp.stack([jax.nn.logsumexp(A[:, :5] @ x) - 3, x @ x - 4, 0.3 - x[0]])

    def parabola(x: jax.Array) -> jax.Array:
        return jnp.stack([x[0] ** 2 - x[1], x.sum() - 1, jnp.exp(x[0] / 10) - 1])

    return {
        "paper": (paper().constraints, 4),
        "parabola": (parabola, 2),
        "four balls": (lambda x: ((x - centers) ** 2).sum(1) - radii**2, 3),
        "log-sum-exp": (log_sum_exp, 5),
        "12 halfspaces": (lambda x: A @ x - b, 6),
        "l1 and max norms": (norms, 10),
    }


def starts(count: int, size: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).uniform(-100, 100, (count, size)))


def many_starts() -> None:
    header(
        "10,000 starts", "n", "Solved", "ms", "L-BFGS solved", "Its ms", "Speed-up", "vmap / batch"
    )
    for name, (constraints, size) in small_problems().items():
        x0 = starts(10_000, size)
        runs = {
            "batch": partial(cfp.solve_batch, constraints, x0),
            "vmap": partial(jax.jit(jax.vmap(partial(cfp.solve, constraints))), x0),
        }
        runs |= {
            k: partial(jax.jit(jax.vmap(f)), x0) for k, f in enumerate(lbfgs_loops(constraints))
        }
        points = {key: run().x if isinstance(key, str) else run()[0] for key, run in runs.items()}
        solved = {k: int((jax.vmap(constraints)(x).max(1) <= TOL).sum()) for k, x in points.items()}
        times = fastest(runs, budget=3)
        peer, mine = min((0, 1), key=times.__getitem__), times["batch"]
        ratios = f"{times[peer] / mine:.0f}", f"{times['vmap'] / mine:.2f}"
        row(name, size, solved["batch"], ms(mine), solved[peer], ms(times[peer]), *ratios)


def a_million_starts() -> None:
    header("Starts", "Microseconds each", "Bytes each")
    run = partial(cfp.solve_batch, paper().constraints)
    batches = {count: starts(count, 4) for count in (10_000, 1_000_000)}
    for x0 in batches.values():
        run(x0).check()
    times = fastest({count: partial(run, x0) for count, x0 in batches.items()}, budget=4)
    for count, x0 in batches.items():
        memory = jax.jit(run).lower(x0).compile().memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        row(f"{count:,}", f"{1e6 * times[count] / count:.2f}", f"{size / count:.0f}")


def overhead() -> None:
    def below(x: jax.Array, bound: jax.Array) -> jax.Array:
        return x - bound

    x, bound, bare = jnp.zeros(4), jnp.ones(4), jax.jit(below)
    solver = jax.jit(lambda x, bound: cfp.solve(below, x, (bound,)))
    calls = {
        "a jitted subtraction": lambda: bare(x, bound).block_until_ready(),
        "the same solve under `jax.jit`": lambda: solver(x, bound).x.block_until_ready(),
        "`solve`": lambda: cfp.solve(below, x, (bound,)).x.block_until_ready(),
    }
    header("A warm call with nothing to do", "Microseconds")
    for name, call in calls.items():
        row(name, f"{1e3 * min(timeit.repeat(call, number=1000, repeat=9)):.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    many_starts()
    a_million_starts()
    overhead()
