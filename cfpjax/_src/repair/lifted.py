"""The least slack of any constraints, as a reduction to `minimize` and `project`.

The unknowns are `(x, shifts)`, where a shift moves the bounds of one value. Beside a much heavier
value's cost, a light one's is lost in rounding. So weights that are far apart form tiers: each
solve fixes the slack of the heaviest tier that is left, and the next one takes the rest.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.engine.entry import thawed
from cfpjax._src.engine.job import Inputs, compiled
from cfpjax._src.engine.options import PROJECTING, Options, limits
from cfpjax._src.linalg.basics import divide, dot, largest, select
from cfpjax._src.node import Node, PyTree, is_traced, static
from cfpjax._src.problem.layout import join, split
from cfpjax._src.problem.lifted import OnFirst, Shifted, restated
from cfpjax._src.problem.modules import freeze, thaw
from cfpjax._src.problem.objective import Goal, Lowest, Nearest
from cfpjax._src.problem.sets import Set, as_set, is_constraint
from cfpjax._src.programs.calls import optimize
from cfpjax._src.repair.goal import Least
from cfpjax._src.repair.program import RepairProgram
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status
from cfpjax._src.tolerances import Tolerances

_SECOND_STEPS = 300
_WIDEST_WEIGHTS = 1e8
"""Traced weights get the tiers that this ratio can need. The last tier takes all that is left."""
_ATTEMPT = PROJECTING._replace(engine_decides=True)
"""For a projection that `loosen` can do without."""


def count_tiers(weights: PyTree, dtype: Any) -> int:
    ratio = Tolerances.of(dtype).widest_tier
    if is_traced(weights):
        return math.ceil(math.log(_WIDEST_WEIGHTS, ratio))
    left, count = np.concatenate([np.ravel(each) for each in jax.tree.leaves(weights)]), 0
    while (left := left[left > 0]).size:
        left, count = left[left < left.max() / ratio], count + 1
    return max(count, 1)


def needs_tiers(weights: Array) -> Array:
    lightest = largest(weights) / Tolerances.of(weights).widest_tier
    return ((weights > 0) & (weights < lightest)).any()


def by_shifts(
    program: RepairProgram,
    inputs: Inputs,
    given: tuple[PyTree, PyTree],
    args: tuple[Any, ...],
    least: Least,
    traced: bool,
    options: dict[str, Any],
) -> Solution:
    """`given` is `(constraints, keep)`, and `options` are for each solve."""
    lifted = _lift(program, inputs, *given, args, least.norm, options)
    # A value that weighs nothing would take slack for nothing.
    weightless = any(is_traced(w) or not np.all(w) for w in jax.tree.leaves(least.weights))
    wanted = weightless or not traced
    nearest = lifted.solve(_ATTEMPT, Nearest(), given, lifted.point) if wanted else None
    if nearest is not None and not traced and nearest.success:
        return program.with_slack(inputs, dataclasses.replace(nearest, x=freeze(nearest.x)))
    found = _least(lifted, count_tiers(least.weights, lifted.tol.dtype), traced)
    if traced or found.success:
        found = _nearest(lifted, found, traced and program.template.shape.curved_rows > 0)
    found = dataclasses.replace(found, x=freeze(found.x[0]))
    if nearest is not None and traced:
        own = freeze(nearest.x), nearest.status, nearest.violation
        found.x, found.status, found.violation = select(
            nearest.success, own, (found.x, found.status, found.violation)
        )
    return program.with_slack(inputs, found)


class _Cost(Node):
    """Eigenvalues and other ranked values are convex only together, so they have no shifts."""

    weights: Array
    ranked: list[tuple[Set, Array]]
    norm: float = static()
    floor: Any = 0.0
    """With the norm `inf`, the largest weighted slack of the values that are already fixed."""

    def __call__(self, z: PyTree, *args: Any) -> Array:
        parts = [self.weights * z[1]]
        for item, weights in self.ranked:
            levels = join(jax.tree.leaves(item._levels(z[0], args)), weights.dtype)
            parts.append(weights * jnp.maximum(levels, 0))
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

    def __call__(self, z: PyTree, *args: Any) -> list[Array]:
        sides = [z[1] - self.sizes, -z[1] - self.sizes]
        return (
            sides if self.tiers is None else [*sides, dot(self.tiers, jnp.abs(z[1])) - self.totals]
        )


class _Lifted(NamedTuple):
    constraints: tuple[PyTree, PyTree]
    """The shifted ones, and those to keep."""
    point: PyTree
    args: tuple[Any, ...]
    cost: _Cost
    tol: Array
    settings: dict[str, Any]

    def solve(
        self,
        options: Options,
        objective: Goal,
        constraints: PyTree,
        start: PyTree,
        wanted: Array | None = None,
        steps: int = 10_000,
    ) -> Solution:
        """It takes no step unless it is `wanted`, and by default at most `steps`."""
        method, tol, most = (self.settings[name] for name in ("method", "tol", "max_steps"))
        if wanted is not None:
            most = steps if most is None else most
            most = jnp.where(wanted, most, 0) if is_traced(wanted) else most * bool(wanted)
        bounds = limits(tol, most)
        return optimize(objective, constraints, start, self.args, method, None, bounds, options)


def _lift(
    program: RepairProgram,
    inputs: Inputs,
    constraints: PyTree,
    keep: PyTree,
    args: tuple[Any, ...],
    norm: float,
    options: dict[str, Any],
) -> _Lifted:
    template, (point, weights, tol) = program.template, program.measure(inputs)
    items = jax.tree.leaves(constraints, is_constraint)
    sizes = [size for size, _ in template.block_sizes[: len(items)]]
    is_ranked = [
        k in template.traces
        and template.traces[k].sorts
        and size > 1
        and not isinstance(items[k], Set)
        for k, size in enumerate(sizes)
    ]
    shifted, ranked, first = [], [], 0
    for k, (item, label) in enumerate(zip(items, template.labels, strict=False)):
        if is_ranked[k]:
            ranked.append((as_set(item, label), split(weights, sizes)[k]))
        else:
            shifted.append(Shifted(as_set(item, label), first)._named(label))
            first += sizes[k]
    cost = _Cost(
        weights[~np.repeat(np.array(is_ranked, bool), sizes)] if ranked else weights, ranked, norm
    )
    return _Lifted(
        (shifted, restated(keep, OnFirst, "keep")), thaw(point), args, cost, tol, options
    )


@functools.partial(compiled, glue=True, static_argnums=1)
def _tiers(weights: Array, count: int) -> Array:
    """For each tier, the weights of its values as shares of its heaviest. Others are zero."""
    rows, ratio = [], Tolerances.of(weights).widest_tier
    for index in range(count):
        top = lax.stop_gradient(largest(weights))
        own = (weights >= top / ratio) | (index == count - 1)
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
def _status(found: Solution, weights: Array, tol: Array, ranked: bool) -> Array:
    """No slack at all needs no multipliers to show that it is least."""
    none = (found.violation <= tol) & ~_has_slack(found.x, weights, tol) & (not ranked)
    return jnp.where(none, jnp.int32(Status.FEASIBLE), found.status)


def _least(lifted: _Lifted, count: int, traced: bool) -> Solution:
    """One solve for each tier. The next lighter values take part, as far as they can sway it."""
    cost = lifted.cost
    start = lifted.point, np.zeros(cost.weights.shape, cost.weights.dtype)

    def judged(found: Solution, weights: Array) -> Solution:
        shifts = dataclasses.replace(found, x=found.x[1])
        return Solution(
            freeze(found.x),
            _status(shifts, weights, lifted.tol, bool(cost.ranked)),
            found.violation,
            found.steps,
            found.evaluations,
            None,
            found.radius,
            found.conflict[:2],
            found.notes,
        )

    if count == 1 or cost.ranked:
        found = judged(
            lifted.solve(Options(), Lowest(cost), lifted.constraints, start), cost.weights
        )
        return dataclasses.replace(found, x=thaw(found.x))
    tiers, lightest = _tiers(cost.weights, count), Tolerances.of(cost.weights).widest_tier ** -1.5

    def solved(z: PyTree, index: Any, wanted: Array) -> Solution:
        fixed = jnp.arange(count) < index
        held, sizes = (tiers * fixed[:, None]).any(0), jnp.abs(z[1])
        weights = divide(cost.weights, lax.stop_gradient(largest(cost.weights * ~held)))
        floor = largest(weights * sizes * (held & (sizes > lifted.tol)))
        weights = jnp.where(held | (weights < lightest), 0, weights)
        own = _Cost(weights, [], cost.norm, jnp.minimum(floor, 10 * dot(weights, sizes)))
        parts = (
            *lifted.constraints,
            _held(cost.norm, z[1], tiers, fixed, lifted.tol, lifted.tol / 2),
        )
        return judged(lifted.solve(Options(), Lowest(own), parts, thaw(z), wanted), weights)

    def one_tier(last: Solution, index: Any) -> tuple[Solution, None]:
        left = (tiers * (jnp.arange(count) >= index)[:, None]).any(0)
        wanted = (index == 0) | (last.success & _has_slack(last.x[1], left, lifted.tol))
        if not (traced or wanted):
            return last, None
        found = solved(last.x, index, wanted)
        found.steps += last.steps
        later = (index > 0) & ~found.success  # The heavier tiers' slack is still right.
        stalled = dataclasses.replace(last, status=jnp.int32(Status.STALLED))
        return select(wanted, select(later, stalled, found), last), None

    begun = jax.eval_shape(lambda: solved(freeze(start), 0, jnp.array(True))) if traced else None
    if traced:
        found = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), begun)
        found = lax.scan(one_tier, dataclasses.replace(found, x=freeze(start)), jnp.arange(count))[
            0
        ]
    else:
        found = solved(freeze(start), 0, jnp.array(True))
        for index in range(1, count):
            found = one_tier(found, index)[0]
    return dataclasses.replace(found, x=thaw(found.x))


def _nearest(lifted: _Lifted, least: Solution, differentiable_curves: bool) -> Solution:
    """The nearest point that needs no more slack, if that is found, and otherwise the same."""
    cost, shifts = lifted.cost, least.x[1]
    count = 1 if cost.norm != 1 else count_tiers(cost.weights, shifts.dtype)
    within, conflict = _holding(cost.norm, count, shifts, cost.weights, lifted.tol)
    parts = *lifted.constraints, within, [restated(item, OnFirst) for item, _ in cost.ranked]
    # Curved sets that only touch have no multipliers, and so no derivative of a nearest point.
    wanted = least.success & ~conflict if differentiable_curves else least.success
    weights = jax.tree.map(lambda _: 1.0, freeze(lifted.point)), 0.0
    options = _ATTEMPT if not is_traced(conflict) and conflict else PROJECTING
    start = lifted.point, lax.stop_gradient(shifts)
    near = lifted.solve(options, Nearest(weights), parts, start, wanted, _SECOND_STEPS)
    both = (dataclasses.replace(each, x=freeze(each.x)) for each in (near, least))
    return thawed(_better(*both, wanted, conflict, bool(cost.ranked)))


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
