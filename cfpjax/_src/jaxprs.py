"""Reading and rewriting a traced function. Every answer errs on the safe side."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from cfpjax._src import compat
from cfpjax._src.compat import opened

_FACTORISATIONS = frozenset({"eigh", "svd", "cholesky", "lu", "qr"})
WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
CALLS = WITH_RULES | {"jit", "closed_call", "checkpoint", "remat2"}
MOVES = frozenset(
    "broadcast_in_dim convert_element_type copy copy_p reshape rev slice squeeze transpose".split()  # noqa: SIM905
)
"""Each entry of the result is an entry of the one input."""
JOINS = frozenset({"concatenate", "stack"})
COMPARISONS = frozenset({"ge", "gt", "le", "lt"})


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for each in inner(equation):
            yield from equations(each)


def inner(equation: Any) -> Iterator[Any]:
    """The jaxprs that an equation holds."""
    for value in equation.params.values():
        parts = value if isinstance(value, tuple | list) else (value,)
        yield from (each for each in parts if hasattr(each, "eqns"))


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def has_collectives(jaxpr: Any) -> bool:
    """Whether it works along a named axis, as `psum` does."""
    steps = [each for each in equations(jaxpr) if each.primitive.name != "pvary"]
    axes = (axis for each in steps for axis in each.params.get("axes") or ())
    return any("axis_name" in each.params for each in steps) or any(
        isinstance(a, str) for a in axes
    )


def body(equation: Any) -> Any:
    """The jaxpr that a call runs."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def controlled(equation: Any) -> Sequence[Any]:
    """The jaxprs of a loop or a condition: the body, the test and the body, or the branches."""
    params = equation.params
    match equation.primitive.name:
        case "scan":
            return [params["jaxpr"]]
        case "while":
            return [params["cond_jaxpr"], params["body_jaxpr"]]
        case "cond" if params.get("branches_platforms") is None:
            return params["branches"]
    return []


def jax_name(equation: Any) -> str | None:
    """The function that this equation calls, if it is one of JAX's own."""
    return compat.function_name(body(equation)) if equation.primitive.name in CALLS else None


def carries(scan: Any) -> slice:
    """Which inputs of a `scan` equation are carried. Constants come before them."""
    step = opened(body(scan))

    def unstacked(outer: Sequence[Any], own: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, own, strict=True))

    end = unstacked(scan.invars, step.invars)
    return slice(end - unstacked(scan.outvars, step.outvars), end)


def rescan(
    scan: Any,
    inputs: Sequence[Any],
    step: Callable[[list[Any], Any], tuple[list[Any], Any]],
    more: Any = None,
) -> tuple[list[Any], Any]:
    """Run a `scan` equation with another body: `step(its inputs, a slice of more)`.

    That gives the body's outputs and anything else, and so does this, stacked.
    """
    carried, params = carries(scan), scan.params
    pairs = zip(inputs[carried], scan.invars[carried], strict=True)
    first = [jax.numpy.asarray(each, variable.aval.dtype) for each, variable in pairs]

    def one(carry: list[Any], sliced: Any) -> tuple[list[Any], Any]:
        outputs, rest = step([*inputs[: carried.start], *carry, *sliced[0]], sliced[1])
        return outputs[: len(carry)], (outputs[len(carry) :], rest)

    settings = params["length"], params["reverse"], params["unroll"]
    last, (stacked, rest) = jax.lax.scan(one, first, (inputs[carried.stop :], more), *settings)
    return [*last, *stacked], rest


def bind(equation: Any, *inputs: Any) -> list[Any]:
    """The outputs of one equation."""
    variables = [core.Var(each.aval) for each in equation.invars]
    step = equation.replace(invars=variables, outvars=[core.Var(v.aval) for v in equation.outvars])
    return jax.core.eval_jaxpr(compat.jaxpr_of(step), [], *inputs)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _variables(jaxpr: Any) -> Iterator[Any]:
    yield from opened(jaxpr).invars
    for equation in equations(jaxpr):
        yield from (*equation.invars, *equation.outvars)


def array_sizes(jaxpr: Any) -> set[int]:
    return set(map(_size, _variables(jaxpr)))


def dtypes(jaxpr: Any) -> set[str]:
    return {str(getattr(each.aval, "dtype", None)) for each in _variables(jaxpr)}


def cost(jaxpr: Any) -> int:
    """About how many numbers one evaluation touches."""
    total = 0
    for equation in equations(jaxpr):
        touched = max(map(_size, (*equation.invars, *equation.outvars)), default=0)
        if equation.primitive.name in _FACTORISATIONS:
            touched *= 10 * equation.invars[0].aval.shape[-1]
        total += touched
    return total


def widest(jaxpr: Any) -> int:
    """The size of the largest array that it computes, but for a copy in another dtype or shape."""
    own = (each for each in equations(jaxpr) if each.primitive.name not in MOVES)
    return max((_size(each) for equation in own for each in equation.outvars), default=0)


def fingerprint(jaxpr: Any, is_input: Callable[[Any, int], bool] | None = None) -> list[Any]:
    """Equal for two jaxprs only if they are one function of their inputs and constants.

    Literals for which `is_input(equation, position)` count as inputs, here and in control flow.
    """
    jaxpr, numbers = opened(jaxpr), dict[Any, int]()

    def name(variable: Any) -> tuple[Any, Any]:
        if isinstance(variable, core.Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def parameter(value: Any, is_input: Any = None) -> Any:
        if isinstance(value, tuple | list):
            return [parameter(each, is_input) for each in value]
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if not hasattr(value, "eqns"):
            return value
        return object() if getattr(value, "consts", ()) else fingerprint(value, is_input)

    def step(equation: Any) -> tuple[Any, ...]:
        params = equation.params
        # A derivative rule is a new object in each trace. The old one still fits the same function,
        # unless that captured arrays: the rule would keep their old values.
        if equation.primitive.name in WITH_RULES and not params["num_consts"]:
            params = {"call_jaxpr": params["call_jaxpr"]}
        names = [
            each.aval
            if is_input and k < len(equation.invars) and is_input(equation, k)
            else name(each)
            for k, each in enumerate((*equation.invars, *equation.outvars))
        ]
        within = is_input if controlled(equation) else None
        return equation.primitive, names, {k: parameter(v, within) for k, v in params.items()}

    inputs = list(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return [inputs, *map(step, jaxpr.eqns), list(map(name, jaxpr.outvars))]


def replace(jaxpr: Any, primitive: str, rule: Callable[[Any], Callable[..., Any] | None]) -> Any:
    """Replace each equation of this primitive for which `rule(equation)` gives a function."""

    def rewrite(equation: Any) -> Any:
        name, params, run = equation.primitive.name, equation.params, None
        if name == primitive:
            run = rule(equation)
        elif name == "jit" and primitive in primitives(params["jaxpr"]):
            rewritten = replace(opened(params["jaxpr"]), primitive, rule)
            # A new call loses its name, by which rules know it, so an unchanged one stays.
            if any(map(operator.is_not, rewritten.eqns, params["jaxpr"].eqns)):
                run = functools.partial(jax.core.eval_jaxpr, rewritten, params["jaxpr"].consts)
        return equation if run is None else as_call(run, equation)

    return jaxpr.replace(eqns=[rewrite(equation) for equation in jaxpr.eqns])


def as_call(function: Callable[..., Any], equation: Any) -> Any:
    """A call of `function`, to stand in the place of an equation."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def cast(value: Any, variable: Any) -> Any:
    """To the dtype of a jaxpr's variable."""
    dtype = variable.aval.dtype
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)


def invariant(aval: Any) -> Any:
    """The same type, as one device sees it."""
    if not isinstance(aval, jax.core.ShapedArray) or not compat.varying(aval):
        return aval
    return compat.with_varying(aval, frozenset())


def zero_tangent(primal: Any) -> Any:
    if jax.numpy.issubdtype(primal.dtype, np.inexact):
        return jax.numpy.zeros_like(primal)
    return np.zeros(primal.shape, jax.dtypes.float0)
