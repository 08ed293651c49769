"""`project`: the nearest feasible point, with its derivative."""

import dataclasses
from typing import Any, Literal

from jax import Array, lax

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import limits, recording
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.nearest.program import NearestProgram
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.modules import freeze
from cfpjax._src.solution import Solution

_AUTO = Auto()


@entry_point
def project(
    constraints: PyTree,
    point: PyTree,
    args: Any = (),
    *,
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
        method: By default one is chosen from the structure, and outside `jit` a hard problem goes
            to a conic engine. `Conic()` and `Dykstra()` are the alternatives.

    Example:
        >>> import cfpjax as cfp
        >>> cfp.project([cfp.Ball(0, 5), cfp.Box(0, 3)], [9.0, -2.0]).x.round(3).tolist()
        [3.0, 0.0]
    """
    method = _AUTO if method is None else method
    bounds = limits(tol, max_steps)
    options = recording(history, max_steps, progress)
    start = freeze(point)
    program, inputs, traced = prepare(
        NearestProgram, start, constraints, args, method, bounds, options
    )
    if traced:
        result = program.pipeline.transformable(lax.stop_gradient(inputs))
        solution = dataclasses.replace(result.solution, x=program.attach_derivative(inputs, result))
    else:
        solution = program.pipeline(inputs).solution
    return solution if start is point else thawed(solution)
