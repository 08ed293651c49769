"""An engine's multipliers, in terms of the user's values and unknowns."""

import numpy as np

from cfpjax._src.conic import checks
from cfpjax._src.conic.outcome import Outcome, Task
from cfpjax._src.conic.polish import active_rows
from cfpjax._src.handover import domains
from cfpjax._src.handover.answer import Answer
from cfpjax._src.handover.readings import Readings
from cfpjax._src.reading.affine import Floats
from cfpjax._src.reading.model import Model

_NOISE = 1e-7


def by_value(model: Model, rows: Floats, count: int) -> Floats:
    own = model.values >= 0
    return np.bincount(model.values[own], rows[own], count).astype(float)


def by_part(readings: Readings, rows: Floats, cones: Floats) -> list[tuple[Floats, Floats]]:
    ends = np.cumsum([(len(each.lower), len(each.offset)) for each in readings.models], axis=0)
    return list(zip(np.split(rows, ends[:, 0])[:-1], np.split(cones, ends[:, 1])[:-1], strict=True))


def with_duals(readings: Readings, task: Task, outcome: Outcome, answer: Answer) -> Answer:
    """The model's residuals become a subgradient of the user's Lagrangian, and its error."""
    model, count, point = task.model, readings.unknowns, outcome.point
    found, valid = checks.residuals(task, outcome), checks.valid_multipliers(model, outcome)
    if found is None or valid is None or point is None:
        return answer
    rows, cones = (task.objective.scale * each for each in valid)
    sizes = np.abs(rows) * model.row_sizes
    rows *= active_rows(model, outcome) | (sizes > _NOISE**2 * sizes.max(initial=0))
    signed = readings.where([part.signed for part in readings.parts])
    duals = np.where(signed, *(by_value(model, a, len(signed)) for a in (rows, np.abs(rows))))
    parts = zip(readings.parts, readings.models, by_part(readings, rows, cones), strict=False)
    for end, (part, own, multipliers) in zip(readings.ends, parts, strict=True):
        if part.is_distance:
            duals[end - 1] = np.linalg.norm(np.add(*own.pulls(*multipliers))[:count])

    # The engine's noise moves into the error, by what it could gain over a move as large as `v`.
    residual = found.stationarity
    noisy = (np.abs(residual) <= _NOISE * found.size) & task.curved
    noisy[count:] = True
    subgradient = np.where(noisy, 0, residual)[:count]
    subgradient[domains.at_an_edge(readings, answer.x)] = np.nan
    error = found.definitions + abs(residual[noisy] @ point[noisy])
    return answer._replace(duals=duals, unsigned=~signed, subgradient=subgradient, error=error)
