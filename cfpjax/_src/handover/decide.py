"""The answer of the engines to one problem, in terms of the user's values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.conic import search
from cfpjax._src.conic.outcome import Task
from cfpjax._src.conic.polish import active_rows
from cfpjax._src.handover import domains
from cfpjax._src.handover.answer import Answer
from cfpjax._src.handover.cuts import Cuts, Oracle
from cfpjax._src.handover.readings import Readings
from cfpjax._src.reading.affine import Flags, Floats
from cfpjax._src.reading.model import Model
from cfpjax._src.solution import Engine, Status

_MOST_IDLE_ROUNDS = 12


class Request(NamedTuple):
    start: Floats
    best: Floats
    """The best point so far."""
    tol: float
    goal: str
    rounds: int
    """How often a model may be solved, with more cuts each time."""
    memory_limit: int
    rounded: Callable[[Floats], Floats]
    """To the user's dtypes and back."""
    optional: bool = False
    """Whether an engine may decline a model that is dearer than its price."""

    @property
    def nearest(self) -> bool:
        return self.goal == "nearest"


def worst(values: Floats) -> float:
    return float(np.where(np.isnan(values), np.inf, values).max(initial=-np.inf))


def compared(readings: Readings, flags: list[bool], oracle: Oracle, request: Request) -> Readings:
    """Drop each model whose values differ from its function's. A name is only a hint."""
    if readings.compared or not any(flags):
        return readings
    noise = np.random.default_rng(0).normal(size=len(request.best))
    spread = np.abs(request.best).mean() or 1.0
    points = [request.best + spread * noise, np.abs(request.best) + spread * np.abs(noise) / 10]
    points = [request.rounded(x) for x in (request.best, *points)]
    theirs, ours = (
        np.array([each(x) for x in points]) for each in (oracle.values, readings.values)
    )
    known = np.isfinite(theirs) & np.isfinite(ours)
    errors, sizes = (
        np.split(np.where(known, np.abs(a), 0), readings.ends, 1) for a in (theirs - ours, ours)
    )
    wrong = [
        flag and error.max(initial=0) > oracle.eps**0.4 * size.max(initial=0) + request.tol
        for flag, error, size in zip(flags, errors, sizes, strict=False)
    ]
    if any(wrong):
        return readings.without(wrong, "values that differ from those of its model")
    readings.compared = True
    return readings


def decide(readings: Readings, request: Request, oracle: Oracle | None) -> Answer:
    """Without an `oracle`, the model judges the point, and what was not read is left out."""
    start, tol, blank = request.start, request.tol, Answer.blank(request.best, readings.sizes)
    unread = readings.where([part.model is None for part in readings.parts])
    values = readings.values if oracle is None else oracle.values
    if not np.isfinite(start).all() or request.rounds < 1:
        return blank
    if request.goal == "least":
        return blank if unread[0] else _least(readings, request, oracle, unread, blank)
    if oracle is not None and worst(values(start)) <= tol:
        return blank._replace(x=start, claim=Status.FEASIBLE)

    def violation(x: Floats) -> float:
        return worst(values(request.rounded(x))[~unread])

    target = start if request.nearest else None
    task = Task(readings.model, request.memory_limit, target, optional=request.optional)
    if oracle is not None and unread.any():
        return _with_cuts(
            readings, request, task, violation, Cuts(oracle, unread, len(start)), values
        )
    return _answer(readings, task.model, search.search(task, start, tol, violation), blank)


def _least(
    readings: Readings, request: Request, oracle: Oracle | None, unread: Flags, blank: Answer
) -> Answer:
    """The least point of what was read. If it meets the other constraints too, it is the answer."""
    objective, readings = readings.minimizing
    values = readings.values if oracle is None else oracle.values
    found = search.search(
        Task(readings.model, request.memory_limit, cost=objective),
        request.start,
        request.tol,
        lambda x: worst(values(request.rounded(x))[~unread]),
    )
    outcome = found.accepted
    if outcome is None or outcome.point is None or outcome.rows is None or outcome.cones is None:
        return _answer(readings, readings.model, found, blank)
    answer = blank._replace(x=found.x, claim=Status.FEASIBLE, engine=found.engine, rounds=1)
    if found.ray is not None:
        return blank if unread.any() else answer._replace(ray=found.ray[: len(blank.x)])
    answer = _with_duals(readings, readings.model, outcome, answer)
    return answer._replace(
        multipliers=objective.scale * answer.multipliers,
        pushes=objective.scale * answer.pushes,
        bound=objective.at(outcome.point),
        doubt=found.doubt,
    )


def _with_cuts(
    readings: Readings,
    request: Request,
    task: Task,
    violation: Callable[[Floats], float],
    cuts: Cuts,
    values: Callable[[Floats], Floats],
) -> Answer:
    """Kelley's outer approximation. A point in the middle of the cuts makes each one count."""
    start, tol, x = request.start, request.tol, request.best
    best = Answer.blank(x, readings.sizes)
    least, milestone, idle = worst(values(x)), np.inf, 0
    cuts.add(x, values(x), -np.inf)
    for rounds in range(1, request.rounds + 1):
        model = Model.join([readings.model, cuts.model], len(start))
        found = search.search(task._replace(model=model), start, tol, violation, central=True)
        answer = _answer(readings, model, found, best)._replace(rounds=rounds)
        best = best._replace(rounds=rounds, engine=answer.engine)
        if found.certificate is not None:
            return best if cuts.probed(x, tol).any() else answer._replace(x=best.x)
        if found.accepted is None or found.x is None:
            return best
        x = request.rounded(found.x)
        levels = values(x)
        miss, unread = (
            worst(levels),
            worst(levels[readings.where([p.model is None for p in readings.parts])]),
        )
        # A violation of z leaves an error of about sqrt(z * distance) in a nearest point.
        allowed = tol / 1000 if request.nearest and idle < 3 else tol
        if miss <= tol and unread <= allowed:
            return (
                answer
                if not (request.nearest and cuts.probed(x, tol).any())
                else best._replace(x=x)
            )
        if miss < least:
            best, least = best._replace(x=x), miss
        milestone, idle = (unread, 0) if unread < milestone / 2 else (milestone, idle + 1)
        if (
            idle > _MOST_IDLE_ROUNDS
            or cuts.disproved(x, tol).any()
            or not cuts.add(x, levels, min(0, -unread))
        ):
            break
    return best


def _answer(readings: Readings, model: Model, found: search.Found, blank: Answer) -> Answer:
    answer = blank._replace(
        engine=found.engine, rounds=1, x=blank.x if found.x is None else found.x
    )
    if found.accepted is not None:
        answer = answer._replace(claim=Status.FEASIBLE)
        return (
            _with_duals(readings, model, found.accepted, answer)
            if found.engine != Engine.HIGHS
            else answer
        )
    if found.certificate is None:
        return answer
    rows, cones, radius = found.certificate
    weights = _by_value(
        model, np.abs(rows) * search.heavy(model, rows, model.is_linear), len(blank.conflict)
    )
    # A function can be in conflict through its domain alone, with no weight on any of its values.
    inner = [np.abs(np.append(own, z)).max(initial=0) for own, z in _by_part(readings, rows, cones)]
    involved = [each > 1e-6 * max(inner) for each in inner]
    for flag, own in zip(involved, np.split(weights, readings.ends), strict=False):
        own += flag and not own.any() and (weights.max() or 1) / len(own)
    if not all(domains.are_implied(readings)) or not weights.any():
        return answer
    return answer._replace(claim=Status.INFEASIBLE, radius=radius, conflict=weights / weights.sum())


def _by_value(model: Model, rows: Floats, count: int) -> Floats:
    own: Flags = model.values >= 0
    return np.bincount(model.values[own], rows[own], count).astype(float)


def _by_part(readings: Readings, rows: Floats, cones: Floats) -> list[tuple[Floats, Floats]]:
    ends = np.cumsum([(len(each.lower), len(each.offset)) for each in readings.models], axis=0)
    return list(zip(np.split(rows, ends[:, 0])[:-1], np.split(cones, ends[:, 1])[:-1], strict=True))


def _with_duals(readings: Readings, model: Model, outcome: Any, answer: Answer) -> Answer:
    rows = outcome.rows * active_rows(model, outcome)
    pairs = zip(readings.models, _by_part(readings, rows, outcome.cones), strict=True)
    count = readings.unknowns
    # Only a set with one value can need its push as a vector.
    pushes = [
        np.add(*part.pulls(y, z))[:count] if size == 1 and y.any() else np.zeros(count)
        for (part, (y, z)), size in zip(pairs, [*readings.sizes, 0], strict=False)
    ]
    return answer._replace(
        multipliers=_by_value(model, rows, len(answer.conflict)),
        pushes=np.array(pushes[: len(answer.pushes)]).reshape(answer.pushes.shape),
    )
