"""The pieces of `differential_optima`'s problems, their CVXPY twins, and their data.

They are written in natural unknowns `z`. cfpjax gets them in `x`, with `z = mix @ (x / units -
shift)`.
"""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import cfpjax as cfp

norm = jnp.linalg.norm
TRAITS = "equal columns", "offset", "giant", "small angles", "repeated rows", "zeros"
"""What real data has, and random data has not."""

# Each is a function of the unknowns `z` and the data `d`, and its twin.
COSTS = {
    "linear": (lambda z, d: d["c"] @ z, lambda z, d: d["c"] @ z),
    "squares": (
        lambda z, d: ((d["M"] @ z - d["t"]) ** 2).sum(),
        lambda z, d: cp.sum_squares(d["M"] @ z - d["t"]),
    ),
    "form": (
        lambda z, d: z @ d["L"] @ z + d["c"] @ z,
        lambda z, d: cp.quad_form(z, d["L"], assume_PSD=True) + d["c"] @ z,
    ),
    "l1": (lambda z, d: jnp.abs(z - d["c"]).sum(), lambda z, d: cp.norm1(z - d["c"])),
    "norm": (lambda z, d: norm(d["M"] @ z - d["t"]), lambda z, d: cp.norm(d["M"] @ z - d["t"])),
    "max": (lambda z, d: (d["M"] @ z - d["t"]).max(), lambda z, d: cp.max(d["M"] @ z - d["t"])),
    "tail": (
        lambda z, d: lax.top_k(d["M"] @ z, 3)[0].sum(),
        lambda z, d: cp.sum_largest(d["M"] @ z, 3),
    ),
    "logistic": (
        lambda z, d: jax.nn.softplus(d["M"] @ z).sum(),
        lambda z, d: cp.sum(cp.logistic(d["M"] @ z)),
    ),
    # Convex everywhere, although its terms are not.
    "odd powers": (
        lambda z, d: (z**4 + z**3 + z**2 + d["c"] * z).sum(),
        lambda z, d: cp.sum((z + 0.25) ** 4 + 0.625 * z**2 - z / 16 - 0.25**4) + d["c"] @ z,
    ),
    "large exp": (
        lambda z, d: jnp.exp(z + 40).sum() * np.exp(-40.0).item(),
        lambda z, d: cp.sum(cp.exp(z)),
    ),
}
NEAREST = lambda z, d: cp.sum_squares(z - 3 * d["c"])  # noqa: E731
CONSTRAINTS = {
    "rows": (lambda z, d: d["A"] @ z - d["b"], lambda z, d: d["A"] @ z - d["b"]),
    "ball": (
        lambda z, d: norm(z - d["centre"]) - d["radius"],
        lambda z, d: cp.norm(z - d["centre"]) - d["radius"],
    ),
    "ellipsoid": (
        lambda z, d: z @ d["L"] @ z - d["height"],
        lambda z, d: cp.quad_form(z, d["L"], assume_PSD=True) - d["height"],
    ),
    "cone": (
        lambda z, d: norm(d["M"][:2] @ z) - d["c"] @ z - d["lift"],
        lambda z, d: cp.norm(d["M"][:2] @ z) - d["c"] @ z - d["lift"],
    ),
    "l1": (lambda z, d: jnp.abs(z).sum() - d["budget"], lambda z, d: cp.norm1(z) - d["budget"]),
    "exp": (lambda z, d: jnp.exp(z).sum() - d["mass"], lambda z, d: cp.sum(cp.exp(z)) - d["mass"]),
    "equal": (lambda z, d: d["normal"] @ z - d["level"], lambda z, d: d["normal"] @ z - d["level"]),
}


def draw(rng, size, conflict, trait=None, fine=True):
    """Data with room around one point, or with less than none. `fine` is for float64."""
    inside, A = rng.normal(size=size), rng.normal(size=(7, size))
    room = rng.uniform(0.1, 1, 6) * (-2 if conflict else 1)
    d = {"M": rng.normal(size=(size + 3, size)) / size**0.5, "t": rng.normal(size=size + 3), "A": A}
    d |= dict(zip(("c", "normal", "centre"), rng.normal(size=(3, size)), strict=True))
    d["L"] = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    d |= {"units": np.ones(size), "shift": np.zeros(size)}
    margins, small = room[0] * rng.uniform(0.5, 2, 7), 10 ** -rng.uniform(2, 4 if fine else 3)
    match trait:
        case "equal columns":
            for matrix in (d["M"], A):
                matrix[:, 1] = matrix[:, 0] + small * matrix[:, 1]
        case "offset":
            d["shift"] += 10 ** rng.uniform(1, 4 if fine else 2)
        case "giant":  # In float32, an offset of that size would leave it no digit.
            d["shift" if fine and rng.random() < 0.5 else "units"][-1] = 1e7
        case "small angles":
            A[1:3], d["normal"] = A[0] + small * A[1:3], A[3] + small * d["normal"]
            margins[1:3] = margins[0] * (1 + small * rng.normal(size=2))
        case "repeated rows":
            A[4:], margins[4:] = (repeated(each) for each in (A, margins))
        case "zeros":
            for each in (A, d["M"][2:], d["t"], d["c"][1:], d["centre"], inside):
                each *= rng.random(each.shape) < 0.6
    return d | {
        "b": A @ inside + margins,
        "radius": abs(np.linalg.norm(inside - d["centre"]) + room[1]),
        "height": abs(inside @ d["L"] @ inside + room[2]),
        "lift": np.linalg.norm(d["M"][:2] @ inside) - d["c"] @ inside + room[3],
        "budget": np.abs(inside).sum() + room[4],
        "mass": abs(np.exp(inside).sum() + room[5]),
        "level": d["normal"] @ inside,
        "low": inside - rng.uniform(0.2, 2, size),
        "high": inside + rng.uniform(0.2, 2, size),
    }


def repeated(rows):
    """A copy, a multiple and a sum of the first rows."""
    return np.array([rows[0], 2 * rows[1], rows[2] + rows[3]])


def direction(rng, d, trait):
    """In which to differentiate. The trait holds all along it."""
    moving = {*d} - {"units", "shift", "mix", "scale", "offset", "L", "weights"}
    if trait in ("equal columns", "small angles", "repeated rows"):
        moving -= {"M", "A", "normal"}
    way = jax.tree.map(np.zeros_like, d)
    way |= {key: rng.normal(size=np.shape(d[key])) / len(d["c"]) for key in sorted(moving)}
    if trait == "repeated rows":
        way["b"][4:] = repeated(way["b"])
    return way


def natural(x, d):
    z = x / d["units"] - d["shift"]
    return d["mix"] @ z if "mix" in d else z


def in_units(z, d):
    """The inverse of `natural`, where nothing is mixed."""
    return (z + d["shift"]) * d["units"]


def spelled(names, d):
    own = {name: jax.tree_util.Partial(_SPELLINGS[name], d=d) for name in names if name != "box"}
    if "equal" in own:
        own["equal"] = cfp.Equal(own["equal"])
    box = cfp.Box(in_units(d["low"], d), in_units(d["high"], d))
    return own | ({"box": box} if "box" in names else {})


_SPELLINGS = {
    name: lambda x, d, own=own: own(natural(x, d), d) for name, (own, _) in CONSTRAINTS.items()
}


def twins(names, z, d, room=0.0):
    rules = []
    for name in names:
        if name == "box":
            rules += [z >= d["low"] - room / d["units"], z <= d["high"] + room / d["units"]]
        else:
            value = CONSTRAINTS[name][1](z, d)
            rules.append(cp.abs(value) <= room if name == "equal" else value <= room)
    return rules


def by_clarabel(cost, rules):
    """The least value, which is infinite with no point or no bound. NaN if Clarabel is unsure."""
    problem = cp.Problem(cp.Minimize(cost), rules)
    for accuracy in (1e-10, 1e-8):
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve(
                    cp.CLARABEL, tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy
                )
            except cp.SolverError:
                continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return problem.value
    return np.nan
