"""From a call's arguments to a cached program and the arrays to run it on."""

import collections
import functools
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax import Array

from cfpjax._src.engine.options import Options
from cfpjax._src.engine.program import Program
from cfpjax._src.engine.sharding import require_automatic
from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.problem.layout import ARRAYS, NUMBERS, lists_to_arrays

_MOST_PROGRAMS = 64
_BY_EQUALITY = (str, types.MethodType, types.BuiltinMethodType)

P = TypeVar("P", bound=Program)
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def prepare(
    kind: Callable[[PyTree, Options], P],
    x0: PyTree,
    constraints: PyTree,
    args: Any,
    method: Any,
    limits: Array,
    options: Options,
) -> tuple[P, list[Array], bool]:
    """The program for a call, its inputs, and whether any of them is traced.

    Every call passes through here, so the path to a cached program is kept short.
    """
    if type(args) is not tuple:
        args = tuple(args) if isinstance(args, list | tuple) else (args,)
    leaves, treedef = jax.tree_util.tree_flatten((x0, constraints, args, method))
    kinds = tuple(map(type, leaves))
    has_numbers, traced, is_array = _classify(kinds)
    if has_numbers:
        x0, args = lists_to_arrays((x0, args))
        leaves, treedef = jax.tree_util.tree_flatten((x0, constraints, args, method))
        _, traced, is_array = _classify(tuple(map(type, leaves)))
    inputs = [leaf for leaf, flag in zip(leaves, is_array, strict=True) if flag]
    parts = [
        jax.typeof(leaf) if flag else _identity(leaf)
        for leaf, flag in zip(leaves, is_array, strict=True)
    ]
    context = jax.config.jax_enable_x64, jax.sharding.get_abstract_mesh()  # type: ignore[attr-defined]
    key = (kind, treedef, options, context, *parts)
    with _lock:
        program = _programs.pop(key, None)
        if program is not None:
            _programs[key] = program
    if program is None or not program.template.captures.unchanged():
        require_automatic(inputs)
        triples = zip(leaves, parts, is_array, strict=True)
        specs = [_spec(part) if flag else leaf for leaf, part, flag in triples]
        fresh = kind(jax.tree.unflatten(treedef, specs), options)
        if is_traced(fresh.template.captured):
            program, traced = fresh, True  # A tracer must not outlive its trace in the cache.
        elif program is None or not program.template.update(fresh.template):
            with _lock:
                program = _programs[key] = fresh
                if len(_programs) > _MOST_PROGRAMS:
                    _programs.popitem(last=False)
    inputs[program.count : program.count] = program.template.captured
    inputs.append(limits)
    return program, inputs, traced or isinstance(limits, jax.core.Tracer)


@functools.cache
def _classify(kinds: tuple[type, ...]) -> tuple[bool, bool, tuple[bool, ...]]:
    """For leaves of these types: is any a bare number, is any traced, and which are arrays?"""
    return (
        any(issubclass(kind, NUMBERS) for kind in kinds),
        any(issubclass(kind, jax.core.Tracer) for kind in kinds),
        tuple(issubclass(kind, ARRAYS) for kind in kinds),
    )


def _identity(leaf: Any) -> Hashable:
    """A cached program keeps its leaves alive, so their addresses are not reused.

    Strings and bound methods are made afresh at each mention, so those go by equality.
    """
    return leaf if isinstance(leaf, _BY_EQUALITY) else id(leaf)


def _spec(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
