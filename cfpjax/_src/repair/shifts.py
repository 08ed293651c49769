"""The least slack of any constraints, as a reduction to `minimize` and `project`.

The unknowns are `(x, shifts)`, where a shift moves the bounds of one value. Beside a much heavier
value's cost, a light one's is lost in rounding. So weights that are far apart form tiers: each
solve fixes the slack of the heaviest tier that is left, and the next one takes the rest.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import primitive
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.engine.options import MAX_STEPS, Options
from cfpjax._src.linalg.basics import divide, dot, largest, select
from cfpjax._src.node import Node, static
from cfpjax._src.problem.blocks import Curved
from cfpjax._src.problem.layout import join, split
from cfpjax._src.problem.lifted import Lifted, restated
from cfpjax._src.problem.objective import Goal, Lowest, Nearest
from cfpjax._src.problem.sets import Set
from cfpjax._src.programs import results
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.optimum import OptimumProgram
from cfpjax._src.repair.goal import WIDEST_TIER, SlackProgram
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status
from cfpjax._src.tolerances import Tolerances

_SECOND_STEPS = 300


class Shifts:
    """Both ways give a flat solution. Only the eager one can skip a solve that is not needed."""

    def __init__(self, program: SlackProgram) -> None:
        self._program, self._least = program, program.method
        attempt = Options(engine_decides=True)
        template = program.template.unrounded()
        self._nearest = OptimumProgram(template, self._least.method, attempt, program.axes)
        """The projection onto all the constraints, which is the answer if they have a point."""
        self._lift = compiled(self._lifted, glue=True)
        self._flat = compiled(self._flattened, glue=True)

    def eagerly(self, inputs: Inputs) -> Solution:
        nearest = self._nearest.answer([*self._program.template.own(inputs), inputs[-1]])
        if nearest.success:
            return self._flat(None, nearest)
        solver = _Solver(self._program, self._lift(inputs), None)
        found = _least(solver, None)[0]
        return self._flat(_nearest(solver, found, False, None)[0] if found.success else found, None)

    def traced(self, inputs: Inputs, hosted: bool, earlier: Any) -> tuple[Solution, Any]:
        """Also returns the results of its solves, which may be known from `earlier`."""
        before, nearest = earlier or (None, None, None), None
        if self._least.weightless:  # Such a value would take slack for nothing.
            own = [*self._program.template.own(inputs), inputs[-1]]
            nearest = primitive.sealed(self._nearest, own, hosted, before[0])
        solver = _Solver(self._program, self._lift(inputs), hosted)
        found, first = _least(solver, before[1])
        found, second = _nearest(
            solver, found, self._program.template.shape.curved_rows > 0, before[2]
        )
        return self._flat(found, nearest and nearest.solution), (nearest, first, second)

    def _flattened(self, found: Solution | None, nearest: Solution | None) -> Solution:
        template = self._program.template
        if found is not None:
            kept = join(jax.tree.leaves(found.conflict), template.unknowns.dtype)
            conflict = jnp.pad(kept, (self._program.loosened.size, 0))
            found = dataclasses.replace(found, x=found.x[0], conflict=conflict)
        if nearest is None:
            assert found is not None
            return found
        nearest = _bare(results.flattened(template, nearest))
        if found is None:
            return nearest
        own = select(nearest.success, *((a.x, a.status, a.violation) for a in (nearest, found)))
        return dataclasses.replace(found, x=own[0], status=own[1], violation=own[2])

    def _lifted(self, inputs: Inputs) -> "_Problem":
        problem, weights = self._program.unpack(inputs)[0], self._program.weights(inputs)
        count = self._program.template.count(0)
        soft, kept = problem.blocks[:count], problem.blocks[count:]
        shifted, shifts, ranked = [], list[Array](), []
        for block, own in zip(soft, split(weights, [each.size for each in soft]), strict=True):
            if isinstance(block, Curved) and block.sorts and block.size > 1 and block.lower is None:
                ranked.append((restated(block), own))
            else:
                shifted.append(restated(block, sum(map(len, shifts))))
                shifts.append(own)
        cost = _Cost(join(shifts, weights.dtype), ranked, self._least.norm)
        constraints = shifted, list(map(restated, kept))
        return _Problem(constraints, problem.start, cost, problem.tol, inputs[-1])


class _Cost(Node):
    """Eigenvalues and other ranked values are convex only together, so they have no shifts."""

    weights: Array
    ranked: list[tuple[Set, Array]]
    norm: float = static()
    floor: Any = 0.0
    """With the norm `inf`, the largest weighted slack of the values that are already fixed."""

    def __call__(self, z: Lifted) -> Array:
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
        return (
            sides if self.tiers is None else [*sides, dot(self.tiers, jnp.abs(z[1])) - self.totals]
        )


class _Problem(NamedTuple):
    constraints: tuple[Sequence[Set], Sequence[Set]]
    """The shifted ones, and those to keep."""
    point: Array
    cost: _Cost
    tol: Array
    limits: Array


class _Solver(NamedTuple):
    program: SlackProgram
    problem: _Problem
    hosted: bool | None
    """None for a plain eager call."""

    def __call__(
        self,
        objective: Goal,
        constraints: Any,
        start: Lifted,
        earlier: Result | None,
        wanted: Array | bool = True,
        steps: int = MAX_STEPS,
        optional: bool = False,
    ) -> Result:
        """It takes no step unless it is `wanted`, and by default at most `steps`."""
        least, precision = self.program.method, self.program.template.precision
        limits = _limits(self.problem.limits, wanted, np.inf if least.has_budget else steps)
        options = Options(engine_decides=optional, precision=precision)
        program, inputs, _ = prepare(
            OptimumProgram, start, constraints, (), least.method, limits, options, objective
        )
        if self.hosted is None:
            return Result(program.answer(inputs))
        return primitive.sealed(program, inputs, self.hosted, earlier)


@functools.partial(compiled, glue=True)
def _limits(limits: Array, wanted: Array, steps: Array) -> Array:
    return limits.at[1].min(jnp.where(wanted, steps, 0).astype(limits.dtype))


def _bare(found: Solution) -> Solution:
    """With only the fields that `loosen` gives."""
    return dataclasses.replace(found, value=None, gap=None, multipliers=None, duals=None)


@functools.partial(compiled, glue=True, static_argnums=1)
def _tiers(weights: Array, count: int) -> Array:
    """For each tier, the weights of its values as shares of its heaviest. Others are zero."""
    rows = []
    for index in range(count):
        top = lax.stop_gradient(largest(weights))
        own = (weights >= top / WIDEST_TIER) | (index == count - 1)
        rows.append(jnp.where(own, divide(weights, top), 0))
        weights = jnp.where(own, 0, weights)
    return jnp.stack(rows)


@functools.partial(compiled, glue=True, static_argnums=0)
def _held(norm: float, shifts: Array, tiers: Array, fixed: Any, tol: Array, room: Any) -> _Within:
    """What keeps the cost of the `fixed` tiers. By the norm 1, slack can move within a tier."""
    sizes = jnp.where(jnp.abs(shifts) > tol, jnp.abs(shifts) + room, 0)
    own = (tiers * fixed[:, None]).any(0)
    if norm == 1:
        totals = dot(tiers, sizes)
        trades = (tiers * (totals > 0)[:, None]).any(0)
        totals = jnp.where(fixed & (totals > 0), totals, jnp.inf)
        return _Within(jnp.where(own & ~trades, 0, jnp.inf).astype(sizes.dtype), tiers, totals)
    return _Within(jnp.where(own, sizes, jnp.inf))


def _has_slack(shifts: Array, weights: Array, tol: Array) -> Array:
    return (jnp.abs(shifts) * (weights > 0) > tol).any()


@functools.partial(compiled, glue=True, static_argnums=3)
def _judged(found: Solution, weights: Array, tol: Array, ranked: bool) -> Solution:
    """No slack at all needs no multipliers to show that it is least."""
    none = (found.violation <= tol) & ~_has_slack(found.x[1], weights, tol) & (not ranked)
    status = jnp.where(none, jnp.int32(Status.FEASIBLE), found.status)
    return dataclasses.replace(_bare(found), status=status, conflict=found.conflict[1])


def _least(solve: _Solver, earlier: Result | None) -> tuple[Solution, Result | None]:
    """One solve for each tier. The next lighter values take part, as far as they can sway it."""
    (constraints, point, cost, tol, _), count = solve.problem, solve.program.method.tiers[-1]
    start: Any = point, np.zeros(cost.weights.shape, cost.weights.dtype)
    if count == 1 or cost.ranked:
        result = solve(Lowest(cost), constraints, start, earlier)
        return _judged(result.solution, cost.weights, tol, bool(cost.ranked)), result
    tiers = _tiers(cost.weights, count)

    def solved(z: Any, index: Any, wanted: Any, earlier: Any) -> tuple[Solution, Result]:
        fixed = jnp.arange(count) < index
        held, sizes = (tiers * fixed[:, None]).any(0), jnp.abs(z[1])
        weights = divide(cost.weights, lax.stop_gradient(largest(cost.weights * ~held)))
        floor = largest(weights * sizes * (held & (sizes > tol)))
        weights = jnp.where(held | (weights < WIDEST_TIER**-1.5), 0, weights)
        own = _Cost(weights, [], cost.norm, jnp.minimum(floor, 10 * dot(weights, sizes)))
        parts = *constraints, _held(cost.norm, z[1], tiers, fixed, tol, tol / 2)
        result = solve(Lowest(own), parts, z, earlier, wanted)
        return _judged(result.solution, weights, tol, False), result

    def one_tier(last: Solution, tier: tuple[Any, Any]) -> tuple[Solution, Result | None]:
        index, earlier = tier
        left = (tiers * (jnp.arange(count) >= index)[:, None]).any(0)
        wanted = (index == 0) | (last.success & _has_slack(last.x[1], left, tol))
        if solve.hosted is None and not wanted:
            return last, None
        found, result = solved(last.x, index, wanted, earlier)
        found.steps += last.steps
        later = (index > 0) & ~found.success  # The heavier tiers' slack is still right.
        stalled = dataclasses.replace(last, status=jnp.int32(Status.STALLED))
        return select(wanted, select(later, stalled, found), last), result

    if solve.hosted is None:
        found = solved(start, 0, True, None)[0]
        for index in range(1, count):
            found = one_tier(found, (index, None))[0]
        return found, None
    begun = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solved(start, 0, True, None)[0]))
    return lax.scan(one_tier, dataclasses.replace(begun, x=start), (jnp.arange(count), earlier))


def _nearest(
    solve: _Solver, least: Solution, differentiable_curves: bool, earlier: Result | None
) -> tuple[Solution, Result]:
    """The nearest point that needs no more slack, if that is found, and otherwise the same."""
    (constraints, point, cost, tol, _), shifts = solve.problem, least.x[1]
    count = solve.program.method.tiers[-1] if cost.norm == 1 else 1
    within, conflict = _holding(cost.norm, count, shifts, cost.weights, tol)
    parts = *constraints, within, [item for item, _ in cost.ranked]
    # Curved sets that only touch have no multipliers, and so no derivative of a nearest point.
    wanted = least.success & ~conflict if differentiable_curves else least.success
    start, optional = (point, lax.stop_gradient(shifts)), solve.hosted is None and bool(conflict)
    near = solve(Nearest((1.0, 0.0)), parts, start, earlier, wanted, _SECOND_STEPS, optional)
    return _better(near.solution, least, wanted, conflict, bool(cost.ranked)), near


@functools.partial(compiled, glue=True, static_argnums=(0, 1))
def _holding(
    norm: float, count: int, shifts: Array, weights: Array, tol: Array
) -> tuple[_Within, Array]:
    """What keeps the cost of all tiers, and whether there is any slack."""
    within = _held(norm, shifts, _tiers(weights, count), np.ones(count, bool), tol, 0)
    return within, _has_slack(shifts, weights, tol)


@functools.partial(compiled, glue=True, static_argnums=4)
def _better(
    near: Solution, least: Solution, wanted: Array, conflict: Array, ranked: bool
) -> Solution:
    """With no conflict the nearest point was promised, so missing it is a failure."""
    own, other = ((each.x, each.violation) for each in (near, least))
    x, violation = select(near.success & wanted, own, other)
    failed = wanted & ~near.success & ~conflict & (not ranked)
    status = jnp.where(failed, jnp.int32(Status.STALLED), least.status)
    steps = least.steps + near.steps
    return dataclasses.replace(least, x=x, status=status, violation=violation, steps=steps)
