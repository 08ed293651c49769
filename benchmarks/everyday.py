"""Everyday models with default settings, beside CVXPY with Clarabel on the same question.

Usage: python -m benchmarks.everyday [--reading | --jit] [NAME ...]

CVXPY recomputes every violation, and the exit code is 1 if any answer is wrong. The first call is
held against CVXPY's whole call plus the compilation of one L-BFGS loop on the same functions.
With --reading, only the reading is measured, at the usual size and at ten times that.
With --jit, each model's optimum is found under `jit`, where no engine can help.
"""

import argparse
import statistics
import sys
import tracemalloc
import warnings
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.peers import lbfgs_loops
from benchmarks.helpers.timing import header, ms, once, row
from benchmarks.models.everyday import MODELS, Model
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT


def twin_problem(model: Model, level: float | None) -> tuple[cp.Variable, cp.Problem]:
    x = cp.Variable(model.start.shape)
    rules, cost = model.twin(x)
    if cost is None:
        return x, cp.Problem(cp.Minimize(cp.sum_squares(x - model.start)), rules)
    if level is None:
        return x, cp.Problem(cp.Minimize(cost), rules)
    return x, cp.Problem(cp.Minimize(0), [*rules, cost <= level])


def by_cvxpy(model: Model, level: float | None) -> cp.Problem:
    problem = twin_problem(model, level)[1]
    problem.solve(cp.CLARABEL, max_threads=1)
    return problem


def error(model: Model, level: float | None, point: np.ndarray, optimum: float) -> float:
    """The violation by the twin. For a projection, also the relative excess in distance."""
    x, problem = twin_problem(model, level)
    x.value = point
    states = [each for each in problem.variables() if each is not x]
    if states:  # The twin's own variables follow from its first equations.
        rules = [rule for rule in problem.constraints if isinstance(rule, cp.constraints.Equality)]
        cp.Problem(cp.Minimize(0), [*rules[:2], x == point]).solve(cp.HIGHS)
    excess = (problem.objective.value / optimum) ** 0.5 - 1 if model.cost is None else -np.inf
    return max(excess, *(np.max(rule.violation()) for rule in problem.constraints))


def with_level(model: Model, level: float | None) -> list:
    return model.constraints + ([] if model.cost is None else [lambda x: model.cost(x) - level])


def lbfgs_compilation(constraints: list, start: np.ndarray) -> float:
    program, inputs, _ = prepare(
        ANY_POINT, start, constraints, (), cfp.Bundle(), limits(None, None), Options()
    )
    loop = lbfgs_loops(lambda x, *inputs: program.unpack(inputs)[0].values(x))[0]
    return once(lambda: jax.jit(loop).lower(jnp.ravel(start), *inputs).compile())[0]


def compare(names: list[str]) -> bool:
    times = "First call, s", "Over CVXPY + L-BFGS", "Warm, ms", "Clarabel, ms"
    header("Model", "Unknowns", "Status", "Engine", "Steps", "Error", *times, "Right")
    results = []
    for name in names:
        model = MODELS[name](np.random.default_rng(0))
        optimum = by_cvxpy(model, None).value
        level = None if model.cost is None else optimum + model.margin * abs(optimum)
        constraints = with_level(model, level)
        run = partial(cfp.project if model.cost is None else cfp.solve, constraints, model.start)
        first, solution = once(run)
        budget = once(partial(by_cvxpy, model, level))[0] + lbfgs_compilation(
            constraints, model.start
        )
        pairs = [(once(run)[0], by_cvxpy(model, level).solver_stats.solve_time) for _ in range(2)]
        warm, peer = np.min(pairs, axis=0)
        status, miss = (
            cfp.Status(int(solution.status)),
            error(model, level, np.asarray(solution.x), optimum),
        )
        feasible = model.margin > 0
        wanted = cfp.Status.FEASIBLE if feasible else cfp.Status.INFEASIBLE
        results.append(
            (status == wanted and (miss <= 1e-6) == feasible, first / budget, peer / warm)
        )
        row(
            *(name, model.start.size, status.name, cfp.Engine(int(solution.engine)).name),
            *(
                solution.steps,
                f"{miss:.1e}",
                f"{first:.1f}",
                f"{first / budget:.2f}",
                ms(warm),
                ms(peer),
            ),
            "yes" if results[-1][0] else "NO",
        )
    rights, firsts, speeds = zip(*results, strict=True)
    print(
        f"\n{sum(rights)} of {len(rights)} right. By geometric mean, warm calls have "
        f"{statistics.geometric_mean(speeds):.2f} times Clarabel's speed, and first calls take "
        f"{statistics.geometric_mean(firsts):.2f} times as long as CVXPY and L-BFGS."
    )
    return all(rights)


def under_jit(names: list[str]) -> None:
    times = "Compilation, s", "ms", "Clarabel, ms", "Times Clarabel's"
    header("Model", "Unknowns", "Status", "Steps", "Value apart", *times)
    for name in names:
        model = MODELS[name](np.random.default_rng(0))
        ask = cfp.project if model.cost is None else partial(cfp.minimize, model.cost)
        lowered = partial(jax.jit(partial(ask, model.constraints)).lower, model.start)
        first, run = once(lambda lowered=lowered: lowered().compile())
        (warm, found), twin = once(partial(run, model.start)), by_cvxpy(model, None)
        value = np.square(found.x - model.start).sum() if model.cost is None else found.value
        peer, status = twin.solver_stats.solve_time, cfp.Status(int(found.status)).name
        cells = f"{value / twin.value - 1:.0e}", f"{first:.0f}", ms(warm), ms(peer)
        row(name, model.start.size, status, found.steps, *cells, f"{warm / peer:.1f}")
        jax.clear_caches()


def reading(names: list[str]) -> None:
    header(
        "Model", "Non-zeros", "At 10 times", "Time, ms", "At 10 times", "Memory, MiB", "At 10 times"
    )
    for name in names:
        cells = []
        for scale in (1, 10):
            model = MODELS[name](np.random.default_rng(0), scale)
            problem = model.start, with_level(model, 1.0), (), cfp.Auto()
            program, inputs, _ = prepare(ANY_POINT, *problem, limits(None, None), Options())
            reader = program.structure.reader
            arrays = jax.tree.map(np.asarray, reader.arrays(program.template.own(inputs)))

            def read(pairs=list(zip(reader.sources, arrays, strict=True))):  # noqa: B006, B008
                return [source.read(own, 2**33, np.finfo(float).eps).model for source, own in pairs]

            entries = sum(each.rows.nnz + each.cones.nnz for each in read())
            seconds = min(once(lambda: read() and None)[0] for _ in range(3))
            tracemalloc.start()
            read()
            cells.append(
                (f"{entries:,}", ms(seconds), f"{tracemalloc.get_traced_memory()[1] / 2**20:.1f}")
            )
            tracemalloc.stop()
        if cells[0][0] != cells[1][0]:
            row(name, *(cell for pair in zip(*cells, strict=True) for cell in pair))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--reading", action="store_true")
    parser.add_argument("--jit", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="cvxpy")
    if options.jit:
        return under_jit(options.names)
    if options.reading:
        return reading(options.names)
    sys.exit(0 if compare(options.names) else 1)


if __name__ == "__main__":
    main()
