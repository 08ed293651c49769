"""`solve` and `solve_batch`: find a feasible point, from one start or from many."""

from typing import Any, Literal

import jax
from jax import Array
from jax.sharding import Mesh

from cfpjax._src import primitive
from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import Options, limits, recording
from cfpjax._src.engine.sharding import automatic
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.modules import freeze
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from cfpjax._src.solution import Solution

_AUTO = Auto()


@entry_point
def solve(
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
) -> Solution:
    """Find an `x` at which every constraint value is at most `tol`.

    It works under `jit`, `vmap` and `scan`. New data, a new `tol` or new numeric options of the
    method do not recompile. It has no derivative: see `project`.

    Args:
        constraints: A convex function `g(x, *args)` that returns values which must be `<= 0`, a
            set such as `Box`, or a list, tuple or dict of those.
        x0: The start: any pytree of arrays or numbers. A list of numbers is one array.
        args: Data that is passed to every constraint function, and traced.
        method: `Auto()` by default.
        tol: By default 1e-6 in float64 and 1e-4 in float32. 0 works if the set has an interior.
        max_steps: 10,000 by default.
        history: True records the violation and step size, and `"iterates"` the points as well.
        progress: Show a tqdm bar.

    Returns:
        A `Solution`. A failure is reported in its `status`, and `check()` raises it.

    Example:
        >>> import cfpjax as cfp, jax.numpy as jnp
        >>> disc = lambda x: jnp.sum(x**2) - 1
        >>> bool(cfp.solve([disc, lambda x: 0.5 - x[0]], [3.0, 4.0]).success)
        True
    """
    bounds = limits(tol, max_steps)
    return _run(x0, constraints, args, method, bounds, recording(history, max_steps, progress))


@entry_point
def solve_batch(
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    args_axes: Any = None,
    stop: Literal["all", "first"] = "all",
    mesh: Mesh | None = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
) -> Solution:
    """Solve from many starts, or solve many problems. One member never spoils another.

    The other arguments are those of `solve`.

    Args:
        x0: The starts. Every leaf has a leading batch axis.
        args_axes: The batch axis of each entry of `args`, like `in_axes` of `jax.vmap`. By default
            all members share them.
        stop: With `"first"`, the first success ends the others with the status `STOPPED`.
        mesh: Spread the members over the devices of this mesh.

    Returns:
        A `Solution` whose arrays all have a leading batch axis.
    """
    if stop not in ("all", "first"):
        raise ValueError(f'`stop` must be "all" or "first", but it is {stop!r}.')
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but it is {mesh!r}.")
    bounds = limits(tol, max_steps)
    axes, structure = jax.tree.flatten(args_axes)
    options = recording(history, max_steps, progress)._replace(
        axes=(tuple(axes), structure),
        race=stop == "first",
        mesh=None if mesh is None else automatic(mesh),
    )
    return _run(x0, constraints, args, method, bounds, options)


def _run(
    x0: PyTree, constraints: PyTree, args: Any, method: Any, bounds: Array, options: Options
) -> Solution:
    method = _AUTO if method is None else method
    start = freeze(x0)
    program, inputs, traced = prepare(ANY_POINT, start, constraints, args, method, bounds, options)
    solution = primitive.answer(program, inputs, traced)
    return solution if start is x0 else thawed(solution)
