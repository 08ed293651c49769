"""`project`: the nearest feasible point, with its derivative."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import Options, limits, recording
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.nearest.program import NearestProgram
from cfpjax._src.nearest.resumed import ResumedProgram, Resuming
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem import labels
from cfpjax._src.problem.bounds import floats
from cfpjax._src.problem.lifted import Scaled, plain, restated
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.sets import Box, flattened
from cfpjax._src.problem.weights import flat_weights
from cfpjax._src.solution import Solution

_AUTO = Auto()


@entry_point
def project(
    constraints: PyTree,
    point: PyTree,
    args: Any = (),
    *,
    weights: PyTree = None,
    warm_start: Solution | bool | None = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
) -> Solution:
    """Find the feasible point nearest to `point`, in the Euclidean norm.

    It takes everything that `solve` takes. Success means that the result is feasible, and that its
    optimality residual is within `tol` too.

    The result's `x` is differentiable, in forward and reverse mode, with respect to `point`,
    `args`, the data of sets, and whatever the functions capture. The derivative is implicit, so its
    memory does not grow with the steps. It is NaN if the projection failed.

    Args:
        weights: Positive, and broadcast to `point`. Nearest then means the least
            `sum(weights * abs(x - point)**2)`.
        warm_start: In a sequence of similar calls, the last one's `Solution`, or True for the
            first. The search starts from its active set. The answer is the same.
        method: By default one is chosen from the structure, and outside `jit` a hard problem goes
            to a conic engine. `Conic()` and `Dykstra()` are the alternatives.

    Example:
        >>> import cfpjax as cfp
        >>> cfp.project([cfp.Ball(0, 5), cfp.Box(0, 3)], [9.0, -2.0]).x.round(3).tolist()
        [3.0, 0.0]
    """
    method = _AUTO if method is None else method
    if warm_start is not None and warm_start is not False:
        method = _resuming(method, warm_start)
    bounds, options = limits(tol, max_steps), recording(history, max_steps, progress)
    if weights is not None:
        return _weighted(constraints, point, args, weights, method, bounds, options)
    return _nearest(constraints, point, args, method, bounds, options)


def _resuming(method: Method, earlier: Any) -> Resuming:
    if earlier is not True and not isinstance(earlier, Solution):
        raise TypeError(
            f"`warm_start` must be an earlier `Solution` or True, not {type(earlier).__name__}."
        )
    if not isinstance(method, Auto):
        raise TypeError(f"`warm_start` needs the default method, not {type(method).__name__}.")
    return Resuming(method.memory_limit, None if earlier is True else earlier.warm)


def _nearest(
    constraints: PyTree, point: PyTree, args: Any, method: Method, bounds: Array, options: Options
) -> Solution:
    start = freeze(point)
    kind = ResumedProgram if type(method) is Resuming else NearestProgram
    program, inputs, traced = prepare(kind, start, constraints, args, method, bounds, options)
    solution = program.answer(inputs, traced)
    return solution if start is point else thawed(solution)


def _weighted(
    constraints: PyTree, point: PyTree, args: Any, weights: PyTree, *rest: Any
) -> Solution:
    """The plain projection in unknowns that are stretched by the roots of the weights."""
    labels.require_aligned(labels.axes_of(point, "`point`") + labels.axes_of(weights, "`weights`"))
    point, constraints, args = plain(point, constraints, args)
    layout, flat = flattened(jax.tree.map(jnp.asarray, floats(freeze(point), "`point`")))
    weights = flat_weights(weights, layout, "`point`", zero_allowed=False)
    if isinstance(constraints, Box):  # Each entry is on its own, so only a bad weight matters.
        return thawed(_nearest(constraints, layout.unravel(flat + 0 * weights), args, *rest))
    shrink = jnp.sqrt(lax.stop_gradient(weights.min()) / weights)
    scales = jax.tree.map(jnp.real, layout.unravel(shrink))
    stretched = restated(constraints, lambda each: Scaled(each, scales))
    found = _nearest(stretched, layout.unravel(flat / shrink), args, *rest)

    def restored(z: PyTree) -> PyTree:
        return jax.tree.map(
            lambda a, s: a * s.reshape((1,) * (a.ndim - s.ndim) + s.shape), z, scales
        )

    history = found.history
    if history is not None and history.iterates is not None:
        history = history._replace(iterates=restored(history.iterates))
    radius = found.radius * lax.stop_gradient(shrink.min())
    return thawed(dataclasses.replace(found, x=restored(found.x), history=history, radius=radius))
