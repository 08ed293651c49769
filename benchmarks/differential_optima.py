"""Random objectives and constraints against Clarabel, in units that should not matter.

`python -m benchmarks.differential_optima [FAMILIES [MEMBERS [FIRST SEED]]]` prints the counts. A
family is one way to write a problem for `minimize`, `project` or `loosen`, in one precision and one
mode. Its members differ in their data, and in the units of the objective, the unknowns and the
weights. Two in five have one of the `TRAITS`. Clarabel always gets the problem in natural units.

Under `jit`, the derivatives of the value, of the slack and of a point that is unique are held
against differences of Clarabel's answers. Such a point and its derivative must also be the same
after an affine change of the unknowns, which needs no reference.
"""

import collections
import sys

import cvxpy as cp
import jax
import numpy as np

import cfpjax as cfp
from benchmarks.models.differential import (
    CONSTRAINTS,
    COSTS,
    NEAREST,
    TRAITS,
    by_clarabel,
    direction,
    draw,
    in_units,
    natural,
    spelled,
    twins,
)

MODES = "eager", "jit", "conic"
STRONGLY_CONVEX = {"squares", "form", "odd powers", "nearest"}
STRICTLY_CONVEX = STRONGLY_CONVEX | {"logistic", "large exp"}
STEP = 1e-3


def runner(solved, mode):
    """`solved(d, method)` gives what is to be differentiated, and the solution."""
    if mode == "jit":
        return jax.jit(lambda d, way: jax.jvp(lambda d: solved(d, None), (d,), (way,), True))

    def run(d, _):
        outputs, found = solved(d, cfp.Conic() if mode == "conic" else None)
        return outputs, None, found

    return run


def typed(tree, dtype):
    return jax.tree.map(lambda a: np.asarray(a, dtype), tree)


def some_trait(rng):
    return rng.choice(TRAITS) if rng.random() < 0.4 else None


def failure(status, least, loosened):
    """The outcome of anything but a success."""
    if status == cfp.Status.INFEASIBLE:
        return "infeasible" if least == np.inf else "wrong: infeasible"
    if status == cfp.Status.UNBOUNDED:
        return "unbounded" if least == -np.inf else "wrong: unbounded"
    if status == cfp.Status.NONCONVEX:
        return "wrong: not convex"
    return "borderline" if least == np.inf > loosened() else "undecided"


def differences(answer, d, way):
    """The left and the right difference of `answer(d)`."""
    ends = [answer(jax.tree.map(lambda a, b, t=t: a + t * b, d, way)) for t in (-STEP, 0, STEP)]
    with np.errstate(invalid="ignore"):
        return np.diff(ends, axis=0) / STEP


def judged(slopes, left, right):
    """A derivative may be NaN. It counts only where the two differences agree."""
    size = 1 + np.abs(left).max()
    if not np.abs(left - right).max() < 0.01 * size:
        return "at a kink"
    if np.isnan(slopes).any():
        return "NaN"
    return "right" if np.abs(slopes - (left + right) / 2).max() < 0.03 * size else "wrong"


def with_derivative(outcome, words):
    worst = next(each for each in ("wrong", "NaN", "at a kink", "right") if each in words)
    return "wrong: derivative" if worst == "wrong" else f"{outcome}, derivative {worst}"


def maps_back(run, d, way, ours, dtype, is_smooth):
    """Whether natural unknowns give the same point, and if it `is_smooth` the same derivative."""
    size = len(d["c"])
    plain = d | {"units": np.ones(size), "shift": np.zeros(size)}
    plain |= {"mix": np.eye(size)} if "mix" in d else {}
    (_, x), slopes, found = run(*typed((plain, way), dtype))
    pairs = [(ours[0], x), *([(ours[1], slopes[1])] if is_smooth else [])]
    within = 1e-4 if dtype == "float64" else 3e-3
    errors = [np.abs(a - b).max() / (1 + np.abs(b).max()) for a, b in pairs]
    return not found.success or not (errors[0] > within or errors[-1] > 10 * within)


def optimum_family(rng, members, dtype, mode, nearest):
    costs = list(rng.choice(list(COSTS), rng.integers(1, 3), replace=False))
    names = list(rng.choice([*CONSTRAINTS, "box"], rng.integers(1, 4), replace=False))
    size, fine, mixed = 5, dtype == "float64", "box" not in names and rng.random() < 0.5
    if nearest:
        costs, mixed = ["nearest"], False
    elif rng.random() < 0.12:
        size, costs, members, mixed = 200, [rng.choice(["form", "linear"])], members // 4, False
        names = ["ellipsoid", rng.choice(["box", "equal", "rows"])]
    tol, within = (1e-6, 1e-5) if fine else (1e-4, 2e-3)

    def objective(x, d):
        return d["scale"] * (sum(COSTS[name][0](natural(x, d), d) for name in costs) + d["offset"])

    def twin(z, d):
        return NEAREST(z, d) if nearest else sum(COSTS[name][1](z, d) for name in costs)

    def solved(d, method):
        if nearest:
            options = {"weights": d["units"] ** -2, "method": method}
            found = cfp.project(spelled(names, d), in_units(3 * d["c"], d), **options)
        else:
            own = jax.tree_util.Partial(objective, d=d)
            found = cfp.minimize(own, spelled(names, d), np.zeros(size, dtype), method=method)
        return (found.value, found.x), found

    def reference(d):
        z = cp.Variable(size)
        least = by_clarabel(twin(z, d), twins(names, z, d))
        return np.append(least, z.value if np.isfinite(least) else np.full(size, np.nan))

    run = runner(solved, mode)
    for _ in range(members):
        trait, z = some_trait(rng), cp.Variable(size)
        d = draw(rng, size, rng.random() < 0.15, trait, fine)
        d["units"][0] = 10 ** (rng.uniform(-1, 1) * (6 if fine else 3) * (rng.random() < 0.5))
        d["scale"] = 10 ** (rng.uniform(-8, 8) * (rng.random() < 0.5))
        d["offset"] = rng.normal() * 10 ** rng.uniform(0, 4) * (rng.random() < 0.3)
        if mixed:
            d["mix"] = np.eye(size) + 0.3 * rng.normal(size=(size, size))
        d = typed(typed(d, dtype), float)
        way, least, cost = direction(rng, d, trait), reference(d)[0], twin(z, d)
        _, slopes, found = run(*typed((d, way), dtype))

        def loosened(cost=cost, z=z, d=d):
            return by_clarabel(cost, twins(names, z, d, 2 * tol))

        if np.isnan(least):
            outcome = "no reference"
        elif not found.success:
            outcome = failure(found.status, least, loosened)
        else:
            z.value = natural(np.asarray(found.x, float), d)
            miss = max(np.max(rule.violation()) for rule in twins(names, z, d, 2 * tol))
            excess, gap = cost.value - least, np.inf if nearest else float(found.gap) / d["scale"]
            if miss > 20 * np.finfo(dtype).eps * size * (1 + d["shift"].max() + abs(z.value).max()):
                outcome = "wrong: outside"
            elif least == np.inf:
                outcome = "borderline"
            elif excess > within * (1 + abs(least)):
                outcome = "wrong: not least"
            else:  # Clarabel's own value has an error, and so has the data in float32.
                doubt = (1e-7 if fine else 1e-5) * (1 + abs(least))
                outcome = "wrong: gap" if excess > gap + doubt else "least"
        change = None
        if slopes is not None and outcome == "least":
            sides = differences(reference, d, way)
            words = [] if nearest else [judged(float(slopes[0]) / d["scale"], *sides[:, :1])]
            change = natural(np.asarray(slopes[1], float), d | {"shift": 0})
            if STRICTLY_CONVEX & set(costs):
                words.append(judged(change, *sides[:, 1:]))
            outcome = with_derivative(outcome, words)
        if outcome.startswith("least") and STRONGLY_CONVEX & set(costs):
            agrees = maps_back(run, d, way, (z.value, change), dtype, outcome.endswith("right"))
            outcome = outcome if agrees else "wrong: depends on the unknowns"
        yield outcome, trait, (costs, names, size, d, found, least)


def loosen_family(rng, members, dtype, mode):
    names = ["rows", *rng.choice(["ball", "cone", "exp", "l1"], rng.integers(0, 3), replace=False)]
    kept = list(rng.choice(["box", "equal"], rng.integers(1, 3), replace=False))
    order, fine = rng.choice([1, 2, np.inf]), dtype == "float64"
    within = 2e-3 if fine else 3e-2

    def solved(d, method):
        weights, start = {name: d["weights"][name] for name in names}, np.zeros(5, dtype)
        options = {"keep": spelled(kept, d), "weights": weights, "norm": order, "method": method}
        found, slack = cfp.loosen(spelled(names, d), start, **options)
        return [slack[name] for name in names], found

    def values_at(z, d):
        return cp.hstack([cp.reshape(CONSTRAINTS[name][1](z, d), -1, "C") for name in names])

    run = runner(solved, mode)
    for _ in range(members):
        trait, z = some_trait(rng), cp.Variable(5)
        d = typed(typed(draw(rng, 5, rng.random() < 0.8, trait, fine), dtype), float)
        weights = np.exp(rng.normal(size=6 + len(names)) / 3)
        # The first rows may be priorities, so far above the rest that they are settled first.
        heavy = np.arange(len(weights)) < rng.integers(1, 5) * (rng.random() < 0.5)
        given = weights * np.where(heavy, 10 ** rng.uniform(5, 7.5), 1) * 10 ** rng.uniform(-4, 4)
        d["weights"] = {"rows": given[:7]} | dict(zip(names[1:], given[7:], strict=True))
        way = direction(rng, d, trait)
        slack, slopes, found = run(*typed((d, way), dtype))
        context = order, names, kept, d, found
        if not found.success:
            yield failure(found.status, 0, None), trait, context
            continue
        values, ours = values_at(z, d), weights * np.hstack(slack)
        rules, outcome = twins(kept, z, d), "least slack"
        for tier in filter(np.any, (heavy, ~heavy)):
            # Beside a heavy slack, the light ones only count towards the total.
            own = 1 if order == np.inf and tier is not heavy and ours[heavy].any() else order
            cost = cp.norm(cp.multiply(weights[tier], cp.pos(values[np.flatnonzero(tier)])), own)
            least = by_clarabel(cost, rules)
            if np.isnan(least):
                outcome = "no reference"
                break
            if np.linalg.norm(ours[tier], own) > least + within * (1 + least):
                outcome = "wrong: needless slack"
            if order == np.inf:
                places = np.flatnonzero(tier)
                rules = [*rules, values[places] <= ours[tier] / weights[tier] + 1e-9]
            else:
                rules = [*rules, cost <= least + 1e-9 * (least > 1e-7) + 1e-10]

        def reference(d, z=z, weights=weights):
            cost = cp.norm(cp.multiply(weights, cp.pos(values_at(z, d))), order)
            return [by_clarabel(cost, twins(kept, z, d))]

        if slopes is not None and outcome == "least slack" and not heavy.any():
            later = ours + 1e-4 * weights * np.hstack(slopes)
            slope = (np.linalg.norm(later, order) - np.linalg.norm(ours, order)) / 1e-4
            outcome = with_derivative(outcome, [judged(slope, *differences(reference, d, way))])
        yield outcome, trait, context


def family(seed, members):
    """Each member's outcome, trait and problem. Outcomes that begin with "wrong" are faults."""
    rng = np.random.default_rng(seed)
    dtype, mode = ("float64", "float32")[seed % 2], MODES[seed % 3]
    if seed % 5 == 4:
        return dtype, mode, list(loosen_family(rng, members, dtype, mode))
    return dtype, mode, list(optimum_family(rng, members, dtype, mode, seed % 7 == 6))


def main(families=60, members=60, first=0):
    jax.config.update("jax_enable_x64", True)
    totals = collections.defaultdict(collections.Counter)
    for seed in range(first, first + families):
        dtype, mode, results = family(seed, members)
        for outcome, trait, _ in results:
            totals[dtype, "plain" if trait is None else "with a trait"][outcome] += 1
        counts = collections.Counter(outcome for outcome, *_ in results)
        print(seed, dtype, mode, *map(np.ravel, results[0][2][:3]), dict(counts), flush=True)
        for member, (outcome, trait, _) in enumerate(results):
            if outcome.startswith(("wrong", "undecided")):
                print(f"    member {member}, {trait}: {outcome}")
        jax.clear_caches()
    for kind, counts in sorted(totals.items()):
        print(*kind, counts.total(), dict(counts))
    sys.exit(any(name.startswith("wrong") for counts in totals.values() for name in counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
