"""Warm-up and thinning: short walks that tell how round the frame is, and how slow the chains."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.engine.job import Inputs
from cfpjax._src.programs.program import Program
from cfpjax._src.reading.affine import Floats
from cfpjax._src.sampling.frame import Frame
from cfpjax._src.sampling.mixing import effective_size
from cfpjax._src.sampling.program import typed, walked
from cfpjax._src.sampling.walk import LEG, ROUNDING, SWEEPS, Remainder
from cfpjax._src.status import Status

_PILOT = 100
_MOST_ROUNDS = 60
_MOST_STRIDES = 8
_NOISE = 10  # A short walk can misjudge a spread by this factor.
_MOST_WORK = 2e7  # Numbers touched for one draw of one chain.


class Chains:
    """Their frame, and where they are in it."""

    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        curved: tuple[Remainder, ...],
        frame: Frame,
        y: Floats,
        key: Array,
    ) -> None:
        self._program, self._inputs, self._curved = program, inputs, curved
        self.frame, self._y, self._key = frame, y, key
        self._draws = self.strides = 0
        """How many each chain has made."""

    def walk(self, draws: int, strides: int, report: Any = None) -> Floats:
        """The draws, with the axes `(chains, draws, size)`."""
        frame, legs = typed(self._program, self.frame), []
        for done in range(0, draws, LEG):
            count, y = min(LEG, draws - done), self._y.astype(frame.room.dtype)
            ys = self._program.jit(walked, static_argnums=0)(
                self._curved, self._inputs, frame, y, self._key, self._draws, count, strides
            )
            legs.append(np.asarray(ys, float)[:count])
            self._y, self._draws = legs[-1][-1], self._draws + count
            if report is not None:
                report(count)
        self.strides += draws * strides
        return np.concatenate(legs).swapaxes(0, 1)

    def worth(self, ys: Floats) -> float:
        """The least effective size, of the frame's coordinates and of the unknowns that vary."""
        moves = ys @ self.frame.basis
        varies = np.ptp(moves, (0, 1)) > 1e-14 * np.abs(moves).max()
        return min(effective_size(ys), effective_size(moves[..., varies]))

    def round(self, has_no_end: Callable[[Floats], bool]) -> Status:
        """Fit the frame to the covariance of short walks.

        The set may turn out to be `UNBOUNDED`. The chains are `STALLED` if it has no interior.
        """
        origin, size = self.frame.centre, len(self.frame.basis)
        far, runs = (
            1e3 * max(np.abs(origin).max(), 1),
            math.ceil(10 * size / (_PILOT * len(self._y))),
        )
        last, strides = np.inf, 1
        for _ in range(_MOST_ROUNDS):
            ys = np.concatenate([self.walk(_PILOT, strides) for _ in range(runs)]).reshape(-1, size)
            mean, (variances, axes) = ys.mean(0), np.linalg.eigh(np.atleast_2d(np.cov(ys.T)))
            if not variances[-1] > 0:
                return Status.STALLED
            spreads = np.sqrt(np.maximum(variances, 1e-8 * variances[-1]))
            skew = max(spreads[-1], 1 / spreads[0])
            if skew < 2:
                break
            if last <= skew < _NOISE:  # The walks are too short to tell.
                strides = min(2 * strides, _MOST_STRIDES)
            # The axes turn no more than they must, since those of a box or a simplex mix best.
            stretch = (axes * np.where(np.abs(np.log(spreads)) < 0.4, 1, spreads)) @ axes.T
            self.frame, last = self.frame.moved(mean, stretch), skew
            self._y = np.linalg.solve(stretch, (self._y - mean).T).T
            if self._is_flat():
                return Status.STALLED
            if (distance := np.abs(self.frame.centre - origin).max()) > far:
                if has_no_end((self.frame.centre - origin) / distance):
                    return Status.UNBOUNDED
                far = 1e3 * distance
        return Status.FEASIBLE

    def _is_flat(self) -> bool:
        """Whether the frame is, in some direction, no wider than the rounding of its points."""
        centre, basis = self.frame.centre, self.frame.basis
        sizes = np.abs(centre) + np.linalg.norm(basis, axis=0)
        thinnest = np.linalg.svdvals(basis[:, sizes > 0] / sizes[sizes > 0])[-1]
        return thinnest < 2 * ROUNDING * float(jnp.finfo(self._program.template.shape.dtype).eps)

    def thinning(self) -> int:
        """The strides between draws that makes them nearly independent, if that is affordable."""
        (size, sides), cost = self.frame.columns.shape, self._program.template.shape.cost
        work = (
            SWEEPS * size * (100 + sides + bool(self._curved) * (3 * cost + self.frame.basis.size))
        )
        strides, most = 1, max(int(_MOST_WORK / work), 1)
        while True:
            ys = self.walk(_PILOT, strides)
            time = ys.shape[0] * _PILOT / self.worth(ys)
            if time < 8 or strides == most:
                return min(math.ceil(strides * time / 2.5), most)
            strides = min(3 * strides, most)
