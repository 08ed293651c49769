"""Operations that are linear in the unknowns."""

import math
from typing import Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cfpjax._src.graph import Node
from cfpjax._src.reading import constants, powers
from cfpjax._src.reading.affine import Affine, Ints
from cfpjax._src.reading.rules.table import along, fixed, rule, spread, take
from cfpjax._src.reading.tape import Tape, Unreadable

_INDEX_INPUTS = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(0, 1),
}


@rule(*constants.MOVES.keys() - {"select_n"})
def move(tape: Tape, node: Node, *inputs: Any) -> Any:
    """Run the operation on the positions of the entries, to see where each goes."""
    if node.op == "gather":
        inputs = *inputs, np.asarray(node.params["fill_value"] or 0.0)
    indices = range(len(inputs))[_INDEX_INPUTS.get(node.op, slice(0))]
    arguments, pool, size = [], [], 0
    for index, each in enumerate(inputs):
        if index in indices:
            arguments.append(fixed(each))
        else:
            pool.append(each if isinstance(each, Affine) else Affine.of(fixed(each)))
            arguments.append(size + pool[-1].positions)
            size += pool[-1].size
    whole = pool[0] if len(pool) == 1 else Affine.stack(pool)
    places = constants.MOVES[node.op](node, *arguments)
    return jax.tree.map(lambda each: take(tape, whole, each), places)


def mix(tape: Tape, x: Affine, rows: Ints, entries: Ints, weights: Any, shape: Any) -> Affine:
    """Add each of `entries`, times its weight, to its row. A negative position stands for none."""
    rows, entries, weights = (each.ravel() for each in np.broadcast_arrays(rows, entries, weights))
    kept = (rows >= 0) & (entries >= 0) & (weights != 0)
    if not kept.all():
        rows, entries, weights = rows[kept], entries[kept], weights[kept]
    return tape.reused(x, entries).mixed(rows, entries, weights, math.prod(shape)).reshape(shape)


@rule("copy", "copy_p", "name", "reduce_precision", "reshard", "sharding_constraint")
@rule("stop_gradient", "after", "convert_element_type")
def same_values(tape: Tape, node: Node, x: Any, *_: Any) -> Any:
    if not isinstance(x, Affine) or not jax.numpy.issubdtype(node.aval.dtype, np.inexact):
        raise Unreadable
    return x.real if x.is_complex and node.aval.dtype.kind != "c" else x


@rule("add", "add_any", "sub", "complex")
def add(tape: Tape, node: Node, a: Any, b: Any) -> Affine:
    a, b = spread(tape, a, node.shape), spread(tape, b, node.shape)
    return a - b if node.op == "sub" else a + b * 1j if node.op == "complex" else a + b


@rule("neg", "real", "imag", "conj")
def part(tape: Tape, node: Node, x: Affine) -> Affine:
    if node.op == "conj":
        return x.with_coefficients(x.matrix.data.conj())
    return -x if node.op == "neg" else getattr(x, node.op)


@rule("reduce_sum")
def reduce_sum(tape: Tape, node: Node, x: Affine) -> Affine:
    places = along(x, node.params["axes"])
    return mix(tape, x, np.arange(len(places))[:, None], places, 1.0, node.shape)


@rule("scatter-add", "scatter-sub")
def scatter_add(tape: Tape, node: Node, x: Any, indices: Any, updates: Any) -> Affine:
    updates, rows = spread(tape, updates, updates.shape), constants.targets(node, fixed(indices))
    sign = 1.0 if node.op == "scatter-add" else -1.0
    return mix(tape, updates, rows, updates.positions, sign, node.shape) + spread(tape, x, x.shape)


def _as_stack(array: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
    """With three axes: the batch, the free entries, and those that are summed over."""
    free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return array.transpose((*batch, *free, *summed)).reshape(sizes)


def _times(tape: Tape, weights: Any, x: Affine, places: Ints, first: bool, shape: Any) -> Affine:
    """Sparse `weights` (batch, row, column, value), against `places` stacked by `_as_stack`."""
    batch, row, column, value = (each[:, None] for each in weights)
    batches, others, _ = places.shape
    tape.afford(len(value) * others)
    other, rows = np.arange(others), math.prod(shape) // (batches * others)
    own = row * others + other if first else other * rows + row
    return mix(tape, x, batch * rows * others + own, places[batch, other, column], value, shape)


@rule("dot_general")
def dot_general(tape: Tape, node: Node, a: Any, b: Any) -> Affine:
    summed, batch = node.params["dimension_numbers"]
    left, right = (
        _as_stack(each.positions if isinstance(each, Affine) else fixed(each), *axes)
        for each, *axes in zip((a, b), summed, batch, strict=True)
    )
    if isinstance(a, Affine) and isinstance(b, Affine):
        tape.afford(math.prod(node.shape) * left.shape[2])
        left, right = np.broadcast_arrays(left[:, :, None], right[:, None])
        terms = powers.product(tape, a[left].ravel(), b[right].ravel())
        return terms.summed(np.arange(terms.size) // left.shape[3], math.prod(node.shape))
    first = isinstance(b, Affine)
    matrix, x, places = (left, b, right) if first else (right, a, left)
    tape.afford(int(np.count_nonzero(matrix)))
    where = np.nonzero(matrix)
    return _times(tape, (*where, _widened(matrix[where])), x, places, first, node.shape)


@rule("host_product")
def host_product(tape: Tape, node: Node, x: Affine) -> Affine:
    """A `LinearOperator` gives up its entries one column at a time."""
    matrix, parts, count = node.params["matrix"], [], 0
    for index in range(x.shape[0]):
        column = matrix.times(np.eye(1, x.shape[0], index)[0])
        rows = np.flatnonzero(column)
        parts.append((0 * rows, rows, 0 * rows + index, _widened(column[rows])))
        tape.afford(count := count + len(rows))
    weights = tuple(np.concatenate(each) for each in zip(*parts, strict=True))
    return _times(tape, weights, x, _as_stack(x.positions, (0,), ()), True, node.shape)


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(complex if values.dtype.kind == "c" else float)


@rule("bcoo_dot_general", "bcsr_dot_general")
def sparse_dot(tape: Tape, node: Node, data: Any, *rest: Any) -> Affine:
    *indices, x = rest
    (summed, theirs), (batch, _) = node.params["dimension_numbers"]
    shape, where = node.params["lhs_spinfo"].shape, fixed(indices[0])
    if batch or fixed(data).ndim != 1 or len(shape) != 2 or len(summed) != 1:
        raise Unreadable
    if node.op == "bcsr_dot_general":
        rows = np.searchsorted(fixed(indices[1]), np.arange(len(where)), "right") - 1
        where = np.stack([rows, where], axis=1)
    inside = (where < shape).all(1)
    where = where[inside].astype(int) % shape
    weights = 0 * where[:, 0], where[:, 1 - summed[0]], where[:, summed[0]], _widened(data[inside])
    return _times(tape, weights, x, _as_stack(x.positions, theirs, ()), True, node.shape)


def windows(places: Ints, sizes: Any, strides: Any, padding: Any, base: Any, dilation: Any) -> Ints:
    """The positions under each window over the last axes, with -1 for padding."""
    lead = places.ndim - len(sizes)
    config = [(low, high, each - 1) for (low, high), each in zip(padding, base, strict=True)]
    padded = constants.pad(places, -1, [(0, 0, 0)] * lead + config)
    spans = [(size - 1) * each + 1 for size, each in zip(sizes, dilation, strict=True)]
    view: Any = sliding_window_view(padded, spans, tuple(range(lead, places.ndim)))
    return view[(..., *(slice(None, None, each) for each in (*strides, *dilation)))]


def reduced_windows(tape: Tape, node: Node, x: Affine) -> Ints:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    places = windows(x.positions, *(node.params[name] for name in names))
    tape.afford(places.size)
    return places.reshape(math.prod(node.shape), -1)


@rule("reduce_window_sum")
def reduce_window_sum(tape: Tape, node: Node, x: Affine) -> Affine:
    places = reduced_windows(tape, node, x)
    return mix(tape, x, np.arange(len(places))[:, None], places, 1.0, node.shape)


@rule("conv_general_dilated")
def convolution(tape: Tape, node: Node, a: Any, b: Any) -> Affine:
    params, (a_axes, b_axes, axes) = node.params, node.params["dimension_numbers"]
    if params["batch_group_count"] != 1:
        raise Unreadable
    image = np.arange(a.size).reshape(a.shape).transpose(a_axes)
    kernel = np.arange(b.size).reshape(b.shape).transpose(b_axes)
    tape.afford(math.prod(node.shape) * kernel[0].size)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    image = windows(image, kernel.shape[2:], *(params[name] for name in names))
    # The axes are the batch, the group, its outputs, its inputs, the place, and the window.
    groups, window = params["feature_group_count"], math.prod(kernel.shape[2:])
    image = image.reshape(len(image), groups, 1, kernel.shape[1], -1, window)
    kernel = kernel.reshape(1, groups, -1, kernel.shape[1], 1, window)
    rows = np.arange(math.prod(node.shape)).reshape(node.shape).transpose(axes)
    rows = rows.reshape(len(image), groups, -1, 1, image.shape[4], 1)
    if isinstance(a, Affine):
        return mix(tape, a, rows, image, _widened(fixed(b)).ravel()[kernel], node.shape)
    return mix(tape, b, rows, kernel, np.append(_widened(fixed(a)), 0)[image], node.shape)


def apply(tape: Tape, matrix: np.ndarray, x: Affine, axis: int) -> Affine:
    """Multiply every slice along `axis` by a matrix."""
    places = along(x, [axis])
    shape = (*x.shape[:axis], len(matrix), *x.shape[axis:][1:])
    tape.afford(matrix.size * len(places))
    rows = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, -1)
    return mix(tape, x, rows.reshape(len(places), -1, 1), places[:, None], matrix, shape)


@rule("fft")
def fft(tape: Tape, node: Node, x: Affine) -> Affine:
    kind, lengths = node.params["fft_type"].name, node.params["fft_lengths"]
    for axis, size in enumerate(lengths, len(x.shape) - len(lengths)):
        last = axis == len(x.shape) - 1
        # Zeros, with which a short filter is padded, need no columns.
        used = np.flatnonzero(x.counts[along(x, [axis])].any(0))
        tape.afford(len(used) * node.shape[axis])
        x = x[x.positions.take(used, axis)]
        turns = np.outer(np.arange(node.shape[axis]), used) % size / size
        matrix = np.exp(-2j * np.pi * turns)
        matrix = np.where(4 * turns % 1 == 0, matrix.round(), matrix)
        if kind.startswith("I"):
            doubled = (kind == "IRFFT") & last & (2 * used % size != 0)
            matrix = matrix.conj() * (1 + doubled) / size
        x = apply(tape, matrix, x, axis)
    return x.real if kind == "IRFFT" else x


@rule("interp")
def interp(tape: Tape, node: Node, at: Any, knots: Any, heights: Any) -> Affine:
    place = np.interp(fixed(at), fixed(knots), np.arange(heights.size)).ravel()
    sides = np.stack([np.floor(place), np.ceil(place)]).astype(int)
    return mix(tape, heights, np.arange(at.size), sides, [1 - place % 1, place % 1], node.shape)


@rule("triangular_solve")
def triangular_solve(tape: Tape, node: Node, a: Any, b: Affine) -> Affine:
    params = node.params
    if fixed(a).ndim != 2:
        raise Unreadable
    a = (np.tril if params["lower"] else np.triu)(_widened(a))
    if params["unit_diagonal"]:
        np.fill_diagonal(a, 1)
    a = a.conj() if params["conjugate_a"] else a
    a = a.T if params["transpose_a"] == params["left_side"] else a
    return apply(tape, np.linalg.inv(a), b, 0 if params["left_side"] else 1)
