"""Symmetric eigendecompositions that a CPU takes one at a time, however they are batched.

jaxlib shares a batch of them among its threads, and blocks a thread to wait. If as many batches run
at once as there are threads, none is left to do the work, and the process hangs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import jaxprs, settings
from cfpjax._src.linalg.basics import dot


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """The values, rising, and the vectors. It reads the lower triangle."""
    return _in_turn(matrices)


@eigh.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    rotated = dot(vectors.conj().mT, dot(tangents[0], vectors))
    eye = jnp.eye(values.shape[-1], dtype=values.dtype)
    inverse_gaps = 1 / (eye + values[..., None, :] - values[..., :, None]) - eye
    changes = jnp.diagonal(rotated, 0, -2, -1).real, dot(vectors, inverse_gaps * rotated)
    return (values, vectors), changes


@jax.custom_batching.custom_vmap
def _in_turn(matrices: Array) -> tuple[Array, Array]:
    def plain(each: Array) -> tuple[Array, Array]:
        return lax.linalg.eigh(each, symmetrize_input=False)[::-1]

    def mapped(stack: Array) -> tuple[Array, Array]:
        values, vectors = lax.map(plain, lax.collapse(stack, 0, -2))
        return values.reshape(stack.shape[:-1]), vectors.reshape(stack.shape)

    return (mapped if matrices.ndim > 2 and settings.on_cpu() else plain)(matrices)


@_in_turn.def_vmap
def _(members: int, batched: Any, matrices: Array) -> tuple[Any, tuple[bool, bool]]:
    return _in_turn(matrices), (batched[0], batched[0])


def with_eigh_in_turn(jaxpr: Any) -> Any:
    """Rewrite a user's jaxpr to use it."""

    def rule(equation: Any) -> Callable[[Array], Any] | None:
        params, size = equation.params, equation.invars[0].aval.shape[-1]
        plain = params["lower"] and params.get("subset_by_index") in (None, (0, size))
        return (lambda matrices: eigh(matrices)[::-1]) if plain else None

    return jaxprs.replace(jaxpr, "eigh", rule)
