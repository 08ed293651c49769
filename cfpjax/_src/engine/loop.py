"""The one iteration. It owns stopping, status, the best point, history and progress."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.engine.detour import Detour, guarded_step
from cfpjax._src.linalg.basics import divide, epsilon, largest, select
from cfpjax._src.methods.base import Finding, Method, Move, Stage
from cfpjax._src.problem.problem import Point, Problem
from cfpjax._src.solution import UNFINISHED, History, Solution, Status

SCOPE = "cfpjax_loop"
"""Names the loop in a jaxpr. It ignores the passes after a solve has ended, so needs no mask."""

_RUNNING = -2
_MOST_IDLE_STEPS = 40
_MOST_RESTARTS = 30


class Team(NamedTuple):
    """How a solve relates to the other members of its batch."""

    axis: str | None = None
    """The `vmap` axis along which members run in step, under one scalar predicate."""
    race: bool = False
    """Whether the first success stops them all."""
    report: Callable[[Array, Array, Array], None] | None = None
    """Called at each step with the step count, the violation, and how many members just ended."""


class _Best(NamedTuple):
    x: Array
    violation: Array
    merit: Array


class _State(NamedTuple):
    x: Array
    memory: Any
    status: Array
    steps: Array
    evaluations: Array
    best: _Best
    idle: Array
    """Steps since the last improvement that barely moved `x`, or that were not needed."""
    milestone: Array
    deadline: Array
    history: History | None
    detour: Detour | None
    finding: Finding | None
    restarts: Array | None


def run(
    stage: Stage, problem: Problem, begun: Solution, max_steps: Array, team: Team
) -> tuple[Solution, Any]:
    """Continue the flat solution `begun` with one stage. Also returns the method's memory."""
    problem = dataclasses.replace(problem, careful=stage.careful)
    infinity, zero = jnp.full((), jnp.inf, begun.x.dtype), jnp.int32(0)
    state = _State(
        x=begun.x,
        memory=stage.method._init(problem, begun.x),
        status=jnp.int32(_RUNNING),
        steps=begun.steps,
        evaluations=begun.evaluations,
        best=_Best(begun.x, infinity, infinity),
        idle=zero,
        milestone=infinity,
        deadline=max_steps,
        history=begun.history,
        detour=Detour.fresh(problem, begun.x) if stage.careful else None,
        finding=Finding.nothing(problem) if stage.careful else None,
        restarts=zero if stage.careful else None,
    )
    with jax.named_scope(SCOPE):
        state = lax.while_loop(
            lambda state: _count(state.status == _RUNNING, team) > 0,
            lambda state: _iterate(stage, problem, state, max_steps, team),
            state,
        )
    return _conclude(problem, state, begun.notes), state.memory


def _count(flag: Array, team: Team) -> Array:
    count = flag.astype(jnp.int32)
    return count if team.axis is None else lax.psum(count, team.axis)


def _iterate(stage: Stage, problem: Problem, state: _State, max_steps: Array, team: Team) -> _State:
    """Evaluate at `x`, record, step, and decide. One forward pass serves the value and the cut."""
    method, running = stage.method, state.status == _RUNNING
    point = problem.evaluate(state.x)
    scale = largest(state.x)
    margin = _margin(problem, scale, state.idle, state.best.violation)
    merit, improved, solved = _judge(method, problem, point, state, scale)
    improved &= running
    if state.detour is None:
        move = method._step(problem, point, state.memory, margin)
        detour, usable = None, point.violation < jnp.inf
    else:
        move, detour, usable = guarded_step(
            method, problem, point, state.memory, margin, state.detour, solved
        )

    best = select(improved, _Best(state.x, point.violation, merit), state.best)
    in_hand = (best.violation <= problem.tol) & (not method._optimizes)
    still = largest(move.x - state.x) <= 64 * epsilon(scale) * scale
    wasted = (still & usable & jnp.logical_not(move.busy)) | in_hand
    idle = jnp.where(improved, 0, state.idle + wasted)

    milestone, deadline = state.milestone, state.deadline
    if stage.patience is not None:
        reached = merit <= milestone / 10
        milestone = jnp.where(reached, merit, milestone)
        deadline = jnp.where(reached, state.steps + stage.patience, deadline)
    finding, restarts = state.finding, state.restarts
    stuck = move.stuck | (idle >= _MOST_IDLE_STEPS)
    verdicts: list[tuple[Array, int]] = [(solved, Status.FEASIBLE)]
    if detour is None:
        verdicts += [(usable & (state.steps >= max_steps), Status.MAX_STEPS)]
        verdicts += [(~usable | stuck, UNFINISHED)]
    else:
        assert move.finding is not None and finding is not None and restarts is not None
        blame = move.finding.blame * (problem.doubtful | ~move.finding.nonconvex)
        disproved = move.finding.nonconvex & blame.any()
        news = running & (disproved | (move.finding.infeasible & ~finding.nonconvex))
        finding = select(news, move.finding._replace(blame=divide(blame, blame.sum())), finding)
        reach = jnp.maximum(jnp.maximum(largest(best.x), largest(problem.start)), 1)
        stuck |= (
            usable
            & (epsilon(scale) * scale > reach)
            & (epsilon(scale) ** 0.5 * point.violation > best.violation)
        )
        restarts += running & move.finding.nonconvex
        verdicts += [
            (move.finding.infeasible, Status.INFEASIBLE),
            (restarts >= _MOST_RESTARTS, Status.STALLED),
            (detour.exhausted, Status.NONFINITE),
            (usable & (state.steps >= max_steps), Status.MAX_STEPS),
            (stuck, Status.STALLED if stage.patience is None else UNFINISHED),
        ]
    if stage.patience is not None:
        verdicts += [(usable & (state.steps >= deadline), UNFINISHED)]
    if team.race:
        verdicts += [(_count(running & solved, team) > 0, Status.STOPPED)]
    status = jnp.int32(_RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, jnp.int32(verdict), status)
    status = jnp.where(in_hand & (status != _RUNNING), jnp.int32(Status.FEASIBLE), status)
    status = jnp.where(running, status, state.status)

    going = status == _RUNNING
    if team.report is not None:
        team.report(state.steps, best.violation, _count(running & (status >= 0), team))
    return _State(
        x=move.x if team.axis is None else jnp.where(going, move.x, state.x),
        memory=move.memory,
        status=status,
        steps=state.steps + (going & usable),
        evaluations=state.evaluations + jnp.where(running, 1 + move.evaluations, 0),
        best=best,
        idle=idle,
        milestone=milestone,
        deadline=deadline,
        history=_record(state, point, move, running & (usable | solved), going),
        detour=detour if team.axis is None else select(running, detour, state.detour),
        finding=finding,
        restarts=restarts,
    )


def _judge(
    method: Method, problem: Problem, point: Point, state: _State, scale: Array
) -> tuple[Array, Array, Array]:
    """The point's merit, whether it is the best so far, and whether the solve has succeeded.

    A violation within rounding of `tol` might exceed it when the caller recomputes it. So from
    such a point, unless it is the start, the solve goes on until it is clear or gains no more.
    """
    violation, tol = point.violation, problem.tol
    merit = jnp.where(violation < jnp.inf, method._merit(problem, point, state.memory), jnp.inf)
    passes = (violation <= tol) & method._accepts(problem, point, state.memory)
    improved = passes | (merit < state.best.merit)
    if method._optimizes:
        return merit, improved, passes
    clear = (violation <= tol - jnp.minimum(tol / 4, 100 * epsilon(tol) * scale)) | (
        state.steps == 0
    )
    passed = state.best.violation <= tol
    improved = jnp.where(passed, violation < state.best.violation, improved)
    return merit, improved, passes & clear


def _margin(problem: Problem, scale: Array, idle: Array, least: Array) -> Array:
    """How far inside a cut to aim. None, unless `tol` is below rounding or the point sticks."""
    eps = epsilon(scale)
    scale = jnp.maximum(scale, largest(problem.start))
    margin = 4 * eps * jnp.where(scale > 0, scale, 1) * (1 + idle.astype(scale.dtype)) ** 2
    return jnp.where((problem.tol < eps) | ((idle > 0) & (least > problem.tol)), margin, 0)


def _record(state: _State, point: Point, move: Move, seen: Array, going: Array) -> History | None:
    if state.history is None:
        return None
    index = jnp.where(seen, state.steps, len(state.history.violation))
    iterate = None if state.history.iterates is None else state.x
    entry = History(point.violation, jnp.where(going, move.step_size, jnp.nan), iterate)
    return jax.tree.map(lambda log, new: log.at[index].set(new, mode="drop"), state.history, entry)


def _conclude(problem: Problem, state: _State, notes: Array) -> Solution:
    status, finding = state.status, Finding.nothing(problem)
    radius, conflict = finding.radius, finding.blame
    if state.finding is not None and state.detour is not None:
        # Once a cut has proved invalid, no other explanation of a failure can be believed.
        failed = (status >= Status.INFEASIBLE) & (status <= Status.STALLED)
        status = jnp.where(failed & state.finding.nonconvex, jnp.int32(Status.NONCONVEX), status)
        blamed = (status == Status.INFEASIBLE) | (status == Status.NONCONVEX)
        radius = jnp.where(status == Status.INFEASIBLE, state.finding.radius, radius)
        conflict = jnp.where(blamed, state.finding.blame, conflict)
        conflict = jnp.where(status == Status.NONFINITE, state.detour.broken, conflict)
    return Solution(
        x=state.best.x,
        status=status,
        violation=state.best.violation,
        steps=state.steps,
        evaluations=state.evaluations,
        history=state.history,
        radius=radius,
        conflict=conflict,
        notes=notes,
    )
