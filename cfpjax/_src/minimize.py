"""`minimize`: the best feasible point, with its derivative."""

from collections.abc import Callable
from typing import Any

from jax import Array

from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.optimize import optimize
from cfpjax._src.problem.objective import Lowest
from cfpjax._src.solution import Solution


@entry_point
def minimize(
    objective: Callable[..., Array],
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    warm_start: Solution | bool | None = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
) -> Solution:
    """Find the feasible point with the least convex `objective`.

    It takes everything that `solve` takes. Success means that the point is feasible, and that
    multipliers show it to be optimal. The result's `x`, `value` and `duals` are differentiable, as
    those of `project` are.

    Args:
        objective: A convex function of `x`, or of `x` and `args`, that returns one number.
        constraints: As for `solve`. They may be `()`.
        x0: The start.
        args: Data for the functions.
        warm_start: In a sequence of similar calls, the last one's `Solution`, or True for the
            first. The compiled method starts from its point and multipliers.
        method: `Auto()` or `Conic()`. Outside `jit`, both give a problem that can be read to an
            engine. Under `jit` only `Conic()` does.
        tol: Bounds the violation. A larger one also loosens the test of optimality, a little. If it
            is left out, a constraint with no room may miss the default by the rounding of `x`.
        max_steps: 10,000 by default.

    Returns:
        A `Solution` that also has a `value`, a `gap` and `duals`.

    Example:
        >>> import cfpjax as cfp
        >>> best = cfp.minimize(lambda x: 3 * x[0] + 4 * x[1], cfp.Ball(0, 1), [0.0, 0.0])
        >>> round(float(best.value), 3)
        -5.0
    """
    goal, bounds = Lowest(objective), limits(tol, max_steps)
    return optimize(goal, constraints, x0, args, method, warm_start, bounds, Options())
