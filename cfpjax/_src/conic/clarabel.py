"""Clarabel's interior-point method, for cones and nearest points."""

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cfpjax._src.conic.memory import BYTES_PER_FACTOR_ENTRY, require_room
from cfpjax._src.conic.outcome import Outcome, Task, engine_call, interruptible
from cfpjax._src.reading.model import Cone, Model
from cfpjax._src.reading.tape import TooLarge

_HUGE = 1e19  # Clarabel takes larger bounds for infinite.
_RAY = 1e3  # From this ratio of kappa to tau, an iterate is a ray and not a point.
_LARGE_FACTOR, _MUCH_FILL = 500_000, 20  # From both on, a factor has a large dense part.
_TIGHT = {"tol_feas": 1e-12, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}
# Used first, the later settings would break problems that the defaults solve.
_EFFORTS: list[dict[str, Any]] = [
    {},
    {**_TIGHT, "static_regularization_constant": 1e-12},
    {**_TIGHT, "min_switch_step_length": 1e-3, "chordal_decomposition_enable": False},
]
_CONES = {
    Cone.SECOND_ORDER: lambda size, _: clarabel.SecondOrderConeT(size),
    Cone.EXPONENTIAL: lambda *_: clarabel.ExponentialConeT(),
    Cone.POWER: lambda _, exponent: clarabel.PowerConeT(exponent),
    Cone.SEMIDEFINITE: lambda size, _: clarabel.PSDTriangleConeT(math.isqrt(2 * size)),
}
_idle: list["_Setup"] = []
"""The last set-up. A thread takes it out of the list to use it."""


class _Form:
    """A model as Clarabel takes it: `right - matrix @ v` lies in the cones."""

    def __init__(self, model: Model) -> None:
        self.model, equal = model, model.lower == model.upper
        sides = equal, ~equal & (model.upper < _HUGE), ~equal & (model.lower > -_HUGE)
        self.counts = [int(side.sum()) for side in sides]
        self.rows = np.concatenate([np.flatnonzero(side) for side in sides])
        self.signs = np.repeat([1.0, 1.0, -1.0], self.counts)
        linear = model.rows[self.rows]
        linear.data *= np.repeat(self.signs, np.diff(linear.indptr))
        self.matrix = sp.vstack([linear, -model.cones], format="csr").tocsc()
        bounds = np.where(self.signs > 0, model.upper[self.rows], -model.lower[self.rows])
        self.right = np.append(bounds, model.offset)

    @property
    def structure(self) -> tuple[Any, ...]:
        """All but `right`."""
        matrix, model = self.matrix, self.model
        return self.counts, matrix.indptr, matrix.indices, matrix.data, *model[-3:]

    def cones(self) -> list[Any]:
        zero, *others = self.counts
        described = zip(*(each.tolist() for each in self.model[-3:]), strict=True)
        linear = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(sum(others))]
        return linear + [_CONES[kind](size, exponent) for kind, size, exponent in described]


class _Setup:
    """A solver whose scaling and ordering serve any right side. It starts afresh at each solve."""

    def __init__(self, form: _Form, right: np.ndarray, task: Task) -> None:
        self.form, self.right, self.key, model = form, right, _key(task), form.model
        settings = _settings(task)
        require_room(model, form.matrix, settings.chordal_decomposition_enable, task.memory_limit)
        square, cost = sp.csc_array((model.width, model.width)), np.zeros(model.width)
        if task.cost is not None or task.target is not None:
            square = sp.triu(task.objective.square, format="csc")
        if task.cost is not None:
            cost, square = task.cost.cost / _size(task), square * (task.unit / _size(task))
        problem = square, cost, form.matrix, right, form.cones()
        with engine_call():
            self.solver = clarabel.DefaultSolver(*problem, settings)
        factor = self.solver.get_info().linsolver
        self.size = factor.nnzL * BYTES_PER_FACTOR_ENTRY
        if self.size > task.memory_limit:
            raise TooLarge(self.size)
        self.fills = factor.nnzL > max(_LARGE_FACTOR, _MUCH_FILL * factor.nnzA)
        if self.fills and settings.direct_solve_method == "qdldl":
            settings.direct_solve_method = "auto"
            with engine_call():
                self.solver = clarabel.DefaultSolver(*problem, settings)

    def take(self, form: _Form, right: np.ndarray, task: Task) -> bool:
        """Change to this task, if the set-up fits it."""
        if _key(task) != self.key or task.cost is not None:
            return False
        if form is not self.form and not all(
            map(np.array_equal, form.structure, self.form.structure)
        ):
            return False
        if not np.array_equal(right, self.right):
            if not self.solver.is_data_update_allowed():
                return False
            self.solver.update(b=right)
        self.form, self.right = form, right
        return True


def _key(task: Task) -> tuple[Any, ...]:
    return (
        task.effort,
        task.memory_limit,
        task.cost is None,
        None if task.target is None else len(task.target),
        None if task.weights is None else task.weights.tobytes(),
    )


def _size(task: Task) -> float:
    """The largest slope of the objective, where the variables are of about the task's unit."""
    if task.cost is None or task.unit == 1:
        return task.unit
    cost, square = task.cost[:2]
    return max(np.abs(cost).max(), task.unit * np.abs(square.data).max(initial=0)) or 1.0


def _settings(task: Task) -> Any:
    settings, model = clarabel.DefaultSettings(), task.model
    entries = model.rows.nnz + model.cones.nnz
    dense = (model.kinds == Cone.SEMIDEFINITE).any() or entries > 30 * model.width
    options = {
        "verbose": False,
        "max_threads": 1,
        "direct_solve_method": "auto" if dense else "qdldl",
        "presolve_enable": False,
        "tol_infeas_rel": 1e-20,
    }
    if task.target is not None:  # A gap of z leaves an error of up to sqrt(2 z) in the point.
        options |= {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    if task.cost is not None:
        options |= {"tol_gap_abs": 1e-8 / max(task.cost.scale, 1)}
        if task.cost.square.nnz and task.cost.constant > 0:
            options |= {"tol_gap_rel": 1e-12}  # Least squares cancel against their constant.
    for name, value in (options | _EFFORTS[task.effort]).items():
        setattr(settings, name, value)
    return settings


def require_little_fill(task: Task) -> None:
    """Raise `TooLarge` if the rows are so well connected that a factor of them fills.

    That slows the simplex method too. Such rows are well conditioned as a rule, so cuts suit them.
    """
    if min(task.model.general[1].shape) ** 2 / 2 > _LARGE_FACTOR:
        _idle[:] = [_set_up(task)[0]]


def _set_up(task: Task) -> tuple[_Setup, np.ndarray]:
    """The last set-up if it fits, and the origin that its variables count from."""
    model, origin = task.model, np.zeros(task.model.width)
    try:
        setup = _idle.pop()
    except IndexError:
        setup = None
    form = setup.form if setup and setup.form.model is model else _Form(model)
    right = form.right
    if task.target is not None:  # Counted from the target, the gap is relative to the distance.
        origin[: len(task.target)] = task.target
        right = right - form.matrix @ origin
    right = right / task.unit
    if setup is None or not setup.take(form, right, task):
        del setup
        setup = _Setup(form, right, task)
    if setup.fills and task.optional:
        _idle[:] = [setup]
        raise TooLarge(setup.size)
    return setup, origin


def solve(task: Task) -> Outcome:
    model, (setup, origin) = task.model, _set_up(task)
    any_point = task.target is None and task.cost is None and task.effort == 0
    residuals = [np.inf]

    def is_done(info: Any) -> bool:
        """A point need not be optimal. A ray must cancel to rounding, or as well as it can."""
        if info.ktratio < _RAY:
            return any_point and info.res_primal < 1e-10 and info.ktratio < 1
        residuals.append(info.res_primal_inf)
        return residuals[-1] < 3e-15 or residuals[-2] / 2 < residuals[-1] < 1e-13

    with interruptible() as pressed:
        setup.solver.set_termination_callback(lambda info: pressed() or is_done(info))
        with engine_call():
            found = setup.solver.solve()
    _idle[:] = [setup]
    duals, count = _size(task) * np.array(found.z), len(setup.form.rows)
    rows = np.bincount(setup.form.rows, duals[:count] * setup.form.signs, len(model.lower))
    empty = "PrimalInfeasible" in str(found.status) or setup.solver.get_info().ktratio > _RAY
    point = origin + task.unit * np.array(found.x)
    if empty or "DualInfeasible" in str(found.status):
        return Outcome(None, rows, duals[count:], point if task.cost is not None else None)
    return Outcome(point, rows, duals[count:])
