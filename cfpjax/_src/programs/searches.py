"""The stages of `project` and `minimize`. Each ends with a candidate for the verifier."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import derivative, route, verify
from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.linalg.basics import select
from cfpjax._src.linalg.count import count
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.optimum import quadratic
from cfpjax._src.optimum.base import Search
from cfpjax._src.optimum.haugazeau import DualAscent
from cfpjax._src.optimum.spectral import Spectral
from cfpjax._src.optimum.splitting import project_polyhedron
from cfpjax._src.problem import reductions
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.programs import results, warm_starts
from cfpjax._src.programs.candidates import conclude
from cfpjax._src.programs.program import Program
from cfpjax._src.route import Guess, Kind, Resuming, Step
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.verify import Candidate


def job(program: Program, step: Step) -> Job:
    problem, shape = program.structure, program.template.shape
    match step.kind:
        case Kind.CLOSED_FORM:
            job = Job(closed_form, "lanes", 4 * (shape.unknowns + shape.rows))
        case Kind.SPLITTING:
            job = Job(_splitting, "lanes", shape.unknowns + shape.rows)
        case Kind.PIVOTS:
            job = Job(_pivots, "groups", shape.rows * shape.unknowns, shares_work=False)
        case Kind.PIVOTS_ON_PIECES:
            assert problem.rows is not None
            job = Job(_pivots_on_pieces, "groups", problem.rows.rows * shape.unknowns)
        case Kind.LOOP:
            method = route.stages(problem, program.method)[step.number].method
            job = Job(_projection_loop, "turns", method._footprint(shape))
        case _:
            search = _search_of(program, step, program.method, None)
            job = Job(_search, search.spread(shape), search._footprint(shape))
    return job._replace(run=functools.partial(job.run, program, step))


def closed_form(
    program: Program, _: Any, inputs: Inputs, previous: None, rules: Rules, axis: str | None
) -> Result:
    problem = program.unpack(inputs)[0]
    (block,), start = problem.blocks, problem.start
    x = block.project(start)
    finite = jnp.isfinite(x * problem.objective.metric).all()  # type: ignore[union-attr]
    x = jnp.where(finite, x, start)
    duals = derivative.closed_form_duals(problem, x)
    violation = problem.evaluate(x).violation
    if not block.affine and problem.coarse is None:  # Rounding can leave the point outside.
        found = round_inside(problem, x, lambda x: x, finite, axis)
        x, violation = found.x, worst(found.values)
    status, empty = verify.of_closed_form(problem, violation, finite)
    solution = dataclasses.replace(
        results.begin(program, problem, None),
        x=x,
        status=status,
        violation=violation,
        steps=(x != start).any().astype(jnp.int32),
        evaluations=jnp.int32(1),
        radius=jnp.where(empty.any(), jnp.finfo(x.dtype).max, 0).astype(x.dtype),
        conflict=empty.astype(x.dtype),
        duals=jnp.where(status == Status.FEASIBLE, duals, 0),
    )
    return Result(results.structured(program.template, solution))


def _splitting(
    program: Program, _: Step, inputs: Inputs, previous: None, rules: Rules, axis: str | None
) -> Result:
    problem, _method, max_steps = program.unpack(inputs)
    plain, restored = reductions.unweighted(problem)
    z, duals, converged, rounds = project_polyhedron(plain, max_steps, axis)
    begun = results.begin(program, problem, None)
    begun.steps, begun.evaluations = rounds, jnp.int32(1)
    return conclude(program, problem, begun, Candidate(restored(z), duals), converged, axis=axis)


def _pivots(
    program: Program, _: Step, inputs: Inputs, previous: Any, rules: Rules, axis: str | None
) -> Result:
    """For a projection onto linear rows."""
    problem, _method, max_steps = program.unpack(inputs)
    earlier = warm_starts.for_pivots(problem, problem, warm_starts.given(program, inputs))
    begun = dataclasses.replace(results.begin(program, problem, None), notes=_notes(previous))
    found, candidate, basis = quadratic.solve(problem, begun, max_steps, axis, earlier)
    offered, found.status = found.success, _unless_verified(found)
    return conclude(program, problem, found, candidate, offered, warm=basis, axis=axis)


def _pivots_on_pieces(
    program: Program, _: Step, inputs: Inputs, previous: Any, rules: Rules, axis: str | None
) -> Result:
    """For any other quadratic program, with a row for each affine piece."""
    problem, _method, max_steps = program.unpack(inputs)
    rows = reductions.as_rows(problem)
    earlier = warm_starts.for_pivots(problem, rows, warm_starts.given(program, inputs))
    begun = dataclasses.replace(results.begin(program, problem, None), notes=_notes(previous))
    found, candidate, basis = quadratic.solve(rows, begun, max_steps, axis, earlier)
    verdict = verify.of_rows(problem, rows, candidate, axis)
    offered = (found.status != Status.INFEASIBLE) & ((max_steps > 0) | found.success)
    found.status, duals = _unless_verified(found), rows.split(candidate.duals)
    found.conflict = reductions.summed(problem, rows.split(found.conflict))

    def at_its_best_point() -> tuple[Array, Array | None]:
        cost = problem.objective
        value = cost.function(found.x)[0] if isinstance(cost, Cost) else None
        return worst(problem.values(found.x)), value

    is_needed = count(~offered | (verdict.status == UNFINISHED), axis) > 0
    known = found.violation, found.value
    found.violation, found.value = lax.cond(is_needed, at_its_best_point, lambda: known)
    claim = Candidate(candidate.x, reductions.summed(problem, duals), blockwise=duals)
    verdict = verdict._replace(candidate=claim)
    return conclude(program, problem, found, claim, offered, warm=basis, verdict=verdict)


def _notes(previous: Result | None) -> Array:
    """What the message must still say of the earlier stages, such as that an engine ran."""
    return jnp.int32(0) if previous is None else previous.solution.notes & ~int(Note.HAS_POINT)


def _unless_verified(found: Solution) -> Array:
    return jnp.where(found.success, jnp.int32(Status.STALLED), found.status)


def _search(
    program: Program,
    step: Step,
    inputs: Inputs,
    previous: Result | None,
    rules: Rules,
    axis: str | None,
) -> Result:
    """A search begins at the start. Unless the step is `final`, it hands on a failure."""
    problem, method, max_steps = program.unpack(inputs)
    patience = step.patience and program.steps_for(step.patience, inputs)
    search = _search_of(program, step, _resumed(program, inputs, problem, method), patience)
    before = results.begin(program, problem, previous)
    begun = dataclasses.replace(results.begin(program, problem, None), steps=before.steps)
    found, candidate, warm = search.run(problem, begun, max_steps, patience, rules, axis)
    if isinstance(problem.objective, Cost):
        found.value = problem.objective.function(found.x)[0]
    found.x, found.violation, found.value = select(
        before.violation <= jnp.maximum(found.violation, problem.promised),
        (before.x, before.violation, before.value),
        (found.x, found.violation, found.value),
    )
    has_point = verify.has_point(problem, found.violation, problem.start)
    is_empty = (found.status == Status.INFEASIBLE) & ~has_point
    blames = jnp.isin(found.status, np.array([Status.NONCONVEX, Status.NONFINITE]))
    explained = is_empty | (blames & ~has_point & step.final)
    failure = jnp.where(found.status == Status.MAX_STEPS, found.status, Status.STALLED)
    solution = dataclasses.replace(
        found,
        status=jnp.where(explained, found.status, failure if step.final else UNFINISHED),
        radius=found.radius * is_empty,
        conflict=found.conflict * explained,
        notes=before.notes | (problem.smoothing is not None) * int(Note.NEEDS_INTERIOR),
    )
    offered = ((max_steps > 0) | found.success) & ~is_empty
    result = conclude(
        program, problem, solution, candidate, offered, previous, warm=warm, axis=axis
    )
    return result._replace(extra=result.extra._replace(failure=failure))


def _search_of(program: Program, step: Step, method: Any, patience: Any) -> Search:
    if step.kind == Kind.GRADIENTS:
        steps = Spectral().patience if patience is None else patience
        return Spectral(steps, program.structure.sites)
    if step.kind == Kind.ASCENT:
        return DualAscent()
    return route.searches(program.structure, method)[step.number]


def _resumed(program: Program, inputs: Inputs, problem: Problem, method: Any) -> Any:
    if not isinstance(method, Resuming):
        return method
    if isinstance(warm := warm_starts.given(program, inputs), Guess):
        warm = warm_starts.for_newton(program.structure, problem, warm)
    return Resuming(method.memory_limit, warm)


def _projection_loop(
    program: Program, step: Step, inputs: Inputs, previous: Result, rules: Rules, axis: str | None
) -> Result:
    """Behind a first-order method, which cannot tell why it failed, or give a ray its point."""
    problem, method, max_steps = program.unpack(inputs)
    carry, begun = previous.extra, results.begin(program, problem, previous)
    clear = verify.is_clear(problem, begun.x, begun.violation <= problem.promised, axis)
    begun.x = jnp.where(carry.ray.any() | ~clear, problem.start, begun.x)
    stage = route.stages(program.structure, method)[step.number]
    stage = stage._replace(patience=None) if step.final else stage
    found, _ = loop.run_stage(stage, problem, begun, max_steps, rules, axis)
    offered, found.status = found.success, jnp.where(found.success, carry.failure, found.status)
    found.violation = jnp.full_like(found.violation, jnp.inf)
    moved = Candidate(found.x, carry.duals, ray=carry.ray)
    verdict = verify.of_feasible_point(problem, moved, None)
    return conclude(program, problem, found, moved, offered, verdict=verdict)._replace(extra=carry)
