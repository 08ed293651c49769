"""HiGHS, for linear models: its simplex method, or its active sets for a nearest point."""

from typing import Any

import highspy
import numpy as np

from cfpjax._src.conic.outcome import Outcome, Task, engine_call, interruptible

_NOISE = 1e-13
_SOON_DONE = 10_000  # With fewer entries, Ctrl-C can wait, and polling would slow each step.
_EFFORTS: list[dict[str, Any]] = [
    {},
    {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
]


def solve(task: Task) -> Outcome:
    model = task.model
    low, high, low_rows, high_rows = model.box
    multipliers, none = np.zeros(len(model.lower)), np.zeros(0)
    general, rows = model.general

    def with_bounds(own: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The multiplier of a variable's bound goes to the row that set it."""
        multipliers[general] = own
        source = np.where(bounds > 0, high_rows, low_rows)
        kept = (bounds != 0) & (source >= 0)
        multipliers[source[kept]] = bounds[kept] / model.rows.data[model.rows.indptr[source[kept]]]
        return multipliers

    if (low > high).any():
        worst = np.arange(model.width) == np.argmax(low - high)
        with_bounds(np.zeros(rows.shape[0]), 1.0 * worst)
        return Outcome(None, with_bounds(np.zeros(rows.shape[0]), -1.0 * worst), none)
    highs: Any = highspy.Highs()
    options = {"output_flag": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
    for name, value in (options | _EFFORTS[min(task.effort, 1)]).items():
        highs.setOptionValue(name, value)
    cost = np.zeros(model.width) if task.cost is None else task.cost.cost
    if task.target is not None:
        cost[: len(task.target)] = -task.target
    highs.passModel(
        *(model.width, rows.shape[0], rows.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
        cost,
        *(low, high, model.lower[general], model.upper[general]),
        *(rows.indptr, rows.indices, rows.data, np.zeros(model.width, np.int32)),
    )
    if task.target is not None:
        count = len(task.target)
        ends = np.minimum(np.arange(model.width + 1), count)
        highs.passHessian(model.width, count, 1, ends, ends[:count], np.ones(count))
        highs.setOptionValue("qp_iteration_limit", 3 * len(model.lower) + 100)
        highs.setOptionValue("qp_regularization_value", 1e-7 * (count < model.width))
    with interruptible() as pressed:
        if rows.nnz > _SOON_DONE:
            highs.setCallback(lambda *event: setattr(event[3], "user_interrupt", pressed()), None)
            highs.startCallback(highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt)
        with engine_call():
            highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            ray = -np.asarray(highs.getDualRay()[2])
            # Rounding errors would name rows that the conflict does not need.
            weights = np.abs(ray) * (abs(rows) @ np.ones(model.width))
            ray[weights < _NOISE * weights.max(initial=0)] = 0
            rest = -(rows.T @ ray)
            rest[
                np.abs(rest) < _NOISE * (abs(rows).T @ np.abs(ray) + weights.max(initial=0) / 100)
            ] = 0
            return Outcome(None, with_bounds(ray, rest), none)
        if "Unbounded" in str(highs.getModelStatus()):
            return Outcome(ray=np.asarray(highs.getPrimalRay()[2]))
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return Outcome()
    found = highs.getSolution()
    if task.cost is not None:
        with_bounds(-np.array(found.row_dual), -np.array(found.col_dual))
    return Outcome(np.array(found.col_value), multipliers, none)
