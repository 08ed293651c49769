"""Weights that users give: on the unknowns of a projection, or on the values to be loosened."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.problem.bounds import check_real, floats
from cfpjax._src.problem.layout import Layout, lists_to_arrays


def checked_weights(weights: PyTree) -> PyTree:
    """As arrays of floats. Traced ones cannot be checked yet."""
    weights = floats(lists_to_arrays(weights), "`weights`")
    check_real(weights, "`weights`")
    for leaf in jax.tree.leaves(weights):
        if not is_traced(leaf) and not _allowed(np.asarray(leaf)).all():
            raise ValueError("`weights` must be finite and at least 0.")
    return weights


def _allowed(weights: Any) -> Any:
    return (weights >= 0) & (weights < np.inf)


def flat_weights(weights: PyTree, layout: Layout, target: str) -> Array:
    """One for each entry of `layout`. Traced weights that are not allowed become NaN."""
    weights = checked_weights(weights)
    if layout.is_complex:  # Both parts of an entry get its weight.
        real = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, layout.dtype), layout.like)
        tree = Layout(real, layout.dtype).unravel(
            flat_weights(weights, Layout(real, layout.dtype), target)
        )
        return layout.ravel(
            jax.tree.map(lambda w, a: w * (1 + 1j) if a.dtype.kind == "c" else w, tree, layout.like)
        )
    flat = jnp.broadcast_to(layout.broadcast(weights, "`weights`", target), layout.size)
    return jnp.where(_allowed(flat), flat, jnp.nan)
