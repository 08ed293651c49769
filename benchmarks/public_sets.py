"""Netlib's feasible and infeasible linear programs and SDPLIB, with default settings.

Usage: python -m benchmarks.public_sets FOLDER [NAME ...]

FOLDER holds `netlib/*.mps`, `netlib_infeasible/*.mps` and `sdplib/*.dat-s`. Every violation is
recomputed with NumPy, and the exit code is 1 if any answer is wrong. HiGHS is timed beside cfpjax
on the linear programs, by its own clock and without their objectives.
"""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import cfpjax as cfp
from benchmarks.timing import header, ms, once, row

# SDPLIB 1.2's published optimal values (Borchers, 1999).
OPTIMA = {
    "control1": 17.78463,
    "control2": 8.3,
    "gpp100": -44.9435,
    "hinf1": 2.0326,
    "hinf9": 236.25,
    "mcp100": 226.1574,
    "qap5": -436.0,
    "theta1": 23.0,
    "truss1": -8.999996,
    "truss2": -123.3804,
}


class Case(NamedTuple):
    name: str
    constraints: Any
    size: int
    violation: Callable[[np.ndarray], float]
    feasible: bool
    highs_seconds: float | None = None


def linear_program(path: Path, feasible: bool) -> Case:
    """The rows and bounds of an MPS file, without its objective."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp = highs.getLp()
    entries = lp.a_matrix_
    A = scipy.sparse.csc_array(
        (entries.value_, entries.index_, entries.start_), shape=(lp.num_row_, lp.num_col_)
    )
    low, high, left, right = map(
        np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
    )

    def violation(x: np.ndarray) -> float:
        return np.concatenate([low - A @ x, A @ x - high, left - x, x - right]).max()

    constraints = {"rows": cfp.Linear(A, low, high), "bounds": cfp.Box(left, right)}
    lp.col_cost_ = np.zeros(lp.num_col_)
    highs.passModel(lp)
    highs.run()
    return Case(path.stem, constraints, lp.num_col_, violation, feasible, highs.getRunTime())


def read_sdpa(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """The cost vector, and for each block the stack of matrices F_0, ..., F_n."""
    lines = [line for line in path.read_text().splitlines() if line.strip()[:1] not in '"*']
    count, blocks = (int(line.split()[0]) for line in lines[:2])
    sizes = [int(word) for word in re.split(r"[\s{}(),]+", lines[2]) if word][:blocks]
    numbers = np.array(
        [word for word in re.split(r"[\s{}(),]+", " ".join(lines[3:])) if word], float
    )
    stacks = [np.zeros((count + 1, abs(size), abs(size))) for size in sizes]
    for *indices, value in numbers[count:].reshape(-1, 5):
        matrix, block, i, j = map(int, indices)
        stacks[block - 1][matrix, [i - 1, j - 1], [j - 1, i - 1]] = value
    return numbers[:count], stacks


def semidefinite(x: jax.Array, F: jax.Array) -> jax.Array:
    return -jnp.linalg.eigvalsh(jnp.tensordot(x, F[1:], 1) - F[0])


def semidefinite_program(path: Path) -> Case:
    """The matrix inequality of an SDPA file, with its cost within 1% of the published optimum."""
    name = path.name.partition(".")[0]
    cost, stacks = read_sdpa(path)
    level = OPTIMA[name] + 0.01 * abs(OPTIMA[name]) if name in OPTIMA else np.inf
    sizes = sorted({stack.shape[1] for stack in stacks})
    groups = [np.stack([F for F in stacks if F.shape[1] == size], axis=1) for size in sizes]
    constraints = [jax.tree_util.Partial(semidefinite, F=group) for group in groups]

    def violation(x: np.ndarray) -> float:
        lowest = min(np.linalg.eigvalsh(np.tensordot(x, F[1:], 1) - F[0])[0] for F in stacks)
        return max(-lowest, cost @ x - level)

    constraints = [*constraints, lambda x: cost @ x - level]
    return Case(name, constraints, len(cost), violation, not name.startswith("infp"))


def cases(folder: Path, names: list[str]) -> Iterator[Case]:
    for path in sorted(folder.glob("*/*")):
        if names and not {path.name.partition(".")[0], path.parent.name} & set(names):
            continue
        if path.suffix == ".mps":
            yield linear_program(path, feasible=path.parent.name == "netlib")
        elif path.suffix == ".dat-s":
            yield semidefinite_program(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="problems or subfolders; all by default")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    times = "First call, s", "Warm, ms", "HiGHS, ms"
    header("Problem", "Unknowns", "Status", "Steps", "Violation", "Radius", *times, "Right")
    verdicts = []
    for case in cases(options.folder, options.names):
        run = partial(cfp.solve, case.constraints, np.zeros(case.size))
        (first, solution), (warm, _) = once(run), once(run)
        status, violation = cfp.Status(int(solution.status)), case.violation(np.asarray(solution.x))
        wanted = cfp.Status.FEASIBLE if case.feasible else cfp.Status.INFEASIBLE
        verdicts.append(status == wanted and (violation <= 1e-6) == case.feasible)
        row(
            *(case.name, case.size, status.name, solution.steps),
            *(f"{violation:.1e}", f"{solution.radius:.1e}", f"{first:.1f}", ms(warm)),
            "" if case.highs_seconds is None else ms(case.highs_seconds),
            "yes" if verdicts[-1] else "NO",
        )
    print(f"\n{sum(verdicts)} of {len(verdicts)} right")
    sys.exit(0 if verdicts and all(verdicts) else 1)


if __name__ == "__main__":
    main()
