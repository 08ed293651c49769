"""The least slack of a linear model, by the engines: an elastic program, then a nearest point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cfpjax._src.conic import search
from cfpjax._src.conic.objective import Objective
from cfpjax._src.conic.outcome import Outcome, Task
from cfpjax._src.conic.polish import polished
from cfpjax._src.reading.affine import Floats, Ints
from cfpjax._src.reading.model import Model
from cfpjax._src.status import Engine
from cfpjax._src.tolerances import Tolerances

_DUAL_NOISE = 1e-9
_MOST_FOR_ACTIVE_SETS = 600


class Repaired(NamedTuple):
    x: Floats
    rows: Floats
    """The multiplier of each of the model's rows."""
    engine: Engine


def repaired(
    task: Task, weights: Floats, norm: float, tol: float, values: Callable[[Floats], Floats]
) -> Repaired | None:
    """The values that have `weights` come first, and the others are kept. None with no conflict."""
    model, target, count = task.model, task.target, len(weights)
    assert target is not None
    soft = np.flatnonzero((model.values >= 0) & (model.values < count))
    own, unit = weights[model.values[soft]], weights.max(initial=0) or 1.0
    elastic, cost = _elastic(model, soft, own / unit, norm, count)
    least = search.search(
        Task(elastic, task.memory_limit, cost=cost),
        target,
        tol,
        lambda x: values(x)[count:].max(initial=-np.inf),
    )
    if least.x is None or least.accepted is None or least.accepted.rows is None:
        return None
    outcome, slack = least.accepted, np.maximum(values(least.x)[:count], 0)
    if (weights * slack <= tol * weights).all():
        return None
    if norm == 2:  # An interior point has half the digits of the slack.
        outcome = (
            polished(Task(elastic, task.memory_limit, cost=cost), outcome, elastic.width) or outcome
        )
        least = least._replace(x=outcome.point[: len(target)])  # type: ignore[index]
        slack = np.maximum(values(least.x)[:count], 0)  # type: ignore[arg-type]
    assert outcome.rows is not None and least.x is not None
    rows = outcome.rows[: len(model.lower)] * unit ** (2 if norm == 2 else 1)
    rows[soft[own == 0]] = 0

    def as_good(x: Floats) -> bool:
        found = values(x)
        excess = weights * (np.maximum(found[:count], 0) - slack)
        worse = excess.sum() > tol * unit if norm == 1 else (excess > tol * weights).any()
        return not worse and bool((found[count:] <= tol).all())

    if norm == 1 and least.engine == Engine.HIGHS:
        face = _face(model, soft, own / unit, outcome)
    else:
        face = _shifted(model, soft, np.where(own > 0, slack[model.values[soft]], np.inf))
    # The face has no interior, which an active-set method does not mind.
    free = (face.box[0] < face.box[1]).sum() - (face.lower == face.upper)[face.general[0]].sum()
    engines = [Engine.HIGHS] * int(free <= _MOST_FOR_ACTIVE_SETS) + [Engine.CLARABEL]
    outcomes = (search.run(each, task._replace(model=face)).point for each in engines)
    points = (each[: len(target)] for each in outcomes if each is not None)
    return Repaired(next(filter(as_good, points), least.x), rows, least.engine)


def _elastic(
    model: Model, soft: Ints, weights: Floats, norm: float, count: int
) -> tuple[Model, Objective]:
    """With more variables: how far each soft row is above and below its bounds, and the most."""
    (height, width), size = model.rows.shape, len(soft)
    new, ones, entries = np.arange(2 * size), np.ones(size), model.rows.tocoo()
    twice = np.tile(weights, 2)
    parts = [
        (entries.row, entries.col, entries.data),
        (np.tile(soft, 2), width + new, np.append(-ones, ones)),
        (height + new, width + new, np.append(ones, ones)),
    ]
    cost, added = np.append(np.zeros(width), twice), 2 * size
    if norm == np.inf:
        rows = height + added + np.arange(size + 1)
        parts += [
            (np.tile(rows[:-1], 2), width + new, -twice),
            (rows, np.full(size + 1, len(cost)), np.ones(size + 1)),
        ]
        cost, added = np.append(cost * Tolerances.of(float).tie_break(count), 1), added + size + 1
    rows, columns, data = map(np.concatenate, zip(*parts, strict=True))
    elastic = Model.linear(
        sp.csr_array((data, (rows, columns)), (height + added, len(cost))),
        np.append(model.lower, np.zeros(added)),
        np.append(model.upper, np.full(added, np.inf)),
        np.append(model.values, np.full(added, -1)),
    )
    elastic.rows.eliminate_zeros()
    if norm != 2:
        return elastic, Objective.linear(cost)
    return elastic, Objective(0 * cost, sp.diags_array(cost**2, format="csr"))


def _face(model: Model, soft: Ints, weights: Floats, least: Outcome) -> Model:
    """All the points of least total slack, by complementary slackness.

    A row with a multiplier is at its bound. If that is as large as its weight, it may be past it.
    """
    assert least.rows is not None
    duals, most = least.rows[: len(model.lower)], np.full(len(model.lower), np.inf)
    most[soft] = weights
    noise = _DUAL_NOISE * np.minimum(most, 1)
    lower = np.where((duals > noise) & (model.upper < np.inf), model.upper, model.lower)
    upper = np.where((duals < -noise) & (model.lower > -np.inf), model.lower, model.upper)
    return model._replace(
        lower=np.where((-duals >= most - noise) | (most == 0), -np.inf, lower),
        upper=np.where((duals >= most - noise) | (most == 0), np.inf, upper),
    )


def _shifted(model: Model, soft: Ints, slack: Floats) -> Model:
    room = np.zeros(len(model.lower))
    room[soft] = slack
    return model._replace(lower=model.lower - room, upper=model.upper + room)
