"""Public linear, quadratic, cone and semidefinite problems, with default settings, beside a peer.

Usage: python -m benchmarks.public_sets FOLDER [NAME ...] [--minimize]

FOLDER holds MPS, MAT, SDPA and CBF files, in one subfolder for each set. Every violation is
recomputed with NumPy, and the exit code is 1 if any answer is wrong. The peer is HiGHS for linear
programs and otherwise Clarabel, on the same question. Its time counts as at least 10 ms.
"""

import argparse
import collections
import statistics
import sys
from pathlib import Path

import jax
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.timing import header, ms, once, row
from benchmarks.models.public import cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="problems or subfolders; all by default")
    parser.add_argument("--minimize", action="store_true", help="with the objectives")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    times = "First call, s", "Warm, ms", "Peer, ms"
    header("Problem", "Unknowns", "Status", "Engine", "Steps", "Error", *times, "Right")
    sets = collections.defaultdict(list)
    for group, name, feasible, case in cases(options.folder, options.names, options.minimize):
        first, solution = once(case.run)
        pairs = [(once(case.run)[0], case.peer())]
        pairs += [(once(case.run)[0], case.peer()) for _ in range(2 * (sum(pairs[0]) < 1))]
        warm, peer = np.min(pairs, axis=0)
        status, error = cfp.Status(int(solution.status)), case.error(np.asarray(solution.x))
        wanted = cfp.Status.FEASIBLE if feasible else cfp.Status.INFEASIBLE
        right = status == wanted and (error <= 1e-6) == feasible
        sets[group].append((right, warm, max(peer, 0.01) / warm))
        row(
            *(name, solution.x.size, status.name, cfp.Engine(int(solution.engine)).name),
            *(solution.steps, f"{error:.1e}", f"{first:.1f}", ms(warm), ms(peer)),
            "yes" if right else "NO",
        )
    header("Set", "Right", "Warm, ms, geometric mean", "Speed over the peer's, geometric mean")
    for group, results in sets.items():
        rights, *columns = zip(*results, strict=True)
        warm, speed = map(statistics.geometric_mean, columns)
        row(group, f"{sum(rights)} of {len(rights)}", ms(warm), f"{speed:.2f}")
    sys.exit(0 if sets and all(each[0] for results in sets.values() for each in results) else 1)


if __name__ == "__main__":
    main()
