"""The passes of `loosen`: one compiled solver, with other data each time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import primitive
from cfpjax._src.engine.job import Inputs, Result
from cfpjax._src.programs import results
from cfpjax._src.programs.program import Program
from cfpjax._src.repair.goal import loosened
from cfpjax._src.repair.tiers import NO_SLACK
from cfpjax._src.solution import Solution


class Progress(NamedTuple):
    solution: Solution
    """A flat one."""
    slack: Array
    """That of the values that may be loosened. It may be negative at a lower bound."""
    is_settled: Array
    """Whether there is a nearest point with no slack."""


class Way(NamedTuple):
    """A solver for the passes, as functions whose first argument is the program of `loosen`."""

    posed: Callable[..., Any]
    """From the inputs, the progress, the number of a pass and whether it is traced, its data."""
    solver: Callable[..., tuple[Program, Inputs]]
    """From the inputs and that data, a program and its inputs."""
    after: Callable[..., Progress]
    """From the inputs, the progress, the number, the data and the solver's solution."""
    ends_with_nearest: bool
    """Whether the nearest point takes a pass of its own, after those of the tiers."""


def eagerly(way: Way, program: Program, inputs: Inputs) -> Solution:
    """For constraints that were not found to have a point. It skips the passes that it can."""
    last = program.jit(_begun, glue=True)(inputs)
    for number in _numbers(way, program):
        own = program.jit(way.posed, glue=True, static_argnums=3)(inputs, last, number, False)
        if number != NO_SLACK and own.wanted:
            solver, arrays = way.solver(program, inputs, own, bool(own.is_optional))
            found = solver.answer(arrays)
            last = program.jit(way.after, glue=True)(inputs, last, number, own, found)
    return last.solution


def traced(
    way: Way, program: Program, inputs: Inputs, hosted: bool, earlier: Result | None
) -> tuple[Solution, Result]:
    """Also returns the results of all passes. Those may be known from `earlier`."""

    def one_pass(last: Progress, given: tuple[Any, Any]) -> tuple[Progress, Result]:
        number, known = given
        own = program.jit(way.posed, glue=True, static_argnums=3)(inputs, last, number, True)
        result = primitive.sealed(*way.solver(program, inputs, own, False), hosted, known)
        return program.jit(way.after, glue=True)(inputs, last, number, own, result.solution), result

    last, numbers = program.jit(_begun, glue=True)(inputs), _numbers(way, program)
    if hosted and earlier is None:  # Only outside a loop can an engine take part.
        each = list[Result]()
        for number in numbers:
            last, result = one_pass(last, (number, None))
            each.append(result)
        return last.solution, jax.tree.map(lambda *arrays: jnp.stack(arrays), *each)
    last, all_ = lax.scan(one_pass, last, (numbers, earlier))
    return last.solution, all_


def _numbers(way: Way, program: Program) -> np.ndarray:
    least = program.method
    first, end = NO_SLACK if least.weightless else 0, least.tiers + way.ends_with_nearest
    return np.arange(first, end, dtype=np.int32)


def _begun(program: Program, inputs: Inputs) -> Progress:
    begun = results.begin(program, program.unpack(inputs)[0], None)
    return Progress(begun, begun.conflict[: loosened(program).size], jnp.array(False))
