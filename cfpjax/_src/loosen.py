"""`loosen`: the least change to the constraints that gives them a point.

The unknowns become `(x, shifts)`, where each shift moves the bounds of one value.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.job import Inputs, compiled
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.engine.program import Program
from cfpjax._src.handover.method import Conic
from cfpjax._src.linalg.basics import divide, epsilon, largest, select
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.minimize import minimize
from cfpjax._src.node import Node, PyTree, Scalar, is_traced, static
from cfpjax._src.problem.layout import split
from cfpjax._src.problem.lifted import OnFirst, Shifted, plain, restated
from cfpjax._src.problem.modules import freeze, thaw
from cfpjax._src.problem.sets import Set, as_set, flattened, is_constraint
from cfpjax._src.problem.weights import flat_weights
from cfpjax._src.project import project
from cfpjax._src.solution import Solution, Status

_SECOND_STEPS = 300
_TIE_BREAK = 1e-4  # The share of the mean slack in the cost, when the largest is what counts.


@entry_point
def loosen(
    constraints: PyTree,
    point: PyTree,
    args: Any = (),
    *,
    keep: PyTree = (),
    weights: PyTree = None,
    norm: float = 2,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
) -> tuple[Solution, PyTree]:
    """Find the least `slack >= 0` for which `values <= slack` has a solution within `keep`.

    Among those solutions it prefers the ones near `point`. If nothing conflicts, the slack is zero
    and `x` is the nearest feasible point. It works under `jit` and `vmap`, and `x` and the slack
    are differentiable.

    Args:
        constraints: Those that may be loosened, as for `solve`.
        point: The start, and what `x` should be near.
        args: Data for the functions, those of `keep` included.
        keep: Constraints that must hold. If they conflict, the status is `INFEASIBLE`, and
            `conflict` has their structure.
        weights: At least 0, and broadcast to the values of `constraints`.
        norm: 1, 2 or `inf`. The slack is least by this norm of `weights * slack`.
        method: `Auto()` or `Conic()`.
        tol: As for `solve`.
        max_steps: The limit for each of its solves.

    Returns:
        A `Solution`, whose message is advice, and the slack, in the structure of the values.

    Example:
        >>> import cfpjax as cfp
        >>> solution, slack = cfp.loosen({"low": lambda x: x - 1}, 0.0, keep=cfp.Box(lower=3))
        >>> solution.message
        "Loosen constraints['low'] by 2. Then `x` is feasible."
    """
    if (
        isinstance(norm, bool)
        or not isinstance(norm, int | float | np.number)
        or norm not in (1, 2, np.inf)
    ):
        raise ValueError(f"`norm` must be 1, 2 or `inf`, but it is {norm!r}.")
    if not isinstance(method, Auto | Conic | None):
        raise TypeError(f"`loosen` takes `Auto()` or `Conic()`, not {type(method).__name__}.")
    point, (constraints, keep), args = plain(point, (constraints, keep), args)
    program, inputs, traced = prepare(
        _Measured, freeze(point), constraints, args, Auto(), limits(tol, 0), Options()
    )
    values = program.template.values
    weights = flat_weights(
        1.0 if weights is None else weights, values, "the constraints' values", zero_allowed=True
    )
    traced |= is_traced((keep, weights, max_steps, weights + 0))
    lifted = _lift(
        program,
        inputs,
        constraints,
        keep,
        args,
        weights,
        float(norm),
        {"method": method, "tol": tol} | ({} if max_steps is None else {"max_steps": max_steps}),
    )
    if traced and norm == 2 and not lifted.cost.ranked and not isinstance(method, Conic):
        found = _by_multipliers(lifted)
        if epsilon(weights) > 1e-10:  # Then a thin set could pass for a conflict.
            found = _unless_feasible(
                project((constraints, keep), point, args, **lifted.options), found
            )
    else:
        found = _in_two_solves(lifted, traced, curved=program.template.shape.curved_rows > 0)
    slack, violation = program.slack(inputs, freeze(found.x[0]), found.violation)
    return dataclasses.replace(
        found, x=found.x[0], violation=violation, conflict=found.conflict[1], slack=slack
    ), slack


class _Measured(Program):
    """The constraints as the user gave them. It runs no solve."""

    names = "point", "constraints"

    @functools.cached_property
    def measure(self) -> Any:
        """`inputs -> (start, tol, the slope of each value)`."""

        def measure(inputs: Inputs) -> tuple[PyTree, Array, Array]:
            problem = self.unpack(inputs)[0]
            slopes = lax.stop_gradient(problem.row_norms(problem.start))
            return self.template.unknowns.unravel(problem.start), problem.promised, slopes

        return compiled(measure)

    @functools.cached_property
    def slack(self) -> Any:
        """`(inputs, x, violation) -> (slack, violation)`, from the user's own values at `x`."""

        def slack(inputs: Inputs, x: PyTree, violation: Array) -> tuple[PyTree, Array]:
            problem = self.unpack(inputs)[0]
            values = problem.values(self.template.unknowns.ravel(x))
            slack = jnp.where(values <= problem.promised, 0, values)
            left = jnp.max(lax.stop_gradient(values - slack), initial=-jnp.inf)
            return self.template.values.unravel(slack), jnp.maximum(left, violation)

        return compiled(slack)


class _Cost(Node):
    """The norm of the weighted slack, or its square.

    Eigenvalues and other ranked values are convex only together. So they have no shifts, and their
    excess enters here.
    """

    weights: Array
    ranked: list[tuple[Set, Array]]
    norm: float = static()

    def __call__(self, z: PyTree, *args: Any) -> Array:
        parts = [self.weights * z[1]]
        for item, weights in self.ranked:
            levels = jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(item._levels(z[0], args)))])
            parts.append(weights * jnp.maximum(levels, 0))
        slack = jnp.concatenate(parts)
        if self.norm == 2:
            return jnp.square(slack).sum()
        size = jnp.abs(slack).sum()
        return size if self.norm == 1 else largest(slack) + _TIE_BREAK * size / max(slack.size, 1)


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
    program: _Measured,
    inputs: Inputs,
    constraints: PyTree,
    keep: PyTree,
    args: tuple[Any, ...],
    weights: Array,
    norm: float,
    options: dict[str, Any],
) -> _Lifted:
    template, (point, tol, slopes) = program.template, program.measure(inputs)
    items = jax.tree.leaves(constraints, is_constraint)
    sizes = [size for size, _ in template.block_sizes]
    is_ranked = [
        k in template.traces
        and template.traces[k].sorts
        and size > 1
        and not isinstance(items[k], Set)
        for k, size in enumerate(sizes)
    ]
    shifted, ranked, first = [], [], 0
    for item, label, flag, own in zip(
        items, template.labels, is_ranked, split(weights, sizes), strict=True
    ):
        if flag:
            ranked.append((as_set(item, label), own))
        else:
            shifted.append(Shifted(as_set(item, label), first)._named(label))
            first += own.size
    slopes = lax.stop_gradient(weights) * slopes
    known = (slopes > 0) & (slopes < jnp.inf)
    slope = jnp.exp(
        divide(jnp.log(jnp.where(known, slopes, 1)).sum(), known.sum(dtype=slopes.dtype))
    )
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
    if traced or sizes.any() or not cost.weights.all():
        options: dict[str, Any] = {"max_steps": _SECOND_STEPS} | lifted.options
        near = minimize(
            _Distance(flattened(lifted.point)[1]), parts, least.x, lifted.args, **options
        )
    else:
        near = project(parts, start, lifted.args, **lifted.options)
    # Curved sets that only touch have no multipliers, and so no derivative of a nearest point.
    better = near.success & least.success & ~(sizes.any() & (traced and curved))
    x, violation = select(
        better, (freeze(near.x), near.violation), (freeze(least.x), least.violation)
    )
    return dataclasses.replace(
        least, x=thaw(x), violation=violation, steps=least.steps + near.steps
    )
