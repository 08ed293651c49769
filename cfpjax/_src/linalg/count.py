"""A count over the members of a batch.

It is `lax.psum` over a `vmap` axis, which JAX refuses inside a `shard_map` that checks its types.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching


def count(flag: Array, axis: str | None) -> Array:
    """For how many members of the batch along the `vmap` axis `axis` this holds.

    A `cond` on that stays a `cond`, where one on `flag` would run both sides.
    """
    own = flag.astype(jnp.int32)
    return own if axis is None else _count_p.bind(own, axis=axis)


def _batch(batch: Any, inputs: Sequence[Array], dims: Sequence[int | None], axis: str) -> Any:
    (own,), (dim,) = inputs, dims
    if batch.name != axis:
        return _count_p.bind(own, axis=axis), dim
    return own * batch.size if dim is None else own.sum(dim, dtype=own.dtype), None


_count_p = Primitive("cfpjax_count")
_count_p.def_abstract_eval(lambda own, axis: own)
batching.fancy_primitive_batchers[_count_p] = _batch
