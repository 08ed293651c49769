"""A user's function, traced once into a jaxpr of one flat vector."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src import jaxprs
from cfpjax._src.linalg.eigh import with_eigh_in_turn
from cfpjax._src.linalg.products import without_small_products, without_tensor_products
from cfpjax._src.node import PyTree
from cfpjax._src.problem import numbers, polynomials, slopes
from cfpjax._src.problem.captures import Captures
from cfpjax._src.problem.dose_volume import NONCONVEX
from cfpjax._src.problem.layout import ARRAYS, Layout, join

_SORTS = {"eigh", "svd", "sort", "top_k"}
CHOICES = _SORTS | set(
    """abs argmax argmin clamp cond cummax cummin max min reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min select_n sign""".split()  # noqa: SIM905
)
ROOTS = {"cbrt", "pow", "sqrt"}
CONCRETE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Trace:
    """The jaxpr of `call(x, data)`, and the arrays that it captured.

    The captured arrays become inputs. That keeps large ones out of the compiled program, and lets
    derivatives and `vmap` reach them. So do its literals, if it may read numbers that change.
    A trace that only brings new values to an old program needs nothing but those and its
    `fingerprint`, so the rest is worked out on first use.
    """

    def __init__(
        self,
        call: Callable[[PyTree, Sequence[Array]], PyTree],
        unknowns: Layout,
        data: Sequence[Any],
        label: str,
        captures: Captures,
    ) -> None:
        outputs = []

        def traced() -> Any:
            def flat(x: Array, *data: Array) -> Array:
                values = _checked(_call(call, unknowns.unravel(x), data, label), label)
                like = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, unknowns.dtype), values)
                outputs.append(Layout(like, unknowns.dtype))
                return join(jax.tree.leaves(values), unknowns.dtype)

            return jax.make_jaxpr(flat)(
                jax.ShapeDtypeStruct((unknowns.size,), unknowns.dtype), *data
            )

        closed, self._narrow = traced(), jnp.result_type(int) == np.int32
        if self._narrow and (captures.wide_integers or numbers.looks_wrapped(closed)):
            _require_no_wrap(closed, traced, captures.wide_integers, label)
        # While JAX's own wrapper of a NumPy array lives, JAX misses changes to that array.
        self.captured = [np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        self._written = closed.replace(consts=list(self.captured)).jaxpr
        self.unknowns, self.outputs, self._places = unknowns, outputs[0], list[int]()
        if captures.has_numbers:
            values, self._places = numbers.literals(self._written)
            self.captured += [values] if self._places else []
        form = jaxprs.fingerprint(self._written, numbers.is_free if self._places else None)
        self.fingerprint = form, self._places, self.outputs.treedef, self.outputs.leaves
        used = jaxprs.primitives(self._written)
        self.sorts, self.piecewise = bool(used & _SORTS), bool(used & CHOICES)
        self.kinked = self.piecewise or bool(used & ROOTS)
        self.calls_back = any("callback" in name or name == "host_product" for name in used)
        self.has_forward_mode = not any(name.startswith("custom_vjp") for name in used)
        self.has_reverse_mode = "while" not in used or not self.has_forward_mode

    @functools.cached_property
    def _closed(self) -> tuple[Any, Sequence[Any]]:
        jaxpr = self._written
        if not (self._places or (self._narrow and numbers.may_wrap(jaxpr))):
            return jaxpr, ()
        x, *data = (each.aval for each in jaxpr.invars)
        inputs = [
            *(each.aval for each in jaxpr.constvars),
            *self.captured[len(jaxpr.constvars) :],
            *data,
        ]
        closed = jax.make_jaxpr(numbers.rewritten(jaxpr, self._places))(x, *inputs)
        return closed.jaxpr, closed.consts

    @property
    def jaxpr(self) -> Any:
        """The function as it was written. See `arranged` for its inputs."""
        return self._closed[0]

    @property
    def constants(self) -> Sequence[Any]:
        """Inputs that come before the captured arrays."""
        return self._closed[1]

    def arranged(self, x: Any, inputs: Sequence[Any]) -> list[Any]:
        """The constants and the inputs of `jaxpr`, from `x` and all the others in order."""
        count = len(self.jaxpr.constvars)
        return [*inputs[:count], x, *inputs[count:]]

    @functools.cached_property
    def degree(self) -> float:
        """Infinite unless it is certainly a polynomial of degree 2 or less."""
        return polynomials.degree(self.jaxpr)

    @property
    def affine(self) -> bool:
        return self.degree <= 1

    @functools.cached_property
    def pieces(self) -> Callable[..., Array] | None:
        """The affine pieces of which each value is the largest, from inputs that are `arranged`."""
        return None if self.affine else polynomials.pieces(self.jaxpr)

    @functools.cached_property
    def nonconvex(self) -> bool:
        """Whether it calls a projector onto a set that is not convex."""
        return any(each.params.get("name") == NONCONVEX for each in jaxprs.equations(self._written))

    @functools.cached_property
    def cost(self) -> int:
        return jaxprs.cost(without_small_products(self._written))

    @functools.cached_property
    def run(self) -> Callable[..., Array]:
        """The function as the solver evaluates it, on inputs that are `arranged`."""
        jaxpr, constants = self.jaxpr, list[Any]()
        if (function := slopes.mended(jaxpr)) is not None:
            closed = jax.make_jaxpr(function)(*(v.aval for v in (*jaxpr.constvars, *jaxpr.invars)))
            jaxpr, constants = closed.jaxpr, closed.consts
        jaxpr = with_eigh_in_turn(without_tensor_products(without_small_products(jaxpr)))
        count = len(jaxpr.constvars)

        def run(*arrays: Array) -> Array:
            inputs = [*constants, *arrays]
            return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])[0]

        return run


def _require_no_wrap(
    closed: Any, traced: Callable[[], Any], reached: Sequence[np.ndarray], label: str
) -> None:
    """A trace with x64 on shows what was computed, but JAX reuses its narrow copy of an array."""
    wide = [each.astype(float).ravel() for each in reached if numbers.holds_copy(closed, each)]
    # It may mix dtypes in a way that only works with x64 off.
    with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
        wide += numbers.whole_numbers(traced())
    if (number := numbers.wrapped(closed, wide)) is not None:
        raise _too_large(label, f"an integer of about {number:.3g}")


def _too_large(label: str, what: str) -> ValueError:
    return ValueError(
        f"{label} captures {what}, which JAX would wrap or refuse because x64 is off. Make it a "
        "float, with `float()` or `.astype(float)`, or pass it in `args`."
    )


def _call(call: Callable[..., PyTree], x: PyTree, data: Sequence[Array], label: str) -> PyTree:
    try:
        return call(x, data)
    except OverflowError as error:
        raise _too_large(label, "a large integer") from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{label} passes a traced value to NumPy. Use `jax.numpy` in place of `numpy`, and "
            "pass SciPy and pandas objects in `args`."
        ) from error
    except CONCRETE_ERRORS as error:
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
