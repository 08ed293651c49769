"""Rewrites the numbers of a jaxpr: literals become inputs, and integers do not wrap.

With its literals as inputs, one compiled program serves a function whose captured numbers change.

With x64 off, a product of two integers such as `radius**2` wraps without a word. So each result
of integer arithmetic has a floating-point twin, which takes its place if it has wrapped.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from cfpjax._src import compat, jaxprs
from cfpjax._src.graph import Flat, Node

_FEW = 64
_ARITHMETIC = set(
    "add cumprod cumsum dot_general integer_pow mul reduce_prod reduce_sum square sub".split()  # noqa: SIM905
)
_CANNOT_OVERFLOW = set(
    """abs broadcast_in_dim concatenate copy dynamic_slice gather max min neg reduce_max reduce_min
    reshape rev select_n slice squeeze stack transpose""".split()  # noqa: SIM905
)
_PROMOTING = "clip", "where"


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
        for each in jaxprs.controlled(equation):
            yield from _free(each)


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
    sums = (each for each in jaxprs.equations(jaxpr) if each.primitive.name in _ARITHMETIC)
    return any(_is_int32(each.outvars[0]) for each in sums)


class _Numbered(Flat):
    """With a node `number` for each free literal. Only calls that may pass on a wrap are opened."""

    def __init__(self, jaxpr: Any, moving: Sequence[bool]) -> None:
        self._own = set(map(id, jaxpr.eqns))
        super().__init__(jaxpr, moving)

    def _whole(self, equation: Any, inputs: Sequence[Node]) -> str | None:
        promotes = jaxprs.jax_name(equation) in _PROMOTING and any(map(_is_int32, inputs))
        is_whole = [each.aval.dtype == np.int32 for each in equation.outvars]
        return None if equation.primitive.name == "jit" and (all(is_whole) or promotes) else "call"

    def _equation(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node]:
        for index, each in enumerate(inputs):
            if id(equation) in self._own and is_free(equation, index):
                inputs[index] = self._add(Node("number", aval=each.aval, run=each.run))
        parts = jaxprs.controlled(equation) if equation.primitive.name != "scan" else ()
        if id(equation) not in self._own or not any(True for each in parts for _ in _free(each)):
            return super()._equation(equation, inputs, origin)
        bodies = [_Numbered(each, [True] * len(compat.opened(each).invars)) for each in parts]
        node = self._add(Node("control", inputs, {"equation": equation, "bodies": bodies}))
        return self._results(node, [each.aval for each in equation.outvars])


def rewritten(jaxpr: Any, places: Sequence[int]) -> Callable[..., Array]:
    """The function of `(x, *constants, *data)`. With `places`, literals come in last."""
    graph, count = _Numbered.of_function(jaxpr), len(jaxpr.constvars)
    free = dict(zip((node for node in graph.nodes if node.op == "number"), places, strict=False))

    def function(x: Array, *rest: Array) -> Array:
        numbers, twins = list(jnp.unstack(rest[count])) if places else [], dict[Node, _Twin]()

        def step(node: Node, inputs: list[Any]) -> Any:
            if node in free:
                return numbers[free[node]].astype(node.aval.dtype)
            if node.op == "control":
                runs = [functools.partial(body.run, step=step) for body in node.params["bodies"]]
                return _controlled(node.params["equation"], runs, inputs)
            return _unwrapped(node, inputs, twins)

        return graph.run((*rest[:count], x, *rest[count + bool(places) :]), step)[0]

    return function


def _controlled(equation: Any, runs: Sequence[Any], inputs: list[Any]) -> list[Any]:
    """A `cond` or a `while`, with other functions in the place of its jaxprs."""
    inputs = [jnp.asarray(a, v.aval.dtype) for a, v in zip(inputs, equation.invars, strict=True)]
    if equation.primitive.name == "cond":
        return lax.switch(inputs[0], runs, inputs[1:])
    first = equation.params["cond_nconsts"]
    end = first + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: runs[0]([*inputs[:first], *carry])[0],
        lambda carry: runs[1]([*inputs[first:end], *carry]),
        inputs[end:],
    )


_Twin = Callable[[], Array]
"""Computes in floats an integer that may have wrapped."""


def _unwrapped(node: Node, inputs: list[Any], twins: dict[Node, _Twin]) -> Any:
    """The node's value. Where an integer becomes a float, its twin stands in if it has wrapped."""
    op, own = node.op, [twins.get(each) for each in node.inputs]
    if _is_int32(node) and (op in _ARITHMETIC or (any(own) and op in _CANNOT_OVERFLOW)):
        twins[node] = functools.cache(functools.partial(_in_floats, node, inputs, own))
    elif op == "convert_element_type" and _is_int32(node) and own[0]:
        twins[node] = own[0]
    elif (
        any(own)
        and op in ("convert_element_type", "dot_general")
        and jnp.issubdtype(node.aval.dtype, jnp.inexact)
    ):
        inputs = [
            a if twin is None else _float(a, twin) for a, twin in zip(inputs, own, strict=True)
        ]
    return node.computed(inputs)


def _in_floats(node: Node, inputs: list[Any], twins: list[_Twin | None]) -> Array:
    floats = list(map(_float, inputs, twins))
    if node.op == "select_n":  # Neither a choice nor an index is a number.
        floats[0] = inputs[0]
    if node.op in ("gather", "dynamic_slice"):
        floats[1:] = inputs[1:]
    typed = {key: None for key in ("preferred_element_type", "out_dtype") if key in node.params}
    return node.run(*floats, **typed)  # type: ignore[misc]


def _float(array: Any, twin: _Twin | None) -> Array:
    exact = lax.convert_element_type(array, jnp.float32)
    return exact if twin is None else jnp.where(jnp.abs(twin() - exact) > 2**30, twin(), exact)


def _is_int32(value: Any) -> bool:
    return value.aval is not None and value.aval.dtype == np.int32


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
    atoms = (each for step in jaxprs.equations(compat.opened(closed)) for each in step.invars)
    plain = [each.val for each in atoms if _is_number(each) and each.aval.dtype.kind in "if"]
    yield np.array([each for each in map(float, plain) if each.is_integer()])
