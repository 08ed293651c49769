"""What comes back from the host, in arrays whose shapes are known beforehand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.solution import UNFINISHED, Engine


class Answer(NamedTuple):
    x: Any
    claim: Any
    """`FEASIBLE` if the model accepts `x`, a checked `INFEASIBLE`, or `UNFINISHED`."""
    engine: Any
    rounds: Any
    radius: Any
    conflict: Any
    multipliers: Any
    """For a nearest point: one for each value, negative at a lower bound."""
    pushes: Any
    """For a nearest point: the part of `point - x` that is due to each constraint."""
    concave: Any
    """The values of the constraints that read as concave."""
    bound: Any
    """For a least point: the model's value there."""
    doubt: Any
    """By how much the multipliers allow a lower one."""
    ray: Any
    """A direction in which the engine says that the objective falls for ever, or zero."""

    @classmethod
    def blank(cls, x: np.ndarray, sizes: Sequence[int]) -> "Answer":
        zeros, pushes = np.zeros(sum(sizes)), np.zeros((len(sizes), len(x)))
        return cls(
            x,
            UNFINISHED,
            Engine.LOOP,
            0,
            0.0,
            zeros,
            zeros,
            pushes,
            zeros > 0,
            0.0,
            np.inf,
            np.zeros(len(x)),
        )

    def typed(self, dtype: Any) -> "Answer":
        kinds = (
            dtype,
            np.int32,
            np.int32,
            np.int32,
            dtype,
            dtype,
            dtype,
            dtype,
            bool,
            dtype,
            dtype,
            dtype,
        )
        bounded = self._replace(radius=min(self.radius, float(np.finfo(dtype).max)))
        return Answer(*map(np.asarray, bounded, kinds))
