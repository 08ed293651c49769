"""Public test problems as a user would write them, each with a check in NumPy and a peer."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import highspy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.special
from jax.experimental.sparse import BCOO
from jax.scipy.special import rel_entr

import cfpjax as cfp
from benchmarks.helpers import formats

# SDPLIB 1.2's published optimal values (Borchers, 1999), and one of CBLIB's that Clarabel misses.
OPTIMA = {
    "arch2": 0.671515,
    "control1": 17.78463,
    "control2": 8.3,
    "gpp100": -44.9435,
    "hinf1": 2.0326,
    "hinf11": 65.9,
    "hinf9": 236.25,
    "mcp100": 226.1574,
    "qap5": -436.0,
    "qap8": -757.0,
    "theta1": 23.0,
    "truss1": -8.999996,
    "truss2": -123.3804,
    "truss6": -901.001,
    "HMCR-n20-m400": 0.03457429,
}
INFEASIBLE = {"infp1", "isil01"}


class Case(NamedTuple):
    run: Callable[[], cfp.Solution]
    error: Callable[[np.ndarray], float]
    """The violation. For a projection, also the relative excess over the peer's distance."""
    peer: Callable[[], float]
    """Solves the same problem, and returns the seconds of its set-up and solve."""


def _least(
    objective: Any, args: Any, parts: Any, size: int, violation: Any, peer: Any, within: float
) -> Case:
    """`minimize`, whose error also counts the miss of the peer's value, on a scale of `within`."""

    def error(x: np.ndarray) -> float:
        value, theirs = float(objective(x, *args)), peer()[1]
        return max(violation(x), 1e-6 / within * abs(value - theirs) / abs(theirs))

    run = partial(
        cfp.minimize,
        jax.tree_util.Partial(partial(_given, objective), jax.device_put(args)),
        parts,
        np.zeros(size),
    )
    return Case(run, error, lambda: peer()[0])


def _given(objective: Any, args: Any, x: Any) -> Any:
    return objective(x, *args)


def _linear(x: Any, cost: Any) -> Any:
    return cost @ x


def _quadratic(x: Any, P: Any, q: Any) -> Any:
    return x @ (P @ x) / 2 + q @ x


def _optimum(solve: Any, known: float | None = None) -> tuple[float, float]:
    seconds, found = solve()
    return seconds, known or found.obj_val


def by_clarabel(
    A: Any, b: np.ndarray, cones: list[Any], P: Any = None, q: Any = None, **options: Any
) -> tuple[float, Any]:
    """`b - A @ x` in `cones`. One thread is fastest here, and `qdldl` unless a cone is dense."""
    settings, size = clarabel.DefaultSettings(), A.shape[1]
    dense = any(isinstance(cone, clarabel.PSDTriangleConeT) for cone in cones)
    options |= {
        "verbose": False,
        "max_threads": 1,
        "direct_solve_method": "auto" if dense else "qdldl",
    }
    for name, value in options.items():
        setattr(settings, name, value)
    P, q = sp.csc_array((size, size)) if P is None else P, np.zeros(size) if q is None else q
    A, began = sp.csc_array(A), time.perf_counter()
    solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    return time.perf_counter() - began, solution


def by_highs(lp: Any) -> tuple[float, float]:
    """The seconds, and the least cost without its constant."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(lp)
    highs.run()
    return highs.getRunTime(), highs.getObjectiveValue() - lp.offset_


def linear_program(path: Path, least: bool) -> Case:
    rows, lp = formats.read_mps(path)
    parts = {"rows": cfp.Linear(*rows[:3]), "bounds": cfp.Box(rows.left, rows.right)}
    if least:
        cost = (np.array(lp.col_cost_),)
        return _least(
            _linear, cost, parts, lp.num_col_, rows.violation, partial(by_highs, lp), 1e-5
        )
    lp.col_cost_ = np.zeros(lp.num_col_)
    return Case(
        partial(cfp.solve, parts, np.zeros(lp.num_col_)), rows.violation, lambda: by_highs(lp)[0]
    )


def projection(path: Path, least: bool) -> Case:
    rows = formats.read_mat(path)
    A, low, high = rows.A.tocsr(), rows.low, rows.high
    point, equal = np.random.default_rng(0).normal(size=A.shape[1]), low == high
    over, under = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(over.sum() + under.sum())]
    stacked = sp.vstack([A[equal], A[over], -A[under]]), np.r_[high[equal], high[over], -low[under]]
    if least:
        P, q = formats.read_mat_cost(path)
        peer = partial(_optimum, partial(by_clarabel, *stacked, cones, sp.triu(P, format="csc"), q))
        cost = BCOO.from_scipy_sparse(P.tocoo()), q
        return _least(
            _quadratic, cost, cfp.Linear(A, low, high), len(q), rows.violation, peer, 1e-5
        )
    peer = partial(by_clarabel, *stacked, cones, sp.eye_array(len(point), format="csc"), -point)

    def error(x: np.ndarray) -> float:
        """The peer's points count only if they are feasible, which can take tight settings."""
        tight = dict.fromkeys(["tol_feas", "tol_gap_rel", "static_regularization_constant"], 1e-12)
        theirs = [np.array(peer(**options)[1].x) for options in ({}, tight)]
        best = min(np.linalg.norm(y - point) for y in theirs if rows.violation(y) <= 1e-6)
        return max(rows.violation(x), np.linalg.norm(x - point) / best - 1)

    return Case(partial(cfp.project, cfp.Linear(A, low, high), point), error, lambda: peer()[0])


def _level(optimum: float) -> float:
    return optimum + 0.01 * abs(optimum)


def semidefinite(x: jax.Array, F: jax.Array) -> jax.Array:
    return -jnp.linalg.eigvalsh(jnp.tensordot(x, F[1:], 1) - F[0])


def semidefinite_program(path: Path, least: bool) -> Case:
    """The matrix inequality, with the cost within 1% of the published optimum."""
    name, (cost, blocks) = path.name.partition(".")[0], formats.read_sdpa(path)
    level, stacks = (
        np.inf if least else _level(OPTIMA.get(name, np.inf)),
        [F for F in blocks if F.ndim == 3],
    )
    sizes = sorted({F.shape[1] for F in stacks})
    groups = [np.stack([F for F in stacks if F.shape[1] == size], axis=1) for size in sizes]
    parts: list[Any] = [jax.tree_util.Partial(semidefinite, F=jnp.asarray(F)) for F in groups]
    rows = np.hstack([F for F in blocks if F.ndim == 2] + [-np.r_[level, cost][:, None]])
    parts.append(cfp.Linear(rows[1:].T, lower=rows[0]))

    def violation(x: np.ndarray) -> float:
        lowest = min(np.linalg.eigvalsh(np.tensordot(x, F[1:], 1) - F[0])[0] for F in stacks)
        return max(-lowest, (rows[0] - x @ rows[1:]).max())

    def triangle(F: np.ndarray) -> np.ndarray:
        i, j = np.tril_indices(F.shape[1])
        return F[:, i, j] * np.where(i == j, 1, 2**0.5)

    finite = rows[:, np.isfinite(rows[0])]
    flat = np.hstack([finite, *map(triangle, stacks)])
    cones = [clarabel.NonnegativeConeT(finite.shape[1])]
    cones += [clarabel.PSDTriangleConeT(F.shape[1]) for F in stacks]
    peer = partial(by_clarabel, sp.csc_array(-flat[1:].T), -flat[0], cones)
    if least:
        return _least(
            _linear,
            (cost,),
            parts,
            len(cost),
            violation,
            partial(_optimum, partial(peer, q=cost), OPTIMA.get(name)),
            1e-4,
        )
    return Case(partial(cfp.solve, parts, np.zeros(len(cost))), violation, lambda: peer()[0])


def cone_values(name: str, weight: float, y: Any, xp: Any = jnp) -> Any:
    """One value for each row of `y`."""
    if name == "EXP":
        return y[:, 2] + (rel_entr if xp is jnp else scipy.special.rel_entr)(y[:, 1], y[:, 0])
    if name == "POW":
        return xp.abs(y[:, 2]) - y[:, 0] ** weight * y[:, 1] ** (1 - weight)
    return xp.linalg.norm(y[:, 1:], axis=1) - y[:, 0]


def _in_cones(name: str, weight: float, A: Any, b: jax.Array, x: jax.Array) -> jax.Array:
    return cone_values(name, weight, (A @ x).reshape(b.shape) + b)


def cone_program(path: Path, least: bool) -> Case:
    """The cones as plain functions, with the cost within 1% of its optimum."""
    name, (A, b, cones, cost, constant) = path.name.partition(".")[0], formats.read_cbf(path)
    starts, turn = (
        np.cumsum([0] + [size for _, size, _ in cones]),
        sp.eye_array(len(b), format="lil"),
    )
    low, high = np.full(len(b), -np.inf), np.full(len(b), np.inf)
    groups: dict[tuple[str, int, float], list[np.ndarray]] = {}
    for (kind, size, weight), start in zip(cones, starts, strict=False):
        own = np.arange(start, start + size)
        low[own[: {"L+": size, "L=": size, "EXP": 2, "POW": 2}.get(kind, 0)]] = 0
        high[own[: size * (kind in ("L-", "L="))]] = 0
        if kind == "QR":
            turn[start : start + 2, start : start + 2] = np.array([[1, 1], [1, -1]]) / 2**0.5
        if kind[0] not in "LF":
            groups.setdefault((kind.rstrip("R"), size, weight), []).append(own)
    A, b, places = sp.csr_array(turn @ A), turn @ b, {k: np.array(v) for k, v in groups.items()}
    plain = np.ones(len(b), bool)
    plain[np.concatenate([each.ravel() for each in places.values()])] = False
    equal, over, under = low == high, (high == 0) & (low < 0), plain & (low == 0) & (high > 0)
    order = [own[:, ::-1] if key[0] == "EXP" else own for key, own in places.items()]
    order = np.concatenate(
        [np.flatnonzero(equal), np.flatnonzero(over | under), *map(np.ravel, order)]
    )
    signs = np.where(over[order], -1.0, 1.0)
    native = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT((over | under).sum())]
    for (kind, size, weight), own in places.items():
        made = {"EXP": clarabel.ExponentialConeT, "POW": partial(clarabel.PowerConeT, weight)}
        native += [made.get(kind, partial(clarabel.SecondOrderConeT, size))()] * len(own)
    G, h = -sp.diags_array(signs) @ A[order], signs * b[order]
    level, capped = np.inf, not least and name not in INFEASIBLE
    if capped:
        optimum = OPTIMA.get(name) or by_clarabel(G, h, native, q=cost)[1].obj_val + constant
        level = _level(optimum) - constant
        G, h, native = (
            sp.vstack([G, cost[None]]),
            np.r_[h, level],
            [*native, clarabel.NonnegativeConeT(1)],
        )
    bounded = (low == 0) | (high == 0)
    parts: list[Any] = [cfp.Linear(A[bounded], (low - b)[bounded], (high - b)[bounded])]
    parts += [cfp.Linear(cost, upper=level)] if capped else []
    for (kind, _, weight), own in places.items():
        rows = BCOO.from_scipy_sparse(A[own.ravel()].tocoo())
        parts.append(
            jax.tree_util.Partial(partial(_in_cones, kind, weight), rows, jnp.asarray(b[own]))
        )

    def violation(x: np.ndarray) -> float:
        y = A @ x + b
        curved = [cone_values(key[0], key[2], y[own], np) for key, own in places.items()]
        return np.concatenate([low - y, y - high, [cost @ x - level], *curved]).max()

    if least:
        peer = partial(_optimum, partial(by_clarabel, G, h, native, q=cost), OPTIMA.get(name))
        return _least(_linear, (cost,), parts, len(cost), violation, peer, 1e-4)
    return Case(
        partial(cfp.solve, parts, np.zeros(len(cost))),
        violation,
        lambda: by_clarabel(G, h, native)[0],
    )


_READERS = {
    "mps": linear_program,
    "mat": projection,
    "dat-s": semidefinite_program,
    "cbf": cone_program,
}


def cases(folder: Path, names: list[str], least: bool) -> Iterator[tuple[str, str, bool, Case]]:
    """The set, the name, whether it is feasible, and the case, for each file that is wanted."""
    for path in sorted(folder.rglob("*.*")):
        (name, suffix, *_), group = path.name.split("."), path.parent.relative_to(folder)
        if suffix in _READERS and (not names or {name, *group.parts} & set(names)):
            feasible = name not in INFEASIBLE and "infeasible" not in group.name
            if feasible or not least:
                yield str(group), name, feasible, _READERS[suffix](path, least)
