"""Random quadratic and linear programs under `jit(vmap(minimize))`, against Clarabel.

Usage: python -m benchmarks.differential_programs [MEMBERS [SEED]]

Each has 8 unknowns and 14 two-sided rows. Its Hessian has any rank, and it may be empty or
unbounded. cfpjax gets it in raw units, and Clarabel in natural ones.
"""

import collections
import sys

import cvxpy as cp
import jax
import numpy as np

import cfpjax as cfp
from benchmarks.models.differential import by_clarabel

SIZE, ROWS = 8, 14
TRAITS = "plain", "units", "small angles", "repeated rows", "zeros", "weak curvature", "offset"


def draw(rng, trait, fine):
    rank, inside = rng.choice([0, 3, SIZE - 1, SIZE, SIZE]), rng.normal(size=SIZE)
    M, A = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(ROWS, SIZE))
    c, units, shift = rng.normal(size=SIZE), np.ones(SIZE), np.zeros(SIZE)
    # A Hessian is singular through unknowns that it lacks, or along a slanted direction.
    M *= (np.arange(SIZE) < rank) if rng.random() < 0.5 else (np.arange(SIZE) < rank)[:, None]
    A[:4] = np.eye(SIZE)[rng.permutation(SIZE)[:4]]
    small = 10 ** -rng.uniform(2, 6 if fine else 3)
    match trait:
        case "units":
            units = 10 ** rng.uniform(-4, 4, SIZE)
        case "small angles":
            A[5:8] = A[4] + small * A[5:8]
        case "repeated rows":
            A[-3:] = A[4], 2 * A[5], A[6] + A[7]
        case "zeros":
            for each in (A, c, inside):
                each *= rng.random(each.shape) < 0.5
        case "weak curvature":
            M *= np.logspace(0, np.log10(small), SIZE)[:, None]
        case "offset":
            shift += 10 ** rng.uniform(1, 4 if fine else 2)
    room = rng.uniform(0.1, 1, (2, ROWS)) * (rng.random(ROWS) > 0.12)
    room[rng.random((2, ROWS)) < rng.choice([0.1, 0.5, 0.8])] = np.inf
    levels = A @ inside + rng.normal(size=ROWS) * (rng.random() < 0.25)
    scale = 10 ** (rng.uniform(-6, 6) * (rng.random() < 0.5))
    return M, c, A, levels - room[0], levels + room[1], units, shift, scale


def ours(M, c, A, lower, upper, units, shift, scale):
    def cost(x):
        z = x / units - shift
        return scale * (((M @ z) ** 2).sum() + c @ z)

    rows = cfp.Linear(A / units, lower + A @ shift, upper + A @ shift)
    return cfp.minimize(cost, rows, 0 * c)


def outcome(found, M, c, A, lower, upper, units, shift, _, within):
    z = cp.Variable(SIZE)

    def least(room):
        low, high = lower > -np.inf, upper < np.inf
        rules = [A[low] @ z >= lower[low] - room, A[high] @ z <= upper[high] + room]
        found = by_clarabel(cp.sum_squares(M @ z) + c @ z, rules)
        # Clarabel reports a ray without asking whether there is a point.
        return np.inf if found == -np.inf and by_clarabel(0, rules) == np.inf else found

    right, status = least(0), cfp.Status(int(found.status))
    if np.isnan(right):
        return "no reference"
    if status == cfp.Status.FEASIBLE:
        z = np.asarray(found.x, float) / units - shift
        value = ((M @ z) ** 2).sum() + c @ z
        is_least = np.isfinite(right) and value <= right + within * (1 + abs(right))
        return "least" if is_least else "borderline" if right == np.inf else "wrong: not least"
    expected = {cfp.Status.INFEASIBLE: np.inf, cfp.Status.UNBOUNDED: -np.inf}
    if status in (*expected, cfp.Status.NONCONVEX):
        return f"{'' if expected.get(status) == right else 'wrong: '}{status.name.lower()}"
    if right == np.inf:
        return "borderline" if least(within) < np.inf else "undecided: empty"
    return "undecided: unbounded" if right == -np.inf else "undecided"


def family(dtype, members, seed):
    """Each member's trait and outcome. Outcomes that begin with "wrong" are faults."""
    rng, fine = np.random.default_rng(seed), dtype == "float64"
    traits = [TRAITS[k % len(TRAITS)] for k in range(members)]
    data = [np.array(a, dtype) for a in zip(*(draw(rng, t, fine) for t in traits), strict=True)]
    found = jax.device_get(jax.jit(jax.vmap(ours))(*data))
    for k, trait in enumerate(traits):
        member, own = jax.tree.map(lambda a, k=k: a[k], found), [a[k].astype(float) for a in data]
        yield trait, outcome(member, *own, 1e-5 if fine else 2e-3)


def main(members=700, seed=0):
    jax.config.update("jax_enable_x64", True)
    is_wrong = False
    for dtype in ("float64", "float32"):
        results = list(family(dtype, members, seed))
        print(dtype, dict(collections.Counter(outcome for _, outcome in results)))
        for member, (trait, each) in enumerate(results):
            if each.startswith(("wrong", "undecided")):
                print(f"    member {member}, {trait}: {each}")
            is_wrong |= each.startswith("wrong")
    sys.exit(is_wrong)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
