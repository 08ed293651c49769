"""Sorting, and functions of a matrix's spectrum."""

from typing import Any

import numpy as np

from cfpjax._src.reading.affine import Affine, Floats
from cfpjax._src.reading.graph import Node
from cfpjax._src.reading.rules.table import along, rule
from cfpjax._src.reading.settle import Ranking, settled
from cfpjax._src.reading.tape import Kind, Tape, Unreadable


def _ranked(tape: Tape, ranking: Ranking, size: int) -> Affine:
    """A row of `size` variables for each group, from the largest down."""
    count = ranking.groups.shape[0]
    width = ranking.groups.size // count
    first = tape.arguments.size + np.repeat(np.arange(count) * width, size)
    variables = tape.atom(
        Kind.RANKED,
        ranking.groups.ravel(),
        width,
        None,
        curvature=np.nan,
        first=first,
        count=np.zeros(count * size, int),
        parameter=np.tile(np.arange(size), count),
        low=0 if ranking.total is None else -np.inf,
    )
    tape.steps[-1] = tape.steps[-1]._replace(detail=ranking)
    return variables.reshape((count, size))


def _sorted(tape: Tape, x: Affine, axis: int) -> tuple[Affine, np.ndarray]:
    """The sorted entries, and their positions in the shape of `x`, from the largest down."""
    places = along(x, [axis])
    groups = settled(tape, x)[places]
    total = groups.summed(np.arange(x.size) // places.shape[1], len(places))
    ranking = Ranking(Kind.TOP_ENTRIES, groups, lambda u: -np.sort(-u), total)
    order = np.argsort(places.ravel()).reshape(x.shape)
    return _ranked(tape, ranking, places.shape[1]), order


@rule("sort")
def sort(tape: Tape, node: Node, x: Any, *others: Any) -> list[Any]:
    if not isinstance(x, Affine):
        raise Unreadable
    values, order = _sorted(tape, x, node.params["dimension"])
    return [values[np.flip(order, node.params["dimension"])], *[None] * len(others)]


@rule("top_k")
def top_k(tape: Tape, node: Node, x: Affine) -> list[Any]:
    axis = node.params.get("axis", -1)
    values, order = _sorted(tape, x, axis)
    return [values[order.take(np.arange(node.params["k"]), axis)], None]


def _matrices(tape: Tape, x: Affine) -> Affine:
    """A stack of real matrices. A complex one becomes `[[re, -im], [im, re]]`."""
    places = x.positions.reshape(-1, *x.shape[-2:])
    if not x.is_complex:
        return settled(tape, x).reshape(places.shape)
    blocks = np.block([[places, places + 2 * x.size], [places + x.size, places]])
    return settled(tape, Affine.stack([x.real, x.imag, -x.imag]))[blocks]


def _transposed(x: Affine) -> Affine:
    return x[x.positions.swapaxes(-1, -2)]


@rule("eigh")
def eigh(tape: Tape, node: Node, x: Affine) -> list[Any]:
    size = x.shape[-1]
    if node.params.get("subset_by_index") not in (None, (0, size)):
        raise Unreadable
    strict = np.tri(size, k=-1) if node.params["lower"] else np.tri(size, k=-1).T
    half, diagonal = x * strict, (x * np.eye(size)).real
    mirror = _transposed(half)
    groups = _matrices(tape, half + diagonal + mirror.with_coefficients(mirror.matrix.data.conj()))
    total = diagonal.summed(np.arange(x.size) // size**2, groups.shape[0])
    rank = lambda u: np.linalg.eigvalsh(u)[:, ::-1]  # noqa: E731
    values = _ranked(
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
    return [_ranked(tape, ranking, size).reshape((*x.shape[:-2], size)), None, None]


def _symmetric(tape: Tape, x: Affine) -> Affine:
    """A stack of matrices that must be symmetric to rounding, and are then made exactly so."""
    matrices = _matrices(tape, x)
    written = tape.expanded(matrices.ravel()).reshape(matrices.shape)
    skew = np.abs((written - _transposed(written)).matrix.data).max(initial=0)
    if skew > 64 * tape.eps * np.abs(written.matrix.data).max(initial=0):
        raise Unreadable
    places = matrices.positions
    return matrices[np.maximum(places, places.swapaxes(1, 2))]


@rule("slogdet")
def slogdet(tape: Tape, node: Node, x: Affine) -> list[Any]:
    matrices = _symmetric(tape, x)

    def compute(u: Floats) -> Floats:
        return np.linalg.slogdet(u.reshape(matrices.shape))[1]

    size = matrices.shape[1] ** 2
    logs = tape.atom(Kind.LOGDET, matrices.ravel(), size, compute, 0, assumed=True, curvature=-1)
    return [None, logs.reshape(x.shape[:-2]) * (0.5 if x.is_complex else 1.0)]


@rule("inv")
def inv(tape: Tape, node: Node, x: Affine) -> Affine:
    """Only the diagonal is convex, which is enough for its trace."""
    if x.is_complex:
        raise Unreadable
    matrices, size = _symmetric(tape, x), x.shape[-1]
    count, diagonal = matrices.shape[0], np.tile(np.eye(size).ravel() > 0, matrices.shape[0])

    def compute(u: Floats) -> Floats:
        try:
            return np.linalg.inv(u.reshape(matrices.shape)).ravel()
        except np.linalg.LinAlgError:
            return np.full(x.size, np.nan)

    return tape.atom(
        Kind.INVERSE,
        matrices.ravel(),
        size**2,
        compute,
        0,
        assumed=True,
        curvature=np.where(diagonal, 1, np.nan),
        first=tape.arguments.size + np.repeat(np.arange(count) * size**2, size**2),
        count=diagonal * size**2,
        parameter=np.tile(np.arange(size), count * size),
    )
