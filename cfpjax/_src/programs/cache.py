"""From a call's arguments to a cached program and the arrays to run it on."""

import dataclasses
import functools
import itertools
import operator
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cfpjax._src.engine.options import Options
from cfpjax._src.engine.sharding import require_automatic
from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.problem import intake
from cfpjax._src.problem.captures import Captures
from cfpjax._src.problem.layout import ARRAYS, NUMBERS, lists_to_arrays, spec_of
from cfpjax._src.problem.numbers import wraps
from cfpjax._src.problem.objective import Goal
from cfpjax._src.problem.template import is_spec
from cfpjax._src.programs.program import Program, Question

_MOST_PROGRAMS = 64
_BY_EQUALITY = (str, types.MethodType, types.BuiltinMethodType)


@dataclasses.dataclass(slots=True)
class _Entry:
    """A program, and what one call's functions captured. Calls with equal traces share programs."""

    program: Any
    captured: list[Any]
    captures: Captures
    tree: PyTree
    """Keeps the leaves alive, so that their addresses are not reused."""
    family: Any
    """The key, with each function's code in place of the function."""
    last_use: int = 0


class _Leaves(NamedTuple):
    """What the types of a call's leaves say."""

    is_array: tuple[bool, ...]
    keys: tuple[Callable[[Any], Hashable], ...]
    """For each leaf, what it adds to the key of its program."""
    traced: bool
    foreign: bool
    has_numbers: bool
    on_host: bool


_programs: dict[Hashable, _Entry] = {}
_lock, _uses = threading.Lock(), itertools.count()


def prepare(
    question: Question,
    x0: PyTree,
    constraints: PyTree,
    args: Any,
    method: Any,
    limits: Array,
    options: Options,
    goal: Goal | None = None,
) -> tuple[Program, list[Array], bool]:
    """The program for a call, its inputs, and whether any of them is traced.

    Every call passes through here, so the path to a cached program is kept short.
    """
    if type(args) is not tuple:
        args = intake.as_tuple(args)
    leaves, treedef, found = _flatten((x0, constraints, args, goal, method))
    if found.foreign:
        intake.require_order(x0, constraints, options.names[0])
        intake.require_labels_agree(x0, constraints, args, goal)
        x0, constraints, args = intake.convert(x0, constraints, args)
        goal = intake.unlabelled(goal, "objective")
    if found.has_numbers or found.foreign:
        x0, args = lists_to_arrays((x0, args))
        leaves, treedef, found = _flatten((x0, constraints, args, goal, method))
    config: Any = jax.config
    if found.on_host and not config.jax_enable_x64:
        leaves = [*map(_for_32_bits, leaves)]
    inputs = [*itertools.compress(leaves, found.is_array)]
    parts = [*map(operator.call, found.keys, leaves)]
    mesh = jax.sharding.get_abstract_mesh()
    setting = question, options, config.jax_enable_x64, mesh
    key: Any = (setting, treedef, *parts)
    entry = _programs.get(key)
    traced = found.traced or isinstance(limits, jax.core.Tracer)
    if entry is None or not entry.captures.unchanged():
        require_automatic(inputs)
        intake.require_order(x0, constraints, options.names[0])
        intake.require_labels_agree(x0, constraints, args, goal)
        triples = zip(leaves, parts, found.is_array, strict=True)
        specs = [spec_of(part) if flag else leaf for leaf, part, flag in triples]
        entry = _trace(setting, jax.tree.unflatten(treedef, specs))
        if not is_traced(entry.captured):
            _store(key, entry)
        else:
            traced = True
            # The next trace may share the program, but no call may find these tracers.
            if not config.jax_check_tracer_leaks:
                _store(entry.program, dataclasses.replace(entry, captured=[]))
    entry.last_use = next(_uses)
    given = len(entry.program.axes)
    inputs[given:given] = entry.captured
    inputs.append(limits)
    return entry.program, inputs, traced


def _for_32_bits(leaf: Any) -> Any:
    """JAX would wrap a large integer, and may hold an outdated narrow copy of an array object."""
    if wraps(leaf):
        return np.asarray(leaf, float)
    return leaf.view() if type(leaf) is np.ndarray else leaf


def _store(key: Hashable, entry: _Entry) -> None:
    """It replaces a stale entry or the oldest one, whose program goes unless it is shared."""
    with _lock:
        gone, _programs[key], entry.last_use = _programs.get(key), entry, next(_uses)
        if len(_programs) > _MOST_PROGRAMS:
            gone = _programs.pop(min(_programs, key=lambda key: _programs[key].last_use))
        if gone is not None and all(e.program is not gone.program for e in _programs.values()):
            gone.program.release()


def _trace(setting: tuple[Any, ...], tree: PyTree) -> _Entry:
    """Trace the functions, and keep an older program if only their data is new."""
    question, options, *_ = setting
    program, (x0, *rest) = Program.of(question, tree, options), tree
    template = program.template
    captured, captures = template.handed_over()
    nodes, structure = jax.tree.flatten(rest, is_leaf=callable)
    arrays = [leaf for leaf in jax.tree.leaves(tree) if is_spec(leaf)]
    family = setting, jax.tree.structure(x0), structure, arrays, [*map(_code, nodes)]
    with _lock:
        kin = [each.program for each in _programs.values() if each.family == family]
    older = next((each for each in kin if each.template.fingerprint == template.fingerprint), None)
    if older is None:
        program.build()
    return _Entry(older or program, captured, captures, tree, family)


def _code(node: Any) -> Any:
    """What stays the same when a function is made anew, as a `lambda` in a loop is."""
    while isinstance(node, functools.partial):
        node = node.func
    return getattr(node, "__code__", type(node))


def _flatten(tree: PyTree) -> tuple[list[Any], Any, _Leaves]:
    leaves, treedef = jax.tree_util.tree_flatten(tree)
    return leaves, treedef, _classify(tuple(map(type, leaves)))


@functools.lru_cache(1024)
def _classify(kinds: tuple[type, ...]) -> _Leaves:
    return _Leaves(
        is_array=tuple(issubclass(kind, ARRAYS) for kind in kinds),
        keys=tuple(map(_key_for, kinds)),
        traced=any(issubclass(kind, jax.core.Tracer) for kind in kinds),
        foreign=any(map(intake.is_foreign, kinds)),
        has_numbers=any(issubclass(kind, NUMBERS) for kind in kinds),
        on_host=any(issubclass(kind, int | np.integer | np.ndarray) for kind in kinds),
    )


def _key_for(kind: type) -> Callable[[Any], Hashable]:
    """Strings and bound methods are made afresh at each mention, so those go by equality."""
    if issubclass(kind, ARRAYS):
        return operator.attrgetter("aval") if hasattr(kind, "aval") else jax.typeof
    return (lambda leaf: leaf) if issubclass(kind, _BY_EQUALITY) else id
