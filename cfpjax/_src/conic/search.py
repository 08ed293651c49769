"""From a model to a point that the user's functions accept, or to a checked conflict."""

import importlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cfpjax._src.conic import checks
from cfpjax._src.conic.checks import Certificate
from cfpjax._src.conic.levels import solve_at_bounds
from cfpjax._src.conic.objective import Objective
from cfpjax._src.conic.outcome import EngineFailure, Outcome, Task
from cfpjax._src.conic.polish import polished
from cfpjax._src.reading.affine import Flags, Floats
from cfpjax._src.reading.model import Model
from cfpjax._src.status import Engine

_NEGLIGIBLE = 1e-7
Accepts = Callable[["Found"], bool]


class Found(NamedTuple):
    """An accepted point, a certificate, or else the best point that was seen, if any."""

    engine: Engine
    x: Floats | None = None
    accepted: Outcome | None = None
    certificate: Certificate | None = None
    ray: Floats | None = None
    empty: bool = False
    """Whether the engine says that a model with a cost has no point."""


def run(engine: Engine, task: Task) -> Outcome:
    """One solve. An engine that fails has found nothing."""
    module = importlib.import_module(f"cfpjax._src.conic.{engine.name.lower()}")
    try:
        if task.at_bounds:
            return solve_at_bounds(module.solve, task)
        return module.solve(task)
    except EngineFailure:
        return Outcome()


def search(
    task: Task,
    start: Floats,
    tol: float,
    violation: Callable[[Floats], float],
    accepts: Accepts | None = None,
    central: bool = False,
) -> Found:
    """Try harder after each miss. The engines' tolerances are relative, and ours is absolute.

    Args:
        accepts: Asks the verifier about a feasible point. Without it, convergence is enough.
        central: Whether the point is to lie in the middle of the set, and not at a vertex.
    """
    model, count, target = task.model, len(start), task.target
    low, high = (each[:count] for each in model.box[:2])
    any_point = target is None and task.cost is None
    best, least, cheapest, rays, unit = None, np.inf, -np.inf, 0, 1.0
    nearly: Found | None = None
    seems_empty, loosened = False, _within_rounding(task, 0.9 * tol)

    def is_accurate(found: Found) -> bool:
        assert found.accepted is not None
        return any_point or found.ray is not None or checks.is_accurate(task, found.accepted)

    def attempts() -> Iterator[tuple[Engine, Task]]:
        first, second = Engine.CLARABEL, Engine.HIGHS
        linear = model.is_linear and target is None and not (task.cost and task.cost.square.nnz)
        if linear and not central and not _has_dense_row(model):
            first, second = second, first
        yield first, task
        if seems_empty:  # Perhaps by no more than the rounding of two totals.
            yield from ((first, each) for each in loosened)
        for _ in range(2 * (not any_point)):  # The first point may be no more than a bound on it.
            if unit < 1e-2:
                yield Engine.CLARABEL, task._replace(unit=unit)
        own = task._replace(unit=unit) if unit < 1e-2 else task
        yield first, own._replace(effort=1)
        if linear:  # A vertex can round to the outside, and a thin set has no middle.
            yield second, own
        if task.cost is not None:
            yield Engine.CLARABEL, own._replace(at_bounds=True)
        close = best is not None and least < 1e-3 * (1 + np.abs(best).max())
        depth = max(2 * least, 1e-8) if close else 1e-8
        for each in (depth, 10 * depth):
            yield Engine.CLARABEL, own._replace(model=_moved(model, each), effort=2)
        if tol > 0:  # The set may be empty by less than `tol`.
            yield Engine.CLARABEL, own._replace(model=_moved(model, -0.9 * tol), effort=2)

    accepts = accepts or is_accurate
    for engine, attempt in attempts():
        outcome = run(engine, attempt)
        if outcome.point is not None and np.isfinite(outcome.point).all():
            unit = 1.0 if any_point else _unit(task, outcome.point[:count])
            for each in _candidates(engine, attempt, outcome, count):
                x = each.point[:count]  # type: ignore[index]
                found = Found(engine, np.where(low <= high, np.clip(x, low, high), x), each)
                miss = violation(found.x)  # type: ignore[arg-type]
                if (miss <= tol or any(attempt is own for own in loosened)) and accepts(found):
                    return found
                if nearly is None and miss > tol and task.cost is not None and is_accurate(found):
                    nearly = found
                value = 0.0 if any_point else task.objective.at(each.point)  # type: ignore[arg-type]
                if (max(miss, tol), value) < (max(least, tol), cheapest):
                    best, least, cheapest = found.x, miss, value
        elif task.cost is not None and _is_descent(task, outcome.ray):
            found = search(task._replace(cost=None), start, tol, violation)
            found = found._replace(ray=outcome.ray)
            if found.accepted is None or accepts(found):
                return found
        elif outcome.rows is not None and least > tol:
            seems_empty = True
            if task.cost is not None and attempt is [task, *loosened][-1]:
                return Found(engine, best, empty=True)
            if task.cost is None and (rays := rays + 1) <= 2:  # A cost is no part of a conflict.
                plain = attempt._replace(model=model, target=None, unit=1.0)
                if certificate := _explain(engine, plain, outcome, start, tol):
                    return Found(engine, best, certificate=certificate)
    if nearly is not None and nearly.x is not None:  # Optimal, but a hair outside.
        inside = search(task._replace(cost=None, target=nearly.x), start, tol, violation).x
        if inside is not None and violation(inside) <= tol and accepts(nearly._replace(x=inside)):
            return nearly._replace(x=inside)
    return Found(engine, best, empty=seems_empty and task.cost is not None)


def _unit(task: Task, x: Floats) -> float:
    """The size of the answer, as far as a point shows it."""
    return float(np.abs(x if task.target is None else x - task.target).max()) or 1.0


def _is_descent(task: Task, ray: Floats | None) -> bool:
    """Whether the cost falls along a ray. The verifier checks the rest."""
    return not (ray is None or task.cost is None) and bool(task.cost.cost @ ray < 0)


def _candidates(engine: Engine, task: Task, outcome: Outcome, unknowns: int) -> Iterator[Outcome]:
    """Without cones, a least point usually has its digits, and is refined only if it is refused."""
    if task.target is None and task.cost is None:
        yield outcome
        return
    if checks.valid_multipliers(task.model, outcome) is None:
        return
    coarse = engine == Engine.CLARABEL and checks.is_coarse(task, outcome, unknowns)
    if plain_first := task.model.is_linear and task.target is None and not coarse:
        yield outcome
    if (refined := polished(task, outcome, unknowns)) is not None:
        yield refined
    if coarse and (finer := _again(task, outcome)) is not None:
        yield from filter(None, [polished(task, finer, unknowns), finer])
    if not plain_first:
        yield outcome
    # An answer of zero has no size that its error could be small beside.
    point = (refined or outcome).point
    assert point is not None
    if (vanished := (np.abs(point) < _NEGLIGIBLE * task.unit) & (point != 0)).any():
        yield (refined or outcome)._replace(point=np.where(vanished, 0, point))


def _again(task: Task, outcome: Outcome) -> Outcome | None:
    """Solve for the correction, in even units. The gap is then relative to what is left."""
    model, (cost, square, *_), origin = task.model, task.objective, outcome.point
    assert origin is not None
    units = sp.diags_array(1 / task.faintness, format="csr")
    levels, slope = model.rows @ origin, units @ (cost + square @ origin)
    size, matrix = np.abs(slope).max() or 1.0, model.rows @ units
    scales = 1 / np.maximum(abs(matrix) @ np.ones(model.width), 1)
    moved = model._replace(
        rows=sp.diags_array(scales, format="csr") @ matrix,
        lower=scales * (model.lower - levels),
        upper=scales * (model.upper - levels),
        cones=model.cones @ units,
        offset=model.offset + model.cones @ origin,
    )
    objective = Objective(slope / size, units @ square @ units / size)
    correction = Task(moved, task.memory_limit, cost=objective)
    point, rows, cones, _ = run(Engine.CLARABEL, correction._replace(effort=1))
    if point is None or rows is None or cones is None or not np.isfinite(point).all():
        return None
    return Outcome(origin + units @ point, size * scales * rows, size * cones)


def _has_dense_row(model: Model) -> bool:
    """Such a row, as a budget is, slows each of the simplex method's thousands of steps."""
    counts = np.diff(model.rows.indptr)
    return (counts > 1).sum() > 500 and counts.max() > max(model.width / 4, 500)


def _moved(model: Model, depth: float) -> Model:
    """Inequalities and cones moved inward, or with a negative depth the user's values outward."""
    if depth < 0:
        inset, offset = depth * (model.values >= 0), model.offset
    else:
        inset = np.minimum(depth, (model.upper - model.lower) / 2)
        offset = model.offset - min(depth, 1e-7) * checks.interior(model)
    return model._replace(lower=model.lower + inset, upper=model.upper - inset, offset=offset)


def _within_rounding(task: Task, tol: float) -> list[Task]:
    """With the bounds of the user's values moved out by their error: up to `tol`, and in full."""
    model = task.model
    if task.data_error < checks.NOISE / 100:  # The engine's own tolerance covers that.
        return []
    errors = [
        task.data_error * np.abs(each) * (model.values >= 0) for each in (model.lower, model.upper)
    ]
    below, above = (np.where(each < np.inf, each, 0) for each in errors)
    limits = [tol, np.inf][: 1 + (np.append(below, above).max(initial=0) > tol)]
    sides = (
        (model.lower - np.minimum(below, most), model.upper + np.minimum(above, most))
        for most in limits
    )
    return [task._replace(model=model._replace(lower=low, upper=high)) for low, high in sides]


def heavy(model: Model, rows: Floats, exact: bool = False) -> Flags:
    """The rows of the user's values whose weight is not negligible, or with `exact` not zero."""
    sizes = model.row_sizes
    weights = np.abs(rows) * np.where(sizes > 0, sizes, 1) * (model.values >= 0)
    return weights > (0 if exact else _NEGLIGIBLE * weights.max(initial=0))


def _explain(
    engine: Engine, task: Task, ray: Outcome, start: Floats, tol: float
) -> Certificate | None:
    """A checked certificate that names few values: for a linear model, none that it can spare."""
    model, own = task.model, task.model.values >= 0

    def on(kept: Flags, solve: Callable[[Engine, Task], Outcome]) -> Outcome:
        part = task._replace(model=model.keeping(kept | ~own))
        return _spread(kept | ~own, solve(Engine.HIGHS if model.is_linear else engine, part))

    whole = checks.certify(task, ray, start, tol)
    if whole is not None:
        named = heavy(model, whole.rows)
        # A simplex ray adds one row to some of a basis, so without any one they are independent.
        if engine == Engine.HIGHS or (not model.is_linear and named.sum() <= max(2, own.sum() / 2)):
            return whole
        if model.is_linear and (few := checks.certify(task, on(named, run), start, tol)):
            return few
    # The dual of the least worst violation has the widest gap, and names only the worst values.
    dual = on(own, _least_violation)
    if dual.rows is None:
        return whole
    few, named = checks.certify(task, dual, start, tol), heavy(model, dual.rows)
    if few is None and (whole is None or named.sum() <= own.sum() / 2):
        few = checks.certify(task, on(named, run), start, tol)
    return few or whole


def _spread(kept: Flags, outcome: Outcome) -> Outcome:
    if outcome.rows is None:
        return outcome
    rows = np.zeros(len(kept))
    rows[kept] = outcome.rows
    return outcome._replace(rows=rows)


def _least_violation(engine: Engine, task: Task) -> Outcome:
    """The multipliers with which every value is at most one more variable, as small as can be."""
    model = task.model
    own = model.values >= 0
    groups = ~own, own & (model.upper < np.inf), own & (model.lower > -np.inf)
    rows = np.concatenate([np.flatnonzero(each) for each in groups])
    side = np.repeat([0.0, -1.0, 1.0], [each.sum() for each in groups])
    matrix = sp.block_array(
        [[model.rows[rows], sp.csr_array(side[:, None])], [None, [[1.0]]]], format="csr"
    )
    elastic = model._replace(
        rows=matrix,
        lower=np.append(np.where(side < 0, -np.inf, model.lower[rows]), 0),
        upper=np.append(np.where(side > 0, np.inf, model.upper[rows]), np.inf),
        values=np.append(model.values[rows], -1),
        cones=sp.hstack([model.cones, sp.csr_array((len(model.offset), 1))], format="csr"),
    )
    cost = Objective.linear(np.append(np.zeros(model.width), 1.0))
    outcome = run(engine, task._replace(model=elastic, cost=cost, effort=int(model.is_linear)))
    if outcome.rows is None:
        return outcome
    return Outcome(None, np.bincount(rows, outcome.rows[:-1], len(own)), outcome.cones)
