"""A sparse matrix laid out for XLA, where gathers are fast and scatters are slow.

Each row is cut into chunks of one fixed width. A product is a gather and a sum over each chunk,
and then a short sum of chunks by row. A long row only takes more chunks, so the program is the
same however uneven the rows are. The transpose is stored as well.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.node import Node, is_traced, static

Carry = TypeVar("Carry")

_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16)
_CHUNK_OVERHEAD = 4  # Adding one chunk to its row costs about as much as this many entries.


class Chunks(Node):
    """One orientation of a sparse matrix. Padding has the value zero."""

    values: Array
    columns: Array
    owners: Array
    """The row of each chunk, in increasing order."""
    starts: Array
    """The first chunk of each row, and then the end of the last."""

    def __matmul__(self, x: Array) -> Array:
        # Written out, the sum fuses with the gathers. A reduction would store them all first.
        sums = sum(
            self.values[:, slot].astype(x.dtype)
            * x.at[self.columns[:, slot]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for slot in range(self.values.shape[1])
        )
        return jax.ops.segment_sum(sums, self.owners, len(self.starts) - 1, indices_are_sorted=True)

    def fold_row(
        self, row: Array, visit: Callable[[Carry, Array, Array], Carry], carry: Carry
    ) -> Carry:
        """Apply `visit(carry, columns, values)` to each chunk of one row."""
        return lax.fori_loop(
            self.starts[row],
            self.starts[row + 1],
            lambda chunk, carry: visit(carry, self.columns[chunk], self.values[chunk]),
            carry,
        )


class SparseMatrix(Node):
    by_row: Chunks
    by_column: Chunks
    shape: tuple[int, int] = static()

    def map(self, function: Callable[[Array], Array]) -> "SparseMatrix":
        """Apply a function that keeps zero at zero to every entry."""
        by_row, by_column = (
            Chunks(function(part.values), part.columns, part.owners, part.starts)
            for part in (self.by_row, self.by_column)
        )
        return SparseMatrix(by_row, by_column, self.shape)

    def todense(self) -> Array:
        part = self.by_row
        empty = jnp.zeros(self.shape, part.values.dtype)
        return empty.at[part.owners[:, None], part.columns].add(part.values)


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy sparse matrix, a BCOO or a BCSR, without importing them."""
    return hasattr(matrix, "tocoo") or type(matrix).__name__ in ("BCOO", "BCSR")


def as_bcoo(matrix: Any) -> Any:
    """A SciPy matrix as one that a traced function can multiply."""
    from jax.experimental.sparse import BCOO

    entries = matrix.tocoo()
    data = entries.data.astype(np.result_type(entries.data, np.float32), copy=False)
    arrays: Any = data, np.stack(entries.coords, 1).astype(np.int32)
    return BCOO(arrays, shape=matrix.shape)


def from_sparse(matrix: Any) -> SparseMatrix:
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        data, rows, columns = entries.data, entries.row, entries.col
        data = data.astype(float) if data.dtype.kind in "iub" else data
    else:
        if matrix.n_batch or matrix.n_dense:
            raise ValueError("A BCOO or BCSR matrix must have no batch or dense dimensions.")
        with jax.ensure_compile_time_eval():
            entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            places = entries.indices + (entries.indices < 0) * np.array(matrix.shape, np.int32)
            data, (rows, columns) = entries.data, places.T
            entries = type(entries)((data, places), shape=matrix.shape)
    height, width = matrix.shape
    if is_traced(rows):
        entries = entries.sum_duplicates(nse=entries.nse)
        data, (rows, columns) = entries.data, entries.indices.T
        data = jnp.where((rows < height) & (columns < width), data, 0)
        rows, columns = jnp.minimum(rows, height - 1), jnp.minimum(columns, width - 1)
        pack = _pack_traced
    else:
        data, rows, columns = _sum_duplicates(data, rows, columns, height, width)
        pack = _pack
    by_row, by_column = pack(data, rows, columns, height), pack(data, columns, rows, width)
    return SparseMatrix(by_row, by_column, (height, width))


def _sum_duplicates(data: Any, rows: Any, columns: Any, height: int, width: int) -> tuple[Any, ...]:
    """Merge repeated entries, and drop the out-of-range ones with which JAX pads."""
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    data = data if is_traced(data) else np.asarray(data)
    inside = np.flatnonzero((rows < height) & (columns < width))
    data, rows, columns = data[inside], rows[inside], columns[inside]
    keys = rows * width + columns
    if (np.diff(keys) > 0).all():
        return data, rows, columns
    keys, places = np.unique(keys, return_inverse=True)
    if is_traced(data):
        data = jax.ops.segment_sum(data, places, len(keys))
    else:
        data = np.bincount(places, data, len(keys)).astype(np.result_type(data, np.float32))
    return data, *np.divmod(keys, width)


def _pack(data: Any, rows: Any, columns: Any, height: int) -> Chunks:
    lengths = np.bincount(rows, minlength=height)
    width = min(_WIDTHS, key=lambda w: (-(-lengths // w)).sum() * (w + _CHUNK_OVERHEAD))
    chunks = -(-lengths // width)
    starts = np.r_[0, np.cumsum(chunks)]
    # Rounding the count up lets similar matrices share one compiled program.
    grain = max(8, 2 ** (int(starts[-1]).bit_length() - 5))
    count = (starts[-1] // grain + 1) * grain
    shifts = starts[:-1] * width - (np.cumsum(lengths) - lengths)
    sources = np.full(count * width, len(rows))
    sources[np.arange(len(rows)) + np.repeat(shifts, lengths)] = np.argsort(rows, kind="stable")
    sources = sources.reshape(count, width)
    owners = np.repeat(np.arange(height), chunks)
    owners = np.pad(owners, (0, count - len(owners)), constant_values=max(height - 1, 0))
    values = (jnp if is_traced(data) else np).pad(data, (0, 1))[sources]
    indices = (np.pad(columns, (0, 1))[sources], owners, starts)
    return Chunks(jnp.asarray(values), *(jnp.asarray(part.astype(np.int32)) for part in indices))


def _pack_traced(data: Any, rows: Any, columns: Any, height: int) -> Chunks:
    """Chunks of one entry: the only layout whose shape does not depend on the pattern."""
    order = jnp.argsort(rows)
    starts = jnp.searchsorted(rows[order], jnp.arange(height + 1, dtype=rows.dtype))
    return Chunks(data[order, None], columns[order, None], rows[order], starts)
