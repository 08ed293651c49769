"""`project`: the nearest feasible point, with its derivative."""

from typing import Any, Literal

from jax import Array

from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.options import PROJECTING, limits, recording, smoothing_of
from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.optimize import optimize
from cfpjax._src.problem.objective import Nearest
from cfpjax._src.solution import Solution

_NEAREST = Nearest()


@entry_point
def project(
    constraints: PyTree,
    point: PyTree,
    args: Any = (),
    *,
    weights: PyTree = None,
    smoothing: Scalar | None = None,
    warm_start: Solution | tuple[PyTree, PyTree] | bool | None = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
) -> Solution:
    """Find the feasible point nearest to `point`, in the Euclidean norm.

    It takes everything that `solve` takes. Success means that the result is feasible, and that its
    `duals` show it to be nearest.

    The result's `x` and `duals` are differentiable, in forward and reverse mode, with respect to
    `point`, `args`, the data of sets, and whatever the functions capture. The derivative is
    implicit, so its memory does not grow with the steps. It is NaN if the projection failed.

    Args:
        weights: At least 0, and broadcast to `point`. Nearest then means the least
            `sum(weights * abs(x - point)**2)`, so a zero leaves its entry free.
        smoothing: As for `minimize`, whose objective is here half the squared distance.
        warm_start: As for `minimize`.
        method: By default one is chosen from the structure, and outside `jit` a hard problem goes
            to a conic engine. `Conic()` and `Dykstra()` are the alternatives.
        tol: As for `minimize`.

    Example:
        >>> import cfpjax as cfp
        >>> cfp.project([cfp.Ball(0, 5), cfp.Box(0, 3)], [9.0, -2.0]).x.round(3).tolist()
        [3.0, 0.0]
    """
    is_plain = weights is None and smoothing is None
    goal = _NEAREST if is_plain else Nearest(weights, smoothing_of(smoothing))
    bounds, options = limits(tol, max_steps), recording(history, max_steps, progress, PROJECTING)
    return optimize(goal, constraints, point, args, method, warm_start, bounds, options)
