"""What an engine is asked, what it returns, and how it is interrupted."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cfpjax._src.conic.objective import Objective
from cfpjax._src.reading.affine import Flags, Floats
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
    weights: Floats | None = None
    """Those of the squared distance from `target`."""
    unit: float = 1.0
    """About how large the variables are. An engine's tolerances have a floor of 1."""
    data_error: float = 0.0
    """The share of a bound that the rounding of the user's data can explain."""

    @property
    def objective(self) -> Objective:
        """The cost, or half the squared distance."""
        if self.cost is not None:
            return self.cost
        assert self.target is not None
        weights = np.ones(len(self.target)) if self.weights is None else self.weights
        padding, scale = (0, self.model.width - len(weights)), weights.max() or 1.0
        weights, target = np.pad(weights / scale, padding), np.pad(self.target, padding)
        return Objective(-weights * target, sp.diags_array(weights, format="csr"), 0.0, scale)

    @property
    def faintness(self) -> Floats:
        """How far below a hundredth all of a variable's coefficients are, as in a tiny unit."""
        model, square = self.model, self.objective.square
        sizes = np.sqrt(square.diagonal())
        for matrix in (model.general[1], model.cones):  # A bound says nothing of a unit.
            np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
        return np.where(sizes > 0, np.minimum(100 * sizes, 1), 1)

    @property
    def curved(self) -> Flags:
        """The variables that more than the rows of the user's values act on."""
        model = self.model
        inner = model.rows.indices[np.repeat(model.values < 0, np.diff(model.rows.indptr))]
        squared = self.cost.square.indices if self.cost else np.arange(len(self.target))  # type: ignore[arg-type]
        used = np.concatenate([model.cones.indices, inner, squared])
        return np.bincount(used, minlength=model.width) > 0


class EngineFailure(Exception):
    """An engine gave up by raising. That counts as having found nothing."""


@contextlib.contextmanager
def engine_call() -> Iterator[None]:
    """Goes around an engine's own code and none of ours, whose errors must be seen."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no `Exception`.
        raise EngineFailure from error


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
