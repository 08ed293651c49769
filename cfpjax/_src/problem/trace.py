"""A user's function, traced once into a jaxpr of one flat vector."""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src import compat, jaxprs, settings
from cfpjax._src.linalg.eigh import with_eigh_in_turn
from cfpjax._src.linalg.products import without_small_products, without_tensor_products
from cfpjax._src.node import PyTree
from cfpjax._src.problem import numbers, polynomials, slopes
from cfpjax._src.problem.captures import Captures
from cfpjax._src.problem.dose_volume import NONCONVEX
from cfpjax._src.problem.layout import ARRAYS, Layout, join, spec_of
from cfpjax._src.problem.widening import Widening

_MOST_TANGENT_ENTRIES = 2**31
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


class TakesNoArgs(Exception):
    """A function that is to get `args` has no place for them."""


class Trace:
    """The jaxpr of `call(x, data)`, and the arrays that it captured.

    The captured arrays become inputs. That keeps large ones out of the compiled program, and lets
    derivatives and `vmap` reach them. So do its literals, if it may read numbers that change.
    A trace that only brings new values to an old program needs nothing but those and its
    `fingerprint`, so the rest is worked out on first use.

    Attributes:
        x64: The setting under which it is evaluated.
        rigid: Whether it was to be `widened`, and some of it could not be.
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

            x = jax.ShapeDtypeStruct((unknowns.size,), unknowns.dtype)
            with compat.classic_rules():
                return jax.make_jaxpr(flat)(x, *data)

        closed, self.x64, self.rigid = traced(), jax.config.read("jax_enable_x64"), False
        if not self.x64 and (captures.wide_integers or numbers.looks_wrapped(closed)):
            _require_no_wrap(closed, traced, captures.wide_integers, label)
        self._arrays = _current(closed.consts, () if self.x64 else captures.arrays)
        self._written = compat.opened(closed.replace(consts=[None] * len(closed.consts)))
        self.unknowns, self.outputs, self._places = unknowns, outputs[0], list[int]()
        if captures.has_numbers:
            values, self._places = numbers.literals(self._written)
            self._arrays += [values] if self._places else []
        self.captured = [spec_of(jax.typeof(each)) for each in self._arrays]
        form = jaxprs.fingerprint(self._written, numbers.is_free if self._places else None)
        self.fingerprint = form, self._places, self.outputs.treedef, self.outputs.leaves
        used = jaxprs.primitives(self._written)
        self.sorts, self.piecewise = bool(used & _SORTS), bool(used & CHOICES)
        self.kinked = self.piecewise or bool(used & ROOTS)
        self.calls_back = any("callback" in name or name == "host_product" for name in used)
        self.has_forward_mode = not any(name.startswith("custom_vjp") for name in used)
        self.has_reverse_mode = "while" not in used or not self.has_forward_mode
        self.effects = closed.effects
        self._runs: dict[tuple[bool, bool], Callable[..., Array]] = {}
        if not self.has_reverse_mode and self.tangent_entries > _MOST_TANGENT_ENTRIES:
            raise ValueError(
                f"{label} has a `while_loop`, so each gradient takes a forward pass for each of "
                f"{unknowns.size:,} unknowns. That is {self.tangent_entries:.1e} numbers, and the "
                f"limit is {_MOST_TANGENT_ENTRIES:.1e}. Write the loop with `scan`, or with "
                "`fori_loop` and fixed bounds, or give it a `custom_vjp`."
            )

    def handed_over(self) -> list[Any]:
        """The arrays themselves, of which `captured` keeps only the shapes."""
        return vars(self).pop("_arrays")

    def widened(self, dtype: Any) -> "Trace":
        """The same function, of unknowns in this dtype. Its other inputs may stay as they are."""
        wide, widening = copy.copy(self), Widening(dtype, self.x64)
        wide.x64, wide._runs = self.x64 or dtype == np.float64, {}
        wide.unknowns, wide.outputs = self.unknowns.widened(dtype), self.outputs.widened(dtype)
        with jax.enable_x64(wide.x64), settings.tracing():
            wide._closed = widening.function(self.jaxpr), self.constants
        wide.rigid = widening.rigid
        vars(wide).pop("pieces", None)
        return wide

    @functools.cached_property
    def _closed(self) -> tuple[Any, Sequence[Any]]:
        jaxpr, constants = self._written, ()
        if self._places or (not self.x64 and numbers.may_wrap(jaxpr)):
            x, *data = (each.aval for each in jaxpr.invars)
            held = [each.aval for each in jaxpr.constvars]
            literals = self.captured[len(held) :]
            with jax.enable_x64(self.x64), settings.tracing():
                function = numbers.rewritten(jaxpr, self._places)
                closed = jax.make_jaxpr(function)(x, *held, *literals, *data)
            jaxpr, constants = compat.opened(closed), closed.consts
        return Widening(None, self.x64).function(jaxpr), constants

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

    def inputs(self, captured: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        """All those others, in the dtypes that `jaxpr` takes."""
        variables = *self.jaxpr.constvars, *self.jaxpr.invars[1:]
        return list(map(jaxprs.cast, (*self.constants, *captured, *data), variables))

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
    def has_own_rules(self) -> bool:
        """Whether a derivative of it runs Python of the user's."""
        ruled = (
            e for e in jaxprs.equations(self._written) if e.primitive.name in jaxprs.WITH_RULES
        )
        return not all(map(jaxprs.jax_name, ruled))

    @functools.cached_property
    def nonconvex(self) -> bool:
        """Whether it calls a projector onto a set that is not convex."""
        return any(each.params.get("name") == NONCONVEX for each in jaxprs.equations(self._written))

    @functools.cached_property
    def tangent_entries(self) -> int:
        """About how many numbers a whole Jacobian by forward mode holds at once."""
        return self.unknowns.size * max(jaxprs.widest(self._written), self.unknowns.size)

    @functools.cached_property
    def cost(self) -> int:
        return jaxprs.cost(without_small_products(self._written))

    def run(self, *arrays: Array) -> Array:
        """The function as the solver evaluates it, on inputs that are `arranged`."""
        setting = settings.on_cpu(), settings.in_step.value
        if setting not in self._runs:
            with jax.enable_x64(self.x64):
                self._runs[setting] = _as_evaluated(self.jaxpr)
        return self._runs[setting](*arrays)


def _current(constants: Sequence[Any], reached: Sequence[np.ndarray]) -> list[Any]:
    """A trace's constants, as the arrays that they came from are now.

    JAX narrows a NumPy array once, and reuses that copy while any trace holds it.
    """
    sizes = {each.shape for each in constants if isinstance(each, np.ndarray)}
    wide = [each for each in reached if each.itemsize >= 8 and each.shape in sizes]
    held = [(c, a) for a in wide for c in jax.make_jaxpr(lambda a=a: a)().consts]
    copies = {id(c): a for c, a in held}
    with np.errstate(over="ignore"):
        return [
            np.asarray(copies.get(id(c), c), c.dtype) if isinstance(c, np.ndarray) else c
            for c in constants
        ]


def _as_evaluated(jaxpr: Any) -> Callable[..., Array]:
    constants = list[Any]()
    if (function := slopes.mended(jaxpr)) is not None:
        closed = jax.make_jaxpr(function)(*(v.aval for v in (*jaxpr.constvars, *jaxpr.invars)))
        jaxpr, constants = compat.opened(closed), closed.consts
    jaxpr = jaxpr if settings.in_step.value else without_small_products(jaxpr)
    jaxpr = with_eigh_in_turn(without_tensor_products(jaxpr))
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
    except TakesNoArgs:
        raise TypeError(
            f"{label} takes only `x`, but each plain constraint gets all of `args`, even if only "
            "the objective or another constraint needs them. Let it ignore them, as in "
            "`lambda x, *_: ...`, or capture the data in closures and leave `args` out."
        ) from None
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
