"""Notices when data that a constraint function reads has changed since it was traced.

A compiled function remembers what its closure and globals held when it was traced. For a solver
that would mean reporting success on yesterday's constraints, so cached programs are checked.
"""

import dis
import functools
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

_DEPTH = 4
_WIDTH = 64  # Larger containers are data sets, too slow to check on every call.
_WHOLE_BYTES = 2**24  # Of a larger array, only a sample is compared.
_SAMPLE = 4096
_LIBRARIES = {"cfpjax", "chex", "jax", "jaxlib", "numpy", "optax", "scipy"}
_ABSENT = (AttributeError, LookupError, ValueError)


class Captures:
    """The values that some functions can reach by name, as they are now."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._checks: list[Callable[[], bool]] = []
        self._depths: dict[int, int] = {}
        self._names = {"__call__"}
        self._namespaces: list[types.ModuleType | type] = []
        for function in functions:
            self._visit(function, _DEPTH)
        # A module or class holds much else, so only the attributes that the code names count.
        done: set[tuple[Any, str]] = set()
        while named := {(s, n) for s in self._namespaces for n in self._names & {*vars(s)}} - done:
            done |= named
            for space, name in named:
                self._watch(vars(space).__getitem__, name, self._depths[id(space)])

    def unchanged(self) -> bool:
        return all(check() for check in self._checks)

    def forget_changed(self) -> None:
        """Call this after tracing. What the functions changed is their own state, not an input."""
        self._checks = [check for check in self._checks if check()]

    def _watch(self, read: Callable[[Any], Any], key: Any, depth: int) -> None:
        try:
            value = read(key)
        except _ABSENT:  # A builtin, or an empty cell or slot.
            return
        if not (isinstance(value, types.ModuleType) and _is_library(value)):
            self._checks.append(functools.partial(_gives, read, key, value))
            self._visit(value, depth - 1)

    def _visit(self, value: Any, depth: int) -> None:
        if depth <= self._depths.get(id(value), -1):
            return
        self._depths[id(value)] = depth
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            self._checks.append(functools.partial(_holds, value, bytearray(_contents(value))))
        if depth == 0:
            return
        for part in _fixed_parts(value):
            self._visit(part, depth)
        if _is_library(value):
            return
        if isinstance(value, types.ModuleType | type):
            self._namespaces.append(value)
        elif isinstance(value, types.FunctionType):
            self._names.update(_loaded(value.__code__, ("LOAD_ATTR", "LOAD_METHOD")))
            for cell in value.__closure__ or ():
                self._watch(cell.__getattribute__, "cell_contents", depth)
            for name in set(_loaded(value.__code__, ("LOAD_GLOBAL",))):
                self._watch(value.__globals__.__getitem__, name, depth)
        elif isinstance(value, dict | list):
            self._watch(len, value, depth)
            keys = range(len(value)) if isinstance(value, list) else value
            for key in list(keys) if len(value) <= _WIDTH else ():
                self._watch(value.__getitem__, key, depth)
        else:
            attributes = [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]
            for name in attributes if len(attributes) <= _WIDTH else ():
                self._watch(functools.partial(getattr, value), name, depth)


def _gives(read: Callable[[Any], Any], key: Any, old: Any) -> bool:
    try:
        new = read(key)
    except _ABSENT:
        return False
    return new is old or (type(new) is type(old) and type(old) in (int, float) and new == old)


def _holds(array: np.ndarray, old: bytearray) -> bool:
    return old == _contents(array)


def _contents(array: np.ndarray) -> memoryview:
    if array.nbytes <= _WHOLE_BYTES:
        return np.asarray(array).ravel("K").data
    return np.asarray(array).flat[:: array.size // _SAMPLE | 1].data


def _is_library(value: Any) -> bool:
    """Whether this belongs to a library, whose own state is not the user's data."""
    if isinstance(value, types.ModuleType | type):
        name = value.__module__ if isinstance(value, type) else value.__name__
        return name.partition(".")[0] in _LIBRARIES | sys.stdlib_module_names
    owner = value if isinstance(value, types.FunctionType) else type(value)
    return (owner.__module__ or "").partition(".")[0] in _LIBRARIES


def _fixed_parts(value: Any) -> Iterator[Any]:
    """What `value` holds for good. Those things may still change inside."""
    match value:
        case functools.partial():
            yield from (value.func, *value.args, *value.keywords.values())
        case types.MethodType():
            yield from (value.__func__, value.__self__)
        case staticmethod() | classmethod():
            yield value.__func__
        case property():
            yield value.fget
        case types.FunctionType():
            yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        case tuple() if len(value) <= _WIDTH:
            yield from value
    yield from value.__bases__ if isinstance(value, type) else (type(value),)
    if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
        yield vars(value)["__wrapped__"]


def _loaded(code: types.CodeType, operations: tuple[str, ...]) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _loaded(constant, operations)
