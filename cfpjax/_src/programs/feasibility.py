"""The stages of `solve`. Each goes on from the best point of the last."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src import route, verify
from cfpjax._src.batching import Batch
from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.linalg.basics import select
from cfpjax._src.optimum import quadratic
from cfpjax._src.optimum.multipliers import Multipliers
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.programs import results
from cfpjax._src.programs.program import Program, Question
from cfpjax._src.route import Kind, Step
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Status


def _job(program: Program, step: Step) -> Job:
    # Both twins have the working one's stages, so that each can run its own.
    problem, shape = program.working.structure, program.template.shape
    stage = functools.partial(_stage, program, step)
    match step.kind:
        case Kind.PIVOTS:
            return Job(stage, "groups", shape.rows * shape.unknowns, shares_work=False)
        case Kind.NEWTON:
            assert problem.sites is not None
            return Job(stage, "turns", Multipliers(problem.sites)._footprint(shape))
    method, careful, *_ = route.stages(problem, program.method)[step.number]
    return Job(stage, "turns" if careful else "lanes", method._footprint(shape))


def _stage(
    program: Program,
    step: Step,
    inputs: Inputs,
    previous: Result | None,
    rules: Rules,
    axis: str | None,
) -> Result:
    """Unless the step is `final`, it hands on a stall, and a point that is feasible by rounding."""
    (problem, method, max_steps), structure = program.unpack(inputs), program.working.structure
    begun = results.begin(program, problem, previous)
    if previous is not None:
        problem = dataclasses.replace(problem, aims_inside=results.was_refused(problem, previous))
    stalled = jnp.int32(Status.STALLED if step.final else UNFINISHED)
    if step.kind == Kind.PIVOTS:
        found = _or_earlier(quadratic.solve(problem, begun, max_steps, axis, None)[0], begun)
        found.status = jnp.where(found.violation > problem.promised, _failed(found), found.status)
    elif step.kind == Kind.NEWTON:
        assert structure.sites is not None
        found = Multipliers(structure.sites).run(problem, begun, max_steps, None, rules, axis)[0]
        found = _or_earlier(found, begun)
    else:
        stage = route.stages(structure, method)[step.number]
        if step.patience is not None:
            steps = program.steps_for(step.patience, inputs)
            stage = stage._replace(patience=steps, on_credit=structure.price.is_a_guess)
        stage = stage._replace(patience=None) if step.final else stage
        found = loop.run_stage(stage, problem, begun, max_steps, rules, axis)[0]
    is_clear = verify.is_clear(problem, found.x, found.success, axis)
    found.status = jnp.where(is_clear & (found.status != UNFINISHED), found.status, stalled)
    return Result(_presented(program, problem, found, axis))


def _or_earlier(found: Solution, begun: Solution) -> Solution:
    kept = ~found.success & (begun.violation < found.violation)
    x, violation = select(kept, (begun.x, begun.violation), (found.x, found.violation))
    return dataclasses.replace(found, x=x, violation=violation)


def _failed(found: Solution) -> Array:
    return jnp.where(found.success, jnp.int32(Status.STALLED), found.status)


def _conclude(
    program: Program,
    problem: Problem,
    begun: Solution,
    candidate: verify.Candidate,
    offered: Array | None,
    previous: Result | None,
) -> Result:
    """A success if the verifier finds one, and the better of the candidate and `begun`.

    `offered` says whether the stage claims a success. It is None if that is known not to be so.
    """
    violation, solved = worst(problem.values(candidate.x)), jnp.array(False)
    if offered is not None:
        feasible = violation <= problem.promised
        solved = offered & feasible & verify.is_clear(problem, candidate.x, feasible)
    better = solved | (violation < begun.violation) | (previous is None)
    x, violation = select(better, (candidate.x, violation), (begun.x, begun.violation))
    status = jnp.where(solved, jnp.int32(Status.FEASIBLE), begun.status)
    conflict = jnp.where(solved, 0, begun.conflict)
    found = dataclasses.replace(begun, x=x, status=status, violation=violation, conflict=conflict)
    return Result(_presented(program, problem, found, None))


def _presented(program: Program, problem: Problem, found: Solution, axis: str | None) -> Solution:
    """Stages may differ in precision, so each hands on what the user would get."""
    return results.narrowed(program.template, results.rounded(problem, found, axis))


def _answer(program: Program, inputs: Inputs) -> Solution:
    return program.pipeline(None, hosted=True)(inputs).solution


def _run(program: Program, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
    return program.pipeline(batch, hosted)(inputs)


def _blank(program: Program, inputs: Inputs) -> Result:
    begun = results.begin(program, program.unpack(inputs)[0], None)
    solution = results.narrowed(program.template, begun)
    leading = () if program.members is None else (program.members,)
    return Result(jax.tree.map(lambda a: jnp.broadcast_to(a, leading + a.shape), solution))


ANY_POINT = Question("any", _answer, _run, _blank, _job, _conclude)
