"""Notices when a variable that a constraint function reads has been given a new value.

A compiled function remembers what its closure and globals held when it was traced. For a solver
that would mean reporting success on yesterday's constraints, so cached programs are checked.
"""

import dis
import functools
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

_DEPTH = 4
_WIDTH = 64  # Larger containers are data sets, too slow to check on every call.


class Captures:
    """The values that some functions can reach by name, as they are now."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._seen: set[int] = set()
        self._watched: list[tuple[Callable[[], Any], Any]] = []
        for function in functions:
            self._visit(function, _DEPTH)

    def unchanged(self) -> bool:
        try:
            for read, old in self._watched:
                new = read()
                if new is not old and not (type(new) is type(old) is float and new == old):
                    return False
        except (LookupError, ValueError):  # The name was deleted.
            return False
        return True

    def _visit(self, value: Any, depth: int) -> None:
        if depth == 0 or id(value) in self._seen:
            return
        self._seen.add(id(value))
        if isinstance(value, functools.partial):
            self._visit(value.func, depth)
        elif isinstance(value, types.MethodType):
            self._visit(value.__func__, depth)
            self._visit(value.__self__, depth)
        for read in _readers(value):
            try:
                inner = read()
            except (LookupError, ValueError):  # A builtin, an attribute's name or an empty cell.
                continue
            if not isinstance(inner, types.ModuleType | type):
                self._watched.append((read, inner))
                self._visit(inner, depth - 1)


def _readers(value: Any) -> Iterator[Callable[[], Any]]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "optax", "chex", "numpy"):
            return
        # What a function assigns to is its own state, not an input.
        assigned = set(_names(value.__code__, ("STORE_GLOBAL", "STORE_DEREF")))
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            if name not in assigned:
                yield functools.partial(getattr, cell, "cell_contents")
        for name in set(_names(value.__code__, ("LOAD_GLOBAL",))) - assigned:
            yield functools.partial(value.__globals__.__getitem__, name)
        return
    if type(value).__module__.partition(".")[0] in ("jax", "jaxlib", "numpy", "scipy"):
        return
    holder = value if isinstance(value, dict | list) else getattr(value, "__dict__", None)
    if isinstance(holder, dict | list) and len(holder) <= _WIDTH:
        for key in holder if isinstance(holder, dict) else range(len(holder)):
            if type(holder[key]) is not int:  # Integers in containers are mostly counters.
                yield functools.partial(holder.__getitem__, key)


def _names(code: types.CodeType, operations: tuple[str, ...]) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant, operations)
