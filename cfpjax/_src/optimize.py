"""A call of `minimize` or `project`, once its arguments are checked."""

from typing import Any

from jax import Array

from cfpjax._src import primitive
from cfpjax._src.engine.entry import thawed
from cfpjax._src.engine.options import Options
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.objective import Goal
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.optimum import OptimumProgram
from cfpjax._src.route import Resuming
from cfpjax._src.solution import Solution

_AUTO = Auto()


def optimize(
    goal: Goal,
    constraints: PyTree,
    x0: PyTree,
    args: Any,
    method: Method | None,
    warm_start: Any,
    bounds: Array,
    options: Options,
) -> Solution:
    """What `minimize` and `project` share: all but their goal."""
    method, start = _AUTO if method is None else method, freeze(x0)
    if warm_start is not None and warm_start is not False:
        method = _resuming(method, warm_start)
    program, inputs, traced = prepare(
        OptimumProgram, start, constraints, args, method, bounds, options, goal
    )
    solution = primitive.answer(program, inputs, traced)
    return solution if start is x0 else thawed(solution)


def _resuming(method: Method, earlier: Any) -> Resuming:
    if earlier is not True and not isinstance(earlier, Solution):
        raise TypeError(
            f"`warm_start` must be an earlier `Solution` or True, not {type(earlier).__name__}."
        )
    if not isinstance(method, Auto):
        raise TypeError(f"`warm_start` needs the default method, not {type(method).__name__}.")
    return Resuming(method.memory_limit, None if earlier is True else earlier.warm)
