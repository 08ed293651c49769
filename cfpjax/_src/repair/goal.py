"""What makes one slack less than another."""

from typing import Any

import numpy as np

from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, static


def tie_break(count: int, dtype: Any = float) -> float:
    """The weight of the total of `count` slacks in the cost, when the largest is what counts."""
    return (1e-4 if np.finfo(dtype).eps < 1e-10 else 1e-2) / max(count, 1)


def widest_tier(dtype: Any) -> float:
    """The ratio of weights within which one solve resolves the lighter values' slack."""
    return 100.0 if np.finfo(dtype).eps < 1e-10 else 20.0


class Least(Method):
    """The options of `loosen`, in the place where a program takes those of a method."""

    weights: PyTree
    norm: float = static()
    memory_limit: int | None = static()
