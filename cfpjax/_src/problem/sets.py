"""The public set objects: pytrees of traced data, which mix freely with constraint functions."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.linalg.operators import Dense, Identity, Operator, Sparse
from cfpjax._src.linalg.sparse import SparseMatrix, from_sparse, is_sparse
from cfpjax._src.node import Node, PyTree, check_number, is_traced
from cfpjax._src.problem.blocks import Block, Curved, Halfspaces, Projector, Slabs, Sphere
from cfpjax._src.problem.function import AffineFunction, Function
from cfpjax._src.problem.layout import ARRAYS, Layout, lists_to_arrays


class Set(Node):
    """What `solve` accepts beside plain functions."""

    def _function(self) -> Callable[..., PyTree] | None:
        """The user's function inside this set, which is traced once and handed to `_block`."""
        return None

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        function = self._function()
        assert function is not None
        return function(x, *args) if wants_args(function) else function(x)

    def _block(self, unknowns: Layout, function: Any, label: str) -> Block:
        raise NotImplementedError


class Inequality(Set):
    """A plain constraint function: `function(x, *args) <= 0`."""

    function: Callable[..., PyTree]

    def _function(self) -> Callable[..., PyTree]:
        return self.function

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        return self.function(x, *args)

    def _block(self, unknowns: Layout, function: Function, label: str) -> Block:
        return _bounded(function, None, jnp.zeros((), unknowns.dtype))


class Linear(Set):
    """The points with `lower <= A @ x <= upper`.

    Each row has one value, `max(lower - A @ x, A @ x - upper)`.

    Args:
        A: A dense matrix, a SciPy sparse matrix, a BCOO or BCSR matrix, or a linear function of
            the unknowns. A matrix acts on the flattened unknowns, and a vector is one row.
        lower: One number, or one for each row. May be `-inf`.
        upper: The same, and may be `inf`. Equal bounds make a row an equality.
    """

    A: Any
    lower: Any = -np.inf
    upper: Any = np.inf

    def __post_init__(self) -> None:
        if callable(self.A):
            matrix: Any = _as_pytree(self.A, "Linear")
        elif isinstance(self.A, SparseMatrix):
            matrix = self.A
        else:
            matrix = self.A if is_sparse(self.A) else _as_array(self.A)
            if matrix.ndim != 2 and (matrix.ndim != 1 or is_sparse(matrix)):
                raise ValueError(f"Linear's `A` must be a matrix, but has shape {matrix.shape}.")
            _check_real(matrix, "Linear's `A`")
            matrix = from_sparse(matrix) if is_sparse(matrix) else matrix
        self._set(A=matrix, **_bounds(self.lower, self.upper, "Linear"))

    def _function(self) -> Callable[..., PyTree] | None:
        return self.A if callable(self.A) else None

    def _block(self, unknowns: Layout, function: Function | None, label: str) -> Block:
        if function is not None:
            return _bounded(function, *self._flat_bounds(function.trace.outputs, label))
        dtype, (*rows, columns) = unknowns.dtype, self.A.shape
        if columns != unknowns.size:
            raise ValueError(
                f"{label}: `A` has {columns} columns, but there are {unknowns.size} unknowns."
            )
        operator: Operator
        if isinstance(self.A, SparseMatrix):
            operator = Sparse(self.A.map(lambda values: values.astype(dtype)))
            cost = 3 * self.A.by_row.values.size
        else:
            operator, cost = Dense(jnp.atleast_2d(self.A).astype(dtype)), self.A.size
        values = Layout(jax.ShapeDtypeStruct(rows, dtype), dtype)
        return Slabs(operator, *self._flat_bounds(values, label), values.like, cost)

    def _flat_bounds(self, values: Layout, label: str) -> tuple[Array, Array]:
        return (
            values.broadcast(self.lower, f"{label}: `lower`", "`A @ x`"),
            values.broadcast(self.upper, f"{label}: `upper`", "`A @ x`"),
        )


class Box(Set):
    """The points with `lower <= x <= upper`.

    Each bound is one number, or a pytree that broadcasts to the unknowns, and may be infinite.
    The values are `max(lower - x, x - upper)`, in the structure of the unknowns.
    """

    lower: Any = -np.inf
    upper: Any = np.inf

    def __post_init__(self) -> None:
        self._set(**_bounds(self.lower, self.upper, "Box"))

    def _block(self, unknowns: Layout, function: None, label: str) -> Block:
        lower = unknowns.broadcast(self.lower, f"{label}: `lower`", "`x`")
        upper = unknowns.broadcast(self.upper, f"{label}: `upper`", "`x`")
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, unknowns.dtype), unknowns.like)
        return Slabs(Identity(_origin(unknowns)), lower, upper, like, unknowns.size)


class Ball(Set):
    """The points within Euclidean distance `radius` of `center`.

    `center` is one number, or a pytree that broadcasts to the unknowns. The one value is
    `|x - center| - radius`.
    """

    center: Any
    radius: Any

    def __post_init__(self) -> None:
        center = lists_to_arrays(self.center)
        _check_real(center, "Ball's `center`")
        radius = check_number("radius", self.radius, lambda radius: radius >= 0, "at least 0")
        self._set(center=center, radius=radius)

    def _block(self, unknowns: Layout, function: None, label: str) -> Block:
        center = unknowns.broadcast(self.center, f"{label}: `center`", "`x`")
        return Sphere(_origin(unknowns), center, jnp.asarray(self.radius).astype(unknowns.dtype))


class Equal(Set):
    """The points where an affine function is zero. The values are its magnitudes."""

    affine_function: Callable[..., PyTree]

    def __post_init__(self) -> None:
        self._set(affine_function=_as_pytree(self.affine_function, "Equal"))

    def _function(self) -> Callable[..., PyTree]:
        return self.affine_function

    def _block(self, unknowns: Layout, function: Function, label: str) -> Block:
        zero = jnp.zeros((), unknowns.dtype)
        return _bounded(function, zero, zero)


class Projection(Set):
    """A closed convex set, given by its exact Euclidean projection.

    `projector` maps the unknowns to the nearest point of the set, as the functions in
    `optax.projections` do. The one value is the distance to the set.
    """

    projector: Callable[..., PyTree]

    def __post_init__(self) -> None:
        self._set(projector=_as_pytree(self.projector, "Projection"))

    def _function(self) -> Callable[..., PyTree]:
        return self.projector

    def _block(self, unknowns: Layout, function: Function, label: str) -> Block:
        given, wanted = (jax.tree.map(np.shape, x.like) for x in (function.trace.outputs, unknowns))
        if given != wanted:
            raise ValueError(
                f"{label}: the projector returned shape {given} for unknowns of shape {wanted}. "
                "It must return the projected point."
            )
        return Projector(_origin(unknowns), function)


def _origin(unknowns: Layout) -> Array:
    return jnp.zeros(unknowns.size, unknowns.dtype)


def _bounded(function: Function, lower: Array | None, upper: Array) -> Block:
    trace = function.trace
    if not trace.affine:
        return Curved(function, lower, upper)
    kind = Halfspaces if lower is None else Slabs
    lower = jnp.full_like(upper, -jnp.inf) if lower is None else lower
    return kind(AffineFunction(function), lower, upper, trace.outputs.like, trace.cost)


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _as_pytree(function: Any, owner: str) -> Callable[..., PyTree]:
    """Wrap a bare function, so that the set can be an argument of a jitted function."""
    if not callable(function):
        raise TypeError(f"{owner} needs a function, but got {type(function).__name__}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    wrap = is_leaf and not isinstance(function, jax.tree_util.Partial)
    return jax.tree_util.Partial(function) if wrap else function


def wants_args(function: Callable[..., PyTree]) -> bool:
    """Whether a set's function asks for more than the unknowns, and so is given `args`."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return False
    try:
        signature.bind(None)
    except TypeError:
        return True
    return any(each.kind is each.VAR_POSITIONAL for each in signature.parameters.values())


def _check_real(tree: PyTree, name: str) -> None:
    for leaf in jax.tree.leaves(tree):
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if dtype.kind not in "biufV":
            raise TypeError(f"{name} must hold real numbers, but it holds {dtype}.")


def _bounds(lower: PyTree, upper: PyTree, owner: str) -> dict[str, PyTree]:
    """Normalise two bounds, and check as much of them as is concrete."""

    def normalise(bound: PyTree, name: str, absent: float) -> PyTree:
        bound = jax.tree.map(
            lambda leaf: absent if leaf is None else float(leaf) if type(leaf) is int else leaf,
            lists_to_arrays(bound),
            is_leaf=lambda node: node is None,
        )
        _check_real(bound, f"{owner}'s `{name}`")
        for leaf in filter(_is_readable, jax.tree.leaves(bound)):
            if (np.isnan(np.asarray(leaf)) | (np.asarray(leaf) == -absent)).any():
                raise ValueError(
                    f"{owner}'s `{name}` holds NaN or {-absent}. For no bound, use {absent}."
                )
        return bound

    lower, upper = normalise(lower, "lower", -np.inf), normalise(upper, "upper", np.inf)
    whole = max(
        lower, upper, key=lambda tree: (not isinstance(tree, ARRAYS), len(jax.tree.leaves(tree)))
    )
    try:
        lows, highs = (jax.tree.leaves(jax.tree.broadcast(each, whole)) for each in (lower, upper))
        for low, high in zip(lows, highs, strict=True):
            np.broadcast_shapes(np.shape(low), np.shape(high))
    except ValueError:
        shapes = [jax.tree.map(np.shape, bound) for bound in (lower, upper)]
        raise ValueError(
            f"{owner}'s `lower` has shape {shapes[0]}, but `upper` has shape {shapes[1]}."
        ) from None
    for pair in zip(lows, highs, strict=True):
        if all(map(_is_readable, pair)):
            low, high = (each.ravel() for each in np.broadcast_arrays(*map(np.asarray, pair)))
            for entry in np.flatnonzero(low > high)[:1]:
                raise ValueError(
                    f"{owner}'s `lower` is above `upper` at entry {entry}: "
                    f"{low[entry]} > {high[entry]}. Are the two swapped?"
                )
    return {"lower": lower, "upper": upper}


def _is_readable(leaf: Any) -> bool:
    """Whether the values can be read here, without tracing and without gathering shards."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_replicated
