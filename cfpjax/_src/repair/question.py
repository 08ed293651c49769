"""`loosen` as one program: its passes, and the slack of their point.

Under a trace it saves the results of the passes. Its derivative goes through the same steps again,
with those in place of the solver.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src import settings, verify, words
from cfpjax._src.batching import Batch
from cfpjax._src.conic.outcome import Task
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.engine.options import Options
from cfpjax._src.methods.rounding import Rounded, round_inside
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.programs import results
from cfpjax._src.programs.optimum import LEAST, NEAREST
from cfpjax._src.programs.program import Program, Question
from cfpjax._src.repair import passes, rows
from cfpjax._src.repair.goal import loosened, weights_of
from cfpjax._src.repair.shifts import BY_SHIFTS
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.tolerances import Tolerances

_AXIS = "cfpjax_repairs"


def _answer(program: Program, inputs: Inputs) -> Solution:
    """What is likely to do is tried first, so that the passes are seldom compiled."""

    def eagerly(inputs: Inputs) -> Solution:
        is_elastic = not program.template.shape.curved_rows and program.method.tiers == 1
        is_elastic &= program.template.cost is None and settings.on_cpu()
        if is_elastic and (found := _by_engines(program, inputs)):
            return found
        found = _unloosened(program).answer([*program.template.own(inputs), inputs[-1]])
        if found.success:
            found = program.jit(_flattened, glue=True)(found)
        else:
            found = passes.eagerly(BY_SHIFTS, program, inputs)
        return program.jit(_finished, static_argnums=2)(inputs, found, None)

    return settings.with_x64(program.template.x64, eagerly)(inputs)


def _unloosened(program: Program) -> Program:
    """For all the constraints as they are, which gives the answer if they have a point."""
    question = NEAREST if program.template.cost is None else LEAST
    if question not in program.known:
        template, attempt = program.template.unrounded(), Options(engine_decides=True)
        own = Program(question, template, program.method.method, attempt, program.axes)
        program.known[question] = own
    return program.known[question]


def _flattened(program: Program, nearest: Solution) -> Solution:
    found = results.flattened(program.template, nearest)
    return dataclasses.replace(found, multipliers=None, duals=None, value=None, gap=None)


def _traced(
    program: Program, inputs: Inputs, hosted: bool, earlier: Result | None
) -> tuple[Solution, Result]:
    way = rows.BY_SOFT_ROWS if rows.suits(program) else BY_SHIFTS
    return passes.traced(way, program, inputs, hosted, earlier)


def _run(program: Program, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
    def member(inputs: Inputs) -> Result:
        found, saved = _traced(program, inputs, hosted, None)
        finished = program.jit(_finished, static_argnums=2)
        return Result(finished(inputs, found, batch and _AXIS), _packed(saved))

    if batch is not None:
        member = jax.vmap(member, [list(batch.axes)], axis_name=_AXIS)
    return settings.with_x64(program.template.x64, member)(list(inputs))


def _blank(program: Program, inputs: Inputs) -> Result:
    found, saved = _traced(program, inputs, False, None)
    return Result(_presented(program, inputs, found, found.conflict), words.packed(saved))


def _differentiable(
    program: Program, hosted: bool, inputs: Inputs, saved: Array
) -> tuple[Any, Array]:
    problem, layout = program.unpack(inputs)[0], loosened(program)
    like = jax.eval_shape(program.jit(_saved), program.specs)
    x = _traced(program, inputs, hosted, words.unpacked(saved, like))[0].x
    own = problem.values(x)[: layout.size]
    slack = layout.unravel(jnp.where(own <= problem.promised, 0, own))
    return (program.template.unknowns.unravel(x), slack, _value(problem, x)), jnp.array(True)


def _saved(program: Program, inputs: Inputs) -> Result:
    return _traced(program, inputs, False, None)[1]


def _finished(program: Program, inputs: Inputs, found: Solution, axis: str | None) -> Solution:
    """From a flat solution. The slack is that of the user's own values at their `x`."""
    problem = program.unpack(inputs)[0]
    values, soft = problem.values(found.x), jnp.arange(problem.shape.rows) < loosened(program).size
    loose = soft & ~(values <= problem.promised)
    violation = worst(jnp.where(loose, 0 * values, values))
    failure = jnp.where(violation < jnp.inf, Status.STALLED, Status.NONFINITE).astype(jnp.int32)
    status = jnp.where(found.success & (violation > problem.promised), failure, found.status)
    is_sound = jnp.isfinite(weights_of(program, inputs)).all()
    status = jnp.where(is_sound, status, jnp.int32(Status.NONFINITE))
    found = dataclasses.replace(found, status=status, violation=violation)
    if (coarse := problem.coarse) is None:
        return _presented(program, inputs, found, jnp.where(loose, values, 0))
    x, wanted = results.in_range(problem, found), results.is_inside(problem, found)
    new = round_inside(problem, x, coarse.unknowns.rounded, wanted, axis, free=loose)
    loose |= soft & (new.values > problem.promised) & ~new.excused
    left: Rounded = new._replace(values=jnp.where(loose, 0 * new.values, new.values))
    found = results.judged(problem, found, left)
    found.x = coarse.unknowns.rounded(new.x)
    return _presented(program, inputs, found, jnp.where(loose, new.values, 0))


def _value(problem: Problem, x: Array) -> Array | None:
    return problem.objective.function(x)[0] if isinstance(problem.objective, Cost) else None


def _presented(program: Program, inputs: Inputs, found: Solution, slack: Array) -> Solution:
    """Only the constraints to keep can be in conflict."""
    found = dataclasses.replace(found, value=_value(program.unpack(inputs)[0], found.x))
    solution = results.narrowed(program.template, found)
    values = (program.template.coarse or program.template).values
    solution.conflict, solution.slack = solution.conflict[1], values.unravel(slack)[0]
    return solution


def _by_engines(program: Program, inputs: Inputs) -> Solution | None:
    """For concrete linear rows that conflict. None if they do not, or if it is refused."""
    from cfpjax._src.conic.candidates import by_value
    from cfpjax._src.repair.elastic import repaired

    if not program.structure.price.fits(program.handover.density(inputs)):
        return None
    readings, request = program.handover.begin(inputs)
    linear = all(part.signed for part in readings.parts)
    if not (linear and request.rounds and np.isfinite(request.start).all()):
        return None
    weights = np.asarray(program.jit(weights_of, glue=True)(inputs), float)
    task = Task(readings.model, request.memory_limit, request.start)

    def values(x: np.ndarray) -> np.ndarray:
        return readings.values(request.rounded(x))

    with np.errstate(all="ignore"):
        found = repaired(task, weights, program.method.norm, request.tol, values)
    if found is None:
        return None
    duals = by_value(readings.model, found.rows, program.template.shape.rows)
    notes = np.int32(found.engine + Note.TRIED)
    confirmed = program.jit(_confirmed, keep_unused=True)  # The start tells it the device.
    solution = confirmed(inputs, request.rounded(found.x), duals, notes)
    return solution if solution.success or solution.notes & int(Note.ROUNDED) else None


def _confirmed(program: Program, inputs: Inputs, x: Array, duals: Array, notes: Array) -> Solution:
    problem, weights = program.unpack(inputs)[0], weights_of(program, inputs)
    candidate = verify.Candidate(x.astype(weights.dtype), duals.astype(weights.dtype))
    tie_break = Tolerances.of(float).tie_break(len(weights))
    weights = jnp.pad(weights, (0, problem.shape.rows - len(weights)), constant_values=jnp.inf)
    least = verify.is_least_slack(problem, weights, program.method.norm, tie_break, candidate)
    found = dataclasses.replace(
        results.begin(program, problem, None),
        x=candidate.x,
        status=jnp.where(least, Status.FEASIBLE, UNFINISHED).astype(jnp.int32),
        steps=jnp.int32(2),
        evaluations=jnp.int32(1),
        notes=notes,
    )
    return _finished(program, inputs, found, None)


_packed = compiled(words.packed, glue=True)

LEAST_SLACK = Question(
    "slack", _answer, _run, _blank, None, None, ("x", "slack", "value"), _differentiable
)
