"""`loosen` on infeasible linear programs and curved models, beside HiGHS and Clarabel.

Usage: python -m benchmarks.repairs FOLDER
"""

import statistics
import sys
from functools import partial
from pathlib import Path

import cvxpy
import highspy
import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers import formats
from benchmarks.helpers.timing import header, ms, once, row


def elastic(lp):
    """HiGHS's seconds and total slack, with the bounds kept."""
    highs, rows = highspy.Highs(), np.arange(lp.num_row_, dtype=np.int32)
    highs.setOptionValue("output_flag", False)
    lp.col_cost_, lp.offset_, ones = np.zeros(lp.num_col_), 0, np.ones(len(rows))
    highs.passModel(lp)
    for sign in (1, -1):
        highs.addCols(len(rows), ones, 0 * ones, np.inf * ones, len(rows), rows, rows, sign * ones)
    highs.run()
    return highs.getRunTime(), highs.getObjectiveValue()


def by_clarabel(rows, norm):
    x, slack = cvxpy.Variable(rows.A.shape[1]), cvxpy.Variable(rows.A.shape[0])
    level = rows.A @ x + slack
    sides = (level, rows.high), (-level, -rows.low), (x, rows.right), (-x, -rows.left)
    bounded = [
        each[top < np.inf] <= top[top < np.inf] for each, top in sides if (top < np.inf).any()
    ]
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(slack, norm)), bounded).solve("CLARABEL")


def portfolio(rng, xp, norm, size=300):
    """Wishes for the return, the risk and the turnover."""
    factors, own = rng.normal(0.02, 0.04, (20, size)), np.diag(rng.uniform(0.1, 0.3, size))
    risks, returns = np.vstack([factors, own]), rng.normal(0.06, 0.04, size)
    return size, lambda x: xp.hstack(
        [0.14 - returns @ x, norm(risks @ x) - 0.02, xp.abs(x - 1 / size).sum() - 0.4]
    )


def ranges(rng, xp, norm, size=20):
    """Noisy distances to 200 beacons."""
    beacons = rng.normal(size=(200, size))
    measured = np.linalg.norm(beacons, axis=1) * rng.uniform(0.9, 1.1, len(beacons))
    return size, lambda x: norm(beacons - x[None], axis=1) - measured


def curved():
    header("Curved", "Error, norm 1", "Norm 2", "Norm inf")
    for model in (portfolio, ranges):
        size, ours = model(np.random.default_rng(0), jnp, jnp.linalg.norm)
        theirs, x, errors = (
            model(np.random.default_rng(0), cvxpy, cvxpy.norm)[1],
            cvxpy.Variable(size),
            [],
        )
        for norm in (1, 2, np.inf):
            found, slack = cfp.loosen(ours, np.zeros(size), keep=cfp.Box(0.0), norm=norm)
            goal = cvxpy.Minimize(cvxpy.norm(cvxpy.pos(theirs(x)), norm))
            errors.append(
                error(found, slack, norm, cvxpy.Problem(goal, [x >= 0]).solve("CLARABEL"))
            )
        row(model.__name__, *errors)


def error(found, slack, norm, least):
    return f"{np.linalg.norm(slack, norm) / least - 1:.0e}" if found.success else "failed"


def main(folder):
    jax.config.update("jax_enable_x64", True)
    header("Problem", "Error, norm 1", "Norm 2", "Norm inf", "Warm, ms", "HiGHS, ms")
    ratios = []
    for path in sorted(Path(folder).glob("*.mps")):
        (rows, lp), errors = formats.read_mps(path), []
        run = partial(
            cfp.loosen, cfp.Linear(*rows[:3]), np.zeros(lp.num_col_), keep=cfp.Box(*rows[3:])
        )
        for norm in (1, 2, np.inf):
            found, slack = run(norm=norm)
            theirs = elastic(lp)[1] if norm == 1 else by_clarabel(rows, norm)
            errors.append(error(found, slack, norm, theirs))
        ours, theirs = (
            min(each() for _ in range(5))
            for each in (
                lambda run=run: once(partial(run, norm=1))[0],
                lambda lp=lp: elastic(lp)[0],
            )
        )
        ratios.append(ours / theirs)
        row(path.stem, *errors, ms(ours), ms(theirs))
    print(f"\nTime over HiGHS's, geometric mean: {statistics.geometric_mean(ratios):.1f}")
    curved()


if __name__ == "__main__":
    main(sys.argv[1])
