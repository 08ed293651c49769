"""First calls and their yardsticks, each in a fresh process and without its imports.

Usage: python -m benchmarks.cold [WORK ...]
"""

import multiprocessing
import re
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.peers import lbfgs_loops
from benchmarks.helpers.timing import header, once, row
from benchmarks.models.problems import SUITE
from benchmarks.models.textbook import PROBLEMS
from benchmarks.textbook import by_cvxpy

TEXTBOOK = "logistic_regression", "quantile_regression", "d_optimal_design", "maximum_entropy"
MIXED = "paper", "linear_thin", "ellipsoids", "matrix_inequality", "cancer", "deblur"


def counted(work, *args):
    """The seconds that it takes, and the programs that it asks for."""
    jax.config.update("jax_enable_x64", work is not readme)
    run, events = work(*args), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    return once(run)[0], sum(name.endswith("backend_compile_duration") for name in events)


def fresh(work, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(counted, work, *args).result()


def minimize(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    return partial(cfp.minimize, problem.spellings[0], problem.constraints, problem.start)


def cvxpy_and_two_gradients(name):
    problem = PROBLEMS[name](np.random.default_rng(0))

    def run():
        by_cvxpy(problem)
        for _ in range(2):
            jax.jit(jax.value_and_grad(lambda x: problem.spellings[0](x)))(problem.start)

    return run


def solve(name, transform=lambda function: function):
    constraints, args, x0 = SUITE[name]()
    return partial(transform(lambda x0, *args: cfp.solve(constraints, x0, args)), x0, *args)


def jitted_solve(name):
    return solve(name, jax.jit)


def lbfgs(name):
    constraints, args, x0 = SUITE[name]()
    return lambda: jax.jit(lbfgs_loops(constraints)[0]).lower(x0, *args).compile()


def batched_projection(name):
    _, (A, b), x0 = SUITE[name]()
    run = jax.jit(jax.vmap(partial(cfp.project, cfp.Linear(A, upper=b))))
    return lambda: run.lower(np.tile(x0, (256, 1))).compile()


def readme(cache):
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    text = (Path(__file__).parent.parent / "README.md").read_text()
    code = re.search(r"```python\n(.*?)```", text, re.S)[1].replace("print(", "str(")
    return partial(exec, code, {})


WORKS = {
    "minimize": (minimize, cvxpy_and_two_gradients, TEXTBOOK),
    "solve": (solve, lbfgs, MIXED),
    "jit(solve)": (jitted_solve, lbfgs, MIXED[:3]),
    "jit(vmap(project))": (batched_projection, lbfgs, ["linear_thin"]),
}


def main():
    wanted = sys.argv[1:] or [*WORKS, "readme"]
    header("Work", "Seconds", "Programs", "Yardstick, s", "Ratio")
    for name in (each for each in WORKS if each in wanted):
        work, yardstick, problems = WORKS[name]
        seconds, programs = zip(*(fresh(work, each) for each in problems), strict=True)
        ours = statistics.geometric_mean(seconds)
        theirs = statistics.geometric_mean(fresh(yardstick, each)[0] for each in problems)
        row(name, f"{ours:.1f}", max(programs), f"{theirs:.2f}", f"{ours / theirs:.1f}")
    if "readme" in wanted:
        with tempfile.TemporaryDirectory() as cache:
            for name in ("The README's example", "Again, from the persistent cache"):
                seconds, programs = fresh(readme, cache)
                row(name, f"{seconds:.1f}", programs, "", "")


if __name__ == "__main__":
    main()
