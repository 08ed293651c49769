"""Runs a batch through a fixed number of lanes. A member that finishes gives its lane to the next.

Each round interprets the whole solve, but lets its loop run for only a few passes. A new member
enters that loop with its initial state, and any other with the state that the last round left.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import jaxprs
from cfpjax._src.native import kernel
from cfpjax._src.native.lanes import Lanes, is_solver_loop

_WIDTH = 64  # LLVM unrolls a shorter loop over the lanes, and then does not vectorise it.
_USUAL_STEPS = 10
_HANDOVER_COST = 0.4  # Of moving members in and out, as a share of one pass.


class _Round(NamedTuple):
    members: Array
    """The member in each lane."""
    fresh: Array
    """The lanes whose member has not begun."""
    busy: Array
    admitted: Array
    carry: list[Array]
    outputs: list[Array]


class _Resuming(Lanes):
    """Interprets one round, and keeps what the loop left in `carry` and `going`."""

    def __init__(self, loop: Any, passes: int, last: _Round) -> None:
        super().__init__(_WIDTH)
        self._loop, self._passes, self._fresh = loop, passes, last.fresh
        self.carry, self.going = last.carry, jnp.zeros(_WIDTH, bool)

    def run_loop(self, equation: Any, going: Any, step: Any, start: list[Array]) -> list[Array]:
        if equation is not self._loop:
            return super().run_loop(equation, going, step, start)
        _, self.carry = lax.while_loop(
            lambda state: (state[0] < self._passes) & going(state[1]).any(),
            lambda state: (state[0] + 1, step(state[1])),
            (jnp.int32(0), self.choose(self._fresh, start, self.carry)),
        )
        self.going = going(self.carry)
        return self.carry


def map_if_small(
    single: Any, shared: Sequence[Array], mapped: Sequence[Array]
) -> Callable[..., Any] | None:
    """For a CPU, the jitted `single(shared, own)` over all of `mapped`, as one native call."""
    traced = single.trace(shared, [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in mapped])

    def native(shared: Sequence[Array], mapped: Sequence[Array]) -> Any:
        outputs = kernel.mark(functools.partial(_map_in_lanes, traced.jaxpr))(shared, mapped)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)

    return native if kernel.is_small(traced.jaxpr) else None


def _map_in_lanes(closed: Any, shared: Sequence[Array], mapped: Sequence[Array]) -> list[Array]:
    """Run the closed jaxpr of one solve along the leading axis of `mapped`."""
    count = len(mapped[0])
    if count <= _WIDTH:
        return Lanes(count).map(closed, shared, mapped)
    loop, passes = _plan(closed)

    def play(last: _Round) -> _Round:
        lanes = _Resuming(loop, passes, last)
        own = [each.at[last.members].get(mode="clip") for each in mapped]
        results = lanes.map(closed, shared, own)
        return _hand_over(last._replace(carry=lanes.carry, busy=lanes.going), results)

    carried = [] if loop is None else [each.aval for each in loop.outvars]
    first = _Round(
        members=jnp.arange(_WIDTH, dtype=jnp.uint32),
        fresh=jnp.ones(_WIDTH, bool),
        busy=jnp.ones(_WIDTH, bool),
        admitted=jnp.uint32(_WIDTH),
        carry=[jnp.zeros((*aval.shape, _WIDTH), aval.dtype) for aval in carried],
        outputs=[jnp.zeros((count, *aval.shape), aval.dtype) for aval in closed.out_avals],
    )
    return lax.while_loop(lambda last: (last.fresh | last.busy).any(), play, first).outputs


def _hand_over(state: _Round, results: Sequence[Array]) -> _Round:
    """Store each lane's result so far, and give each idle lane the next member."""
    count = len(state.outputs[0])

    def visit(lane: Array, state: _Round) -> _Round:
        member = state.members[lane]
        admits = ~state.busy[lane] & (state.admitted < count)
        pairs = zip(state.outputs, results, strict=True)
        return state._replace(
            members=_put(state.members, lane, jnp.where(admits, state.admitted, member)),
            fresh=_put(state.fresh, lane, admits),
            admitted=state.admitted + admits,
            outputs=[_put(output, member, result[lane]) for output, result in pairs],
        )

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(_WIDTH), visit, state)


def _put(array: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, index, 0)


def _plan(closed: Any) -> tuple[Any, int]:
    """The loop to interrupt, if there is just one, and how many passes make a round.

    A long round leaves finished members idle, and a short one repeats the work around the loop.
    """
    loops = list(_solver_loops(closed))
    if len(loops) != 1:
        return None, 0
    inside = jaxprs.cost(loops[0].params["body_jaxpr"])
    around = _HANDOVER_COST + (jaxprs.cost(closed) - inside) / inside
    return loops[0], round(math.sqrt(2 * _USUAL_STEPS * around))


def _solver_loops(closed: Any) -> Iterator[Any]:
    for equation in closed.eqns:
        if is_solver_loop(equation):
            yield equation
        elif equation.primitive.name == "jit":
            yield from _solver_loops(equation.params["jaxpr"])
