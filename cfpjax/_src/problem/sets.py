"""The public set objects: pytrees of traced data, which mix freely with constraint functions."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.linalg.basics import norm
from cfpjax._src.linalg.sparse import SparseMatrix, from_sparse, is_sparse
from cfpjax._src.node import Node, PyTree, check_number, hidden, is_traced
from cfpjax._src.problem import labels
from cfpjax._src.problem.blocks import Block, Curved, Halfspaces, Projector, Slabs, Sphere
from cfpjax._src.problem.bounds import check_real, checked_bounds, floats
from cfpjax._src.problem.callbacks import HostMatrix
from cfpjax._src.problem.function import AffineFunction, Function
from cfpjax._src.problem.labels import Axis
from cfpjax._src.problem.layout import Layout, join, lists_to_arrays, parts, spec_of
from cfpjax._src.problem.modules import freeze, thaw
from cfpjax._src.problem.operators import Dense, Identity, Operator, Sparse
from cfpjax._src.problem.trace import TakesNoArgs


class Set(Node):
    """What `solve` accepts beside plain functions."""

    _labels: tuple[Axis, ...] = hidden(default=(), init=False)
    """Those of its pandas data, along the axes that must match the unknowns."""
    _rows: tuple[Axis, ...] = hidden(default=(), init=False)
    """Those along its values."""

    def _function(self) -> Callable[..., PyTree] | None:
        """The user's function inside this set, which is traced once and handed to `_block`."""
        return None

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        function = self._function()
        assert function is not None
        return function(x, *args) if wants_args(function) else function(x)

    def _block(self, unknowns: Layout, function: Any, label: str) -> Block:
        return self._bounding(function, label)

    def _levels(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        """The set as a function, so that it can be composed with a map. `_bounding` bounds it."""
        return self._call(x, args)

    def _bounding(self, function: Function, label: str) -> Block:
        return bounded(function, None, jnp.zeros((), function.trace.unknowns.dtype))


class Inequality(Set):
    """A plain constraint function: `function(x, *args) <= 0`."""

    function: Callable[..., PyTree]

    def _function(self) -> Callable[..., PyTree]:
        return self.function

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        try:
            return self.function(x, *args)
        except TypeError:
            if args and not _takes_more_than_x(self.function):
                raise TakesNoArgs from None
            raise


class Linear(Set):
    """The points with `lower <= A @ x <= upper`.

    Each row has one value, `max(lower - A @ x, A @ x - upper)`.

    Attributes:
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
            check_real(matrix, "Linear's `A`")
            matrix = from_sparse(matrix) if is_sparse(matrix) else matrix
        bounds = checked_bounds(self.lower, self.upper, "Linear", rows)
        self._set(A=matrix, **bounds | {"_labels": own[-1:], "_rows": (*rows, *bounds["_labels"])})

    def _function(self) -> Callable[..., PyTree] | None:
        return self.A if callable(self.A) else None

    def _block(self, unknowns: Layout, function: Function | None, label: str) -> Block:
        if function is not None:
            return self._bounding(function, label)
        operator, dtype = _operator(self.A, unknowns, label), unknowns.dtype
        values = Layout(jax.ShapeDtypeStruct(self.A.shape[:-1], dtype), dtype)
        cost = (
            3 * self.A.by_row.values.size
            if isinstance(operator, Sparse)
            else math.prod(operator.shape)
        )
        return Slabs(operator, *self._flat_bounds(values, label), values.like, cost)

    def _levels(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        return image(self.A, x, args)

    def _bounding(self, function: Function, label: str) -> Block:
        return bounded(function, *self._flat_bounds(function.trace.outputs, label))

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
        self._set(**checked_bounds(self.lower, self.upper, "Box"))

    def _block(self, unknowns: Layout, function: None, label: str) -> Block:
        _require_real(unknowns, label, "a function of `z.real`, `z.imag` or `jnp.abs(z)`")
        lower = unknowns.broadcast(self.lower, f"{label}: `lower`", "`x`")
        upper = unknowns.broadcast(self.upper, f"{label}: `upper`", "`x`")
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, unknowns.dtype), unknowns.like)
        return Slabs(Identity(_origin(unknowns)), lower, upper, like, unknowns.size)

    def _levels(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        return freeze(x)

    def _bounding(self, function: Function, label: str) -> Block:
        values = function.trace.outputs
        lower = values.broadcast(self.lower, f"{label}: `lower`", "`x`")
        return bounded(function, lower, values.broadcast(self.upper, f"{label}: `upper`", "`x`"))


class Ball(Set):
    """The points within Euclidean distance `radius` of `center`.

    `center` is one number, or a pytree that broadcasts to the unknowns. The one value is
    `|x - center| - radius`.
    """

    center: Any
    radius: Any

    def __post_init__(self) -> None:
        self._set(_labels=labels.axes_of(self.center, "Ball's `center`"))
        center = floats(lists_to_arrays(self.center), "Ball's `center`")
        check_real(
            jax.tree.map(lambda leaf: getattr(leaf, "real", leaf), center), "Ball's `center`"
        )
        radius = check_number("radius", self.radius, lambda radius: radius >= 0, "at least 0")
        self._set(center=center, radius=radius)

    def _block(self, unknowns: Layout, function: None, label: str) -> Block:
        center = unknowns.broadcast(self.center, f"{label}: `center`", "`x`")
        return Sphere(_origin(unknowns), center, jnp.asarray(self.radius).astype(unknowns.dtype))

    def _levels(self, x: PyTree, args: tuple[Any, ...]) -> Array:
        layout, flat = flattened(x)
        away = flat - layout.broadcast(self.center, "Ball's `center`", "`x`")
        return jnp.linalg.norm(away) - jnp.asarray(self.radius).astype(flat.dtype)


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

    def _bounding(self, function: Function, label: str) -> Block:
        zero = jnp.zeros((), function.trace.unknowns.dtype)
        return bounded(function, zero, zero)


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
        return Projector(_origin(unknowns), function, unknowns)

    def _levels(self, x: PyTree, args: tuple[Any, ...]) -> Array:
        layout, flat = flattened(x)

        def foot(flat: Array) -> Array:
            return join(self._call(thaw(layout.unravel(flat)), args), layout.dtype)

        return distance_from(foot, flat)


def distance_from(foot: Callable[[Array], Array], x: Array) -> Array:
    """That of `x` from the set onto which `foot` projects."""

    @jax.jit
    def cfpjax_foot(x: Array) -> Array:
        return foot(x)

    return cfpjax_length(x - cfpjax_foot(x))


@jax.jit
def cfpjax_length(away: Array) -> Array:
    """By this name and that of `cfpjax_foot`, a trace shows the distance from a projection."""
    return norm(away)


def is_constraint(node: Any) -> bool:
    return node is None or isinstance(node, Set) or callable(node)


def as_set(item: Any, label: str) -> Set:
    if isinstance(item, Set):
        return item
    if callable(item) and not isinstance(item, type | HostMatrix):
        return Inequality(item)
    found = "an array" if hasattr(item, "shape") else repr(item)
    pairs = (
        " For SciPy's list of `(low, high)` pairs, write `Box(lows, highs)`, with `-inf` and `inf` "
        "in place of None."
    )
    raise TypeError(
        f"{label} is {found}. Pass a function `g(x, *args)` itself, a set such as `Box(0, 1)`, "
        f"or a list, tuple or dict of those.{pairs * (not isinstance(item, str | type))}"
    )


def image(A: Any, x: PyTree, args: tuple[Any, ...]) -> PyTree:
    """`A @ x`, for anything that `Linear` holds."""
    if callable(A):
        return A(x, *args) if wants_args(A) else A(x)
    layout, flat = flattened(x)
    return _operator(A, layout, "the matrix")(flat).reshape(A.shape[:-1])


def flattened(x: PyTree) -> tuple[Layout, Array]:
    x = freeze(x)
    layout = Layout.of_unknowns(jax.tree.map(lambda a: spec_of(jax.typeof(a)), x), "x")
    return layout, layout.ravel(x)


def _operator(A: Any, unknowns: Layout, label: str) -> Operator:
    _require_real(unknowns, label, "`Equal(lambda z: A @ z - b)`, or a function of `z.real`")
    if A.shape[-1] != unknowns.size:
        raise ValueError(
            f"{label}: `A` has {A.shape[-1]} columns, but there are {unknowns.size} unknowns."
        )
    if not isinstance(A, SparseMatrix):
        return Dense(jnp.atleast_2d(A).astype(unknowns.dtype))
    if not A.shape[0]:
        return Dense(jnp.zeros(A.shape, unknowns.dtype))
    return Sparse(A.map(lambda values: values.astype(unknowns.dtype)))


def _require_real(unknowns: Layout, label: str, advice: str) -> None:
    if unknowns.is_complex:
        raise TypeError(f"{label}: complex unknowns have no order, so no bounds. Write {advice}.")


def _origin(unknowns: Layout) -> Array:
    return jnp.zeros(unknowns.size, unknowns.dtype)


def bounded(function: Function, lower: Array | None, upper: Array) -> Block:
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
    return floats(value if labels.is_labelled(value) else np.asarray(value), "Linear's `A`")


def _as_pytree(function: Any, owner: str) -> Callable[..., PyTree]:
    """Wrap a bare function, so that the set can be an argument of a jitted function."""
    if not callable(function):
        raise TypeError(f"{owner} needs a function, but got {type(function).__name__}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    wrap = is_leaf and not isinstance(function, jax.tree_util.Partial)
    return jax.tree_util.Partial(function) if wrap else function


def _takes_more_than_x(function: Callable[..., PyTree]) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind_partial(None, None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # It has no signature.
    return True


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
