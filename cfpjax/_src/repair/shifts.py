"""The passes for any constraints. Each is one `minimize` in the unknowns `(x, shifts)`.

A shift moves the bounds of one value. The last pass holds them all, and minimises the distance,
or the user's objective.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.engine.job import Inputs
from cfpjax._src.engine.options import MAX_STEPS, Options
from cfpjax._src.linalg.basics import dot, finite, largest, select
from cfpjax._src.node import Node, static
from cfpjax._src.problem.blocks import Curved
from cfpjax._src.problem.layout import join, split
from cfpjax._src.problem.lifted import Lifted, as_written, restated
from cfpjax._src.problem.objective import Cost, Lowest
from cfpjax._src.problem.problem import Problem
from cfpjax._src.problem.sets import Set
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.optimum import LEAST
from cfpjax._src.programs.program import Program
from cfpjax._src.repair import tiers
from cfpjax._src.repair.goal import loosened, weights_of
from cfpjax._src.repair.passes import Progress, Way
from cfpjax._src.solution import Solution
from cfpjax._src.status import Note, Status
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify.residuals import ranges_of

_NEAREST_STEPS = 300
_TOUCHING = 1e-10
"""The share of its terms by which a value may pass its least slack, so that curved sets overlap.

Sets that only touch have no multipliers. The point moves by about the root of this.
"""


class _Cost(Node):
    """That of the slack, or if it is `nearest`, the `objective` or the distance from the `point`.

    Eigenvalues and other ranked values are convex only together, so they have no shifts.
    """

    weights: Array
    ranked: list[tuple[Set, Array]]
    floor: Array
    """With the norm `inf`, the largest weighted slack of the values that are already fixed."""
    point: Array
    nearest: Array
    objective: Callable[[Array], Array] | None
    norm: float = static()

    def __call__(self, z: Lifted) -> Array:
        shares = lax.abs(1 - self.nearest), lax.abs(self.nearest)  # Their sign shows in a trace.
        if self.objective is None:
            last = shares[1] * jnp.square(z[0] - self.point).sum() / 2
        else:  # Its domain must not hold back the other passes.
            is_last = self.nearest > 0
            x = jnp.where(is_last, z[0], lax.stop_gradient(self.point))
            last = jnp.where(is_last, self.objective(x)[0], 0)
        return shares[0] * self._of_slack(z) + last

    def _of_slack(self, z: Lifted) -> Array:
        parts = [self.weights * z[1]]
        for item, weights in self.ranked:
            parts.append(weights * jnp.maximum(item._call(z, ()), 0))
        weighted = jnp.concatenate(parts)
        if self.norm == 2:
            return jnp.square(weighted).sum()
        sizes = jnp.abs(weighted)
        if self.norm == 1:
            return sizes.sum()
        tie_break = Tolerances.of(sizes).tie_break(sizes.size)
        return jnp.append(sizes, self.floor).max() + tie_break * sizes.sum()


class _Within(Node):
    """Holds each shift to a size, and with the norm 1 each tier of them to its cost."""

    sizes: Array
    tiers: Array | None = None
    """A row of weights for each."""
    totals: Any = None

    def __call__(self, z: Lifted) -> list[Array]:
        sides = [z[1] - self.sizes, -z[1] - self.sizes]
        if self.tiers is None:
            return sides
        return [*sides, dot(self.tiers, jnp.abs(z[1])) - self.totals]


class _Ranked(Node):
    """Ranked values, with `room` for the largest, and perhaps a `total` for their powers."""

    item: Set
    room: Array
    total: Array | None = None
    power: int = static(default=1)

    def __call__(self, z: Lifted) -> list[Array]:
        values = self.item._call(z, ())
        if self.total is None:
            return [values - self.room]
        return [values - self.room, (jnp.maximum(values, 0) ** self.power).sum() - self.total]

    def at(self, z: Lifted, norm: float, holds: Array, tol: Array) -> "_Ranked":
        """Where it `holds`, with the slack that they need at `z`."""
        slack = jnp.maximum(self.item._call(z, ()), 0)
        slack, power = jnp.where(slack > tol, slack + tol / 2, 0), 2 if norm == 2 else 1
        total = jnp.where(holds & slack.any(), (slack**power).sum(), jnp.inf)
        room = jnp.where(holds, slack.max(), self.room)
        return _Ranked(self.item, room, None if norm == np.inf else total, power)


class _Lifting(NamedTuple):
    constraints: tuple[Any, ...]
    """Those that have shifts, and those to keep."""
    places: np.ndarray
    """Those of the shifts among the values."""
    ranked: list[tuple[Set, Array]]


class _Pass(NamedTuple):
    cost: _Cost
    constraints: Any
    start: Lifted
    limits: Array
    """With no steps, unless it is `wanted`."""
    wanted: Array
    is_optional: Array
    """Whether the point of least slack will do if it fails."""


def _solver(program: Program, _: Inputs, own: _Pass, is_optional: bool) -> tuple[Program, Inputs]:
    options = Options(engine_decides=is_optional, precision=program.template.precision)
    given = own.start, own.constraints, (), program.method.method, own.limits
    return prepare(LEAST, *given, options, Lowest(own.cost))[:2]


def _lifted(problem: Problem, weights: Array, count: int) -> _Lifting:
    """The first `count` blocks may be loosened."""
    soft, kept = problem.blocks[:count], problem.blocks[count:]
    shifted, places, ranked, sizes = [], list[int](), [], [each.size for each in soft]
    for block, end, own in zip(soft, np.cumsum(sizes), split(weights, sizes), strict=True):
        if isinstance(block, Curved) and block.sorts and block.size > 1 and block.lower is None:
            ranked.append((restated(block), own))
        else:
            shifted.append(restated(block, len(places)))
            places += range(end - block.size, end)
    return _Lifting((shifted, list(map(restated, kept))), np.array(places, np.int32), ranked)


def _posed(
    program: Program, inputs: Inputs, last: Progress, number: Array, is_traced: bool
) -> _Pass:
    (problem, least, _), weights = program.unpack(inputs), weights_of(program, inputs)
    constraints, places, ranked = _lifted(problem, weights, program.template.count(0))
    weights, shifts, count = weights[places], last.slack[: len(places)], program.method.tiers
    shares, tol, fixed = tiers.shares(weights, count), problem.tol, jnp.arange(count) < number
    held, sizes, x = tiers.held_before(shares, number), jnp.abs(shifts), last.solution.x
    is_last, allows_none = number == count, number == tiers.NO_SLACK
    nearest, floor = is_last | allows_none, jnp.zeros_like(tol)
    cost = problem.objective
    objective = as_written(cost.function) if isinstance(cost, Cost) else None

    conflict = tiers.has_slack(shifts, weights, tol)
    may_touch = conflict & (problem.shape.curved_rows > 0)
    is_optional = is_last & (conflict | bool(ranked)) & (objective is None)
    goes_on = jnp.where(is_last, True, tiers.has_slack(shifts, weights * ~held, tol) & (not ranked))
    wanted = ~last.is_settled & ((number <= 0) | (last.solution.success & goes_on))
    steps = jnp.where(is_last & (objective is None), _NEAREST_STEPS, MAX_STEPS)
    steps = inputs[-1][1] if least.has_budget else steps
    # Under a trace, a nearest point where sets only touch would have no derivative.
    steps = jnp.where(wanted & ~(is_optional & may_touch & is_traced), steps, 0)
    limits = inputs[-1].at[1].min(steps.astype(inputs[-1].dtype))

    if count > 1 and not ranked:
        floor = largest(tiers.relative(weights, held) * sizes * (held & (sizes > tol)))
        weights = tiers.in_play(weights, held)
        floor = jnp.minimum(floor, 10 * dot(weights, sizes))
    overlap = 0 * tol
    bounds = [_Ranked(item, jnp.where(nearest, overlap, jnp.inf)) for item, _ in ranked]
    if objective is not None and problem.shape.curved_rows:
        terms = lax.stop_gradient(finite(ranges_of(problem, x, jnp.abs(x)))[places] + sizes)
        overlap = may_touch * (_TOUCHING * terms + tol / 1000)
        bounds = [each.at((x, shifts), least.norm, is_last, tol) for each in bounds]
    within = _held(least.norm, shifts, shares, fixed, tol, jnp.where(is_last, overlap, tol / 2))
    within = dataclasses.replace(within, sizes=jnp.where(allows_none, 0, within.sizes))
    parts = weights, ranked, floor, problem.start, nearest.astype(tol.dtype), objective
    start = lax.stop_gradient((jnp.where(nearest, problem.start, x), shifts))
    constraints = *constraints, within, bounds
    return _Pass(_Cost(*parts, least.norm), constraints, start, limits, wanted, is_optional)


def _after(
    program: Program, inputs: Inputs, last: Progress, number: Array, own: _Pass, found: Solution
) -> Progress:
    """After the first tier, a pass that fails leaves the point as it was."""
    (x, shifts), before, tol = found.x, last.solution, program.unpack(inputs)[0].tol
    is_tier, has_ranked = own.cost.nearest == 0, bool(own.cost.ranked)
    # No slack at all needs no multipliers to show that it is least.
    needs_none = (found.violation <= tol) & ~tiers.has_slack(shifts, own.cost.weights, tol)
    ran = own.wanted & ((own.limits[1] > 0) | (number == 0))
    solved = ran & (found.success | (is_tier & needs_none & (not has_ranked)))
    tried = (found.notes | before.notes) & int(Note.TRIED)
    kept = join(jax.tree.leaves(found.conflict[1]), x.dtype)
    solution = dataclasses.replace(
        before,
        x=x,
        status=jnp.where(solved, jnp.int32(Status.FEASIBLE), found.status),
        violation=found.violation,
        radius=found.radius,
        conflict=jnp.pad(kept, (loosened(program).size, 0)),
        notes=jnp.where(is_tier, found.notes, before.notes) | tried,
    )
    stalls = ran & (number > 0) & ~own.is_optional
    failure = jnp.where(is_tier | (found.status == Status.INFEASIBLE), Status.STALLED, found.status)
    stalled = dataclasses.replace(before, status=jnp.where(stalls, failure, before.status))
    stalled.notes |= tried
    taken = solved | (ran & (number == 0))
    shifts = jnp.pad(shifts, (0, len(last.slack) - len(shifts)))
    solution, shifts = select(taken, (solution, shifts), (stalled, last.slack))
    solution.steps = before.steps + ran * found.steps
    solution.evaluations = before.evaluations + ran * found.evaluations
    return Progress(solution, shifts, last.is_settled | (solved & (number == tiers.NO_SLACK)))


def _held(norm: float, shifts: Array, shares: Array, fixed: Any, tol: Array, room: Any) -> _Within:
    """What keeps the cost of the `fixed` tiers. By the norm 1, slack can move within a tier."""
    sizes = jnp.where(jnp.abs(shifts) > tol, jnp.abs(shifts) + room, 0)
    own = (shares * fixed[:, None]).any(0)
    if norm == 1:
        totals = dot(shares, sizes)
        trades = (shares * (totals > 0)[:, None]).any(0)
        totals = jnp.where(fixed & (totals > 0), totals, jnp.inf)
        return _Within(jnp.where(own & ~trades, 0, jnp.inf).astype(sizes.dtype), shares, totals)
    return _Within(jnp.where(own, sizes, jnp.inf))


BY_SHIFTS = Way(_posed, _solver, _after, ends_with_nearest=True)
