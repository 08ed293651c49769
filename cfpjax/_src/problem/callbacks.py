"""SciPy's functions and operators inside a trace. What is written in NumPy runs on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from cfpjax._src import compat, words
from cfpjax._src.node import is_traced
from cfpjax._src.problem.labels import is_labelled


@dataclasses.dataclass(frozen=True, eq=False)
class Borrowed:
    """Equal if it holds the same objects, so that a new wrapper finds the old program."""

    def _key(self) -> tuple[Any, ...]:
        return type(self), *(
            each if isinstance(each, bool) else id(each)
            for name, each in vars(self).items()
            if name != "start"
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Borrowed) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclasses.dataclass(frozen=True, eq=False)
class ScipyFunction(Borrowed):
    """`fun(x, *args)`, traced if it can be, and otherwise called back together with `jac`."""

    fun: Callable[..., Any]
    jac: Any
    args: Any = ()
    start: Any = None
    """A point that the user gave, at which `fun` may be called to count its values."""

    def __call__(self, x: Array) -> Array:
        arrays = [each.to_numpy() if is_labelled(each) else each for each in self.args]
        for args in (self.args, arrays):  # A Series can be indexed by label, but not be traced.
            try:
                return jnp.atleast_1d(jnp.asarray(self.fun(x, *args)))
            except Exception as error:
                failure = error
        if not callable(self.jac):
            raise TypeError(
                f"JAX cannot trace its function ({type(failure).__name__}). Write that with "
                "`jax.numpy`, or give the constraint a function `jac`."
            ) from failure
        return _values(self, self._rows(x.shape), x)

    def _rows(self, shape: tuple[int, ...]) -> int:
        """How many values it has. A traced start has no numbers yet, so ones stand in for it."""
        known = self.start is not None and not is_traced(self.start)
        x = np.array(self.start, float) if known else np.ones(shape)
        with np.errstate(all="ignore"):
            rows, found = np.size(self.fun(x, *self.args)), self.jacobian(x).shape
        if _squeezed(found) not in (_squeezed((rows, x.size)), _squeezed((rows, *shape))):
            raise ValueError(
                f"its `jac` has the shape {found}, but needs a row for each of {rows} values and "
                f"a column for each of {x.size} unknowns."
            )
        return rows

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        matrix = self.jac(x, *self.args)
        return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)

    def bend(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Jacobian's derivative, by differences. It only serves `project`'s Newton steps."""
        step = 1e-6 * (1 + np.abs(x).max()) / (np.abs(direction).max() or 1)
        return (self.jacobian(x + step * direction) - self.jacobian(x - step * direction)) / (
            2 * step
        )

    def values(self, x: np.ndarray) -> Any:
        return self.fun(x, *self.args)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


@dataclasses.dataclass(frozen=True)
class _Call:
    """A method on float64 arrays. Equal calls make equal traces."""

    owner: Borrowed
    method: str
    result: jax.ShapeDtypeStruct

    def __call__(self, *arrays: Any) -> np.ndarray:
        arrays = tuple(np.array(each, np.result_type(each.dtype, float)) for each in arrays)
        if not all(np.isfinite(each).all() for each in arrays):  # SciPy's functions would raise.
            return self._undefined()
        with np.errstate(all="ignore"):
            try:
                found = getattr(self.owner, self.method)(*arrays)
            except (ArithmeticError, ValueError):  # As `math.log` does where NumPy gives NaN.
                return self._undefined()
            return np.asarray(found, self.result.dtype).reshape(self.result.shape)

    def _undefined(self) -> np.ndarray:
        return np.full(self.result.shape, np.nan, self.result.dtype)


def _on_host(owner: Borrowed, method: str, shape: tuple[int, ...], *arrays: Array) -> Array:
    result = jax.ShapeDtypeStruct(shape, arrays[0].dtype)
    return words.callback(_Call(owner, method, result), result, *arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _values(function: ScipyFunction, rows: int, x: Array) -> Array:
    return _on_host(function, "values", (rows,), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _jacobian(function: ScipyFunction, rows: int, x: Array) -> Array:
    return _on_host(function, "jacobian", (rows, x.size), x)


@_values.defjvp
def _(function: ScipyFunction, rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = jnp.matmul(
        _jacobian(function, rows, *primals), tangents[0].ravel(), precision="highest"
    )
    return _values(function, rows, *primals), slope


@_jacobian.defjvp
def _(function: ScipyFunction, rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix = _jacobian(function, rows, *primals)
    return matrix, _on_host(function, "bend", matrix.shape, *primals, *tangents)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class HostMatrix(Borrowed):
    """A `LinearOperator`, with the products that a traced function may take."""

    operator: Any
    transposed: bool = False

    def __post_init__(self) -> None:
        if not self.transposed:
            try:
                self.operator.rmatvec(np.zeros(self.shape[0]))
            except NotImplementedError:
                raise TypeError("A `LinearOperator` needs an `rmatvec`, for its cuts.") from None

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[:: -1 if self.transposed else 1]

    @property
    def T(self) -> "HostMatrix":
        return HostMatrix(self.operator, not self.transposed)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """On the host, by columns: a `matvec` that was written for vectors must only meet those."""
        product = (self.operator.T if self.transposed else self.operator).matvec
        found = [product(each) for each in columns.reshape(len(columns), -1).T]
        return np.reshape(np.transpose(found), (self.shape[0], *columns.shape[1:]))

    def __matmul__(self, x: Array) -> Array:
        if x.shape[:1] != self.shape[1:]:
            raise ValueError(f"a `LinearOperator` of shape {self.shape} cannot multiply {x.shape}")
        return _product_p.bind(
            x.astype(jnp.result_type(x, np.dtype(self.operator.dtype).type(0).item(), 0.0)),
            matrix=self,
        )

    matvec = dot = __matmul__

    def __rmatmul__(self, x: Array) -> Array:
        return (self.T @ x.T).T

    def __call__(self, x: Any) -> Array:
        return self @ jnp.concatenate([each.ravel() for each in jax.tree.leaves(x)])


def _product(x: Array, matrix: HostMatrix) -> Array:
    return _on_host(matrix, "times", (matrix.shape[0], *x.shape[1:]), x)


def _batched(_: Any, inputs: Any, axes: Any, matrix: HostMatrix) -> tuple[Array, int | None]:
    if axes[0] is None:
        return matrix @ inputs[0], None
    return matrix @ jnp.moveaxis(inputs[0], axes[0], -1), inputs[0].ndim - 1


_product_p = Primitive("host_product")
_product_p.def_impl(_product)
_product_p.def_abstract_eval(
    lambda x, matrix: jax.core.ShapedArray((matrix.shape[0], *x.shape[1:]), x.dtype)
)
mlir.register_lowering(
    _product_p, mlir.lower_fun(_product, multiple_results=False), cacheable=False
)
ad.deflinear2(_product_p, lambda cotangent, _, matrix: [matrix.T @ cotangent])
compat.define_batching(_product_p, _batched)
