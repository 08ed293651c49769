"""The answer of the engines to one problem, in terms of the user's values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cfpjax._src.conic import domains, search
from cfpjax._src.conic.answer import Answer
from cfpjax._src.conic.candidates import by_part, by_value, with_duals
from cfpjax._src.conic.cuts import CuttingPlanes, Oracle, followed
from cfpjax._src.conic.outcome import Task
from cfpjax._src.conic.readings import Readings
from cfpjax._src.reading.affine import Floats
from cfpjax._src.reading.model import Model
from cfpjax._src.status import Status
from cfpjax._src.tolerances import Tolerances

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
    data_error: float
    optional: bool = False
    """Whether an engine may decline a model that is dearer than its price."""
    weights: Floats | None = None
    """Those of the distance."""
    accepts: Callable[[Answer], bool] | None = None
    """Asks the verifier. It cannot be asked from inside a callback."""

    @property
    def nearest(self) -> bool:
        return self.goal == "nearest"


def worst(values: Floats) -> float:
    return float(np.where(np.isnan(values), np.inf, values).max(initial=-np.inf))


def compared(readings: Readings, flags: list[bool], oracle: Oracle, request: Request) -> Readings:
    """Drop each model that has a value which differs from its function's."""
    if readings.compared or not any(flags):
        return readings
    noise = np.random.default_rng(0).normal(size=len(request.best))
    spread = np.abs(request.best).mean() or 1.0
    points = [request.best + spread * noise, np.abs(request.best) + spread * np.abs(noise) / 10]
    points = [request.rounded(domains.symmetrized(readings, x)) for x in (request.best, *points)]
    theirs, ours = (
        np.array([np.append(each.values(x), each.cost_at(x)) for x in points])
        for each in (oracle, readings)
    )
    known = np.isfinite(theirs) & np.isfinite(ours)
    errors, sizes = (np.where(known, np.abs(a), 0).max(0) for a in (theirs - ours, ours))
    allowed = Tolerances(oracle.eps).agreement * sizes + request.tol
    differs = np.split(errors > allowed, readings.ends)
    wrong = [flag and bool(each.any()) for flag, each in zip(flags, differs, strict=False)]
    if any(wrong):
        return readings.without(wrong, "values that differ from those of its model")
    readings.compared = True
    return readings


def decide(readings: Readings, request: Request, oracle: Oracle | None) -> Answer:
    """Without an `oracle`, the model judges the point, and what was not read is left out."""
    answer = _asked(readings, request, oracle)
    if answer.claim != Status.INFEASIBLE or readings.model.is_linear or oracle is None:
        return answer
    # A certificate for curved constraints only clears a radius, and a point may lie beyond that.
    x = followed(oracle, request.start, request.tol)
    if x is None:
        return answer
    found = Answer.blank(x, len(answer.conflict))._replace(engine=answer.engine, rounds=1)
    return found._replace(claim=Status.FEASIBLE) if request.goal == "any" else found


def _asked(readings: Readings, request: Request, oracle: Oracle | None) -> Answer:
    start, tol = request.start, request.tol
    blank = Answer.blank(request.best, sum(readings.sizes))
    unread = readings.where([part.model is None for part in readings.parts])
    values = readings.values if oracle is None else oracle.values
    unknown_cost = readings.cost is not None and readings.cost.model is None
    if not np.isfinite(start).all() or request.rounds < 1 or unknown_cost:
        return blank
    if request.goal != "least" and oracle is not None and worst(values(start)) <= tol:
        return blank._replace(x=start, claim=Status.FEASIBLE)

    def violation(x: Floats) -> float:
        return worst(values(request.rounded(x))[~unread])

    def searched(task: Task, central: bool = False) -> tuple[search.Found, Answer]:
        asked: list[tuple[search.Found, Answer]] = []

        def accepts(found: search.Found) -> bool:
            asked[:] = [(found, _answer(readings, task, found, blank))]
            return request.accepts(asked[0][1])  # type: ignore[misc]

        asks = request.accepts is not None and not unread.any()
        found = search.search(task, start, tol, violation, accepts if asks else None, central)
        return (
            asked[0]
            if asked and asked[0][0] is found
            else (found, _answer(readings, task, found, blank))
        )

    plain = Task(readings.model, request.memory_limit, data_error=request.data_error)
    task = plain._replace(optional=request.optional)
    if request.goal == "least":  # If the least point of what was read meets the rest, it will do.
        cost, model = readings.minimizing
        found, answer = searched(plain._replace(model=model, cost=cost))
        if not found.empty:
            return answer
        return _answer(readings, plain, search.search(plain, start, tol, violation), blank)
    if request.nearest:
        task = task._replace(target=start, weights=request.weights)
    if oracle is not None and unread.any():
        return _with_cuts(
            readings, request, task, searched, CuttingPlanes(oracle, unread, len(start)), values
        )
    return searched(task)[1]


def _with_cuts(
    readings: Readings,
    request: Request,
    task: Task,
    searched: Callable[[Task, bool], tuple[search.Found, Answer]],
    cuts: CuttingPlanes,
    values: Callable[[Floats], Floats],
) -> Answer:
    """Kelley's outer approximation. A point in the middle of the cuts makes each one count."""
    start, tol, x = request.start, request.tol, request.best
    best = Answer.blank(x, sum(readings.sizes))
    least, milestone, idle = worst(values(x)), np.inf, 0
    cuts.add(x, values(x), -np.inf)
    for rounds in range(1, request.rounds + 1):
        model = Model.join([readings.model, cuts.model], len(start))
        found, answer = searched(task._replace(model=model), True)
        answer = answer._replace(rounds=rounds)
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


def _answer(readings: Readings, task: Task, found: search.Found, blank: Answer) -> Answer:
    model, x = task.model, blank.x if found.x is None else found.x
    answer = blank._replace(engine=found.engine, rounds=1, x=x)
    if found.accepted is not None:
        is_convex = task.cost is not None and domains.are_implied(readings)[-1]
        answer = answer._replace(claim=Status.FEASIBLE, is_convex=is_convex)
        if found.ray is not None:
            return answer._replace(ray=found.ray[: len(x)] / np.abs(found.ray).max())
        any_point = task.target is None and task.cost is None
        return answer if any_point else with_duals(readings, task, found.accepted, answer)
    if found.certificate is None:
        return answer
    rows, cones, radius = found.certificate
    weights = by_value(
        model, np.abs(rows) * search.heavy(model, rows, model.is_linear), len(blank.conflict)
    )
    # A function can be in conflict through its domain alone, with no weight on any of its values.
    inner = [np.abs(np.append(own, z)).max(initial=0) for own, z in by_part(readings, rows, cones)]
    involved = [each > 1e-6 * max(inner) for each in inner]
    for flag, own in zip(involved, np.split(weights, readings.ends), strict=False):
        own += flag and not own.any() and (weights.max() or 1) / len(own)
    if not all(domains.are_implied(readings)[: len(readings.parts)]) or not weights.any():
        return answer
    return answer._replace(claim=Status.INFEASIBLE, radius=radius, conflict=weights / weights.sum())
