"""`minimize`: the best feasible point, with its derivative."""

from collections.abc import Callable
from typing import Any

from jax import Array

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.nearest.minimum import MinimumProgram
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.lifted import Epigraph, OnFirst, plain, restated
from cfpjax._src.problem.modules import freeze
from cfpjax._src.solution import Solution

_AUTO = Auto()


@entry_point
def minimize(
    objective: Callable[..., Array],
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
) -> Solution:
    """Find the feasible point with the least convex `objective`.

    It takes everything that `solve` takes. Success means that the point is feasible, and that
    multipliers show it to be optimal. The result's `x` and `value` are differentiable, as the `x`
    of `project` is.

    Args:
        objective: A convex function of `x`, or of `x` and `args`, that returns one number.
        constraints: As for `solve`. They may be `()`.
        x0: The start.
        args: Data for the functions.
        method: `Auto()` or `Conic()`. Outside `jit`, both give a problem that can be read to an
            engine. Under `jit` only `Conic()` does.
        tol: Bounds the violation, and the gap relative to the objective's size.
        max_steps: 10,000 by default.

    Returns:
        A `Solution` that also has a `value`, a `gap` and `multipliers`.

    Example:
        >>> import cfpjax as cfp
        >>> best = cfp.minimize(lambda x: 3 * x[0] + 4 * x[1], cfp.Ball(0, 1), [0.0, 0.0])
        >>> round(float(best.value), 3)
        -5.0
    """
    if not callable(objective):
        raise TypeError(f"`objective` must be a function, but it is {objective!r}.")
    x0, constraints, args = plain(x0, constraints, args)
    lifted = Epigraph(objective)._named("objective"), restated(constraints, OnFirst)
    method, bounds = _AUTO if method is None else method, limits(tol, max_steps)
    program, inputs, traced = prepare(
        MinimumProgram, (freeze(x0), 0.0), lifted, args, method, bounds, Options()
    )
    return thawed(program.answer(inputs, traced))
