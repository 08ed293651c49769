"""A tqdm bar, driven from inside the compiled loop."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from cfpjax._src.engine.rules import Rule, Turn
from cfpjax._src.linalg.count import count

_TICK = 0.5


def effects() -> Any:
    """Those that a bar adds to a traced solve."""
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


class Bar(Rule):
    """Counts the steps of one solve, or the finished members of a batch."""

    def __init__(self, members: int | None, unit: str = "start") -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError("`progress=True` needs tqdm: `pip install tqdm`.") from None
        self._tqdm, self._members, self._unit = tqdm, members, unit
        self._bar: Any = None
        self._lock = threading.Lock()

    def judge(self, state: None, turn: Turn) -> tuple[None, Array]:
        if self._members is None:
            jax.debug.callback(self._show_step, turn.steps, turn.best.violation)
        else:
            ended = count(turn.running & (turn.status >= 0), turn.axis)
            jax.debug.callback(self.advance, ended)
        return None, turn.status

    @contextlib.contextmanager
    def waiting(self, what: str) -> Iterator[None]:
        """Keep the bar's clock going during work that reports no steps."""
        done = threading.Event()

        def tick() -> None:
            while not done.wait(_TICK):
                with self._lock:
                    self._open().refresh()

        with self._lock:
            self._open().set_description_str(f"cfpjax, {what}")
        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            ticker.join()

    def close(self, status: Array) -> None:
        """Close the bar once `status`, the last thing that a solve computes, is there."""
        jax.debug.callback(self._close, status.sum())

    def _open(self) -> Any:
        if self._bar is None:
            unit = "step" if self._members is None else self._unit
            self._bar = self._tqdm(total=self._members, desc="cfpjax", unit=unit)
        return self._bar

    def _show_step(self, steps: Array, violation: Array) -> None:
        with self._lock:
            bar = self._open()
            bar.set_postfix_str(f"violation={float(violation):.2e}", refresh=False)
            bar.update(max(int(steps) - bar.n, 0))

    def advance(self, ended: Array) -> None:
        with self._lock:
            bar = self._open()
            bar.update(min(int(ended), self._members - bar.n))  # Padding is counted too.

    def _close(self, _: Array) -> None:
        with self._lock:
            bar = self._open()
            if self._members is not None:
                bar.update(self._members - bar.n)
            bar.close()
            self._bar = None
