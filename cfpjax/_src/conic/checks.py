"""What an engine's multipliers say of its model: their residuals, and the sum that a ray makes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.conic.outcome import Outcome, Task
from cfpjax._src.reading.affine import Flags, Floats, Ints, owners
from cfpjax._src.reading.model import Cone, Model
from cfpjax._src.verify.infeasible import farkas

_EPS = float(np.finfo(float).eps)
_CANCELS = 1e-12
NOISE = 1e-7
"""An interior-point method leaves up to this share of the largest multiplier on the others."""
_MOST_PRUNINGS = 20


class Certificate(NamedTuple):
    rows: Floats
    cones: Floats
    radius: float


def cone_groups(model: Model) -> Iterator[tuple[Cone, Ints, Floats]]:
    """The cones of each kind and size: their entries, one cone to a row, and their exponents."""
    if model.is_linear:
        return
    starts, keys = np.cumsum(model.sizes) - model.sizes, model.sizes * len(Cone) + model.kinds
    for key in np.unique(keys):
        own, (size, kind) = keys == key, divmod(key, len(Cone))
        yield Cone(kind), starts[own, None] + np.arange(size), model.exponents[own]


def interior(model: Model) -> Floats:
    """A point of about unit size inside the cones."""
    point = np.zeros(len(model.offset))
    for kind, places, _ in cone_groups(model):
        if kind == Cone.SEMIDEFINITE:
            point[places] = np.equal(*np.tril_indices(math.isqrt(2 * places.shape[1])))
        elif kind == Cone.SECOND_ORDER:
            point[places[:, 0]] = 1
        else:
            point[places] = (-1, 1, 1) if kind == Cone.EXPONENTIAL else (1, 1, 0)
    return point


def _into_dual_cone(kind: Cone, z: Floats, a: Floats) -> Floats:
    """Rows of `z` that lie in the dual cone stay as they are. Others are moved into it."""
    if kind == Cone.SECOND_ORDER:
        z[:, 0] = np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1))
    elif kind == Cone.EXPONENTIAL:
        u, v, w = np.minimum(z[:, 0], 0), z[:, 1], np.maximum(z[:, 2], 0)
        u = np.where(w > 0, u, 0)
        z = np.stack([u, np.maximum(v, np.where(u < 0, u * (1 + np.log(-w / u)), 0)), w], axis=1)
    elif kind == Cone.POWER:
        z[:, :2] = np.maximum(z[:, :2], 0)
        most = (z[:, 0] / a) ** a * (z[:, 1] / (1 - a)) ** (1 - a)
        z[:, 2] = np.clip(z[:, 2], -most, most)
    else:
        order = math.isqrt(2 * z.shape[1])
        (row, column), matrices = np.tril_indices(order), np.zeros((len(z), order, order))
        matrices[:, row, column] = z * np.where(row == column, 1, 0.5**0.5)
        z[:, row == column] -= np.minimum(np.linalg.eigvalsh(matrices)[:, :1], 0)
    return z


def valid_multipliers(model: Model, outcome: Outcome) -> tuple[Floats, Floats] | None:
    """The multipliers, made to have the signs for which weak duality holds."""
    if outcome.rows is None or outcome.cones is None:
        return None
    if not (np.isfinite(outcome.rows).all() and np.isfinite(outcome.cones).all()):
        return None
    rows = np.where(np.isinf(_sides(model, outcome.rows)), 0, outcome.rows)
    cones = outcome.cones.copy()
    for kind, places, exponents in cone_groups(model):
        cones[places] = _into_dual_cone(kind, cones[places], exponents)
    return rows, cones


def _sides(model: Model, rows: Floats) -> Floats:
    return np.where(rows > 0, model.upper, np.where(rows < 0, model.lower, 0))


def certify(task: Task, ray: Outcome, start: Floats, tol: float) -> Certificate | None:
    """Sum the weighted constraints to `gap + residual @ v <= 0`, for the verifier's Farkas test.

    Each variable must cancel beside its own terms, for it may be huge where the unknowns are not,
    as `exp(40)` is. So negligible multipliers on a variable that does not are dropped, until the
    rest cancel or a multiplier that matters is hit.
    """
    model = task.model
    for _ in range(_MOST_PRUNINGS):
        if (multipliers := valid_multipliers(model, ray)) is None:
            return None
        rows, cones = multipliers
        sizes = np.abs(rows) * model.row_sizes
        rows = np.where((sizes > _EPS * sizes.max(initial=0)) | (sizes == 0), rows, 0)
        residual, mass, allowed = _summed(model, rows, cones)
        if (left := np.abs(residual) > allowed).any():  # A variable's own bound can take the rest.
            source = np.where(residual > 0, *model.box[2:])
            left, source = left & (source >= 0), source[left & (source >= 0)]
            rows[source] -= residual[left] / model.rows.data[model.rows.indptr[source]]
            residual, mass, allowed = _summed(model, rows, cones)
        left = np.abs(residual) > allowed
        if not left.any() or (mass[left] > NOISE * mass.max()).any():
            break
        ray = Outcome(
            None, rows * ~_touching(model.rows, left), cones * ~_touching(model.cones, left)
        )
    terms = np.append(rows * _sides(model, rows), cones * model.offset)
    tolerated = tol * np.abs(rows[model.values >= 0]).sum()
    gap, distance = (
        -terms.sum() - max(16 * _EPS, task.data_error) * np.abs(terms).sum() - tolerated,
        np.linalg.norm(start),
    )
    holds, radius = farkas(gap, residual, mass, allowed, distance, distance)
    return Certificate(rows, cones, float(radius)) if holds else None


def _summed(model: Model, rows: Floats, cones: Floats) -> tuple[Floats, Floats, Floats]:
    """The residual, the size of its terms, and how much of it the engine's rounding explains."""
    mass = model.adjoint_sizes(rows, cones)
    allowed = np.minimum(_CANCELS * (mass + mass.max(initial=0) / 10), 100 * NOISE * mass)
    return np.add(*model.adjoints(rows, cones)), mass, allowed


def _touching(matrix: Any, columns: Flags) -> Flags:
    counts = np.diff(matrix.indptr)
    return np.bincount(owners(counts), columns[matrix.indices], len(counts)) > 0


class Residuals(NamedTuple):
    """Valid multipliers, and the KKT residuals that they leave, in the units of the objective."""

    rows: Floats
    cones: Floats
    stationarity: Floats
    size: float
    """The largest of its terms."""
    values: float
    """The complementarity of the rows that bound the user's values."""
    definitions: float
    """That of the other rows and of the cones."""

    @property
    def gap(self) -> float:
        return self.values + self.definitions


def residuals(task: Task, outcome: Outcome) -> Residuals | None:
    model, point = task.model, outcome.point
    if (multipliers := valid_multipliers(model, outcome)) is None or point is None:
        return None
    (rows, cones), objective = multipliers, task.objective
    terms = *model.adjoints(rows, cones), objective.square @ point, objective.cost
    gaps = np.abs(rows * (_sides(model, rows) - model.rows @ point))
    inner = gaps[model.values < 0].sum() + abs(cones @ (model.cones @ point + model.offset))
    found = np.sum(terms, axis=0), np.abs(terms).max(), gaps[model.values >= 0].sum(), inner
    return Residuals(*(objective.scale * each for each in (rows, cones, *found)))


def terms(task: Task, outcome: Outcome, noise: float = 0.0) -> Floats:
    """The size of what cancels in each variable's gradient, for the objective's `scale` of 1.

    A cone's largest multiplier counts for all its entries, as at its tip any of them may be that.
    Each priced row also gets the share `noise` of the largest row's force.
    """
    model, cost, (point, rows, cones, _) = task.model, task.objective, outcome
    assert point is not None and rows is not None and cones is not None
    cones, sizes = np.abs(cones), model.row_sizes
    for _, places, _ in cone_groups(model):
        cones[places] = cones[places].max(1, keepdims=True)
    own = abs(cost.square) @ np.abs(point) + np.abs(cost.cost)
    own += model.adjoint_sizes(np.abs(rows), cones)
    if noise:
        forces = np.abs(rows) * sizes
        extra = noise * forces.max(initial=0) * (forces > 0) / np.where(forces > 0, sizes, 1)
        own += task.faintness * model.adjoint_sizes(extra, 0 * cones)
    return own


def is_coarse(task: Task, outcome: Outcome, unknowns: int) -> bool:
    """Whether an interior point's gap is much beside the value, or beside some unknown's work.

    It is shared evenly, so a small unknown beside a huge one gets few digits or none.
    """
    if (found := residuals(task, outcome)) is None or outcome.point is None:
        return False
    model, sizes = task.model, np.abs(outcome.point[:unknowns])
    gap, count = found.gap, len(model.lower) + len(model.sizes)
    works = task.objective.scale * terms(task, outcome)[:unknowns] * sizes
    value = min(abs(task.objective.at(outcome.point)) if task.cost else np.inf, works.sum())
    matter = (task.curved | (task.objective.cost != 0))[:unknowns] & (sizes > 1e-4 * task.unit)
    return bool((matter & (count * works < 1e4 * gap)).any() or gap > NOISE / 3 * value)


def is_accurate(task: Task, outcome: Outcome) -> bool:
    """Whether an engine has converged, for when the verifier cannot be asked yet."""
    if (found := residuals(task, outcome)) is None or outcome.point is None:
        return False
    size = np.abs(outcome.point).max() + (0 if task.target is None else np.abs(task.target).max())
    stationary = np.abs(found.stationarity).max() <= 10 * NOISE * found.size
    return bool(stationary and found.gap <= NOISE * found.size * size)
