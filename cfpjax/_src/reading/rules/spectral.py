"""Functions of a matrix: its spectrum, its determinant and its inverse."""

from typing import Any

import numpy as np

from cfpjax._src.graph import Node
from cfpjax._src.reading import functions, matrices, names, powers
from cfpjax._src.reading.affine import Affine
from cfpjax._src.reading.canonical import Ranking, canonicalize
from cfpjax._src.reading.rules.linear import apply
from cfpjax._src.reading.rules.ranked import ranked
from cfpjax._src.reading.rules.table import fixed, rule
from cfpjax._src.reading.tape import Kind, Tape, Unreadable


def _matrices(tape: Tape, x: Affine) -> Affine:
    """A stack of real matrices. A complex one becomes `[[re, -im], [im, re]]`."""
    places = x.positions.reshape(-1, *x.shape[-2:])
    if not x.is_complex:
        return canonicalize(tape, x).reshape(places.shape)
    blocks = np.block([[places, places + 2 * x.size], [places + x.size, places]])
    return canonicalize(tape, Affine.stack([x.real, x.imag, -x.imag]))[blocks]


def _transposed(x: Affine) -> Affine:
    return x[x.positions.swapaxes(-1, -2)]


def _hermitian(tape: Tape, node: Node, x: Affine) -> tuple[Affine, Affine]:
    """The matrices whose triangles `eigh` reads, and their traces."""
    size = x.shape[-1]
    if node.params.get("subset_by_index") not in (None, (0, size)):
        raise Unreadable
    strict = np.tri(size, k=-1) if node.params["lower"] else np.tri(size, k=-1).T
    half, diagonal = x * strict, (x * np.eye(size)).real
    mirror = _transposed(half)
    groups = _matrices(tape, half + diagonal + mirror.with_coefficients(mirror.matrix.data.conj()))
    return groups, diagonal.summed(np.arange(x.size) // size**2, groups.shape[0])


@rule("eigh")
def eigh(tape: Tape, node: Node, x: Affine) -> list[Any]:
    (groups, total), size = _hermitian(tape, node, x), x.shape[-1]
    rank = lambda u: np.linalg.eigvalsh(u)[:, ::-1]  # noqa: E731
    values = ranked(
        tape, Ranking(Kind.TOP_EIGENVALUES, groups, rank, total, 1 + x.is_complex), size
    )
    return [None, values[values.positions[:, ::-1].reshape(x.shape[:-1])]]


@rule("svd")
def svd(tape: Tape, node: Node, x: Affine) -> list[Any]:
    size = min(x.shape[-2:])
    if node.params.get("subset_by_index") not in (None, (0, size)):
        raise Unreadable
    ranking = Ranking(
        Kind.TOP_SINGULAR_VALUES, _matrices(tape, x), np.linalg.svdvals, None, 1 + x.is_complex
    )
    return [ranked(tape, ranking, size).reshape((*x.shape[:-2], size)), None, None]


@rule("unordered")
def unordered(tape: Tape, node: Node, x: Affine, number: Any = 1.0) -> Affine:
    """For a function of each eigenvalue, entries with the same sum. For `abs`, the same entries."""
    size, name, number = x.shape[-1], node.params["function"], float(number)
    side = {"max": 1, "min": -1}.get(name, 0)  # Those are `(u + c + side * abs(u - c)) / 2`.
    groups, total = _hermitian(
        tape, node, x * node.params["sign"] - np.eye(size) * number * side**2
    )
    repeats, owners = 1 + x.is_complex, np.arange(groups.size) // groups.shape[1] ** 2
    if side or name == "abs":
        ranking = Ranking(Kind.TOP_SINGULAR_VALUES, groups, np.linalg.svdvals, None, repeats)
        sizes = ranked(tape, ranking, size)
        means = total[sizes.positions // size] * (1 / size)
        return (means + sizes * side) * 0.5 + number if side else sizes
    if name == "log":
        sums = matrices.logdet(tape, groups, False)
    elif name == "square":
        sums = functions.square(tape, groups.ravel()).summed(owners, total.size)
    else:
        diagonals = matrices.inverse(tape, groups) * np.eye(groups.shape[1])
        sums = diagonals.summed(owners, total.size)
    return sums[np.arange(total.size * size) // size] * (number / (size * repeats))


def _symmetric(tape: Tape, x: Affine) -> Affine:
    """Symmetric matrices. Unless they are so to rounding, a constraint must ensure it."""
    stack = _matrices(tape, x)
    written = tape.expanded(stack.ravel()).reshape(stack.shape)
    skew, places = written - _transposed(written), stack.positions
    if np.abs(skew.matrix.data).max(initial=0) <= 64 * tape.eps * np.abs(written.matrix.data).max(
        initial=0
    ):
        return stack[np.maximum(places, places.swapaxes(1, 2))]
    if (tape.kinds(skew) != Kind.GIVEN).any():
        raise Unreadable
    tape.skews.append(skew[skew.counts > 0])
    return (stack + _transposed(stack)) * 0.5


def _logdet(tape: Tape, x: Affine, assumed: bool) -> Affine:
    found, columns, factors = tape.lone(x.ravel(), Kind.INVERSE)
    step = tape.steps[tape.variables["step"][columns[0]]]
    if (found & (factors == 1)).all() and np.array_equal(columns, step.columns):
        return -matrices.logdet(tape, step.detail, True)
    return matrices.logdet(tape, _symmetric(tape, x), assumed) * (0.5 if x.is_complex else 1.0)


@rule("slogdet")
def slogdet(tape: Tape, node: Node, x: Affine) -> list[Any]:
    return [None, _logdet(tape, x, True).reshape(x.shape[:-2])]


@rule("det")
def det(tape: Tape, node: Node, x: Affine) -> Affine:
    return powers.exp(tape, _logdet(tape, x, True))


@rule("cholesky")
def cholesky(tape: Tape, node: Node, x: Affine) -> Affine:
    """Only the product of the diagonal has a model. The last pivot holds it, less the others."""
    size, whole = x.shape[-1], _logdet(tape, x, False) * 0.5
    entries = tape.new(Kind.OPAQUE, x.size, curvature=np.nan).reshape(x.shape)
    places = np.diagonal(entries.positions.reshape(-1, size, size), axis1=1, axis2=2)
    others = entries[places[:, :-1]].ravel()
    last = whole - others.summed(np.repeat(np.arange(whole.size), size - 1), whole.size)
    pivots = powers.exp(tape, Affine.stack([others, last]))
    diagonal = pivots.summed(np.append(places[:, :-1], places[:, -1]), x.size)
    return (entries * (1 - np.eye(size))).ravel() + diagonal


def _inverse(tape: Tape, x: Affine) -> Affine:
    if x.is_complex:
        raise Unreadable
    return matrices.inverse(tape, _symmetric(tape, x))


@rule("inv")
def inv(tape: Tape, node: Node, x: Affine) -> Affine:
    return _inverse(tape, x)


@rule(*names.SOLVES)
def solve(tape: Tape, node: Node, a: Any, b: Any) -> Affine:
    axis = names.SOLVES[node.op]
    if len(a.shape) != 2:
        raise Unreadable
    if not isinstance(a, Affine):
        return apply(tape, np.linalg.inv(a.astype(np.result_type(a, float))), b, axis)
    columns = np.moveaxis(fixed(b), axis, 0)
    solved = apply(tape, columns.reshape(len(columns), -1).T, _inverse(tape, a), 2)
    return solved[np.moveaxis(solved.positions.reshape(columns.shape), 0, axis)]


@rule("matrix_fraction")
def matrix_fraction(tape: Tape, node: Node, a: Affine, b: Affine) -> Affine:
    """`b @ solve(a, b)`."""
    return matrices.fraction(tape, _symmetric(tape, a).reshape(a.shape), canonicalize(tape, b))
