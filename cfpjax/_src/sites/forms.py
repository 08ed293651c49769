"""Values that are on their way to a site: sums of squares, and entries or eigenvalues in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import jaxprs
from cfpjax._src.graph import Node
from cfpjax._src.sites.graph import is_square

_MOST_WEIGHTS = 1000
"""The projection for a weighted sum of sorted entries takes the square of this many numbers."""


class Squares(NamedTuple):
    """A sum of squares, along the last axis of their `roots`."""

    roots: Array
    weightless: Array | None = None
    """Zeros: the terms whose weight is zero. They keep a derivative in it, which its root loses."""

    @property
    def value(self) -> Array:
        total = jnp.square(self.roots).sum(-1)
        return total if self.weightless is None else total + self.weightless


def squares(node: Node, inputs: list[Any], forms: list[Any]) -> Squares | None:
    """The form of a node's value, from its inputs and theirs."""
    if node.aval is None or node.aval.dtype.kind != "f":
        return None
    if is_square(node):
        return Squares(inputs[0][..., None])
    known = [each for each in forms if isinstance(each, Squares)]
    if node.op == "dot_general" and node.shape == () and node.inputs[0] is node.inputs[1]:
        return Squares(inputs[0]) if inputs[0].ndim == 1 else None
    if not known:
        return None
    if node.op in ("mul", "div"):
        return _scaled(node, inputs, forms)
    if node.op == "add" and len(known) == 2:
        parts = [jnp.broadcast_to(a.roots, (*node.shape, a.roots.shape[-1])) for a in known]
        roots = jnp.concatenate(parts, -1)
    elif node.op == "reduce_sum":
        axes = node.params["axes"]
        roots = jnp.moveaxis(known[0].roots, axes, range(-len(axes), 0)).reshape(*node.shape, -1)
    elif node.op in jaxprs.MOVES:
        roots = jax.vmap(node.run, -1, -1)(known[0].roots)  # type: ignore[misc, type-var]
    else:
        return None
    if all(each.weightless is None for each in known):
        return Squares(roots)
    rests = (
        0 * each.roots[..., 0] if each.weightless is None else each.weightless for each in known
    )
    return Squares(roots, node.run(*rests))  # type: ignore[misc]


def _scaled(node: Node, inputs: list[Any], forms: list[Any]) -> Squares | None:
    own = int(isinstance(forms[1], Squares) and node.op != "div")
    if node.inputs[1 - own].varies or not isinstance(form := forms[own], Squares):
        return None
    factor = 1 / inputs[1] if node.op == "div" else inputs[1 - own]
    root = jnp.where(factor == 0, 0, jnp.sqrt(jnp.where(factor == 0, 1, factor)))
    weightless = jnp.where(factor == 0, factor, 0) * form._replace(weightless=None).value
    weightless += 0 if form.weightless is None else factor * form.weightless
    return Squares(form.roots * root[..., None], weightless)


class Ranked(NamedTuple):
    """`scale * ordered[ranks] + offset` along `axis`, where `ordered` runs from the largest down.

    That is the operand's last axis in order, or if `spectral` the eigenvalues of its last two.
    """

    operand: Array
    spectral: bool
    axis: int
    ranks: range
    repeats: int = 1
    """How often the operand has each value, as a Hermitian matrix in real form has it twice."""
    scale: Any = 1.0
    offset: Any = 0.0
    weights: Array | None = None
    """A last factor, which varies along the axis."""

    @property
    def size(self) -> int:
        return self.operand.shape[-1] // self.repeats


def ranked(node: Node, inputs: list[Any], forms: list[Any]) -> Ranked | None:
    """The form of a node's value, from its inputs and theirs."""
    op, params = node.op, node.params
    if op in ("eigh", "sort", "svd", "top_k"):
        return _ordered(node, inputs[0])
    own = [index for index, each in enumerate(forms) if isinstance(each, Ranked)]
    if len(own) != 1:
        return None
    form: Ranked = forms[own[0]]
    if form.weights is not None:
        return None
    if op == "result":
        return form if params["index"] == (node.inputs[0].op == "eigh") else None
    if op in ("broadcast_in_dim", "convert_element_type", "transpose"):
        unmoved = tuple(params.get("permutation", ())) in ((), tuple(range(len(node.shape))))
        return form if unmoved and node.shape == node.inputs[0].shape else None
    if op == "rev" and tuple(params["dimensions"]) == (form.axis,):
        return form._replace(ranks=form.ranks[::-1])
    if op in ("slice", "dynamic_slice"):
        return _sliced(node, form)
    if op == "neg":
        return form._replace(scale=-form.scale, offset=-form.offset)
    if op not in ("add", "div", "mul", "sub") or inputs[own[0]].shape != node.shape:
        return None
    other = inputs[1 - own[0]]
    if jnp.ndim(other) and other.shape[form.axis] > 1:
        weighs = op == "mul" and not (form.spectral or node.inputs[1 - own[0]].varies)
        return form._replace(weights=other) if weighs and form.size <= _MOST_WEIGHTS else None
    if op in ("add", "sub"):
        sign = -1 if op == "sub" and own[0] else 1
        other = -other if op == "sub" and not own[0] else other
        return form._replace(scale=sign * form.scale, offset=sign * form.offset + other)
    if node.inputs[1 - own[0]].varies or (op == "div" and own[0]):
        return None
    factor = other if op == "mul" else 1 / other
    return form._replace(scale=form.scale * factor, offset=form.offset * factor)


def _sliced(node: Node, form: Ranked) -> Ranked | None:
    axis, before = form.axis, node.inputs[0].shape
    if any(a != b for k, (a, b) in enumerate(zip(before, node.shape, strict=True)) if k != axis):
        return None
    if node.op == "slice":
        start, strides = node.params["start_indices"][axis], node.params["strides"]
        start = None if strides and strides[axis] > 1 else start
    else:
        start = _static(node.inputs[1 + axis])
    if start is None:
        return None
    return form._replace(ranks=form.ranks[int(start) :][: node.shape[axis]])


def _static(node: Node) -> Any:
    """The value of a node that depends on no input."""
    inputs = [_static(each) for each in node.inputs]
    if node.run is None or any(each is None for each in inputs):
        return None
    with jax.ensure_compile_time_eval():
        return node.run(*inputs)


def _ordered(node: Node, x: Array) -> Ranked:
    op, params = node.op, node.params
    if op in ("sort", "top_k"):
        axis = params.get("dimension", params.get("axis", -1)) % x.ndim
        ranks = range(params["k"]) if op == "top_k" else range(x.shape[axis])[::-1]
        return Ranked(jnp.moveaxis(x, axis, -1), False, axis, ranks)
    rows, columns = x.shape[-2:]
    if op == "svd":  # The singular values are the largest eigenvalues of `[[0, x], [x.T, 0]]`.
        half = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, columns), (rows, 0)])
        matrix, ranks = half + half.conj().mT, range(min(rows, columns))
    else:
        half = jnp.tril(x if params["lower"] else x.conj().mT)
        matrix, ranks = half + jnp.tril(half, -1).conj().mT, range(rows)[::-1]
    if not jnp.iscomplexobj(x):
        return Ranked(matrix, True, x.ndim - 2, ranks)
    real, imaginary = lax.real(matrix), lax.imag(matrix)
    return Ranked(jnp.block([[real, -imaginary], [imaginary, real]]), True, x.ndim - 2, ranks, 2)
