"""What an engine is asked, what it returns, and how it is interrupted."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cfpjax._src.conic.objective import Objective
from cfpjax._src.reading.affine import Floats
from cfpjax._src.reading.model import Model


class Task(NamedTuple):
    """A point of `model`: any, the nearest to `target` in the unknowns, or one of least `cost`."""

    model: Model
    memory_limit: int
    target: Floats | None = None
    cost: Objective | None = None
    effort: int = 0
    """0 for the engine's usual settings. Higher ones are tried only after a miss."""
    optional: bool = False
    """Whether to raise `TooLarge` if the factor is far fuller than its sizes suggested."""
    at_bounds: bool = False
    """Whether to solve it in the form of `levels`."""


class Outcome(NamedTuple):
    """An engine's claim. With no `point`, the multipliers are a ray that says there is none."""

    point: Floats | None = None
    rows: Floats | None = None
    """A multiplier for each row: positive at its upper bound, and negative at its lower one."""
    cones: Floats | None = None
    ray: Floats | None = None
    """With no `point`, a direction in which the cost may fall for ever."""


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], bool]]:
    """Holds back Ctrl-C, which an engine would swallow, and gives it a flag to poll instead."""
    pressed: list[int] = []
    previous = signal.getsignal(signal.SIGINT)
    ours = callable(previous) and threading.current_thread() is threading.main_thread()
    if ours:
        signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield lambda: bool(pressed)
    finally:
        if ours:
            signal.signal(signal.SIGINT, previous)
        if pressed:
            signal.raise_signal(signal.SIGINT)
