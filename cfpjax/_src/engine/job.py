"""One stage of one solve, as a function of a program's arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
from jax import lax

from cfpjax._src import native
from cfpjax._src.engine.rules import Rule
from cfpjax._src.solution import UNFINISHED, Solution

Inputs = Sequence[Any]
"""Arrays, of JAX or of NumPy."""
Rules = Sequence[Rule]


class Result(NamedTuple):
    solution: Solution
    extra: Any = None
    """What an entry point needs beyond the solution, such as multipliers."""


class Job(NamedTuple):
    run: Callable[..., Any]
    """`(inputs, previous, rules, axis) -> Result`, where the last two are for the loop."""
    spread: Literal["lanes", "groups", "turns"] = "turns"
    """How a CPU runs a batch: in native lanes if it can, in step, or member by member."""
    footprint: int = 2**20
    on_host: Sequence[int] = ()
    """If it runs in Python, as `(inputs, previous) -> Result`, the statuses that it can mend."""

    def alone(self, rules: Rules, inputs: Inputs, previous: Result | None) -> Result:
        """One solve. A later stage runs only if the last one left it unfinished."""
        if previous is not None:
            unfinished = previous.solution.status == UNFINISHED
            return lax.cond(
                unfinished, lambda: self.run(inputs, previous, rules, None), lambda: previous
            )
        if self.footprint > native.LARGEST_FOOTPRINT or rules or self.spread == "groups":
            return self.run(inputs, None, rules, None)
        return native.if_small(lambda inputs: self.run(inputs, None, rules, None))(inputs)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, traced under the standard promotion rules even if the caller's are strict."""

    @functools.wraps(function)
    def cfpjax(*args: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args)

    return jax.jit(cfpjax, **options)
