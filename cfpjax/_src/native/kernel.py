"""Asks XLA to compile a small loop for the CPU as one native function.

XLA's CPU runtime launches each fused operation separately, which costs far more than the
arithmetic of a small problem. XLA avoids that for the loops that it finds small enough, by marking
them with an attribute. We set the same attribute on a small QP, or on a whole small solve.

The attribute is not a public interface. So it is used only with the jaxlib releases on which it was
tested, and only for operations that its code generator handles. Matrix products are not among
them, because XLA may hand those to a library, so small ones are written out as sums.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import compat, jaxprs, settings

LIBRARY_SIZE = 4096
"""From this many entries XLA hands a reduction to a library, which native code cannot call."""
LARGEST_FOOTPRINT = 8000
"""A solve that keeps more numbers alive is not worth tracing to see whether it is small."""
LOOP = "cfpjax_loop"
"""Names a loop in a jaxpr that ignores the passes after it has ended, and so needs no mask."""
_WANTED = os.environ.get("CFPJAX_NATIVE") != "0"
_DTYPES = frozenset({"bool", "float32", "float64", "int32", "int64", "uint32"})
_SUPPORTED = frozenset(
    """abs add add_any and argmax argmin broadcast_in_dim clamp concatenate cond
    convert_element_type copy cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not one_minus_square or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt select_n shift_right_logical
    sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack
    while xor
    """.split()  # noqa: SIM905
)


def is_tested() -> bool:
    return compat.JAXLIB.startswith(compat.NATIVE_RELEASES)


def is_available() -> bool:
    """Whether the attribute is safe here. A partitioned function would hold collectives."""
    mesh = jax.sharding.get_abstract_mesh()
    return (
        _WANTED
        and is_tested()
        and settings.on_cpu()
        and (jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual))
    )


def is_small(jaxpr: Any) -> bool:
    """Whether a traced function can become one native function."""
    sizes = jaxprs.array_sizes(jaxpr)
    return (
        is_available()
        and 0 < min(sizes) <= max(sizes) < LIBRARY_SIZE
        and jaxprs.primitives(jaxpr) <= _SUPPORTED
        and jaxprs.dtypes(jaxpr) <= _DTYPES
    )


def mark_as_is(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that is sure to use each argument. The result must not be vmapped."""
    return functools.partial(_call, jax.jit(function), xla_cpu_small_call="true")


def _call(jitted: Callable[..., Any], *args: Any, **attributes: str) -> Any:
    # jaxlib 0.10 aborts if a marked function has an argument that it does not use. Without the
    # barrier, XLA would move a constant argument into the function, and so leave it unused.
    results = jitted(*lax.optimization_barrier(args))
    return compat.with_attributes(results, inlineable="false", **attributes)


def mark(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function whose every step `is_small`. The result must not be vmapped."""

    def tied(*args: Any) -> Any:
        # Each argument depends on all of them, by a condition that XLA cannot see is false.
        total = sum(jnp.ravel(each)[0].astype(jnp.float32) for each in jax.tree.leaves(args))
        never = total > total + 1
        return function(*jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), args))

    return mark_as_is(tied)


def stored(value: Array) -> Array:
    """Inside a marked function, keep a small float array from being fused into its users."""
    if value.size >= LIBRARY_SIZE:  # XLA would split a large call between threads, and then fail.
        return value
    return -_call(jax.jit(lax.neg), value)


def unless_batched(native: Callable[..., Any], otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """`native`, and under `vmap` the equivalent `otherwise`."""
    call = jax.custom_batching.custom_vmap(lambda *args: native(*args))

    @call.def_vmap
    def _(members: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        result = jax.vmap(otherwise, in_axes=axes)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return call


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a small `function(stored, *args)` of supported operations that uses every argument.

    Under `vmap` a CPU takes the members in turn. `stored` keeps an array from being fused.
    """
    portable = jax.jit(functools.partial(function, lambda value: value))
    inside = jax.jit(functools.partial(function, stored))

    @jax.custom_batching.custom_vmap
    def call(*args: Any) -> Any:
        return (mark_as_is(inside) if is_available() else portable)(*args)

    @call.def_vmap
    def _(members: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(batched)

        def member(single: Any, leaves: Any, index: Array) -> Any:
            pairs = zip(leaves, flags, strict=True)
            own = [
                lax.dynamic_index_in_dim(a, index, keepdims=False) if flag else a
                for a, flag in pairs
            ]
            return single(*jax.tree.unflatten(structure, own))

        def each(single: Any, indices: Array, *leaves: Array) -> Any:
            return lax.map(functools.partial(member, single, leaves), indices)

        def wide(indices: Array, *leaves: Array) -> Any:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            return jax.vmap(portable, axes)(*jax.tree.unflatten(structure, leaves))

        run: Callable[..., Any] = wide
        if members and is_available():
            run = unless_batched(mark_as_is(functools.partial(each, inside)), wide)
        elif members and settings.on_cpu():
            run = functools.partial(each, portable)
        result = run(jnp.arange(members, dtype=jnp.uint32), *leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def if_small(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, as one native call on a CPU where that is possible."""
    jitted = jax.jit(function)

    def run(*args: Any) -> Any:
        small = is_available() and is_small(jitted.trace(*args).jaxpr)
        return (unless_batched(mark(jitted), otherwise=jitted) if small else jitted)(*args)

    return run
