"""What the two primitives share: their types, and how a body is lowered or run."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from cfpjax._src import compat, jaxprs, settings
from cfpjax._src.engine.job import compiled
from cfpjax._src.programs.program import Program

Axes = tuple[int | None, ...]
Spec = jax.ShapeDtypeStruct


@dataclasses.dataclass(frozen=True)
class Body:
    """A function of flat arrays. Equal bodies share their lowering and their compiled code."""

    program: Program = dataclasses.field(repr=False)
    outputs: tuple[Spec, ...] = dataclasses.field(repr=False)

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        raise NotImplementedError


def primitive_of_bodies(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_effectful_abstract_eval(_types)
    primitive.def_impl(functools.partial(run_compiled, primitive))
    mlir.register_lowering(primitive, functools.partial(_lower, None))
    for platform in ("cpu", "cuda", "rocm", "tpu"):
        mlir.register_lowering(primitive, functools.partial(_lower, platform), platform)
    return primitive


def bind(primitive: Primitive, body: Body, arrays: Sequence[Any]) -> list[Array]:
    """In a `shard_map`, all the inputs are made to vary alike, as they do for JAX's own."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        own = [compat.varying(jax.typeof(each)) for each in arrays]
        missing = [tuple(frozenset().union(*own) - each) for each in own]
        arrays = [lax.pcast(*pair, to="varying") for pair in zip(arrays, missing, strict=True)]
    return primitive.bind(*arrays, body=body)


def to_front(arrays: Sequence[Array], axes: Axes) -> tuple[list[Array], Axes]:
    """With each batch axis first."""
    pairs = zip(arrays, axes, strict=True)
    moved = [each if not axis else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
    return moved, tuple(None if axis is None else 0 for axis in axes)


def stacked(specs: Sequence[Spec], members: int) -> tuple[Spec, ...]:
    return tuple(Spec((members, *each.shape), each.dtype) for each in specs)


@settings.unguarded
def run_compiled(primitive: Primitive, *arrays: Array, body: Body) -> Sequence[Array]:
    """On concrete arrays. The code stays with the program, and goes when that does."""
    known = body.program.known
    if body not in known:
        known[body] = compiled(lambda *arrays: primitive.bind(*arrays, body=body))
    return known[body](*arrays)


def _types(*avals: Any, body: Body) -> tuple[list[Any], Any]:
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    like = jax.core.ShapedArray((), bool, sharding=whole)
    like = compat.with_varying(like, compat.varying(avals[0]))
    return [like.update(each.shape, each.dtype) for each in body.outputs], body.program.effects


@settings.unguarded
def _lower(platform: str | None, ctx: Any, *operands: Any, body: Body) -> Any:
    platform = platform or (ctx.platforms or ctx.module_context.platforms)[0]
    ctx = ctx.replace(avals_in=list(map(jaxprs.invariant, ctx.avals_in)))
    with (
        settings.for_platform(platform),
        settings.tracing(),
        jax.enable_x64(body.program.working.template.x64),
    ):
        if not compat.has_platform_index(ctx):
            return mlir.lower_fun(body.__call__, multiple_results=True)(ctx, *operands)
        # An export for several platforms passes their index to every function, in the caller's
        # integer type. So the body is lowered as a module of its own.
        specs = [Spec(each.shape, each.dtype) for each in ctx.avals_in]
        module = jax.export.export(jax.jit(body.__call__), platforms=[platform])(*specs)
    return mlir.lower_fun(module.call, multiple_results=True)(ctx, *operands)
