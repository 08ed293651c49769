"""`minimize`: the best feasible point, with its derivative."""

import functools
from collections.abc import Callable
from typing import Any, Literal

from jax import Array

from cfpjax._src.engine.entry import Arguments, entry_point
from cfpjax._src.engine.options import limits, recording, smoothing_of
from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.optimize import optimize
from cfpjax._src.problem.intake import ORDER
from cfpjax._src.problem.objective import Lowest
from cfpjax._src.solution import Solution


def _in_our_order(function: Callable[Arguments, Solution]) -> Callable[Arguments, Solution]:
    """Python would refuse `minimize(f, x0, constraints=...)` with no word of the order."""

    @functools.wraps(function)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> Solution:
        if len(given) == 2 and "x0" not in named:
            raise TypeError(f"`minimize` needs `x0` as its third argument. {ORDER}")
        return function(*given, **named)

    return checked


@entry_point
@_in_our_order
def minimize(
    objective: Callable[..., Array],
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    smoothing: Scalar | None = None,
    warm_start: Solution | tuple[PyTree, PyTree] | bool | None = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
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
        smoothing: With a number `mu`, the point of the central path: the least of
            `objective - mu * sum(log(-value))` over the inequalities. It has a derivative that
            is not 0 at a vertex. A new number compiles nothing.
        warm_start: In a sequence of similar calls, the last one's `Solution`, or True for the
            first. Or your own `(x, duals)`, in the structures of the solution's, where `duals` may
            be None. The compiled method starts from there, and the answer is the same.
        method: `Auto()` or `Conic()`. Outside `jit`, both give a problem that can be read to an
            engine. Under `jit` only `Conic()` does.
        tol: Bounds the violation. A larger one also loosens the test of optimality, a little. If it
            is left out, a constraint with no room may miss the default by the rounding of `x`.
        max_steps: 10,000 by default.
        history: As for `solve`. Only the compiled method takes steps, so no engine leads.
        progress: Show a tqdm bar with the steps, or with what is being waited for.

    Returns:
        A `Solution` that also has a `value`, a `gap` and `duals`.

    Example:
        >>> import cfpjax as cfp
        >>> best = cfp.minimize(lambda x: 3 * x[0] + 4 * x[1], cfp.Ball(0, 1), [0.0, 0.0])
        >>> round(float(best.value), 3)
        -5.0
    """
    goal = Lowest(objective, smoothing_of(smoothing))
    bounds, options = limits(tol, max_steps), recording(history, max_steps, progress)
    return optimize(goal, constraints, x0, args, method, warm_start, bounds, options)
