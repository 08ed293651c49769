"""Newton's method on the active constraints of a nearest or a least point.

An interior-point method with a gap of z is off by up to sqrt(z) in the point. Once it has shown
which constraints are active, one sparse factorisation recovers the other half of the digits.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cfpjax._src.conic.checks import cone_groups
from cfpjax._src.conic.objective import Objective
from cfpjax._src.conic.outcome import Outcome, Task
from cfpjax._src.reading.affine import Flags, Floats, Ints
from cfpjax._src.reading.model import Cone, Model

_DAMPING = 1e-9
_ROUNDS, _TRIAL_STEPS = 8, 6
"""After so many steps, Newton's method goes on only while each is half as long as the last."""


class _Surface(NamedTuple):
    """Cones of one kind whose boundary is active."""

    kind: Cone
    places: Ints
    exponents: Floats

    def expand(self, entries: Floats) -> tuple[Floats, Floats, Floats]:
        """A function that is zero there, its gradient, and a vector that gives its curvature."""
        s, a = entries[self.places], self.exponents
        if self.kind == Cone.SECOND_ORDER:
            length = np.linalg.norm(s[:, 1:], axis=1, keepdims=True)
            sides = np.where(np.arange(s.shape[1]) == 0, -1.0, 1.0)
            return length[:, 0] - s[:, 0], np.where(sides < 0, -1, s / length), sides / length
        x, y, z = s.T
        if self.kind == Cone.EXPONENTIAL:
            gradient = 1 + 0 * x, 1 - np.log(z / y), -y / z
            return (
                x - y * np.log(z / y),
                np.stack(gradient, 1),
                np.stack([0 * x, y**-0.5, -(y**0.5) / z], 1),
            )
        mean = x**a * y ** (1 - a)
        gradient, root = (
            (-a * mean / x, (a - 1) * mean / y, np.sign(z)),
            np.sqrt(a * (1 - a) * mean),
        )
        return np.abs(z) - mean, np.stack(gradient, 1), np.stack([root / x, -root / y, 0 * z], 1)

    def spread(self, values: Floats, width: int) -> sp.csr_array:
        """One row for each cone, over all the cones' entries."""
        ends = np.arange(len(values) + 1) * values.shape[1]
        return sp.csr_array((values.ravel(), self.places.ravel(), ends), (len(values), width))

    def hessian(self, entries: Floats, weights: Floats) -> sp.csr_array:
        vectors = self.expand(entries)[2]
        if self.kind == Cone.SECOND_ORDER:  # Along the surface, this diagonal is the Hessian.
            return sp.diags_array(weights @ self.spread(vectors, len(entries)), format="csr")
        roots = self.spread(vectors, len(entries))
        return roots.T @ sp.diags_array(weights) @ roots


def active_rows(model: Model, outcome: Outcome) -> Flags:
    """At the end of an interior-point solve, those whose multiplier exceeds their slack."""
    assert outcome.rows is not None
    level = model.rows @ outcome.point
    slack = np.where(outcome.rows > 0, model.upper - level, level - model.lower)
    return (np.abs(outcome.rows) * model.row_sizes**2 > slack) | (model.lower == model.upper)


def _active_cones(model: Model, outcome: Outcome) -> tuple[Ints, list[_Surface], Floats]:
    """The entries of the cones that are at their tip, the surfaces, and their multipliers."""
    assert outcome.cones is not None
    entries, tips, surfaces, weights = model.cones @ outcome.point + model.offset, [], [], []
    for kind, places, exponents in cone_groups(model):
        dual_norms = np.linalg.norm(outcome.cones[places], axis=1)
        at_tip = np.linalg.norm(entries[places], axis=1) < 1e-5 * dual_norms
        level, gradient, _ = _Surface(kind, places, exponents).expand(entries)
        steepness = np.linalg.norm(gradient, axis=1)
        weight, touching = dual_norms / steepness, ~at_tip & (dual_norms > -level / steepness)
        tips.append(places[at_tip].ravel())
        surfaces.append(_Surface(kind, places[touching], exponents[touching]))
        weights.append(weight[touching])
    return np.concatenate([np.zeros(0, int), *tips]), surfaces, np.concatenate([[], *weights])


def polished(task: Task, outcome: Outcome, unknowns: int) -> Outcome | None:
    """The exact answer, if the active set was right or nearly so."""
    model, cost = task.model, task.objective
    if (model.kinds == Cone.SEMIDEFINITE).any():
        return None
    assert outcome.rows is not None
    active, upper = active_rows(model, outcome), outcome.rows > 0
    cones, sizes = _active_cones(model, outcome), model.row_sizes
    for _ in range(_ROUNDS):
        found = _newton(model, outcome, cost, unknowns, active, upper, *cones)
        if found is None or found.point is None or found.rows is None:
            return None
        level, noise = model.rows @ found.point, 1e-11 * _size(found.point, cost)
        over, under = level - model.upper > noise * sizes, model.lower - level > noise * sizes
        # A multiplier is held against the terms of its own variables, whose units may be small.
        terms = abs(cost.square) @ np.abs(found.point) + np.abs(cost.cost)
        terms += model.adjoint_sizes(found.rows, found.cones)  # type: ignore[arg-type]
        wrong = np.where(upper, -found.rows, found.rows) * sizes**2
        wrong_sign = (wrong > 1e-11 * (abs(model.rows) @ terms)) & (model.lower < model.upper)
        if not (over | under | wrong_sign).any():
            return found
        active, upper = (active & ~wrong_sign) | over | under, (upper | over) & ~under
    return None


def _newton(
    model: Model,
    outcome: Outcome,
    cost: Objective,
    unknowns: int,
    active: Flags,
    upper: Flags,
    tips: Ints,
    surfaces: list[_Surface],
    weights: Floats,
) -> Outcome | None:
    """Damped steps with one factorisation, so that dependent rows keep the engine's multipliers."""
    assert outcome.point is not None and outcome.rows is not None and outcome.cones is not None
    flat, width = sp.vstack([model.rows[active], model.cones[tips]], "csr"), len(model.offset)
    goal = np.append(np.where(upper, model.upper, model.lower)[active], -model.offset[tips])
    point, duals = outcome.point, np.r_[outcome.rows[active], -outcome.cones[tips], weights]

    def linearised() -> tuple[Floats, Floats, sp.csr_array, sp.csr_array]:
        entries = model.cones @ point + model.offset
        parts = [each.expand(entries) for each in surfaces]
        normals = [each.spread(part[1], width) for each, part in zip(surfaces, parts, strict=True)]
        across = sp.vstack([sp.csr_array((0, width)), *normals], "csr")
        misses = np.concatenate([flat @ point - goal, *(part[0] for part in parts)])
        return (
            entries,
            misses,
            sp.vstack([flat, across @ model.cones], "csr") if surfaces else flat,
            across,
        )

    entries, misses, jacobian, across = linearised()
    curvature, ends = (
        cost.square + _DAMPING * sp.eye_array(model.width),
        np.cumsum([len(each.places) for each in surfaces], dtype=int),
    )
    for each, own in zip(surfaces, np.split(weights, ends), strict=False):
        curvature += model.cones.T @ each.hessian(entries, own) @ model.cones
    damping = _DAMPING * (jacobian.power(2) @ np.ones(model.width)) + 1e-300
    system = sp.block_array(
        [[curvature, jacobian.T], [jacobian, sp.diags_array(-damping)]], format="csc"
    )
    try:
        # Relaxed supernodes would make the factors of an image's grid sixty times as dear.
        options = {"SymmetricMode": True, "Relax": 1, "PanelSize": 1}
        solve = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    except RuntimeError:
        return None
    last = np.inf
    for count in itertools.count(1):
        step = solve(np.append(cost.square @ point + cost.cost + jacobian.T @ duals, misses))
        point, duals = point - step[: model.width], duals - step[model.width :]
        entries, misses, jacobian, across = linearised()
        if (length := np.abs(step[:unknowns]).max()) <= 1e-12 * _size(outcome.point, cost):
            break
        if count >= _TRIAL_STEPS and not length < last / 2:
            return None
        last = length
    rows, cones = np.zeros(len(active)), -(duals[len(goal) :] @ across)
    rows[active], cones[tips] = duals[: active.sum()], -duals[active.sum() : len(goal)]
    return Outcome(point, rows, cones)


def _size(point: Floats, cost: Objective) -> float:
    """That of the point, or of where its squares are centred."""
    return max(np.abs(point).max(), np.abs(cost.cost).max() * bool(cost.square.nnz))
