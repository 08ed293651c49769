"""Which traced functions are affine, quadratic, or the largest of several affine pieces.

Each answer comes from the operations alone, so it holds for any data. It errs on the safe side.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src import jaxprs

# Linear in all their floating-point inputs together.
_LINEAR = jaxprs.MOVES | set(
    """add add_any complex concatenate conj cumsum dynamic_slice dynamic_update_slice fft gather
    imag neg pad real reduce_sum reduce_window_sum scatter scatter-add select_n sharding_constraint
    split stack sub tile unstack host_product""".split()  # noqa: SIM905
)
# Linear in either input while the other is fixed.
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"})
_ROOT = 1.5
"""Stands for the root of a quadratic, such as a norm. Only its square is a polynomial again."""


def degree(jaxpr: Any) -> float:
    """That of `jaxpr(x, *data)` in `x`: 0, 1, 2, or infinity for anything else."""
    count = len(jaxpr.constvars)
    (found,) = _degrees(jaxpr, [1 * (k == count) for k in range(count + len(jaxpr.invars))])
    return math.inf if found == _ROOT else found


def _degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    return jaxprs.interpret(jaxpr, inputs, _degrees_after, lambda _: 0)


def _degrees_after(equation: Any, inputs: list[float]) -> list[float]:
    op, top, outputs = equation.primitive.name, max(inputs, default=0), equation.outvars
    if top == 0:
        return [0] * len(outputs)
    if op == "jit":
        return _degrees(jaxprs.body(equation), inputs)
    if op == "scan":
        steady = _fixed_point(equation, inputs)
        carries = steady[jaxprs.carries(equation)]
        return carries + _degrees(jaxprs.body(equation), steady)[len(carries) :]
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(op)
    if not all(each.aval.dtype.kind in "fc" for each in outputs):
        found = math.inf
    elif _ROOT in inputs:
        found = 2 if power == 2 else _ROOT if op in jaxprs.MOVES else math.inf
    elif op in _LINEAR or (op == "div" and not inputs[1]):
        found = top
    elif op in _BILINEAR:
        found = sum(inputs)
    else:
        found = top * power if power in (1, 2) else _ROOT if (op, top) == ("sqrt", 2) else math.inf
    return [found if found <= 2 else math.inf] * len(outputs)


def _fixed_point(scan: Any, inputs: list[float]) -> list[float]:
    """The degrees of a body's inputs, with the highest that each carry reaches."""
    carried, inputs = jaxprs.carries(scan), [math.inf if k == _ROOT else k for k in inputs]
    after = _degrees(jaxprs.body(scan), inputs)
    raised = list(inputs)
    raised[carried] = map(max, inputs[carried], after)
    return inputs if raised == inputs else _fixed_point(scan, raised)


class _Value(NamedTuple):
    array: Any
    degree: float = 0
    side: int = 0
    """With 1 the value is the largest along the array's first axis, and with -1 the smallest."""


class _NotPiecewise(Exception):
    pass


def pieces(jaxpr: Any) -> Callable[..., Array] | None:
    """If each value is the largest of affine pieces, as `abs(u) - 1` is: `[piece, value]`.

    It takes the jaxpr's constants and inputs. It presumes that a factor on a kink is positive, as
    in a convex function, so whoever relies on the pieces compares them with the function.
    """
    count, variables = len(jaxpr.constvars), [*jaxpr.constvars, *jaxpr.invars]

    def function(*arrays: Array) -> Array:
        (found,) = _run(jaxpr, [_Value(each, 1 * (k == count)) for k, each in enumerate(arrays)])
        return _lifted(found, 1)

    if not jaxprs.primitives(jaxpr) & {"abs", "max", "min", "reduce_max", "reduce_min"}:
        return None
    try:
        size = jax.eval_shape(function, *(each.aval for each in variables)).size
    except _NotPiecewise:
        return None
    return function if size <= 4 * max(jaxprs.array_sizes(jaxpr)) else None


def _run(jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
    return jaxprs.interpret(jaxpr, inputs, _step, _Value)


def _step(equation: Any, inputs: list[_Value]) -> list[_Value]:
    op, first = equation.primitive.name, inputs[0] if inputs else None
    degrees = _degrees_after(equation, [each.degree for each in inputs])
    if max(degrees, default=0) <= 1 and not any(each.side for each in inputs):
        return list(map(_Value, jaxprs.bind(equation, *(each.array for each in inputs)), degrees))
    if op == "jit":
        return _run(jaxprs.body(equation), inputs)
    if op == "scan" and not any(each.side for each in inputs):
        return _scan(equation, inputs)
    assert first is not None
    shape, side = equation.outvars[0].aval.shape, -1 if op.endswith("min") else 1
    if op == "abs" and not (first.side or jnp.iscomplexobj(first.array)):
        array = jnp.stack([first.array, -first.array])
    elif op in ("max", "min"):
        spread = jax.vmap(functools.partial(jnp.broadcast_to, shape=shape))
        array = jnp.concatenate([spread(_lifted(each, side)) for each in inputs])
    elif op in ("reduce_max", "reduce_min"):
        axes = [1 + each for each in equation.params["axes"]]
        array = jnp.moveaxis(_lifted(first, side), axes, range(len(axes))).reshape(-1, *shape)
    elif max(degrees) <= 1:
        array, side = _piece_by_piece(equation, inputs)
    else:
        raise _NotPiecewise
    return [_Value(array, 1, side)]


def _piece_by_piece(equation: Any, inputs: list[_Value]) -> tuple[Array, int]:
    """For an affine operation in which each result comes from one entry that has pieces."""
    op, own = equation.primitive.name, [k for k, each in enumerate(inputs) if each.side]
    side, arrays = inputs[own[0]].side, [each.array for each in inputs]
    if op in jaxprs.JOINS:
        parts, own = [_lifted(each, side) for each in inputs], list(range(len(inputs)))
        widths = [[(0, max(map(len, parts)) - len(a))] + [(0, 0)] * (a.ndim - 1) for a in parts]
        arrays = list(
            map(functools.partial(jnp.pad, constant_values=-side * jnp.inf), parts, widths)
        )
    elif len(own) > 1 or op not in jaxprs.MOVES | {"add", "div", "mul", "neg", "sub"}:
        raise _NotPiecewise
    axes = tuple(0 if k in own else None for k in range(len(inputs)))
    (array,) = jax.vmap(functools.partial(jaxprs.bind, equation), axes)(*arrays)
    return array, -side if op == "neg" or (op, own) == ("sub", [1]) else side


def _lifted(value: _Value, side: int) -> Array:
    if value.side == -side or value.degree > 1:
        raise _NotPiecewise
    return value.array if value.side else jnp.asarray(value.array)[None]


def _scan(equation: Any, inputs: list[_Value]) -> list[_Value]:
    """Its stacked outputs may have pieces. Its carries must be affine."""
    degrees = _fixed_point(equation, [each.degree for each in inputs])
    if max(degrees) > 1:
        raise _NotPiecewise
    outputs: list[_Value] = []

    def body(arrays: list[Any], _: None) -> tuple[list[Any], None]:
        outputs[:] = _run(jaxprs.body(equation), list(map(_Value, arrays, degrees)))
        return [each.array for each in outputs], None

    arrays = jaxprs.rescan(equation, [each.array for each in inputs], body)[0]
    return [
        each._replace(array=jnp.swapaxes(array, 0, 1) if each.side else array)
        for array, each in zip(arrays, outputs, strict=True)
    ]
