"""The public set objects: pytrees of traced data, which mix freely with constraint functions."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.linalg.operators import Dense, Identity, Operator, Sparse
from cfpjax._src.linalg.sparse import SparseMatrix, from_sparse, is_sparse
from cfpjax._src.node import Node, PyTree, check_number, hidden, is_traced
from cfpjax._src.problem import labels
from cfpjax._src.problem.blocks import Block, Curved, Halfspaces, Projector, Slabs, Sphere
from cfpjax._src.problem.callbacks import HostMatrix
from cfpjax._src.problem.function import AffineFunction, Function
from cfpjax._src.problem.labels import Axis
from cfpjax._src.problem.layout import ARRAYS, Layout, lists_to_arrays, parts


class Set(Node):
    """What `solve` accepts beside plain functions."""

    _labels: tuple[Axis, ...] = hidden(default=(), init=False)
    """Those of its pandas data, along the axes that must match the unknowns."""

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
        matrix = HostMatrix(self.A) if hasattr(self.A, "rmatvec") else self.A
        own = labels.axes_of(matrix, "Linear's `A`") if labels.is_labelled(matrix) else ()
        rows = [axis._replace(axis=-1) for axis in own[:-1]]
        if callable(matrix):
            matrix = _as_pytree(matrix, "Linear")
        elif not isinstance(matrix, SparseMatrix):
            matrix = matrix if is_sparse(matrix) else _as_array(matrix)
            if matrix.ndim != 2 and (matrix.ndim != 1 or is_sparse(matrix)):
                raise ValueError(f"Linear's `A` must be a matrix, but has shape {matrix.shape}.")
            _check_real(matrix, "Linear's `A`")
            matrix = from_sparse(matrix) if is_sparse(matrix) else matrix
        bounds = _bounds(self.lower, self.upper, "Linear", rows)
        self._set(A=matrix, **bounds | {"_labels": own[-1:]})

    def _function(self) -> Callable[..., PyTree] | None:
        return self.A if callable(self.A) else None

    def _block(self, unknowns: Layout, function: Function | None, label: str) -> Block:
        if function is not None:
            return _bounded(function, *self._flat_bounds(function.trace.outputs, label))
        _require_real(unknowns, label, "`Equal(lambda z: A @ z - b)`, or a function of `z.real`")
        dtype, (*rows, columns) = unknowns.dtype, self.A.shape
        if columns != unknowns.size:
            raise ValueError(
                f"{label}: `A` has {columns} columns, but there are {unknowns.size} unknowns."
            )
        operator: Operator
        if isinstance(self.A, SparseMatrix) and not self.A.shape[0]:
            operator, cost = Dense(jnp.zeros(self.A.shape, dtype)), 0
        elif isinstance(self.A, SparseMatrix):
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
        _require_real(unknowns, label, "a function of `z.real`, `z.imag` or `jnp.abs(z)`")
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
        self._set(_labels=labels.axes_of(self.center, "Ball's `center`"))
        center = _floats(lists_to_arrays(self.center), "Ball's `center`")
        _check_real(
            jax.tree.map(lambda leaf: getattr(leaf, "real", leaf), center), "Ball's `center`"
        )
        radius = check_number("radius", self.radius, lambda radius: radius >= 0, "at least 0")
        self._set(center=center, radius=radius)

    def _block(self, unknowns: Layout, function: None, label: str) -> Block:
        center = unknowns.broadcast(self.center, f"{label}: `center`", "`x`")
        return Sphere(_origin(unknowns), center, jnp.asarray(self.radius).astype(unknowns.dtype))


class Equal(Set):
    """The points where an affine function is zero. The values are its magnitudes.

    A complex value counts as two, along one more axis: its parts, times `sqrt(2)`.
    """

    affine_function: Callable[..., PyTree]

    def __post_init__(self) -> None:
        self._set(affine_function=_as_pytree(self.affine_function, "Equal"))

    def _function(self) -> Callable[..., PyTree]:
        return self.affine_function

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        def real(value: Any) -> Any:
            return 2**0.5 * parts(value) if jnp.iscomplexobj(value) else value

        return jax.tree.map(real, Set._call(self, x, args))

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

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        projected = Set._call(self, x, args)
        given, wanted = (jax.tree.map(np.shape, each) for each in (projected, x))
        if given != wanted:
            raise ValueError(
                f"the projector returned shape {given}. It must return the projected point."
            )
        pairs = zip(jax.tree.leaves(projected), jax.tree.leaves(x), strict=True)
        return [parts(new) if jnp.iscomplexobj(old) else new for new, old in pairs]

    def _block(self, unknowns: Layout, function: Function, label: str) -> Block:
        return Projector(_origin(unknowns), function)


def _require_real(unknowns: Layout, label: str, advice: str) -> None:
    if unknowns.is_complex:
        raise TypeError(f"{label}: complex unknowns have no order, so no bounds. Write {advice}.")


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
    if is_traced(value):
        return jnp.asarray(value)
    return _floats(value if labels.is_labelled(value) else np.asarray(value), "Linear's `A`")


def _floats(tree: PyTree, name: str) -> PyTree:
    """Without labels, and without the host's integers, which JAX could wrap."""

    def convert(leaf: Any) -> Any:
        leaf = labels.unlabelled(leaf, name) if labels.is_labelled(leaf) else leaf
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
            return np.asarray(leaf, float)
        return float(leaf) if type(leaf) is int else leaf

    return jax.tree.map(convert, tree)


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


def _bounds(
    lower: PyTree, upper: PyTree, owner: str, axes: Sequence[Axis] = ()
) -> dict[str, PyTree]:
    """Normalise two bounds, and check as much of them as is concrete."""
    if axes:  # Beside the rows of a frame, a frame of one column is a vector.
        lower, upper = (
            b.iloc[:, 0] if labels.is_labelled(b) and b.shape[1:] == (1,) else b
            for b in (lower, upper)
        )
    own = labels.axes_of(lower, f"{owner}'s `lower`") + labels.axes_of(upper, f"{owner}'s `upper`")
    labels.require_aligned([*axes, *own])

    def normalise(bound: PyTree, name: str, absent: float) -> PyTree:
        def filled(node: Any) -> Any:
            array = node.to_numpy() if labels.is_labelled(node) else node
            if not (isinstance(array, np.ndarray) and array.dtype == object):
                return absent if node is None else node
            return np.reshape(
                [absent if each is None else each for each in array.flat], array.shape
            )

        bound = jax.tree.map(filled, bound, is_leaf=lambda node: node is None)
        bound = _floats(lists_to_arrays(bound), f"{owner}'s `{name}`")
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
            if {np.shape(each) for each in pair} == {(size := np.size(pair[0]),), (size, 1)}:
                pair = np.ravel(pair[0]), np.ravel(pair[1])
            low, high = (each.ravel() for each in np.broadcast_arrays(*map(np.asarray, pair)))
            for entry in np.flatnonzero(low > high)[:1]:
                raise ValueError(
                    f"{owner}'s `lower` is above `upper` at entry {entry}: "
                    f"{low[entry]} > {high[entry]}. Are the two swapped?"
                )
    return {"lower": lower, "upper": upper, "_labels": own}


def _is_readable(leaf: Any) -> bool:
    """Whether the values can be read here, without tracing and without gathering shards."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_replicated
