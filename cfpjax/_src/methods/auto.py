"""The default method. It has no step of its own: the route chooses its stages."""

from cfpjax._src.methods.base import Method
from cfpjax._src.node import check_count, static


class Auto(Method):
    """Start with `Bundle`, and hand over when something else is likely to be faster.

    That is a conic engine, as with `Conic`, or else `WorkingSet`: for small or dense linear
    problems, for functions that cannot be read, and under `jit`. The hand-over comes when `Bundle`
    has spent a share of the other's price without cutting the violation tenfold, or when its cuts
    contradict each other.

    Attributes:
        memory_limit: The most bytes that either may take. Past it, `Bundle` runs alone. By
            default each has its own limit.
    """

    memory_limit: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.memory_limit is not None:
            self._set(memory_limit=check_count("memory_limit", self.memory_limit, 0))
