"""A solution as flat vectors, in the user's structures, and in the user's dtypes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.job import Result
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods.rounding import Rounded, round_inside
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.problem.template import Template
from cfpjax._src.programs.program import Program
from cfpjax._src.solution import History, Solution
from cfpjax._src.status import UNFINISHED, Note, Status


def begin(program: Program, problem: Problem, previous: Result | None) -> Solution:
    """The flat solution that a stage starts from."""
    x, options = problem.start, program.options
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    conflict = jnp.zeros(problem.shape.rows, x.dtype)
    if previous is None:
        history = None
        if options.history:
            log = jnp.full(options.length, jnp.nan, x.dtype)
            iterates = jnp.outer(log, x) if options.history == "iterates" else None
            history = History(log, log, iterates)
        status, never = jnp.int32(UNFINISHED), zero + jnp.inf
        begun = Solution(x, status, never, count, count, history, zero, conflict, count)
        if program.goal == "least":
            begun.value, begun.gap = never, never
    else:
        begun = flattened(program.template, previous.solution)
        afresh = was_refused(problem, previous)
        begun.x, begun.violation = select(afresh, (x, zero + jnp.inf), (begun.x, begun.violation))
        begun.radius, begun.conflict = zero, conflict
    if program.goal in ("nearest", "least"):
        begun.duals, begun.multipliers = conflict, None
    return begun


def was_refused(problem: Problem, previous: Result) -> Array | bool:
    """Whether the last stage's point was feasible only by rounding. The next starts afresh."""
    return problem.objective is None and previous.solution.violation <= problem.tol


def structured(template: Template, solution: Solution) -> Solution:
    """From flat vectors."""
    solution.multipliers = None if solution.duals is None else abs(solution.duals)
    return _mapped(template, solution, Layout.unravel)


def flattened(template: Template, solution: Solution) -> Solution:
    """From the user's structures, in the precision of this template."""
    flat = _mapped(template, solution, Layout.ravel, jax.vmap(template.unknowns.ravel))
    return converted(flat, template.unknowns.dtype)


def _mapped(
    template: Template,
    solution: Solution,
    convert: Callable[[Layout, Any], Any],
    of_iterates: Callable[[Any], Any] | None = None,
) -> Solution:
    unknowns, values, history = template.unknowns, template.values, solution.history
    if history is not None and history.iterates is not None:
        history = history._replace(iterates=(of_iterates or unknowns.unravel)(history.iterates))
    fields = {"conflict": convert(values, solution.conflict), "history": history}
    if solution.multipliers is not None:
        fields |= {name: convert(values, vars(solution)[name]) for name in ("duals", "multipliers")}
    return dataclasses.replace(solution, x=convert(unknowns, solution.x), **fields)


def converted(tree: Any, dtype: Any) -> Any:
    """With every float in this dtype."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def narrowed(template: Template, solution: Solution) -> Solution:
    """A flat solution as the user gets it. Its point must need no more rounding."""
    own = template.coarse or template
    if own is not template:
        most = float(jnp.finfo(own.unknowns.dtype).max)
        solution = dataclasses.replace(solution, radius=jnp.minimum(solution.radius, most))
    return structured(own, converted(solution, own.unknowns.dtype))


def rounded(problem: Problem, solution: Solution, axis: str | None) -> Solution:
    """A flat solution with the point that the user gets, if that is coarser, and judged by it."""
    if problem.coarse is None:
        return solution
    nearest, wanted = problem.coarse.unknowns.rounded, is_inside(problem, solution)
    found = round_inside(problem, in_range(problem, solution), nearest, wanted, axis)
    solution = judged(problem, dataclasses.replace(solution, x=nearest(found.x)), found)
    # The best point of a failure may be so far out that, once it is rounded, the start is better.
    first = worst(problem.values(problem.start))
    back = ~wanted & (first < solution.violation)
    solution.x, solution.violation = select(
        back, (problem.start, first), (solution.x, solution.violation)
    )
    if isinstance(problem.objective, Cost):
        solution.value = jnp.where(
            back, problem.objective.function(problem.start)[0], solution.value
        )
    return solution


def in_range(problem: Problem, solution: Solution) -> Array:
    """The point, or the start if the user's dtype cannot hold that."""
    x = solution.x if problem.coarse is None else problem.coarse.unknowns.rounded(solution.x)
    return jnp.where(jnp.isfinite(x).all(), solution.x, problem.start)


def is_inside(problem: Problem, solution: Solution) -> Array:
    """Whether the point is worth rounding with care."""
    feasible = solution.success | (solution.violation <= problem.promised)
    return feasible & (in_range(problem, solution) == solution.x).all()


def judged(problem: Problem, solution: Solution, found: Rounded) -> Solution:
    """No later stage could mend a success that rounding has spoilt, so that one has stalled.

    A miss is excused only if the point met `tol` before, so that an empty set never passes.
    """
    violation, excused = (
        worst(found.values),
        found.excused & (solution.violation <= problem.promised),
    )
    kept = is_inside(problem, solution) & (excused | (violation <= problem.promised))
    missed = solution.success & (violation > problem.promised)
    solution = dataclasses.replace(
        solution,
        status=jnp.where(solution.success & ~kept, jnp.int32(Status.STALLED), solution.status),
        violation=violation,
        notes=solution.notes | missed * jnp.int32(Note.ROUNDED),
    )
    if solution.duals is not None:
        solution.duals = jnp.where(solution.success, solution.duals, 0)
    if solution.gap is not None:
        solution.gap = jnp.where(solution.success, solution.gap, jnp.inf)
    return solution
