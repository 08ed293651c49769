"""`project` and `minimize`: from their last stage to the solution and its derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import derivative, route, settings, words
from cfpjax._src.batching import Batch
from cfpjax._src.engine.job import Inputs, Result
from cfpjax._src.kkt import Iterate, Sites
from cfpjax._src.kkt.iterate import on_rows, scaled
from cfpjax._src.optimum.haugazeau import Warm
from cfpjax._src.optimum.multipliers.handed import refined
from cfpjax._src.problem.problem import Problem
from cfpjax._src.programs import candidates, results, searches
from cfpjax._src.programs.candidates import Carry
from cfpjax._src.programs.program import Program, Question
from cfpjax._src.route import Resuming
from cfpjax._src.solution import Solution
from cfpjax._src.verify import Candidate

_AXIS = "cfpjax_finishing"

Finished = Callable[[Program, Inputs, Result, str | None], Solution]


def _answer(program: Program, inputs: Inputs) -> Solution:
    if program.template.coarse is None and not isinstance(program.method, Resuming):
        return program.pipeline(None, hosted=True)(inputs).solution
    return run(_finished, False, program, inputs, None, True).solution


def run(
    finished: Finished,
    saves: bool,
    program: Program,
    inputs: Inputs,
    batch: Batch | None,
    hosted: bool,
) -> Result:
    """The stages, and then what the user gets. If it `saves`, also what the derivative needs."""
    finish = settings.with_x64(program.template.x64, program.jit(_finish, static_argnums=(2, 3, 4)))
    return finish(inputs, program.pipeline(batch, hosted)(inputs), batch, finished, saves)


def _finish(
    program: Program,
    inputs: Inputs,
    result: Result,
    batch: Batch | None,
    finished: Finished,
    saves: bool,
) -> Result:
    def member(inputs: Inputs, result: Result) -> Result:
        solution = finished(program, inputs, result, batch and _AXIS)
        return Result(solution, words.packed(_saved(result.extra)) if saves else None)

    if batch is not None:
        member = jax.vmap(member, (list(batch.axes), 0), axis_name=_AXIS)
    return member(list(inputs), result)


def _finished(program: Program, inputs: Inputs, result: Result, axis: str | None) -> Solution:
    solution = results.flattened(program.template, result.solution)
    solution.warm = warm_start(program, inputs, result)
    solution = results.rounded(program.unpack(inputs)[0], solution, axis)
    return results.narrowed(program.template, solution)


def warm_start(program: Program, inputs: Inputs, result: Result) -> Any:
    """What the next call can start from. Cuts get a note of the data that they hold for."""
    warm, template = result.extra and result.extra.warm, program.template
    if not isinstance(warm, Warm):
        return warm
    own = (template.coarse or template).unknowns.dtype
    return warm.stored(own, result.extra.x).signed(template.digest(inputs))


def blank(program: Program, inputs: Inputs) -> Result:
    problem = program.unpack(inputs)[0]
    solution, extra = results.begin(program, problem, None), _first_carry(program, problem)
    solution.warm = extra and extra.warm
    return Result(results.narrowed(program.template, solution), words.packed(_saved(extra)))


def _first_carry(program: Program, problem: Problem) -> Carry | None:
    """Only its shapes count. A closed form has none."""
    if route.has_closed_form(program.structure, program.context(None, hosted=False)):
        return None
    duals = jnp.zeros(problem.shape.rows, problem.start.dtype)
    return candidates.carry(program, problem, Candidate(problem.start, duals), None)


def _saved(extra: Carry | None) -> Iterate | Candidate | None:
    """What the derivative goes on from."""
    return extra and (extra.iterate or Candidate(extra.x, extra.duals, error=None, is_convex=None))


def differentiable(
    program: Program, hosted: bool, inputs: Inputs, saved: Array
) -> tuple[Any, Array]:
    problem, fixed = (program.unpack(each)[0] for each in (inputs, lax.stop_gradient(inputs)))
    at = words.unpacked(saved, jax.eval_shape(lambda: _saved(_first_carry(program, fixed))))
    sites, trusted, template = at and program.structure.sites, jnp.array(True), program.template
    if at is None:
        x, duals, value = derivative.of_closed_form(problem)
    elif sites is None:  # A function has no second derivative.
        x, duals, value, trusted = at.x, at.duals, at.x[0], ~trusted
    else:
        at, trusted = _iterate(program, fixed, sites, at, hosted)
        x, duals, value = derivative.of_optimum(problem, fixed, sites, at)
    duals, sizes = map(template.values.unravel, (duals, abs(duals)))
    value = value if program.goal == "least" else None
    return (template.unknowns.unravel(x), duals, sizes, value), trusted


def _iterate(
    program: Program, problem: Problem, sites: Sites, at: Any, hosted: bool
) -> tuple[Iterate, Array]:
    """What an answer lacks of Newton's iterate is found, if it can be."""
    if program.structure.is_polyhedral:
        return on_rows(problem, sites, at.x, at.duals), jnp.array(True)
    call, trusted = program.context(None, hosted=False), jnp.array(True)
    match "point" if hosted else route.iterate_found(program.structure, call):
        case "point":
            at, trusted = refined(sites, problem, at)
        case "all":  # Unless the solver behind Newton's has answered.
            trusted = at.scaling.lengths.any()
    # A solver's scales are from before its multipliers settled, and may hide a wrong derivative.
    return scaled(sites, problem, at), trusted


LEAST = Question(
    "least",
    _answer,
    functools.partial(run, _finished, True),
    blank,
    searches.job,
    candidates.conclude,
    ("x", "duals", "multipliers", "value"),
    differentiable,
)
NEAREST = dataclasses.replace(LEAST, goal="nearest")
