"""The change of a solution with its inputs, and NaN in every input where it has no derivative."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import noise

Outputs = tuple[Array, Array, Any]
"""`x`, the duals, and the value or None."""


def tangent(
    function: Callable[[list[Array], Array], tuple[Any, Array]],
    axes: Sequence[int | None] | None,
    inputs: list[Array],
    saved: Array,
    success: Array,
    changes: dict[int, Array],
) -> Any:
    """That of `function(inputs, saved)`, for one solve or for a batch with these `axes`.

    A caller masks a failed member with a cotangent of zero. That must not be multiplied by the
    member's data, which may be NaN, on its way to a parameter that the batch shares. So a failed
    member borrows the data of one that succeeded, and if none did, the cotangents are dropped.
    """

    def member(
        inputs: list[Array], saved: Array, success: Array, changes: dict[int, Array], usable: Any
    ) -> Any:
        def moved(own: dict[int, Array]) -> tuple[Any, Array]:
            return function([own.get(k, each) for k, each in enumerate(inputs)], saved)

        at = {k: inputs[k] for k in changes}
        _, found, trusted = jax.jvp(moved, (at,), (usable,), has_aux=True)
        return _poisoned(success & trusted, list(changes.values()), found)

    usable = {k: jnp.where(success.any(), each, 0) for k, each in changes.items()}
    if axes is None:
        return member(inputs, saved, success, changes, usable)
    lender = jnp.argmax(jnp.append(success, False))
    lenders, own = (
        jnp.where(success, jnp.arange(len(success)), lender),
        {k: axes[k] for k in changes},
    )
    inputs = [a if axis is None else a[lenders] for a, axis in zip(inputs, axes, strict=True)]
    members = jax.vmap(member, (list(axes), 0, 0, own, own))
    return members(inputs, saved[lenders], success, changes, usable)


def _poisoned(sound: Array, inputs: Sequence[Array], outputs: Any) -> Any:
    """The tangents `outputs`, plus a map from `inputs` that is 0 if `sound`, and otherwise NaN.

    A `where` in a function would mask a NaN that passed through it, so this goes around them all.
    A tangent or cotangent of zero stays zero, so that a caller can mask the members that failed.
    """
    dtype = jnp.result_type(float)

    def weights(like: Array) -> Array:
        return 2 + noise(0, like.shape, dtype)

    def solve(_: Any, right: Array) -> Array:
        return jnp.where(sound | (right == 0), 0, jnp.nan).astype(dtype)

    total = sum((weights(each) * each.real.astype(dtype)).sum() for each in inputs)
    total = lax.custom_linear_solve(lambda each: each, total, solve, symmetric=True)
    return jax.tree.map(lambda each: each + (weights(each) * total).astype(each.dtype), outputs)
