"""Weights that users give: on the unknowns of a projection, or on the values to be loosened."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.problem.bounds import check_real, floats
from cfpjax._src.problem.layout import Layout, lists_to_arrays


def flat_weights(weights: PyTree, layout: Layout, target: str, zero_allowed: bool) -> Array:
    """One for each entry of `layout`. Traced weights that are not allowed become NaN."""
    weights = floats(lists_to_arrays(weights), "`weights`")
    check_real(weights, "`weights`")
    if layout.is_complex:  # Both parts of an entry get its weight.
        real = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, layout.dtype), layout.like)
        tree = Layout(real, layout.dtype).unravel(
            flat_weights(weights, Layout(real, layout.dtype), target, zero_allowed)
        )
        return layout.ravel(
            jax.tree.map(lambda w, a: w * (1 + 1j) if a.dtype.kind == "c" else w, tree, layout.like)
        )

    def allowed(w: Array) -> Array:
        return (w >= 0 if zero_allowed else w > 0) & (w < np.inf)

    for leaf in jax.tree.leaves(weights):
        if not is_traced(leaf) and not allowed(np.asarray(leaf)).all():  # type: ignore[arg-type]
            raise ValueError(
                f"`weights` must be finite and {'at least' if zero_allowed else 'above'} 0."
            )
    flat = jnp.broadcast_to(layout.broadcast(weights, "`weights`", target), layout.size)
    return jnp.where(allowed(flat), flat, jnp.nan)
