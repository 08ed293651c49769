"""An engine's multipliers, in terms of the user's values and unknowns."""

import numpy as np

from cfpjax._src.conic import checks, domains
from cfpjax._src.conic.answer import Answer
from cfpjax._src.conic.outcome import Outcome, Task
from cfpjax._src.conic.polish import active_rows
from cfpjax._src.conic.readings import Readings
from cfpjax._src.reading.affine import Floats
from cfpjax._src.reading.model import Model


def by_value(model: Model, rows: Floats, count: int) -> Floats:
    own = model.values >= 0
    return np.bincount(model.values[own], rows[own], count).astype(float)


def by_part(readings: Readings, rows: Floats, cones: Floats) -> list[tuple[Floats, Floats]]:
    ends = np.cumsum([(len(each.lower), len(each.offset)) for each in readings.models], axis=0)
    return list(zip(np.split(rows, ends[:, 0])[:-1], np.split(cones, ends[:, 1])[:-1], strict=True))


def _reduced(model: Model, found: checks.Residuals, point: Floats) -> tuple[Floats, Floats]:
    """The multipliers and the residual, once a variable at a bound has put its own on that."""
    (low, high, low_rows, high_rows), residual = model.box, found.stationarity
    source = np.where(residual > 0, low_rows, high_rows)
    gaps = np.abs(residual * np.where(residual > 0, point - low, high - point))
    taken = (source >= 0) & (gaps <= checks.NOISE / 100 * found.size * np.abs(point).max())
    taken &= np.abs(residual) > checks.NOISE**2 * found.size
    rows, source = found.rows.copy(), source[taken]
    rows[source] -= residual[taken] / model.rows.data[model.rows.indptr[source]]
    return rows, np.where(taken, 0, residual)


def with_duals(readings: Readings, task: Task, outcome: Outcome, answer: Answer) -> Answer:
    """The model's residuals become a subgradient of the user's Lagrangian, and its error."""
    model, count, point = task.model, readings.unknowns, outcome.point
    if (found := checks.residuals(task, outcome)) is None or point is None:
        return answer
    (rows, residual), cones = _reduced(model, found, point), found.cones
    sizes = np.abs(rows) * model.row_sizes
    rows *= active_rows(model, outcome) | (sizes > checks.NOISE**2 * sizes.max(initial=0))
    signed = readings.where([part.signed for part in readings.parts])
    duals = np.where(signed, *(by_value(model, a, len(signed)) for a in (rows, np.abs(rows))))
    for index, part in enumerate(readings.parts):
        if part.is_distance:
            normal = np.add(
                *readings.models[index].adjoints(*by_part(readings, rows, cones)[index])
            )
            duals[readings.ends[index] - 1] = np.linalg.norm(normal[:count])

    # The engine's noise moves into the error, by what it could gain over a move as large as `v`.
    noisy = (np.abs(residual) <= checks.NOISE * found.size * task.faintness) & task.curved
    noisy[count:] = True
    subgradient = np.where(noisy, 0, residual)[:count]
    if domains.is_at_an_edge(readings, answer.x):
        subgradient[:] = np.nan  # Entries of two subgradients would not make a third.
    error = found.definitions + abs(residual[noisy] @ point[noisy])
    terms = task.objective.scale * checks.terms(task, outcome, noise=0.03)
    claims = {"subgradient": subgradient, "error": error, "slack": found.gap}
    return answer._replace(duals=duals, unsigned=~signed, terms=terms[:count], **claims)
