"""`minimize` on textbook problems in several spellings, beside CVXPY's whole call with Clarabel.

Usage: python -m benchmarks.textbook [--float32] [NAME ...]

A success is right if its value is within 1e-5 of Clarabel's, relatively, or 1e-3 in float32, and
the twin finds its point feasible. The exit code is 1 if a verdict is false, or in float64 missing.
"""

import argparse
import collections
import statistics
import sys
import warnings
from functools import partial

import cvxpy as cp
import jax
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, row
from benchmarks.models.textbook import PROBLEMS


def by_cvxpy(problem, **options):
    x = cp.Variable(problem.start.shape)
    cost, rules = problem.twin(x)
    twin = cp.Problem(cp.Minimize(cost), rules)
    twin.solve(cp.CLARABEL, **options)
    return x, twin


def outcome(found, x, twin, accuracy):
    if found.status in (cfp.Status.STALLED, cfp.Status.MAX_STEPS, cfp.Status.NONFINITE):
        return "undecided"
    x.value = np.asarray(found.x, float)
    own = [rule for rule in twin.constraints if rule.variables() == [x]]
    miss = max((np.max(rule.violation()) for rule in own), default=0)
    close = abs(found.value - twin.value) <= accuracy * abs(twin.value)
    return "right" if found.success and close and miss <= accuracy else "FALSE"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    header("Problem", "Spelling", "Read", "Outcome", "Engine", "ms", "CVXPY, ms", "Speed")
    tally, speeds = collections.Counter(), []
    for name in options.names:
        problem = PROBLEMS[name](np.random.default_rng(0))
        exact = by_cvxpy(problem, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        for index, objective in enumerate(problem.spellings):
            run = partial(cfp.minimize, objective, problem.constraints, problem.start)
            found = run()
            result = outcome(found, *exact, 1e-3 if options.float32 else 1e-5)
            line = cfp.describe(problem.constraints, problem.start, objective=objective)[-1]
            ours, theirs = fastest({0: run, 1: partial(by_cvxpy, problem)}, 0.3).values()
            tally[result] += 1
            speeds.append(theirs / ours)
            read, engine = "stopped" not in line.note, cfp.Engine(int(found.engine)).name
            row(name, index + 1, read, result, engine, ms(ours), ms(theirs), f"{speeds[-1]:.2f}")
        jax.clear_caches()
    mean = statistics.geometric_mean(speeds)
    print(f"\n{dict(tally)}. Speed: {mean:.2f} by geometric mean, and at least {min(speeds):.2f}.")
    sys.exit(bool(tally["FALSE"] or (tally["undecided"] and not options.float32)))


if __name__ == "__main__":
    main()
