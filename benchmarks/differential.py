"""Random mixtures of constraints against Clarabel, with all that should not matter varied.

`python -m benchmarks.differential [FAMILIES [MEMBERS]]` prints the counts. A family is one way to
write the constraints, and its members differ in their data.
"""

import collections
import sys

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import cfpjax as cfp

N, ROWS = 5, 6
KINDS = "rows", "equal", "box", "ball", "cone", "l1"


def draw(rng, unit):
    """A point to project, and data that in a quarter of the cases leaves no room."""
    inside, A, G = rng.normal(size=N), rng.normal(size=(ROWS, N)), rng.normal(size=(2, N))
    centre, normal, slope = inside + rng.normal(size=N), *rng.normal(size=(2, N))
    room = rng.uniform(0.1, 1, 5) * (1 if rng.random() < 0.75 else -1)
    sizes = {
        "b": A @ inside + room[0] * rng.uniform(0.5, 2, ROWS),
        "level": normal @ inside,
        "low": inside - 1 - room[1],
        "high": inside + 1 + room[1],
        "centre": centre,
        "radius": abs(np.linalg.norm(inside - centre) + room[2]),
        "lift": np.linalg.norm(G @ inside) - slope @ inside + room[3],
        "budget": np.abs(inside).sum() + room[4],
    }
    data = {name: unit * np.asarray(each) for name, each in sizes.items()}
    return unit * (inside + 3 * rng.normal(size=N)), data | {
        "A": A,
        "G": G,
        "normal": normal,
        "slope": slope,
    }


def spell(kinds, as_sets, padded, d):
    """The constraints for the data `d`."""
    A, b = d["A"], d["b"]
    if padded:  # A repeated row, a zero one, and an idle one.
        A, b = (
            jnp.vstack([A, A[:1], 0 * A[:1], A[:1]]),
            jnp.hstack([b, b[0], 0, b[0] + d["radius"]]),
        )
    bound = jax.tree_util.Partial
    functions = {
        "rows": bound(_rows, A, b),
        "equal": cfp.Equal(bound(_rows, d["normal"], d["level"])),
        "box": bound(_box, d["low"], d["high"]),
        "ball": bound(_ball, d["centre"], d["radius"]),
        "cone": bound(_cone, d["G"], d["slope"], d["lift"]),
        "l1": bound(_l1, d["budget"]),
    }
    if as_sets:
        functions["rows"], functions["box"] = cfp.Linear(A, upper=b), cfp.Box(d["low"], d["high"])
        functions["ball"] = cfp.Ball(d["centre"], d["radius"])
    return [functions[kind] for kind in kinds]


def _rows(A, b, x):
    return A @ x - b


def _box(low, high, x):
    return {"low": low - x, "high": x - high}


def _ball(centre, radius, x):
    return jnp.linalg.norm(x - centre) - radius


def _cone(G, slope, lift, x):
    return jnp.linalg.norm(G @ x) - slope @ x - lift


def _l1(budget, x):
    return jnp.abs(x).sum() - budget


def reference(kinds, point, d, loosened=0.0):
    """Clarabel's nearest point, or None if there is none."""
    eye, signs = np.eye(N), np.array(np.meshgrid(*[[-1.0, 1]] * N)).reshape(N, -1).T
    linear, cone = clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
    parts = {
        "rows": (d["A"], d["b"] + loosened, linear),
        "equal": (d["normal"][None], [d["level"]], clarabel.ZeroConeT),
        "box": (np.vstack([eye, -eye]), np.append(d["high"], -d["low"]) + loosened, linear),
        "ball": (
            np.vstack([np.zeros(N), eye]),
            np.append(d["radius"] + loosened, d["centre"]),
            cone,
        ),
        "cone": (np.vstack([-d["slope"], d["G"]]), [d["lift"] + loosened, 0, 0], cone),
        "l1": (signs, np.full(len(signs), d["budget"] + loosened), linear),
    }
    matrices, rights, cones = zip(*map(parts.get, kinds), strict=True)
    settings, scale = clarabel.DefaultSettings(), np.abs(point).max()
    settings.verbose = False
    problem = sp.csc_array(np.vstack(matrices)), np.concatenate(rights) / scale
    cones = [kind(len(right)) for kind, right in zip(cones, rights, strict=True)]
    for accuracy in (1e-13, 1e-11, 1e-8):  # The tightest at which it reaches a verdict.
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        found = clarabel.DefaultSolver(
            sp.eye_array(N, format="csc"), -point / scale, *problem, cones, settings
        ).solve()
        if str(found.status) in ("Solved", "PrimalInfeasible"):
            break
    return None if "Infeasible" in str(found.status) else scale * np.array(found.x)


def family(seed, members):
    """The counts of each outcome. Those that begin with "wrong" are faults."""
    rng, counts = np.random.default_rng(seed), collections.Counter()
    kinds = list(rng.choice(KINDS, rng.integers(2, 5), replace=False))
    as_sets, padded = rng.random(2) < 0.5
    dtype, mode = ("float32", "float64")[seed % 2], ("eager", "jit", "vmap")[seed % 3]
    units = 10 ** rng.uniform(-3, 4, members)
    cases = [draw(rng, unit) for unit in units]
    tols = (1e-4 if dtype == "float32" else 1e-6) * units

    def nearest(point, d, tol):
        return cfp.project(spell(kinds, as_sets, padded, d), point, tol=tol)

    def with_slope(point, d, tol):
        def total(point):
            found = nearest(point, d, tol)
            return found.x @ jnp.arange(1, N + 1, dtype=dtype), found

        return jax.grad(total, has_aux=True)(point)[::-1]

    typed = jax.tree.map(
        lambda a: np.asarray(a, dtype),
        [(*case, tol) for case, tol in zip(cases, tols, strict=True)],
    )
    if mode == "vmap":
        whole = jax.jit(jax.vmap(with_slope))(*jax.tree.map(lambda *a: np.stack(a), *typed))
        results = [jax.tree.map(lambda a, k=k: np.asarray(a)[k], whole) for k in range(members)]
    else:
        call = jax.jit(with_slope) if mode == "jit" else lambda *a: (nearest(*a), None)
        results = [call(*each) for each in typed]
    for (point, d), unit, tol, (found, slope) in zip(cases, units, tols, results, strict=True):
        outcome = judge(kinds, point, d, unit, tol, found, slope)
        counts[outcome] += 1
    return counts


def is_inside(kinds, x, d, tol):
    functions = [getattr(each, "affine_function", each) for each in spell(kinds, False, False, d)]
    values = [jax.tree.leaves(each(np.asarray(x, float))) for each in functions]
    return all(
        np.max(np.abs(own) if kind == "equal" else own) <= tol
        for kind, own in zip(kinds, values, strict=True)
    )


def judge(kinds, point, d, unit, tol, found, slope):
    right, status = reference(kinds, point, d), cfp.Status(int(found.status))
    if status == cfp.Status.INFEASIBLE:
        return "infeasible" if right is None else "wrong verdict"
    if status != cfp.Status.FEASIBLE:
        return (
            "wrong diagnosis" if status == cfp.Status.NONCONVEX else f"undecided in {found.x.dtype}"
        )
    if right is None:
        return "wrong verdict" if reference(kinds, point, d, 2 * tol) is None else "borderline"
    if np.abs(found.x - right).max() > 100 * tol:
        nearer = np.linalg.norm(found.x - point) < np.linalg.norm(right - point)
        return (
            "point, nearer than Clarabel's"
            if nearer and is_inside(kinds, found.x, d, tol)
            else "wrong point"
        )
    if slope is None:
        return "point"
    if np.isnan(slope).any():
        return "point, NaN derivative"
    # The Jacobian is symmetric, so one direction gives the gradient. The longer step is for
    # when Clarabel's own error spoils the shorter.
    for step in (2e-4 * unit, 5e-3 * unit):
        move = step * np.arange(1, N + 1)
        ahead, behind = (
            sign * (reference(kinds, point + sign * move, d) - right) / step for sign in (1, -1)
        )
        if step < 1e-3 * unit and np.abs(ahead - behind).max() > 0.03:
            return "point, at a kink"
        if np.abs(slope - (ahead + behind) / 2).max() < 0.05:
            return "point and derivative"
    return "wrong derivative"


def main(families=12, members=300):
    jax.config.update("jax_enable_x64", True)
    total = collections.Counter()
    for seed in range(families):
        total += (counts := family(seed, members))
        print(seed, dict(counts), flush=True)
        jax.clear_caches()
    print(dict(total))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
