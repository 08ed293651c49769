"""The one iteration: evaluate, judge, step, and ask the rules whether to go on."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import native
from cfpjax._src.engine.rules import RUNNING, Recording, Rule, Turn, parts
from cfpjax._src.linalg.basics import epsilon, largest, select
from cfpjax._src.linalg.count import count
from cfpjax._src.methods.base import Best, Method, Move, Stage, checked_step
from cfpjax._src.problem.problem import Point, Problem
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status


class _State(NamedTuple):
    x: Array
    memory: Any
    status: Array
    steps: Array
    evaluations: Array
    best: Best
    rules: list[Any]


def run(
    method: Method, rules: Sequence[Rule], problem: Problem, begun: Solution, axis: str | None
) -> tuple[Solution, Any]:
    """Continue the flat solution `begun`. Also returns the method's memory.

    The members of a batch along the `vmap` axis `axis` run in step, under one scalar predicate.
    """

    def iterate(state: _State) -> _State:
        running, best = state.status == RUNNING, state.best
        point = method._evaluate(problem, state.x)
        merit, improved, solved = method._judge(point, state.memory, best, state.steps == 0)
        point = point._replace(margin=_margin(point, best), solved=solved)
        move = checked_step(method, point, state.memory)

        here = Best(point.x, point.violation, merit, jnp.int32(0))
        wasted = _stands_still(point, move) | method._will_do(problem, best)
        best = select(improved & running, here, best._replace(idle=best.idle + wasted))
        status = jnp.where(running & solved, jnp.int32(Status.FEASIBLE), state.status)
        own = list(state.rules)
        for index, rule in enumerate(rules):
            turn = Turn(point, move, merit, best, state.steps, running, status, axis)
            own[index], status = rule.judge(own[index], turn)

        going = status == RUNNING
        x = move.x if axis is None else jnp.where(going, move.x, state.x)
        evaluations = state.evaluations + jnp.where(running, 1 + move.evaluations, 0)
        return _State(
            x, move.memory, status, state.steps + (going & move.counts), evaluations, best, own
        )

    x, infinity = begun.x, jnp.full((), jnp.inf, begun.x.dtype)
    memory, best = (
        method.init(method._evaluate(problem, x)),
        Best(x, infinity, infinity, jnp.int32(0)),
    )
    own = [rule.start(problem, begun) for rule in rules]
    state = _State(x, memory, jnp.int32(RUNNING), begun.steps, begun.evaluations, best, own)
    with jax.named_scope(native.LOOP):
        state = lax.while_loop(
            lambda state: count(state.status == RUNNING, axis) > 0, iterate, state
        )

    solution = dataclasses.replace(
        begun,
        x=state.best.x,
        status=jnp.where(
            method._will_do(problem, state.best), jnp.int32(Status.FEASIBLE), state.status
        ),
        violation=state.best.violation,
        steps=state.steps,
        evaluations=state.evaluations,
    )
    for rule, last in zip(rules, state.rules, strict=True):
        solution = rule.explain(last, solution)
    return solution, state.memory


def run_stage(
    stage: Stage,
    problem: Problem,
    begun: Solution,
    max_steps: Array,
    rules: Sequence[Rule],
    axis: str | None,
) -> tuple[Solution, Any]:
    method, own = parts(stage, max_steps)
    return run(method, [*own, *rules, Recording()], problem, begun, axis)


def _stands_still(point: Point, move: Move) -> Array:
    still = largest(move.x - point.x) <= 64 * epsilon(point.x) * largest(point.x)
    return still & move.counts & jnp.logical_not(move.busy)


def _margin(point: Point, best: Best) -> Array:
    """How far inside a cut to aim. None, unless `tol` is below rounding or the point sticks."""
    problem, eps = point.problem, epsilon(point.x)
    scale = jnp.maximum(largest(point.x), largest(problem.start))
    margin = 4 * eps * jnp.where(scale > 0, scale, 1) * (1 + best.idle.astype(scale.dtype)) ** 2
    sticks = (best.idle > 0) & (best.violation > problem.tol)
    return jnp.where((problem.tol < eps) | sticks | problem.aims_inside, margin, 0)
