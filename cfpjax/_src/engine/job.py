"""One stage of one solve, as a function of a program's arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
from jax import lax

from cfpjax._src import compat, native, settings
from cfpjax._src.engine.rules import Rule
from cfpjax._src.node import is_staging, is_traced
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED

_LARGE_FOOTPRINT = 2**17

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
    shares_work: bool = True
    """Whether a group gains by its size, as batched products do, and may outgrow the cache."""
    x64: bool = False
    """The setting under which it is traced."""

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


class compiled:
    """`jax.jit`, traced under our own settings.

    Called by itself, it asks XLA to compile quickly. Inside a user's `jit`, JAX allows no options.

    Args:
        glue: Whether it runs once beside an engine, so that its own speed hardly counts.
        footprint: That of a main loop. A large one is worth the newer code generator.
    """

    def __init__(
        self, function: Callable[..., Any], glue: bool = False, footprint: int = 0, **options: Any
    ) -> None:
        @functools.wraps(function)
        def cfpjax(*args: Any) -> Any:
            with settings.tracing():
                return function(*args)

        self._jit = functools.partial(jax.jit, cfpjax, **options)
        self._nested, self._wishes = self._jit(), (glue or footprint < _LARGE_FOOTPRINT, glue)

    @functools.cached_property
    def _outermost(self) -> Any:
        return self._jit(compiler_options=compat.compiler_options(*self._wishes))

    def lower(self, *args: Any) -> Any:
        return self._outermost.lower(*args)

    def __call__(self, *args: Any) -> Any:
        nested = not compat.is_eager() and (is_traced(args) or is_staging())
        return (self._nested if nested else self._outermost)(*args)
