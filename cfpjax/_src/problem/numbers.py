"""Rewrites the numbers of a jaxpr: literals become inputs, and integers do not wrap.

With its literals as inputs, one compiled program serves a function whose captured numbers change.

With x64 off, a product of two integers such as `radius**2` wraps without a word. So each result
of integer arithmetic has a floating-point twin, which takes its place if it has wrapped.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from cfpjax._src import jaxprs

_FEW = 64
_ARITHMETIC = set(
    "add cumprod cumsum dot_general integer_pow mul reduce_prod reduce_sum square sub".split()  # noqa: SIM905
)
_CANNOT_OVERFLOW = set(
    """abs broadcast_in_dim concatenate copy dynamic_slice gather max min neg reduce_max reduce_min
    reshape rev select_n slice squeeze stack transpose""".split()  # noqa: SIM905
)
_PROMOTING = "clip", "_where"


def wraps(value: Any) -> bool:
    """Whether this is an integer of the host, or an array of them, that JAX would wrap."""
    if type(value) is int:
        return not -(2**31) <= value < 2**31
    if not isinstance(value, np.ndarray | np.integer) or value.dtype.kind not in "iu":
        return False
    limits = np.iinfo(np.int32 if value.dtype.kind == "i" else np.uint32)
    return value.itemsize > 4 and bool(
        value.size and (value.min() < limits.min or value.max() > limits.max)
    )


def _is_number(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and not np.shape(atom.val)


def is_free(equation: Any, index: int) -> bool:
    """Whether this input is a literal whose value says nothing about the function's form."""
    atom, op = equation.invars[index], equation.primitive.name
    if not _is_number(atom) or (op, index) == ("pow", 1):
        return False
    if not jnp.issubdtype(atom.aval.dtype, jnp.floating):
        promoted = op == "convert_element_type" or jaxprs.jax_name(equation) in _PROMOTING
        return promoted and atom.aval.dtype.kind == "i" and 0 < abs(int(atom.val)) < 2**24
    return op in ("add", "mul", "sub") or 0 < abs(float(atom.val)) < np.inf


def _free(jaxpr: Any) -> Iterator[float]:
    for equation in jaxpr.eqns:
        yield from (float(v.val) for k, v in enumerate(equation.invars) if is_free(equation, k))
        if equation.primitive.name == "scan":
            yield from _free(jaxprs.body(equation))


def literals(jaxpr: Any) -> tuple[np.ndarray, list[int]]:
    """The values of the free literals, and the place of each among those."""
    values = list(_free(jaxpr))
    places = list(range(len(values)))
    if len(values) > _FEW:  # A loop in Python repeats them.
        first = dict[float, int]()
        places, values = [first.setdefault(each, len(first)) for each in values], list(first)
    with np.errstate(over="ignore"):
        return np.array(values, jnp.result_type(float)), places


def may_wrap(jaxpr: Any) -> bool:
    return any(
        each.primitive.name in _ARITHMETIC and _is_int32(each) for each in jaxprs.equations(jaxpr)
    )


def rewritten(jaxpr: Any, places: Sequence[int]) -> Callable[..., Array]:
    """The function of `(x, *constants, *data)`. With `places`, literals come in last."""
    count = len(jaxpr.constvars)

    def function(x: Array, *rest: Array) -> Array:
        numbers = list(jnp.unstack(rest[count])) if places else []
        inputs = *rest[:count], x, *rest[count + bool(places) :]
        given = iter([numbers[place] for place in places]) if places else None
        return _run(jaxpr, [(each, None) for each in inputs], given)[0][0]

    return function


_Twinned = tuple[Any, Callable[[], Array] | None]
"""An array and, if it may have wrapped, a function that computes it in floats."""


def _run(jaxpr: Any, inputs: Sequence[_Twinned], numbers: Iterator[Array] | None) -> list[_Twinned]:
    def step(equation: Any, inputs: list[_Twinned]) -> list[_Twinned]:
        for index, atom in enumerate(equation.invars):
            if numbers is not None and is_free(equation, index):
                inputs[index] = next(numbers).astype(atom.aval.dtype), None
        return _step(equation, inputs, numbers)

    return jaxprs.interpret(jaxpr, inputs, step, lambda constant: (constant, None))


def _step(equation: Any, inputs: list[_Twinned], numbers: Iterator[Array] | None) -> list[_Twinned]:
    op, params, arrays = equation.primitive.name, equation.params, [each for each, _ in inputs]
    twinned = any(twin for _, twin in inputs)
    if op == "scan":
        body = jaxprs.body(equation)
        own = numbers and list(itertools.islice(numbers, len(list(_free(body)))))

        def step(inputs: list[Any], _: None) -> tuple[list[Any], None]:
            outputs = _run(body, [(each, None) for each in inputs], iter(own) if own else None)
            return [each for each, _ in outputs], None

        return [(each, None) for each in jaxprs.rescan(equation, arrays, step)[0]]
    if op == "jit" and (
        _is_int32(equation) or (twinned and jaxprs.jax_name(equation) in _PROMOTING)
    ):
        return _run(jaxprs.body(equation), inputs, None)
    if _is_int32(equation) and (op in _ARITHMETIC or (twinned and op in _CANNOT_OVERFLOW)):

        def twin() -> Array:
            # The first input of a choice, and the later ones of a look-up, are no numbers.
            kept = (
                range(1) if op == "select_n" else range(1, 99 * (op in ("gather", "dynamic_slice")))
            )
            floats = [each[0] if k in kept else _float(*each) for k, each in enumerate(inputs)]
            typed = {key: None for key in ("preferred_element_type", "out_dtype") if key in params}
            return equation.primitive.bind(*floats, **params | typed)

        return [(jaxprs.bind(equation, *arrays)[0], functools.cache(twin))]
    if twinned and op == "convert_element_type" and _is_int32(equation):
        return [(jaxprs.bind(equation, *arrays)[0], inputs[0][1])]
    if (
        twinned
        and op in ("convert_element_type", "dot_general")
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
    ):
        floats = [each if twin is None else _float(each, twin) for each, twin in inputs]
        return [(equation.primitive.bind(*floats, **params), None)]
    return [(each, None) for each in jaxprs.bind(equation, *arrays)]


def _float(array: Any, twin: Callable[[], Array] | None) -> Array:
    exact = lax.convert_element_type(array, jnp.float32)
    return exact if twin is None else jnp.where(jnp.abs(twin() - exact) > 2**30, twin(), exact)


def _is_int32(equation: Any) -> bool:
    return all(each.aval.dtype == np.int32 for each in equation.outvars) and bool(equation.outvars)


def looks_wrapped(closed: Any) -> bool:
    """Whether a trace holds a whole number so large that it may be what is left of a larger one."""
    return any(np.abs(each).max(initial=0) > 2**20 for each in whole_numbers(closed))


def holds_copy(closed: Any, array: np.ndarray) -> bool:
    """Whether one of a trace's constants is this integer array, cut to 32 bits."""
    known = (each for each in closed.consts if not isinstance(each, jax.core.Tracer))
    integers = (np.asarray(each) for each in known if each.dtype in (np.int32, np.uint32))
    return any(np.array_equal(each, array.astype(each.dtype)) for each in integers)


def wrapped(narrow: Any, wide: Sequence[np.ndarray]) -> int | None:
    """One of the `wide` numbers that the trace `narrow` holds wrapped."""
    present = np.concatenate(
        [np.zeros(0, np.float32), *(a.astype(np.float32) for a in whole_numbers(narrow))]
    )
    for each in wide:
        large = each[(np.abs(each) >= 2**31) & (np.abs(each) < 2**62)].astype(np.int64)
        rest, step = large.astype(np.int32), np.spacing(np.abs(large).astype(np.float32))
        for value, low, error in zip(large[:_FEW], rest, step, strict=False):
            if np.float32(value) not in present and (np.abs(present - low) <= error).any():
                return int(value)
    return None


def whole_numbers(closed: Any) -> Iterator[np.ndarray]:
    """The integer constants, and the literals that are whole."""
    for each in closed.consts:
        if not isinstance(each, jax.core.Tracer) and each.dtype in (np.int32, np.int64):
            yield np.asarray(each, float).ravel()
    atoms = (each for step in jaxprs.equations(closed.jaxpr) for each in step.invars)
    plain = [each.val for each in atoms if _is_number(each) and each.aval.dtype.kind in "if"]
    yield np.array([each for each in map(float, plain) if each.is_integer()])
