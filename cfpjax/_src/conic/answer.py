"""What comes back from the host, in arrays whose shapes are known beforehand."""

from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.status import UNFINISHED, Engine


class Answer(NamedTuple):
    x: Any
    claim: Any
    """`FEASIBLE` for a candidate, `INFEASIBLE` for a certificate, or `UNFINISHED`."""
    engine: Any
    rounds: Any
    radius: Any
    conflict: Any
    concave: Any
    """The values of the constraints that read as concave."""
    indefinite: Any
    """Whether the objective reads as concave, or as an indefinite form."""
    duals: Any
    unsigned: Any
    """The duals that are only sizes, as the model does not say which bound they are for."""
    subgradient: Any
    error: Any
    terms: Any
    ray: Any
    slack: Any = 0.0
    is_convex: Any = False
    """Whether the objective's model stands for it on the whole set."""
    unread: Any = 0
    """The note of a function that was not read."""

    @classmethod
    def blank(cls, x: np.ndarray, values: int) -> "Answer":
        zeros, flat = np.zeros(values), np.zeros(len(x))
        none, unknown = zeros > 0, flat + np.nan
        claims = zeros, none, unknown, 0.0, flat, flat
        return cls(x, UNFINISHED, Engine.LOOP, 0, 0.0, zeros, none, False, *claims)

    def typed(self, dtype: Any) -> "Answer":
        kinds = dict.fromkeys(("claim", "engine", "rounds", "unread"), np.int32)
        kinds |= dict.fromkeys(("concave", "indefinite", "is_convex", "unsigned"), np.bool_)  # type: ignore[arg-type]
        bounded = self._replace(radius=min(self.radius, float(np.finfo(dtype).max)))
        with np.errstate(over="ignore"):
            return Answer(
                *(np.asarray(a, kinds.get(name, dtype)) for name, a in bounded._asdict().items())
            )
