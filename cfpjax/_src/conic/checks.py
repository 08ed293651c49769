"""Our own checks of an engine's claims, from the model and the multipliers alone."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfpjax._src.conic.objective import Objective
from cfpjax._src.conic.outcome import Outcome
from cfpjax._src.reading.affine import Floats, Ints
from cfpjax._src.reading.model import Cone, Model

_EPS = float(np.finfo(float).eps)
_CANCELS = 1e-12
_FAR = _EPS**-0.4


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


def certify(model: Model, ray: Outcome, start: Floats, tol: float) -> Certificate | None:
    """Check that the weighted constraints sum to `gap + 0 @ v <= 0`, with `gap` clear of `tol`."""
    multipliers = valid_multipliers(model, ray)
    if multipliers is None:
        return None
    rows, cones = multipliers
    sizes = np.abs(rows) * model.row_sizes
    rows = np.where((sizes > _EPS * sizes.max(initial=0)) | (sizes == 0), rows, 0)

    def uncancelled() -> tuple[Floats, Floats, Floats]:
        residual = np.add(*model.pulls(rows, cones))
        mass = abs(model.rows).T @ np.abs(rows) + abs(model.cones).T @ np.abs(cones)
        # Each variable must cancel on its own, or a thin wedge that opens far away would pass.
        return residual, mass, np.abs(residual) > _CANCELS * (mass + mass.max(initial=0) / 10)

    residual, mass, left = uncancelled()
    if left.any():  # A variable's own bound can take what is left of it.
        _, _, low_rows, high_rows = model.box
        source = np.where(residual > 0, low_rows, high_rows)[left]
        if (source < 0).any():
            return None
        rows[source] -= residual[left] / model.rows.data[model.rows.indptr[source]]
        residual, mass, left = uncancelled()
    terms = np.append(rows * _sides(model, rows), cones * model.offset)
    gap = (
        -terms.sum() - 16 * _EPS * np.abs(terms).sum() - tol * np.abs(rows[model.values >= 0]).sum()
    )
    reach = gap / max(np.linalg.norm(np.abs(residual) + _EPS * mass), 1e-300)
    distance = np.linalg.norm(start)
    if left.any() or not (gap > 0 and reach > _FAR * distance):
        return None
    return Certificate(rows, cones, float(reach - distance))


def doubt(model: Model, outcome: Outcome, objective: Objective, tol: float) -> float:
    """By how much the multipliers allow a lower cost. Infinite unless they balance its slope."""
    multipliers, point = valid_multipliers(model, outcome), outcome.point
    if multipliers is None or point is None:
        return np.inf
    (rows, cones), bend = multipliers, objective.square @ point
    pulls = *model.pulls(rows, cones), bend, objective.cost
    residual = np.sum(pulls, axis=0)
    slack = rows @ (_sides(model, rows) - model.rows @ point) + cones @ (
        model.cones @ point + model.offset
    )
    if np.abs(residual).max() > tol * max(np.abs(pulls).max(), 1):
        return np.inf
    return float(objective.scale * (abs(slack) + abs(residual @ point)))


def optimality_error(model: Model, outcome: Outcome, target: Floats) -> float:
    """The larger of the stationarity residual and the duality gap over the distance."""
    multipliers, point = valid_multipliers(model, outcome), outcome.point
    if multipliers is None or point is None:
        return np.inf
    (rows, cones), away = (
        multipliers,
        np.pad(point[: len(target)] - target, (0, len(point) - len(target))),
    )
    residual = away + np.add(*model.pulls(rows, cones))
    slack = rows @ (_sides(model, rows) - model.rows @ point) + cones @ (
        model.cones @ point + model.offset
    )
    distance = np.linalg.norm(away)
    # What the engine's other variables leave over counts for as much as it could move the cost.
    gap = abs(slack) + abs(residual[len(target) :] @ point[len(target) :])
    return max(np.abs(residual[: len(target)]).max(), gap / max(distance, gap**0.5, 1e-300))
