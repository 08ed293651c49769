"""The passes for a few linear rows and the norm 2. Each is a solve of `soft_rows`."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.job import Inputs
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods.auto import Auto
from cfpjax._src.programs.program import Program
from cfpjax._src.repair import soft_rows, tiers
from cfpjax._src.repair.goal import weights_of
from cfpjax._src.repair.passes import Progress, Way
from cfpjax._src.route.structure import suits_pivots
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status

_MOST_ROWS = 512


class _Pass(NamedTuple):
    weights: Array
    room: Array
    limits: Array
    wanted: Array


def suits(program: Program) -> bool:
    shape, least = program.template.shape, program.method
    is_small = suits_pivots(shape) and shape.rows <= _MOST_ROWS
    is_nearest = program.template.cost is None
    return is_small and is_nearest and least.norm == 2 and isinstance(least.method, Auto)


def _posed(program: Program, inputs: Inputs, last: Progress, number: Array, _: bool) -> _Pass:
    weights, tol = weights_of(program, inputs), program.unpack(inputs)[0].tol
    held = tiers.held_before(tiers.shares(weights, program.method.tiers), number)
    goes_on = last.solution.success & tiers.has_slack(last.slack, weights * ~held, tol)
    wanted = ~last.is_settled & ((number <= 0) | goes_on)
    weights = jnp.where(held | (number == tiers.NO_SLACK), jnp.inf, tiers.in_play(weights, held))
    room = jnp.where(held & (last.slack > tol), last.slack + tol / 2, 0)
    kept, limits = (
        (0, program.template.shape.rows - len(weights)),
        inputs[-1].at[1].multiply(wanted),
    )
    return _Pass(
        jnp.pad(weights, kept, constant_values=jnp.inf), jnp.pad(room, kept), limits, wanted
    )


def _solver(program: Program, inputs: Inputs, own: _Pass, _: bool) -> tuple[Program, Inputs]:
    return soft_rows.program_of(program), [*program.template.own(inputs), *own[:3]]


def _after(
    program: Program, inputs: Inputs, last: Progress, number: Array, own: _Pass, found: Solution
) -> Progress:
    """After the first tier, a pass that fails leaves the point as it was."""
    before, solved = last.solution, own.wanted & found.success
    status = jnp.where(own.wanted & (number > 0), jnp.int32(Status.STALLED), before.status)
    stalled = dataclasses.replace(before, status=status)
    solution = select(solved | (own.wanted & (number == 0)), found, stalled)
    solution.steps = before.steps + own.wanted * found.steps
    slack = jnp.maximum(program.unpack(inputs)[0].values(solution.x)[: len(last.slack)], 0)
    return Progress(solution, slack, last.is_settled | (solved & (number == tiers.NO_SLACK)))


BY_SOFT_ROWS = Way(_posed, _solver, _after, ends_with_nearest=False)
