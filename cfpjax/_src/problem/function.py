"""A user's function, traced once and then seen as a map between flat vectors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import jaxprs, kernel
from cfpjax._src.linalg.basics import divide, dot, noise, norm, plain_norm
from cfpjax._src.linalg.operators import Operator
from cfpjax._src.linalg.row_sums import with_row_sums
from cfpjax._src.node import PyTree
from cfpjax._src.problem import slopes
from cfpjax._src.problem.layout import ARRAYS, Layout, join

_PROBES = 8
_SORTS = {"eigh", "svd", "sort", "top_k"}
CHOICES = _SORTS | set(
    """abs argmax argmin clamp cond cummax cummin max min reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min select_n sign""".split()  # noqa: SIM905
)
ROOTS = {"cbrt", "pow", "sqrt"}
_CONCRETE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Trace:
    """The jaxpr of `call(x, data)`, and the arrays that it captured.

    The captured arrays become inputs. That keeps large ones out of the compiled program, and lets
    derivatives and `vmap` reach them.
    """

    def __init__(
        self,
        call: Callable[[PyTree, Sequence[Array]], PyTree],
        unknowns: Layout,
        data: Sequence[Any],
        label: str,
    ) -> None:
        outputs = []

        def flat(x: Array, *data: Array) -> Array:
            values = _checked(_call(call, unknowns.unravel(x), data, label), label)
            shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, unknowns.dtype), values)
            outputs.append(Layout(shapes, unknowns.dtype))
            return join(jax.tree.leaves(values), unknowns.dtype)

        x = jax.ShapeDtypeStruct((unknowns.size,), unknowns.dtype)
        closed = jax.make_jaxpr(flat)(x, *data)
        # While JAX's own wrapper of a NumPy array lives, JAX misses changes to that array.
        self.captured = [np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        self.fingerprint = jaxprs.fingerprint(closed.jaxpr), outputs[0].treedef, outputs[0].leaves
        self.original = closed.replace(consts=self.captured).jaxpr
        self.unknowns, self.outputs = unknowns, outputs[0]
        self.affine = jaxprs.is_affine(self.original, [True] + [False] * len(data))
        used = jaxprs.primitives(self.original)
        self.sorts, self.piecewise = bool(used & _SORTS), bool(used & CHOICES)
        self.kinked = self.piecewise or bool(used & ROOTS)
        self.has_forward_mode = not any(name.startswith("custom_vjp") for name in used)
        self.has_reverse_mode = "while" not in used or not self.has_forward_mode

    @functools.cached_property
    def cost(self) -> int:
        return jaxprs.cost(kernel.without_small_products(self.original))

    @functools.cached_property
    def run(self) -> Callable[..., Array]:
        """The function as the solver evaluates it, of `(*captured, x, *data)`."""
        jaxpr, constants = self.original, list[Any]()
        if (function := slopes.mended(jaxpr)) is not None:
            closed = jax.make_jaxpr(function)(*(v.aval for v in (*jaxpr.constvars, *jaxpr.invars)))
            jaxpr, constants = closed.jaxpr, closed.consts
        jaxpr, count = kernel.without_small_products(jaxpr), len(jaxpr.constvars)

        def run(*arrays: Array) -> Array:
            inputs = [*constants, *arrays]
            return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])[0]

        return run


def _call(call: Callable[..., PyTree], x: PyTree, data: Sequence[Array], label: str) -> PyTree:
    try:
        return call(x, data)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{label} passes a traced value to NumPy. Use `jax.numpy` in place of `numpy`."
        ) from error
    except _CONCRETE_ERRORS as error:
        raise TypeError(
            f"{label} needs the concrete value of a traced array, as Python's `if`, `max`, `float` "
            "and `math` do. Use `jnp.where`, `jnp.maximum` and other `jax.numpy` functions. "
            "Capture sizes and flags in a closure: everything in `args` is traced."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        kind = next(k for k in (TypeError, ValueError, IndexError) if isinstance(error, k))
        raise kind(
            f"{label} failed on unknowns of shape {jax.tree.map(jnp.shape, x)}: {error}\n"
            "It is called as `g(x, *args)`. Check the shapes of the start and of `args`."
        ) from error


def _checked(values: PyTree, label: str) -> PyTree:
    for value in jax.tree.leaves(values, is_leaf=lambda node: node is None):
        if value is None:
            raise TypeError(f"{label} returned None. Return the values that must be <= 0.")
        if not isinstance(value, ARRAYS):
            raise TypeError(f"{label} returned {value!r}. Return the values that must be <= 0.")
        if jnp.issubdtype(jnp.result_type(value), jnp.bool_):
            raise TypeError(
                f"{label} returned a boolean. Return a number that is <= 0 where the constraint "
                "holds: for `x[0] >= 1`, write `1 - x[0]`."
            )
        if jnp.iscomplexobj(value):
            raise TypeError(
                f"{label} returned a complex value, which cannot be compared with 0. "
                "Return its `.real` part, or a bound on its `jnp.abs`."
            )
    return jax.tree.map(jnp.asarray, values)


class Function:
    """A `Trace` with its data filled in."""

    def __init__(self, trace: Trace, data: Sequence[Array], captured: Sequence[Array]) -> None:
        self.trace, self.shape = trace, (trace.outputs.size, trace.unknowns.size)
        self._data, self._captured = data, captured
        # Forward mode keeps one value's NaN derivative away from the others. Reverse mode cannot.
        rows, size = self.shape
        self.separable = trace.has_forward_mode and rows > 1 and size <= 32 and rows * size <= 4096

    @property
    def arrays(self) -> tuple[Sequence[Array], Sequence[Array]]:
        """What the trace takes before the unknowns, and after them."""
        return self._captured, self._data

    @property
    def inputs(self) -> list[Array]:
        """All that the trace takes but the unknowns."""
        return [*self._captured, *self._data]

    def __call__(self, x: Array) -> Array:
        return self.trace.run(*self._captured, x, *self._data)

    def vjp(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        if not self.trace.has_reverse_mode:
            jacobian = self.jacobian(x)
            return self(x), lambda weights: dot(weights, jacobian)
        values, pullback = jax.vjp(self, x)
        return values, lambda weights: pullback(weights)[0]

    def jacobian(self, x: Array, forward: bool = False) -> Array:
        rows, size = self.shape
        forward = forward or size <= rows or not self.trace.has_reverse_mode
        return (jax.jacfwd if forward and self.trace.has_forward_mode else jax.jacrev)(self)(x)

    def row_norms(self, x: Array, seed: Array | int) -> Array:
        """The gradient norm of each value: exact where that is cheap, otherwise estimated."""
        rows, size = self.shape
        if rows <= _PROBES or (size <= _PROBES and self.trace.has_forward_mode):
            return plain_norm(self.jacobian(x))
        if not self.trace.has_forward_mode:
            signs = jnp.sign(noise(seed, (rows,), x.dtype))
            return jnp.full(rows, norm(self.vjp(x)[1](signs)) / rows**0.5)
        probes = _PROBES if rows + size <= 2**13 else _PROBES // 2
        signs = jnp.sign(noise(seed, (probes, size), x.dtype)) / probes**0.5
        slope = jax.linearize(self, x)[1]
        if self.trace.cost >= 16 * (rows + size) or rows + size <= 2**13:
            # As columns, the probes share one pass over a matrix, which need not be repacked.
            return denoise(plain_norm(jax.vmap(slope, 1, 1)(signs.T)), probes)
        zeros = jnp.zeros(rows, x.dtype)
        squares, _ = lax.scan(lambda total, v: (total + slope(v) ** 2, None), zeros, signs)
        return denoise(jnp.sqrt(squares), probes)


def denoise(norms: Array, probes: int) -> Array:
    """Shrink estimates towards their common level by the share of their spread that is noise.

    Without this, rows that the user had already scaled alike would be given unequal weights.
    """
    known = (norms > 0) & jnp.isfinite(norms)
    logs, count = jnp.log(jnp.where(known, norms, 1)), known.sum(dtype=norms.dtype)
    level = divide(logs.sum(), count)
    spread = divide(jnp.where(known, (logs - level) ** 2, 0).sum(), count)
    # The log of an estimate has a variance of about 0.5 / (probes - 1). We allow a fifth more.
    signal = jnp.clip(1 - divide(0.6 / (probes - 1), spread), 0, 1)
    return jnp.where(known, jnp.exp(level + signal * (logs - level)), norms)


class AffineFunction(Operator):
    """An affine `Function`. Derivatives are taken at zero, so a batch of starts shares them."""

    def __init__(self, function: Function) -> None:
        self.shape, self.function = function.shape, function
        self._origin = jnp.zeros(function.shape[1], function.trace.unknowns.dtype)

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def times(self, x: Array) -> Array:
        return jax.jvp(self.function, (self._origin,), (x,))[1]

    def transposed(self, y: Array) -> Array:
        return self.function.vjp(self._origin)[1](y)

    def row_sum(self, y: Array) -> Array:
        return with_row_sums(self.function.vjp(self._origin)[1], y)

    def dense(self) -> Array:
        return self.function.jacobian(self._origin)

    def row_norms(self) -> Array:
        return self.function.row_norms(self._origin, 0)
