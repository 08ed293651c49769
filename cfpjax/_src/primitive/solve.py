"""The primitive of a solve: from a program's inputs to its solution, and the `words` of what its
derivative will need."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jax.sharding import NamedSharding, PartitionSpec

from cfpjax._src import compat, derivative, jaxprs, settings
from cfpjax._src.batching import Batch
from cfpjax._src.engine.job import Inputs, Result
from cfpjax._src.node import is_staging, is_traced
from cfpjax._src.primitive import linear, lowering, no_derivative
from cfpjax._src.primitive.lowering import Axes, Body
from cfpjax._src.programs.program import Program
from cfpjax._src.solution import Solution
from cfpjax._src.status import Note, Status


def answer(program: Program, inputs: Inputs, traced: bool) -> Solution:
    """What an entry point returns. A plain eager call binds nothing."""
    staging = is_staging()
    if not (traced or staging):
        return settings.on_platform_of(inputs, program.answer)
    if (mesh := program.options.mesh) is not None:  # `jit` picks its devices before it lowers.
        whole = NamedSharding(mesh, PartitionSpec())
        inputs = [*inputs[:-1], lax.with_sharding_constraint(inputs[-1], whole)]
    return sealed(program, inputs, hosted=not staging).solution


def sealed(program: Program, inputs: Inputs, hosted: bool, earlier: Result | None = None) -> Result:
    """One solve under a trace. If its result is known from `earlier`, only its derivative is new.

    A `hosted` one is not being staged out, so it will meet concrete arrays and can use an engine.
    """
    specs, structure = jax.tree.flatten(program.outputs)
    body = _Solve(program, tuple(specs), hosted)
    if earlier is None and not program.needs_its_trace:
        return jax.tree.unflatten(structure, lowering.bind(_solve_p, body, inputs))
    outputs = body(*lax.stop_gradient(inputs)) if earlier is None else jax.tree.leaves(earlier)
    return jax.tree.unflatten(structure, _recalled(body, list(inputs), list(outputs)))


@dataclasses.dataclass(frozen=True)
class _Solve(Body):
    hosted: bool
    batches: tuple[tuple[Axes, int], ...] = ()
    """The axes and the size of each `vmap`, from the innermost out."""

    @property
    def is_one_batch(self) -> bool:
        return len(self.batches) + (self.program.members is not None) <= 1

    def run(self, inputs: Inputs, hosted: bool) -> list[Array]:
        batch = next((Batch(axes, members) for axes, members in self.batches), None)
        return jax.tree.leaves(self.program.run(inputs, batch, hosted))

    def __call__(self, *inputs: Array) -> Sequence[Array]:
        if self.is_one_batch:
            return self.run(inputs, hosted=False)
        *inner, (axes, _) = self.batches

        def member(own: dict[int, Array]) -> Sequence[Array]:
            arrays = (own.get(k, each) for k, each in enumerate(inputs))
            return dataclasses.replace(self, batches=tuple(inner))(*arrays)

        return lax.map(member, {k: inputs[k] for k, axis in enumerate(axes) if axis is not None})

    def result(self, outputs: Sequence[Any]) -> Result:
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), outputs)


@dataclasses.dataclass(frozen=True)
class _Tangent(linear.Linear):
    """From `(*inputs, status, words)` and the changes of the `moving` inputs."""

    solve: _Solve
    moving: tuple[int, ...]

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        (*inputs, status, words), program = arrays[: self.fixed], self.program.working
        changes = dict(zip(self.moving, arrays[self.fixed :], strict=True))
        function = functools.partial(program.question.differentiable, program, self.solve.hosted)
        batches = [axes for axes, _ in self.solve.batches]
        tangent = functools.partial(derivative.tangent, function, next(iter(batches), None))
        for axes in batches[1:]:
            tangent = jax.vmap(tangent, (list(axes), 0, 0, {k: axes[k] for k in changes}))
        with settings.in_step(bool(batches)):
            found = jax.tree.leaves(
                tangent(inputs, words, status == Status.FEASIBLE.value, changes)
            )
        return [each.astype(spec.dtype) for each, spec in zip(found, self.outputs, strict=True)]


_solve_p = lowering.primitive_of_bodies("cfpjax_solve")


@_solve_p.def_impl
@settings.unguarded
def _(*inputs: Array, body: _Solve) -> Sequence[Array]:
    if not (body.hosted and body.is_one_batch):
        return lowering.run_compiled(_solve_p, *inputs, body=body)
    found = settings.on_platform_of(inputs, functools.partial(body.run, hosted=True))
    return list(map(jnp.asarray, found))


def _batch(batch: Any, inputs: Sequence[Array], axes: Axes, body: _Solve) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        return lowering.bind(_solve_p, body, inputs), [None] * len(body.outputs)
    inputs, axes = lowering.to_front(inputs, axes)
    outputs, batches = (
        lowering.stacked(body.outputs, batch.size),
        (*body.batches, (axes, batch.size)),
    )
    body = dataclasses.replace(body, outputs=outputs, batches=batches)
    return lowering.bind(_solve_p, body, inputs), [0] * len(outputs)


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], body: _Solve) -> tuple[Any, Any]:
    outputs = lowering.bind(_solve_p, body, inputs)
    changes = {k: tangents[k] for k in linear.nonzero(tangents)}
    found = _changes(body, inputs, outputs, changes)
    zeros = (ad.Zero(jax.typeof(each).to_tangent_aval()) for each in outputs)
    return outputs, [found.get(k, zero) for k, zero in enumerate(zeros)]


def _changes(
    body: _Solve, inputs: Sequence[Array], outputs: Sequence[Array], changes: dict[int, Array]
) -> dict[int, Array]:
    """Those of the outputs that have a derivative, by their places."""
    if not (fields := body.program.question.fields_with_derivative):
        return no_derivative.refused(list(changes.values()), outputs)
    (solution, words), numbered = body.result(outputs), body.result(range(len(outputs))).solution
    places = jax.tree.leaves([vars(numbered)[name] for name in fields])
    specs = tuple(body.outputs[k] for k in places)
    if body.hosted and not is_traced(solution.notes):  # An engine's answer needs more code.
        body = dataclasses.replace(
            body, hosted=bool((np.asarray(solution.notes) & Note.TRIED).any())
        )
    tangent = _Tangent(body.program, specs, len(inputs) + 2, body, tuple(changes))
    inputs = body.program.without_start(inputs)
    found = linear.bind(tangent, *inputs, solution.status, words, *changes.values())
    return dict(zip(places, found, strict=True))


compat.define_batching(_solve_p, _batch)
ad.primitive_jvps[_solve_p] = _jvp


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recalled(body: _Solve, inputs: list[Array], outputs: list[Array]) -> list[Array]:
    return outputs


@functools.partial(_recalled.defjvp, symbolic_zeros=True)
def _(body: _Solve, primals: Any, tangents: Any) -> tuple[Any, Any]:
    changes = {k: t for k, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    found = _changes(body, primals[0], primals[1], changes) if changes else {}
    zeros = map(jaxprs.zero_tangent, primals[1])
    return _recalled(body, *primals), [found.get(k, zero) for k, zero in enumerate(zeros)]
