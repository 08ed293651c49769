"""A count over the members of a batch.

It is `lax.psum` over a `vmap` axis, which JAX refuses inside a `shard_map` that checks its types.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from cfpjax._src import compat, settings
from cfpjax._src.linalg.basics import select


def count(flag: Array, axis: str | None) -> Array:
    """For how many members of the batch along the `vmap` axis `axis` this holds.

    A `cond` on that stays a `cond`, where one on `flag` would run both sides.
    """
    own = flag.astype(jnp.int32)
    return own if axis is None else _count_p.bind(own, axis=axis)


def if_any(flag: Array, work: Callable[[], Any], otherwise: Any) -> Any:
    """`work()` where the `flag` holds. Members in step skip it unless one of them needs it."""
    if not settings.in_step.value:
        return lax.cond(flag, work, lambda: otherwise)
    wanted = _count_p.bind(flag.astype(jnp.int32), axis=None) > 0
    return lax.cond(wanted, lambda: select(flag, work(), otherwise), lambda: otherwise)


def _batch(batch: Any, inputs: Sequence[Array], dims: Sequence[int | None], axis: Any) -> Any:
    (own,), (dim,) = inputs, dims
    if axis is None:  # Over every batch around it.
        return _count_p.bind(own if dim is None else own.max(dim, initial=0), axis=None), None
    if batch.name != axis:
        return _count_p.bind(own, axis=axis), dim
    return own * batch.size if dim is None else own.sum(dim, dtype=own.dtype), None


_count_p = Primitive("cfpjax_count")
_count_p.def_abstract_eval(lambda own, axis: own)
_count_p.def_impl(lambda own, axis: own)
mlir.register_lowering(_count_p, lambda _, own, axis: [own])
compat.define_batching(_count_p, _batch)
