"""A `vmap` that keeps the batch on the last axis, so that members share SIMD instructions.

`jax.vmap` moves the batch to the front. A small problem's arrays are then a few numbers long in
memory order, and no loop over them vectorises. This interpreter gives every array that differs
between members one more, trailing, axis. It handles the operations in `kernel`'s list.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from cfpjax._src import compat
from cfpjax._src.native import kernel

_LONG_REDUCTION = 12
# Reductions that XLA does not recognise, and so leaves to no library. They too keep a NaN.
_REDUCERS: dict[str, tuple[float, Callable[[Array, Array], Array]]] = {
    "reduce_sum": (0, lambda a, b: a - (-b)),
    "reduce_max": (-math.inf, lambda a, b: lax.select((a > b) | (a != a), a, b)),
    "reduce_min": (math.inf, lambda a, b: lax.select((a < b) | (a != a), a, b)),
}
_ELEMENTWISE = frozenset(
    "add add_any and clamp div eq ge gt le lt max min mul ne or pow rem select_n sub xor".split()  # noqa: SIM905
)


def is_solver_loop(equation: Any) -> bool:
    return (
        equation.primitive.name == "while" and str(equation.source_info.name_stack) == kernel.LOOP
    )


class Lanes:
    """The interpreter. A value with one axis more than the jaxpr expects is batched."""

    def __init__(self, width: int) -> None:
        self._width = width

    def map(self, closed: Any, shared: Sequence[Array], mapped: Sequence[Array]) -> list[Array]:
        """Run a closed jaxpr along the leading axis of `mapped`."""
        results = self._evaluate(closed, [*shared, *(jnp.moveaxis(each, 0, -1) for each in mapped)])
        return [
            jnp.moveaxis(each, -1, 0)
            for each in self._widen(results, compat.opened(closed).outvars)
        ]

    def run_loop(self, equation: Any, going: Any, step: Any, start: list[Array]) -> list[Array]:
        return lax.while_loop(lambda carry: going(carry).any(), step, start)

    @staticmethod
    def choose(mask: Array, chosen: Sequence[Array], other: Sequence[Array]) -> list[Array]:
        pairs = zip(chosen, other, strict=True)
        return [lax.select(jnp.broadcast_to(mask, a.shape), a, b) for a, b in pairs]

    def _evaluate(self, closed: Any, inputs: Sequence[Array]) -> list[Array]:
        jaxpr = compat.opened(closed)
        values = dict(zip(jaxpr.constvars + jaxpr.invars, (*closed.consts, *inputs), strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, core.Literal) else values[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(each) for each in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(each) for each in jaxpr.outvars]

    def _widen(self, values: Sequence[Array], variables: Sequence[Any]) -> list[Array]:
        """Give the values that all members share their lane axis."""

        def widen(value: Array, aval: Any) -> Array:
            value = lax.convert_element_type(value, aval.dtype)
            if value.ndim > aval.ndim:
                return value
            return lax.broadcast_in_dim(value, (*aval.shape, self._width), tuple(range(aval.ndim)))

        return [widen(value, each.aval) for value, each in zip(values, variables, strict=True)]

    def _apply(self, equation: Any, inputs: list[Array]) -> Sequence[Array]:
        name, params = equation.primitive.name, equation.params
        batched = [jnp.ndim(v) > e.aval.ndim for v, e in zip(inputs, equation.invars, strict=True)]
        if name in ("jit", "custom_jvp_call", "custom_vmap_call"):
            inner = params.get("jaxpr") or params.get("call_jaxpr") or params["call"]
            return self._evaluate(inner, inputs)
        if name == "while":
            return self._while(equation, inputs)
        if not any(batched):
            return _bind(equation, *inputs)
        if name == "cond":
            return self._cond(equation, inputs)

        shape = (*equation.outvars[0].aval.shape, self._width)
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(inputs[0], shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [inputs[0].reshape(shape)]
        if name == "concatenate":
            return [_concatenate(self._widen(inputs, equation.invars), params["dimension"])]
        if name == "stack":
            parts = self._widen(inputs, equation.invars)
            return [
                _concatenate([jnp.expand_dims(p, params["axis"]) for p in parts], params["axis"])
            ]
        if name in _REDUCERS and inputs[0].dtype.kind == "f":
            return [_reduce(equation, inputs[0])]
        if name in _ELEMENTWISE:
            wide = self._widen(inputs, equation.invars)
            return _bind(equation, *(jnp.broadcast_to(value, shape) for value in wide))
        in_axes = [-1 if flag else None for flag in batched]
        return jax.vmap(functools.partial(_bind, equation), in_axes, -1)(*inputs)

    def _while(self, equation: Any, inputs: list[Array]) -> list[Array]:
        """Loop until every member is done. A member that is done keeps its state."""
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(carry: list[Array]) -> Array:
            results = self._evaluate(params["cond_jaxpr"], [*inputs[:first], *carry])
            return self._widen(results, compat.opened(params["cond_jaxpr"]).outvars)[0]

        def step(carry: list[Array]) -> list[Array]:
            results = self._evaluate(params["body_jaxpr"], [*inputs[first:second], *carry])
            results = self._widen(results, equation.outvars)
            return (
                results if is_solver_loop(equation) else self.choose(going(carry), results, carry)
            )

        return self.run_loop(equation, going, step, self._widen(inputs[second:], equation.outvars))

    def _cond(self, equation: Any, inputs: list[Array]) -> list[Array]:
        """Run every branch, and choose for each member."""
        index, *operands = inputs
        branches = equation.params["branches"]
        if equation.params.get("branches_platforms"):
            # The portable branch: we are already inside one native function.
            return self._evaluate(branches[-1], operands)
        outcomes = [self._widen(self._evaluate(b, operands), equation.outvars) for b in branches]
        cases = zip(*outcomes, strict=True)
        return [lax.select_n(jnp.broadcast_to(index, each[0].shape), *each) for each in cases]


def _reduce(equation: Any, operand: Array) -> Array:
    if operand.size < kernel.LIBRARY_SIZE:
        (result,) = _bind(equation, operand)
    else:
        start, reducer = _REDUCERS[equation.primitive.name]
        result = lax.reduce(operand, operand.dtype.type(start), reducer, equation.params["axes"])
    # A long reduction that is fused into another loop keeps both from being vectorised.
    return kernel.stored(result) if equation.invars[0].aval.size >= _LONG_REDUCTION else result


def _concatenate(parts: Sequence[Array], axis: int) -> Array:
    """Write the parts into place: XLA does not vectorise a loop that reads a concatenation."""
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    whole, offset = jnp.zeros(shape, parts[0].dtype), 0
    for part in parts:
        whole = lax.dynamic_update_slice_in_dim(whole, part, offset, axis)
        offset += part.shape[axis]
    return whole


def _bind(equation: Any, *inputs: Array) -> list[Array]:
    results = equation.primitive.bind(*inputs, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]
