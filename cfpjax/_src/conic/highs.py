"""HiGHS, for linear models: its simplex method, or its active sets for a nearest point."""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cfpjax._src.conic.clarabel import require_little_fill
from cfpjax._src.conic.outcome import Outcome, Task, engine_call, interruptible

_NOISE = 1e-13
_SOON_DONE = 10_000  # With fewer entries, Ctrl-C can wait, and polling would slow each step.
_OPTIONS = {
    "output_flag": False,
    "threads": 1,  # Its simplex method is serial.
    "small_matrix_value": 1e-12,  # The least that it allows. It drops smaller entries.
    "large_matrix_value": np.inf,
    "infinite_bound": np.inf,  # By default, 1e20 is no bound.
    "infinite_cost": np.inf,
}
_EFFORTS: list[dict[str, Any]] = [
    {},
    {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
]


def solve(task: Task) -> Outcome:
    """HiGHS keeps its first run's thread pool, and refuses other sizes. So we leave it none."""
    if task.optional:
        require_little_fill(task)
    highspy.Highs.resetGlobalScheduler(True)
    try:
        return _solve(task)
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _configure(highs: Any, **options: Any) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS {highs.version()} refuses the option {name}={value}.")


def _solve(task: Task) -> Outcome:
    model = task.model
    low, high, low_rows, high_rows = model.box
    multipliers, none = np.zeros(len(model.lower)), np.zeros(0)
    general, rows = model.general
    # A row in tiny units is scaled up, by a power of two, so that its entries are not dropped.
    scales = 2.0 ** np.maximum(-np.frexp(model.row_sizes[general])[1], 0)
    rows = sp.csr_array(
        (rows.data * np.repeat(scales, np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape
    )

    def with_bounds(own: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The multiplier of a variable's bound goes to the row that set it."""
        multipliers[general] = own * scales
        source = np.where(bounds > 0, high_rows, low_rows)
        kept = (bounds != 0) & (source >= 0)
        multipliers[source[kept]] = bounds[kept] / model.rows.data[model.rows.indptr[source[kept]]]
        return multipliers

    if (low > high).any():
        worst = np.arange(model.width) == np.argmax(low - high)
        with_bounds(np.zeros(rows.shape[0]), 1.0 * worst)
        return Outcome(None, with_bounds(np.zeros(rows.shape[0]), -1.0 * worst), none)
    highs: Any = highspy.Highs()
    _configure(highs, **_OPTIONS, **_EFFORTS[min(task.effort, 1)])
    cost = np.zeros(model.width) if task.cost is None else task.cost.cost
    if task.target is not None:
        cost[: len(task.target)] = -task.target
    highs.passModel(
        *(model.width, rows.shape[0], rows.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
        cost,
        *(low, high, model.lower[general] * scales, model.upper[general] * scales),
        *(rows.indptr, rows.indices, rows.data, np.zeros(model.width, np.int32)),
    )
    if task.target is not None:
        count = len(task.target)
        ends = np.minimum(np.arange(model.width + 1), count)
        highs.passHessian(model.width, count, 1, ends, ends[:count], np.ones(count))
        limit, ridge = 3 * len(model.lower) + 100, 1e-7 * (count < model.width)
        _configure(highs, qp_iteration_limit=limit, qp_regularization_value=ridge)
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
