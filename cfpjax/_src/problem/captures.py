"""Notices when data that a constraint function reads has changed since it was traced.

A compiled function remembers what its closure and globals held when it was traced. For a solver
that would mean reporting success on yesterday's constraints. So we follow all that a function can
reach, and watch it. Whatever we cannot see through in full counts as changed on every call.
"""

import collections
import dis
import enum
import functools
import numbers
import sys
import types
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from cfpjax._src.problem.numbers import wraps

_MOST_VALUES = 2000  # Past these two, tracing again is the cheaper check.
_MOST_BYTES = 2**24
_PURE = set(
    """abc builtins cfpjax chex cmath collections dataclasses enum functools itertools jax jaxlib
    math numbers numpy operator optax scipy types typing""".split()  # noqa: SIM905
)
"""Libraries whose functions depend on their arguments alone, but for the next names."""
_IMPURE = set(
    """__dict__ __getattribute__ __import__ attrgetter eval exec fromfile genfromtxt getattr globals
    input load load_npz loadmat loadtxt memmap methodcaller open random rvs vars""".split()  # noqa: SIM905
)
_FIXED = (
    *(types.NoneType, types.EllipsisType, str, bytes, range, numbers.Number, enum.Enum),
    *(np.bool_, np.dtype, np.ufunc, jax.Array, jax.core.Tracer, jax.numpy.ufunc),
    *(jax.tree_util.PyTreeDef, type(jax.jit(abs)), types.MemberDescriptorType),
    type(collections.namedtuple("Pair", "first").first),  # type: ignore[attr-defined]
)
_CONTAINERS = (list, set, collections.deque, dict, collections.OrderedDict, collections.defaultdict)
_SEEN_THROUGH = {*_CONTAINERS, object, tuple, frozenset, functools.partial, types.SimpleNamespace}
_NOT_EVALUATED = {"__repr__", "__setattr__", "__delattr__", "__getstate__", "__setstate__"}
_STANDARD = sys.stdlib_module_names
_IMMUTABLE_TYPE = 1 << 8
_ABSENT = object()


class _Opaque(Exception):
    """Ends the search at the first thing that cannot be watched."""


class _Watch(NamedTuple):
    """`read(holder, key)` gave `value`."""

    read: Callable[[Any, Any], Any]
    holder: Any
    key: Hashable
    value: Any

    def holds(self) -> bool:
        read, holder, key, old = self
        try:
            new = read(holder, key)
        except (AttributeError, LookupError, ValueError):
            new = _ABSENT
        return new is old or (type(new) is type(old) and type(old) in _BY_VALUE and new == old)


class _Keys(list[Any]):
    """Those of a set or a dict, in order."""


_BY_VALUE = int, float, _Keys


class Captures:
    """All that some functions can reach, as it is now.

    Args:
        own: Places where the functions count their own calls. Those are no input.

    Attributes:
        opaque: Whether they reach something that cannot be watched.
        has_numbers: Whether they may read a number that can change.
        arrays: Those of NumPy that they reach, as far as the search went.
        wide_integers: Those with an integer that 32 bits cannot hold.
    """

    def __init__(self, functions: Iterable[Any], own: Collection[Any] = ()) -> None:
        self._functions, self._own = list(functions), own
        self._watches: list[_Watch] = []
        self._arrays: list[tuple[np.ndarray, tuple[Any, ...], bytearray]] = []
        self._seen: dict[int, Any] = {}
        self._names: set[str] = set()
        self._namespaces: list[Any] = []
        self.opaque = self.has_numbers = False
        self.arrays: list[np.ndarray] = []
        self.wide_integers: list[np.ndarray] = []
        try:
            self._search()
        except _Opaque:
            self.opaque = self.has_numbers = True
            self._watches, self._arrays = [], []
        del self._seen

    def unchanged(self) -> bool:
        if self.opaque or not all(map(_Watch.holds, self._watches)):
            return False
        return not self._arrays or all(
            kind == (a.shape, a.dtype, a.strides) and old == _bytes(a)
            for a, kind, old in self._arrays
        )

    def after_tracing(self) -> "Captures":
        """Running the functions may have filled a cache of theirs, or counted a call."""
        if self.opaque or self.unchanged():
            return self
        changed = [each for each in self._watches if not each.holds()]
        counters = {(id(each.holder), each.key) for each in changed if type(each.value) is int}
        return Captures(self._functions, counters)

    def _search(self) -> None:
        pending, done = list(self._functions), set[tuple[int, str]]()
        while pending:
            while pending:
                value = pending.pop()
                if id(value) not in self._seen:
                    self._seen[id(value)] = value
                    pending += self._inside(value)
                if len(self._seen) + len(self._watches) > _MOST_VALUES or self._names & _IMPURE:
                    raise _Opaque
            # A module or class holds much else, so only the attributes that the code names count.
            for space in self._namespaces:
                for name in self._names & {*vars(space)} | _operators(space):
                    if (id(space), name) not in done:
                        done.add((id(space), name))
                        pending.append(self._watch(_item, vars(space), name))

    def _watch(self, read: Callable[[Any, Any], Any], holder: Any, key: Hashable) -> Any:
        try:
            value = read(holder, key)
        except (AttributeError, LookupError, ValueError):  # A builtin, or an empty cell or slot.
            value = _ABSENT
        if (id(holder), key) not in self._own:
            self._watches.append(_Watch(read, holder, key, value))
        return None if value is _ABSENT else value

    def _inside(self, value: Any) -> Iterator[Any]:
        """What `value` leads to."""
        if isinstance(value, _FIXED) or type(value) is object:
            self.has_numbers |= isinstance(value, numbers.Number) and not isinstance(value, bool)
            if isinstance(value, np.integer) and wraps(value):
                self.wide_integers.append(np.asarray(value))
            if not (_is_pure(module := type(value).__module__) or module in _STANDARD):
                yield from self._in_member(value)
        elif type(value) is np.ndarray:
            self._watch_array(value)
        elif isinstance(value, types.ModuleType | type):
            yield from self._in_namespace(value)
        elif isinstance(value, types.FunctionType):
            yield from self._in_function(value)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            self._names.add(getattr(value, "__name__", ""))
            yield from (value.__self__, getattr(value, "__func__", None))
        elif isinstance(value, staticmethod | classmethod | property):
            yield value.fget if isinstance(value, property) else value.__func__
        elif isinstance(value, slice):
            yield from (value.start, value.stop, value.step)
        else:
            yield from self._in_object(value)

    def _in_member(self, value: Any) -> Iterator[Any]:
        """A member of an enum, or a number or string whose class is the user's, has attributes."""
        yield type(value)
        for name in getattr(value, "__dict__", ()):
            yield self._watch(_item, vars(value), name)

    def _watch_array(self, array: np.ndarray) -> None:
        self.arrays.append(array)
        if wraps(array):
            self.wide_integers.append(array)
        total = array.nbytes + sum(len(each[-1]) for each in self._arrays)
        if array.dtype.kind not in "biufc" or total > _MOST_BYTES:
            raise _Opaque
        self._arrays.append(
            (array, (array.shape, array.dtype, array.strides), bytearray(_bytes(array)))
        )
        self.has_numbers = True

    def _in_namespace(self, space: types.ModuleType | type) -> Iterator[Any]:
        if isinstance(space, type):
            if _is_pure(space.__module__):
                return
            yield from space.__bases__
        elif _is_pure(space.__name__) and not _IMPURE & {*space.__name__.split(".")[1:]}:
            return
        elif space.__name__.partition(".")[0] in _PURE | _STANDARD or "__getattr__" in vars(space):
            raise _Opaque
        self._watch(_length, space, _length)
        self._namespaces.append(space)

    def _in_function(self, function: types.FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            yield self._watch(getattr, cell, "cell_contents")
        module = function.__globals__.get("__name__") or ""
        if _is_pure(module):
            self._names.add(function.__name__)
            return
        if module.partition(".")[0] in _STANDARD:
            raise _Opaque
        self._watch(getattr, function, "__code__")
        yield self._watch(getattr, function, "__defaults__")
        yield from filter(None, (function.__kwdefaults__, vars(function)))
        attributes, own, imports = _loaded(function.__code__)
        self._names |= attributes | (own - {*function.__globals__})
        if not all(map(_is_pure, imports)):
            raise _Opaque
        for name in own:
            yield self._watch(_item, function.__globals__, name)

    def _in_object(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if any(_is_compiled(base) for base in kind.__mro__ if base not in _SEEN_THROUGH):
            raise _Opaque
        yield kind
        if isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        if isinstance(value, (tuple, frozenset, *_CONTAINERS)) and len(value) > _MOST_VALUES:
            raise _Opaque
        if isinstance(value, tuple | frozenset | set | dict):
            yield from value
        if isinstance(value, set | dict):
            self._watch(_keys, value, _keys)
        if isinstance(value, dict):
            yield from (self._watch(_item, value, key) for key in value)
            yield getattr(value, "default_factory", None)
        if isinstance(value, list | collections.deque):
            self._watch(_length, value, _length)
            yield from (self._watch(_item, value, index) for index in range(len(value)))
        if hasattr(value, "__dict__"):
            yield self._watch(getattr, value, "__dict__")
        for base in kind.__mro__:
            slots = [
                name for name, own in vars(base).items() if type(own) is types.MemberDescriptorType
            ]
            yield from (
                self._watch(getattr, value, name) for name in slots if base not in _SEEN_THROUGH
            )


def _item(holder: Any, key: Hashable) -> Any:
    return holder.get(key, _ABSENT) if isinstance(holder, dict) else holder[key]


def _length(holder: Any, _: Any) -> int:
    return len(vars(holder) if isinstance(holder, types.ModuleType | type) else holder)


def _keys(holder: Any, _: Any) -> _Keys:
    return _Keys(holder)


def _bytes(array: np.ndarray) -> memoryview:
    return array.ravel("K").view(np.uint8).data


def _is_pure(module: str | None) -> bool:
    return (module or "").partition(".")[0].lstrip("_") in _PURE


def _is_compiled(kind: type) -> bool:
    """Whether its instances may hold state that is neither in a `__dict__` nor in slots."""
    slots = sum(type(each) is types.MemberDescriptorType for each in vars(kind).values())
    room = kind.__basicsize__ - kind.__base__.__basicsize__  # type: ignore[union-attr]
    return bool(kind.__flags__ & _IMMUTABLE_TYPE) or room > 8 * (
        slots + 2 * ("__weakref__" in vars(kind))
    )


def _operators(space: Any) -> set[str]:
    """The methods that Python calls without the code naming them."""
    own = (name for name, each in vars(space).items() if isinstance(each, types.FunctionType))
    return {name for name in own if name.startswith("__")} - _NOT_EVALUATED


@functools.lru_cache(1024)
def _loaded(code: types.CodeType) -> tuple[set[str], set[str], set[str]]:
    """The attributes, the globals and the modules that some code names."""
    steps = list(dis.get_instructions(code))
    kinds = (
        ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"),
        ("LOAD_GLOBAL", "LOAD_NAME"),
        ("IMPORT_NAME",),
    )
    found = [{step.argval for step in steps if step.opname in kind} for kind in kinds]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found = [ours | theirs for ours, theirs in zip(found, _loaded(constant), strict=True)]
    return found[0], found[1], found[2]
