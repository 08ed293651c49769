"""Cutting planes (Kelley, 1960) of the functions that could not be read, as rows of a model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cfpjax._src.reading.affine import Flags, Floats
from cfpjax._src.reading.model import Model

CUTS_PER_ROUND = 32
_PROBES = 48
_FOLLOWED_ROUNDS = 12


class Oracle(NamedTuple):
    """The user's own functions, at a point that is first rounded to their dtype."""

    values: Callable[[Floats], Floats]
    gradients: Callable[[Floats, np.ndarray], Floats]
    """Of the values at these positions."""
    ceilings: Callable[[Floats], Floats]
    """The most that a valid cut of each value can be worth."""
    cost_at: Callable[[Floats], float]
    """The objective, if that is a function."""
    eps: float


class CuttingPlanes:
    def __init__(self, oracle: Oracle, wanted: Flags, unknowns: int) -> None:
        self._oracle, self._wanted = oracle, wanted
        self._normals, self._levels = np.zeros((0, unknowns)), np.zeros(0)
        self._values = np.zeros(0, int)

    @property
    def model(self) -> Model:
        lower = np.full(len(self._levels), -np.inf)
        return Model.linear(sp.csr_array(self._normals), lower, self._levels, self._values)

    def add(self, x: Floats, values: Floats, floor: float) -> bool:
        """Cut the largest values above `floor`, and say whether any had a finite cut."""
        rows = np.flatnonzero(self._wanted & (values > floor) & (values < np.inf))
        rows = rows[np.argsort(-values[rows])[:CUTS_PER_ROUND]]
        if not len(rows):
            return False
        normals = self._oracle.gradients(x, rows)
        sound = np.isfinite(normals).all(1)
        self._normals = np.vstack([self._normals, normals[sound]])
        self._levels = np.append(self._levels, (normals @ x - values[rows])[sound])
        self._values = np.append(self._values, rows[sound])
        return bool(sound.any())

    def nearest(self, x: Floats, tol: float) -> Floats | None:
        """The nearest point inside the cuts, in their own units, if they have one.

        This is Lawson and Hanson's least distance programming.
        """
        from scipy.optimize import nnls  # It is slow to import, and seldom needed.

        rounding = 64 * self._oracle.eps * (np.abs(self._normals) @ np.abs(x))
        excess = self._normals @ x - self._levels + rounding - tol / 2
        violated = self._normals * (excess > 0)[:, None]
        units = _unit_scales(_unit_scales(violated, 1)[:, None] * violated, 0)
        normals = self._normals * units
        rows = _unit_scales(normals, 1)
        normals, excess = rows[:, None] * normals, rows * excess
        size, last = excess.max(), np.append(0 * x, 1)
        system = np.vstack([-normals.T, excess / size])
        if not (size > 0 and np.isfinite(system).all()):
            return None
        try:
            misses = system @ nnls(system, last, maxiter=100 * len(excess))[0] - last
        except RuntimeError:  # It cycles.
            return None
        return x - size * units * misses[:-1] / misses[-1] if misses[-1] < -1e-14 else None

    def disproved(self, x: Floats, tol: float) -> Flags:
        """The values that lie below a cut of their own at `x`, and so are not convex."""
        ceilings = self._oracle.ceilings(x)[self._values]
        size = np.abs(self._normals) @ np.abs(x) + np.abs(self._levels) + np.abs(ceilings)
        above = self._normals @ x - self._levels - ceilings > tol + self._oracle.eps**0.5 * size
        return np.bincount(self._values[above], minlength=len(self._wanted)) > 0

    def probed(self, centre: Floats, tol: float) -> Flags:
        """The same, for points around `centre` at distances over five decades."""
        random, blamed = np.random.default_rng(0), np.zeros(len(self._wanted), bool)
        scale = 1 + np.linalg.norm(centre)
        for index, length in enumerate(np.logspace(-2.5, 2.5, _PROBES // 2) * scale):
            across = random.normal(size=len(self._levels)) @ self._normals
            direction = (
                across if index % 3 == 0 and across.any() else random.normal(size=len(centre))
            )
            for sign in (1, -1):
                blamed |= self.disproved(
                    centre + sign * length * direction / np.linalg.norm(direction), tol
                )
        return blamed


def followed(oracle: Oracle, x: Floats, tol: float) -> Floats | None:
    """A feasible point that Newton's method reaches from `x`, however far away it is."""
    values = oracle.values(x)
    cuts = CuttingPlanes(oracle, np.ones(len(values), bool), len(x))
    for _ in range(_FOLLOWED_ROUNDS):
        if not cuts.add(x, values, -np.inf) or (nearest := cuts.nearest(x, tol)) is None:
            return None
        x, values = nearest, oracle.values(nearest)
        if (values <= tol).all():
            return x
    return None


def _unit_scales(matrix: Floats, axis: int) -> Floats:
    sizes = np.abs(matrix).max(axis)
    return 1 / np.where(sizes > 0, sizes, 1)
