"""Any constraints, in the unknowns `(x, shifts)`, where a shift moves the bounds of one value."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.engine.job import Inputs
from cfpjax._src.handover.method import Conic
from cfpjax._src.linalg.basics import epsilon, largest, select
from cfpjax._src.minimize import minimize
from cfpjax._src.node import Node, PyTree, is_traced, static
from cfpjax._src.problem.layout import join, split
from cfpjax._src.problem.lifted import OnFirst, Shifted, restated
from cfpjax._src.problem.modules import freeze, thaw
from cfpjax._src.problem.sets import Set, as_set, flattened, is_constraint
from cfpjax._src.project import project
from cfpjax._src.repair import goal
from cfpjax._src.repair.program import RepairProgram
from cfpjax._src.solution import Solution, Status

_SECOND_STEPS = 300


def by_shifts(
    program: RepairProgram,
    inputs: Inputs,
    given: tuple[PyTree, PyTree],
    args: tuple[Any, ...],
    least: goal.Least,
    traced: bool,
    options: dict[str, Any],
) -> Solution:
    """`given` is `(constraints, keep)`, and `options` are for each solve."""
    norm = least.norm
    lifted = _lift(program, inputs, *given, args, norm, options)
    # A value that weighs nothing would take slack for nothing.
    doubtful = any(is_traced(each) or not np.all(each) for each in jax.tree.leaves(least.weights))
    if traced and norm == 2 and not lifted.cost.ranked and not isinstance(options["method"], Conic):
        found = _by_multipliers(lifted)
        doubtful |= epsilon(lifted.tol) > 1e-10  # A thin set could pass for a conflict.
    else:
        found = _in_two_solves(lifted, traced, curved=program.template.shape.curved_rows > 0)
    if doubtful:
        found = _unless_feasible(project(given, lifted.point, args, **options), found)
    return program.with_slack(inputs, dataclasses.replace(found, x=freeze(found.x[0])))


class _Cost(Node):
    """Eigenvalues and other ranked values are convex only together, so they have no shifts."""

    weights: Array
    ranked: list[tuple[Set, Array]]
    norm: float = static()

    def __call__(self, z: PyTree, *args: Any) -> Array:
        parts = [self.weights * z[1]]
        for item, weights in self.ranked:
            levels = join(jax.tree.leaves(item._levels(z[0], args)), weights.dtype)
            parts.append(weights * jnp.maximum(levels, 0))
        return goal.cost(jnp.concatenate(parts), self.norm)


class _Distance(Node):
    point: Array

    def __call__(self, z: PyTree) -> Array:
        return jnp.square(flattened(z[0])[1] - self.point).sum()


class _Within(Node):
    """Holds the shifts to their cost, or else to their sizes."""

    weights: Array
    total: Array
    sizes: Array

    def __call__(self, z: PyTree, *args: Any) -> list[Array]:
        return [
            jnp.abs(self.weights * z[1]).sum() - self.total,
            z[1] - self.sizes,
            -z[1] - self.sizes,
        ]


class _Lifted(NamedTuple):
    constraints: tuple[PyTree, PyTree]
    """The shifted ones, and those to keep."""
    point: PyTree
    args: tuple[Any, ...]
    cost: _Cost
    tol: Array
    slope: Array
    """The typical slope of a weighted value."""
    options: dict[str, Any]


def _lift(
    program: RepairProgram,
    inputs: Inputs,
    constraints: PyTree,
    keep: PyTree,
    args: tuple[Any, ...],
    norm: float,
    options: dict[str, Any],
) -> _Lifted:
    template, (point, weights, tol, slope) = program.template, program.measure(inputs)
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
    for item, label, flag, own in zip(
        items, template.labels[: len(items)], is_ranked, split(weights, sizes), strict=True
    ):
        if flag:
            ranked.append((as_set(item, label), own))
        else:
            shifted.append(Shifted(as_set(item, label), first)._named(label))
            first += own.size
    cost = _Cost(
        weights[~np.repeat(np.array(is_ranked, bool), sizes)] if ranked else weights, ranked, norm
    )
    return _Lifted(
        (shifted, restated(keep, OnFirst, "keep")), thaw(point), args, cost, tol, slope, options
    )


def _by_multipliers(lifted: _Lifted) -> Solution:
    """A few projections in which `x` weighs very little: the method of multipliers.

    With or without a conflict, that converges to the nearest of the points of least slack (Chiche
    and Gilbert, 2016). Each round gains a factor of about that weight.
    """
    weights, eps = lifted.cost.weights, epsilon(lifted.tol)
    held = jnp.maximum(weights, eps**0.5 * jnp.where(weights.any(), largest(weights), 1))
    near = (eps**0.45 if eps < 1e-10 else eps**0.5) * lifted.slope**2
    metric = jax.tree.map(lambda _: near, freeze(lifted.point)), held**2

    def one_round(total: Array, _: None) -> tuple[Array, Solution]:
        found = project(
            lifted.constraints,
            (lifted.point, -total),
            lifted.args,
            weights=metric,
            **lifted.options,
        )
        return total + found.x[1], dataclasses.replace(found, x=freeze(found.x))

    _, rounds = lax.scan(one_round, jnp.zeros_like(held), length=2 if eps < 1e-10 else 3)
    found = jax.tree.map(lambda each: each[-1], rounds)
    moves = [
        largest(each[-1] - each[-2]) for each in jax.tree.leaves(lax.stop_gradient(rounds.x[0]))
    ]
    slack = lax.stop_gradient(found.x[1])
    # The slope of the squared slack at `x` is the last move times the weight of `x`.
    flat = near * largest(jnp.stack(moves)) <= max(eps**0.35, 1e-4) * lifted.slope * largest(
        held * slack
    )
    unsettled = found.success & ~flat & (largest(slack) > lifted.tol)
    status = jnp.where(unsettled, jnp.int32(Status.STALLED), found.status)
    return dataclasses.replace(
        found, x=thaw(found.x), status=status, steps=rounds.steps.sum(dtype=jnp.int32)
    )


def _unless_feasible(nearest: Solution, found: Solution) -> Solution:
    pairs = [
        (freeze(x), each.status, each.violation)
        for x, each in ((nearest.x, nearest), (found.x[0], found))
    ]
    x, status, violation = select(nearest.success, *pairs)
    return dataclasses.replace(found, x=(thaw(x), found.x[1]), status=status, violation=violation)


def _in_two_solves(lifted: _Lifted, traced: bool, curved: bool) -> Solution:
    """The least slack, and then the nearest point that needs no more."""
    cost, start = lifted.cost, (lifted.point, jnp.zeros_like(lifted.cost.weights))
    least = minimize(cost, lifted.constraints, start, lifted.args, **lifted.options)
    least = dataclasses.replace(least, value=None, gap=None, multipliers=None)
    if not (traced or least.success):
        return least
    shifts = least.x[1]
    sizes = jnp.where(jnp.abs(shifts) > lifted.tol, jnp.abs(shifts), 0)
    # By the norm 1, slack can move from one value to another at no cost.
    trades = (cost.norm == 1) & sizes.any()
    total = jnp.where(trades, (cost.weights * jnp.abs(shifts)).sum(), jnp.inf)
    within = _Within(cost.weights, total, jnp.where(trades | (cost.weights == 0), jnp.inf, sizes))
    parts = *lifted.constraints, within, [restated(item, OnFirst) for item, _ in cost.ranked]
    # Curved sets that only touch have no multipliers, and so no derivative of a nearest point.
    wanted = least.success & ~(sizes.any() & (traced and curved))
    if traced or sizes.any() or not cost.weights.all():
        steps = lifted.options["max_steps"]
        steps = jnp.where(wanted, _SECOND_STEPS if steps is None else steps, 0)
        options: dict[str, Any] = lifted.options | {"max_steps": steps}
        near = minimize(
            _Distance(flattened(lifted.point)[1]), parts, least.x, lifted.args, **options
        )
    else:
        near = project(parts, start, lifted.args, **lifted.options)
    better = near.success & wanted
    x, violation = select(
        better, (freeze(near.x), near.violation), (freeze(least.x), least.violation)
    )
    return dataclasses.replace(
        least, x=thaw(x), violation=violation, steps=least.steps + near.steps
    )
