"""Affine maps of a flat vector behind one interface, whatever holds their entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import divide, dot, norm
from cfpjax._src.linalg.sparse import SparseMatrix
from cfpjax._src.native import row_sum


class Operator(ABC):
    """The map `x -> A @ x + offset`. Only a function has an offset."""

    shape: tuple[int, int]

    @abstractmethod
    def __call__(self, x: Array) -> Array: ...

    @abstractmethod
    def transposed(self, y: Array) -> Array:
        """`A.T @ y`."""

    @abstractmethod
    def dense(self) -> Array: ...

    @abstractmethod
    def row_norms(self) -> Array: ...

    def times(self, x: Array) -> Array:
        """`A @ x`, without the offset."""
        return self(x)

    def row_sum(self, y: Array) -> Array:
        """`A.T @ y` for a `y` that may be mostly zero. It need not be differentiable."""
        return self.transposed(y)

    def row_value(self, row: Array, x: Array) -> Array:
        """One entry of the map's value. A stored matrix pays for that row alone."""
        return self(x)[row]

    def add_row(self, row: Array, amount: Array, x: Array) -> Array:
        """`x + amount * A[row]`."""
        return x + self.transposed(jnp.zeros(self.shape[0], x.dtype).at[row].set(amount))

    def map(self, function: Callable[[Array], Array]) -> "Operator":
        """The matrix of `function(A[i, j])`, for a function that keeps zero at zero."""
        return Dense(function(self.dense()))


class Identity(Operator):
    def __init__(self, like: Array) -> None:
        self.shape, self._dtype = (like.size, like.size), like.dtype

    def __call__(self, x: Array) -> Array:
        return x

    def transposed(self, y: Array) -> Array:
        return y

    def dense(self) -> Array:
        return jnp.eye(self.shape[0], dtype=self._dtype)

    def row_norms(self) -> Array:
        return jnp.ones(self.shape[0], self._dtype)

    def map(self, function: Callable[[Array], Array]) -> Operator:
        return self  # Every function that is mapped over entries also keeps one at one.


class Dense(Operator):
    def __init__(self, matrix: Array) -> None:
        self.shape, self.matrix = (matrix.shape[0], matrix.shape[1]), matrix

    def __call__(self, x: Array) -> Array:
        return dot(self.matrix, x)

    def transposed(self, y: Array) -> Array:
        return dot(y, self.matrix)

    def row_sum(self, y: Array) -> Array:
        return row_sum(y, self.matrix)

    def dense(self) -> Array:
        return self.matrix

    def row_norms(self) -> Array:
        return norm(self.matrix)

    def row_value(self, row: Array, x: Array) -> Array:
        return dot(self.matrix[row], x)

    def add_row(self, row: Array, amount: Array, x: Array) -> Array:
        return x + amount * self.matrix[row]


class Sparse(Operator):
    def __init__(self, matrix: SparseMatrix) -> None:
        self.shape, self.matrix = matrix.shape, matrix

    def __call__(self, x: Array) -> Array:
        return self.matrix.by_row @ x

    def transposed(self, y: Array) -> Array:
        return self.matrix.by_column @ y

    def dense(self) -> Array:
        return self.matrix.todense()

    def row_norms(self) -> Array:
        part, height = self.matrix.by_row, self.shape[0]
        norms = norm(part.values)
        scale = jnp.maximum(jax.ops.segment_max(norms, part.owners, height), 0)
        squares = divide(norms, scale[part.owners]) ** 2
        return scale * jnp.sqrt(jax.ops.segment_sum(squares, part.owners, height))

    def row_value(self, row: Array, x: Array) -> Array:
        def add(total: Array, columns: Array, values: Array) -> Array:
            return total + (values * x[columns]).sum()

        return self.matrix.by_row.fold_row(row, add, jnp.zeros((), x.dtype))

    def add_row(self, row: Array, amount: Array, x: Array) -> Array:
        def add(x: Array, columns: Array, values: Array) -> Array:
            return x.at[columns].add(amount * values)

        return self.matrix.by_row.fold_row(row, add, x)

    def map(self, function: Callable[[Array], Array]) -> Operator:
        return Sparse(self.matrix.map(function))
