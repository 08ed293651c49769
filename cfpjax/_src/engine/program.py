"""From a call's arguments to a cached, compiled program and the arrays to run it on."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh

from cfpjax._src.engine import loop
from cfpjax._src.engine.pipeline import Pipeline
from cfpjax._src.engine.spread import Batch, Inputs, Job, Result
from cfpjax._src.methods.base import Method, Stage
from cfpjax._src.node import PyTree, check_count, check_number, is_traced
from cfpjax._src.problem.layout import ARRAYS, NUMBERS, lists_to_arrays
from cfpjax._src.problem.problem import Problem
from cfpjax._src.problem.template import Template
from cfpjax._src.solution import UNFINISHED, History, Solution

MAX_STEPS = 10_000
_MOST_PROGRAMS = 64
_MOST_HISTORY_BYTES = 2**32


class Options(NamedTuple):
    """The settings that shape a compiled program."""

    history: bool | str = False
    length: int = 0
    """The entries in the history."""
    progress: bool = False
    axes: Any = None
    """For a batch, the flattened `args_axes`."""
    race: bool = False
    mesh: Mesh | None = None


class Program:
    """Everything about a call that does not depend on the values in its arrays.

    Its `inputs` are the template's, then the method's numeric options, then `[tol, max_steps]`.
    """

    names = "x0", "constraints"
    """What errors call the unknowns and the functions."""

    def __init__(self, tree: PyTree, options: Options) -> None:
        *problem, method = tree
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` must be a method object, such as `cfpjax.Bundle()`, but it is {method!r}."
            )
        self.options, self.method = options, method
        axes, members = _batch_axes(problem, options)
        leaves, treedef = jax.tree.flatten(problem)
        remaining = iter(axes)
        leaves = [_without(each, next(remaining)) if _is_spec(each) else each for each in leaves]
        # On a mesh, each device runs the functions by itself, whatever mesh surrounds the call.
        ambient = jax.sharding.get_abstract_mesh() if options.mesh is None else AbstractMesh((), ())
        with jax.sharding.use_abstract_mesh(ambient):
            self.template = Template(treedef.unflatten(leaves), *self.names)
        self.count = len(axes)
        self._check_history(members or 1)
        extra = len(self.template.captured) + len(jax.tree.leaves(method)) + 1
        batch = Batch((*axes, *[None] * extra), options.race, options.mesh)
        self.pipeline = Pipeline(
            self.jobs, None if members is None else batch, members, options.progress
        )

    def stages(self, method: Any, batch: Batch | None) -> Sequence[Stage]:
        if method._optimizes:
            raise TypeError(f"{type(method).__name__} is a method for `project`.")
        return method._stages(self.template.shape)  # type: ignore[no-any-return]

    def jobs(self, batch: Batch | None) -> list[Job]:
        shape = self.template.shape
        return [
            Job(functools.partial(self.run, batch, index), careful, method._footprint(shape))
            for index, (method, careful, _) in enumerate(self.stages(self.method, batch))
        ]

    def unpack(self, inputs: Inputs) -> tuple[Problem, Method, Array]:
        """The problem, the method and `max_steps`."""
        *inputs, limits = inputs
        end = self.count + len(self.template.captured)
        method = jax.tree.structure(self.method).unflatten(inputs[end:])
        return self.template.problem(inputs[:end], limits[0]), method, limits[1].astype(jnp.int32)

    def run(
        self,
        batch: Batch | None,
        index: int,
        inputs: Inputs,
        previous: Result | None,
        team: loop.Team,
    ) -> Result:
        problem, method, max_steps = self.unpack(inputs)
        stage = self.stages(method, batch)[index]
        solution, _ = loop.run(stage, problem, self.begin(problem, previous), max_steps, team)
        return Result(self.present(solution))

    def begin(self, problem: Problem, previous: Result | None) -> Solution:
        """The flat solution that a stage starts from."""
        unknowns, x, history = self.template.unknowns, problem.start, None
        if previous is not None:
            history = previous.solution.history
            if history is not None and history.iterates is not None:
                history = history._replace(iterates=jax.vmap(unknowns.ravel)(history.iterates))
            x = unknowns.ravel(previous.solution.x)
            return dataclasses.replace(previous.solution, x=x, history=history)
        if self.options.history:
            log = jnp.full(self.options.length, jnp.nan, x.dtype)
            keeps_points = self.options.history == "iterates"
            history = History(log, log, jnp.outer(log, x) if keeps_points else None)
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        return Solution(x, jnp.int32(UNFINISHED), zero, count, count, history, zero, None)

    def present(self, solution: Solution) -> Solution:
        """A flat solution in the user's structures."""
        unknowns, history = self.template.unknowns, solution.history
        if history is not None and history.iterates is not None:
            history = history._replace(iterates=unknowns.unravel(history.iterates))
        conflict = self.template.values.unravel(solution.conflict)
        return dataclasses.replace(
            solution, x=unknowns.unravel(solution.x), history=history, conflict=conflict
        )

    def _check_history(self, members: int) -> None:
        unknowns = self.template.unknowns
        width = 2 + unknowns.size * (self.options.history == "iterates")
        size = members * self.options.length * width * unknowns.dtype.itemsize
        if size > _MOST_HISTORY_BYTES:
            raise ValueError(
                f"The history would take {size / 2**30:.1f} GiB, because it has room for "
                f"{self.options.length - 1} steps. Set a smaller `max_steps`."
            )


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
        jax.typeof(leaf) if flag else leaf if leaf.__hash__ else id(leaf)
        for leaf, flag in zip(leaves, is_array, strict=True)
    ]
    context = jax.config.jax_enable_x64, jax.sharding.get_abstract_mesh()  # type: ignore[attr-defined]
    key = (kind, treedef, options, context, *parts)
    with _lock:
        program = _programs.pop(key, None)
        if program is not None:
            _programs[key] = program
    if program is None or not program.template.captures.unchanged():
        triples = zip(leaves, parts, is_array, strict=True)
        specs = [_spec(part) if flag else leaf for leaf, part, flag in triples]
        program = kind(treedef.unflatten(specs), options)
        if is_traced(program.template.captured):
            traced = True  # A tracer must not outlive its trace in the cache.
        else:
            with _lock:
                _programs[key] = program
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


def _spec(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_spec(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _without(spec: jax.ShapeDtypeStruct, axis: int | None) -> jax.ShapeDtypeStruct:
    return spec if axis is None else spec.update(shape=spec.shape[:axis] + spec.shape[axis + 1 :])


def _batch_axes(problem: Sequence[PyTree], options: Options) -> tuple[list[int | None], int | None]:
    """The batch axis of each array in `(x0, constraints, args)`, and the size of the batch."""
    x0, constraints, args = problem
    if options.axes is None:
        return [None] * sum(map(_is_spec, jax.tree.leaves(problem))), None
    given = options.axes[1].unflatten(options.axes[0])
    given = tuple(given) if isinstance(given, list) else given
    if len(args) == 1 and not isinstance(given, tuple):
        given = (given,)
    try:
        args_axes = jax.tree.broadcast(given, args, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"`args_axes` is {given}, which does not match the {len(args)} entries of `args`. "
            "Give one axis, or None, for each."
        ) from None
    wanted = [
        *(("x0", path, leaf, 0) for path, leaf in jax.tree.leaves_with_path(x0)),
        *(("", (), leaf, None) for leaf in jax.tree.leaves(constraints)),
        *(
            ("args", path, leaf, axis)
            for (path, leaf), axis in zip(
                jax.tree.leaves_with_path(args),
                jax.tree.structure(args).flatten_up_to(args_axes),
                strict=True,
            )
        ),
    ]
    axes: list[int | None] = []
    sizes = {}
    for root, path, leaf, axis in wanted:
        if not _is_spec(leaf):
            continue
        if axis is not None:
            name = root + jax.tree_util.keystr(path)
            if type(axis) is not int or not -leaf.ndim <= axis < leaf.ndim:
                raise ValueError(
                    f"`{name}` has shape {leaf.shape}, so it has no batch axis {axis}."
                )
            axis %= leaf.ndim
            sizes[name] = leaf.shape[axis]
        axes.append(axis)
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{size} in `{name}`" for name, size in sizes.items())
        raise ValueError(f"The batch axes disagree: {found}. They must have one length.")
    return axes, next(iter(sizes.values()), 0)


def limits(tol: Any, max_steps: Any) -> Array:
    """`[tol, max_steps]` as one array. A negative `tol` asks for the default."""
    if tol is not None and not (type(tol) is float and 0 <= tol < np.inf):
        tol = check_number("tol", tol, lambda tol: 0 <= tol < np.inf, "finite and at least 0")
    if max_steps is not None and not (type(max_steps) is int and max_steps >= 0):
        whole = "a whole number, at least 0"
        max_steps = check_number("max_steps", max_steps, lambda n: n >= 0 and n % 1 == 0, whole)
    pair = -1.0 if tol is None else tol, MAX_STEPS if max_steps is None else max_steps
    if isinstance(tol, jax.core.Tracer) or isinstance(max_steps, jax.core.Tracer):
        tol, max_steps = (jnp.asarray(each).astype(float) for each in pair)
        return jnp.stack([tol, jnp.minimum(max_steps, 2**30)])
    return _stored_limits(*pair, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.lru_cache(256)
def _stored_limits(tol: float, max_steps: float, x64: bool) -> Array:
    """A device array, because passing Python numbers to a jitted function is slow."""
    pair = np.array([tol, min(max_steps, 2**30)], np.float64 if x64 else np.float32)
    if float(pair[0]) > tol:
        pair[0] = np.nextafter(pair[0], -1)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(pair)


def recording(history: Any, max_steps: Any, progress: Any) -> Options:
    if history is False:
        return Options(progress=bool(progress))
    if history not in (True, None, "iterates"):
        raise ValueError(f'`history` must be True, False or "iterates", but it is {history!r}.')
    if history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With `history`, `max_steps` sets an array's length and cannot be traced.")
    steps = MAX_STEPS if max_steps is None else check_count("max_steps", int(max_steps), 0)
    return Options(history or False, steps + 1 if history else 0, bool(progress))
