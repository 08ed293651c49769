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

from cfpjax._src.engine import loop
from cfpjax._src.kernel import LIBRARY_SIZE

WIDTH = 64
"""Members to a group. LLVM unrolls a shorter loop over them, and then does not vectorise it."""

# Reductions that XLA does not recognise, and so leaves to no library. They too keep a NaN.
_REDUCERS: dict[str, tuple[float, Callable[[Array, Array], Array]]] = {
    "reduce_sum": (0, lambda a, b: a - (-b)),
    "reduce_max": (-math.inf, lambda a, b: lax.select((a > b) | (a != a), a, b)),
    "reduce_min": (math.inf, lambda a, b: lax.select((a < b) | (a != a), a, b)),
}
_ELEMENTWISE = frozenset(
    "add add_any and clamp div eq ge gt le lt max min mul ne or pow rem select_n sub xor".split()  # noqa: SIM905
)


def map_in_lanes(closed: Any, shared: Sequence[Array], groups: Sequence[Array]) -> list[Array]:
    """Run the closed jaxpr of one solve on inputs whose leading axes are `(group, lane)`."""
    lanes = groups[0].shape[1]

    def run(own: Sequence[Array]) -> list[Array]:
        inputs = [*shared, *(jnp.moveaxis(each, 0, -1) for each in own)]
        pairs = zip(_evaluate(closed, inputs, lanes), closed.out_avals, strict=True)
        return [jnp.moveaxis(_widen(each, aval.ndim, lanes), -1, 0) for each, aval in pairs]

    return lax.map(run, groups)


def _evaluate(closed: Any, inputs: Sequence[Array], lanes: int) -> list[Array]:
    """An input with one axis more than the jaxpr expects is batched."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(each) for each in equation.invars], lanes)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(each) for each in jaxpr.outvars]


def _widen(value: Array, ndim: int, lanes: int) -> Array:
    """Give a value that all members share its lane axis."""
    if jnp.ndim(value) > ndim:
        return value
    return lax.broadcast_in_dim(value, (*jnp.shape(value), lanes), tuple(range(ndim)))


def _apply(equation: Any, inputs: list[Array], lanes: int) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    ranks = [each.aval.ndim for each in equation.invars]
    batched = [jnp.ndim(value) > rank for value, rank in zip(inputs, ranks, strict=True)]
    if name in ("jit", "custom_jvp_call", "custom_vmap_call"):
        inner = params.get("jaxpr") or params.get("call_jaxpr") or params["call"]
        return _evaluate(inner, inputs, lanes)
    if name == "while":
        return _while(equation, inputs, lanes)
    if not any(batched):
        return _bind(equation, *inputs)
    if name == "cond":
        return _cond(equation, inputs, lanes)

    def wide() -> list[Array]:
        return [_widen(value, rank, lanes) for value, rank in zip(inputs, ranks, strict=True)]

    shape = (*equation.outvars[0].aval.shape, lanes)
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(inputs[0], shape, axes)]
    if name == "reshape" and params["dimensions"] is None:
        return [inputs[0].reshape(shape)]
    if name == "concatenate":
        return [_concatenate(wide(), params["dimension"])]
    if name == "stack":
        return [_concatenate([jnp.expand_dims(v, params["axis"]) for v in wide()], params["axis"])]
    if name in _REDUCERS and inputs[0].size >= LIBRARY_SIZE and inputs[0].dtype.kind == "f":
        start, reducer = _REDUCERS[name]
        return [lax.reduce(inputs[0], inputs[0].dtype.type(start), reducer, params["axes"])]
    if name in _ELEMENTWISE:
        return _bind(equation, *(jnp.broadcast_to(value, shape) for value in wide()))
    in_axes = [-1 if flag else None for flag in batched]
    return jax.vmap(functools.partial(_bind, equation), in_axes, -1)(*inputs)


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


def _widen_all(values: Sequence[Array], equation: Any, lanes: int) -> list[Array]:
    pairs = zip(values, equation.outvars, strict=True)
    return [_widen(lax.convert_element_type(v, o.aval.dtype), o.aval.ndim, lanes) for v, o in pairs]


def _while(equation: Any, inputs: list[Array], lanes: int) -> list[Array]:
    """Loop until every member is done. A member that is done keeps its state."""
    params, masks_itself = equation.params, str(equation.source_info.name_stack) == loop.SCOPE
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Array]) -> Array:
        return _widen(
            _evaluate(params["cond_jaxpr"], [*inputs[:first], *carry], lanes)[0], 0, lanes
        )

    def step(carry: list[Array]) -> list[Array]:
        results = _evaluate(params["body_jaxpr"], [*inputs[first:second], *carry], lanes)
        results = _widen_all(results, equation, lanes)
        if masks_itself:
            return results
        pairs, mask = zip(results, carry, strict=True), going(carry)
        return [lax.select(jnp.broadcast_to(mask, old.shape), new, old) for new, old in pairs]

    start = _widen_all(inputs[second:], equation, lanes)
    return lax.while_loop(lambda carry: going(carry).any(), step, start)


def _cond(equation: Any, inputs: list[Array], lanes: int) -> list[Array]:
    index, *operands = inputs

    def branch(closed: Any) -> Callable[[], list[Array]]:
        return lambda: _widen_all(_evaluate(closed, operands, lanes), equation, lanes)

    branches = [branch(closed) for closed in equation.params["branches"]]
    if equation.params.get("branches_platforms"):
        return branches[-1]()  # The portable branch: we are already inside one native function.
    if jnp.ndim(index) == 0:
        return lax.switch(index, branches)
    outcomes = zip(*(run() for run in branches), strict=True)
    return [lax.select_n(jnp.broadcast_to(index, cases[0].shape), *cases) for cases in outcomes]
