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
from cfpjax._src.problem.objective import Goal, Nearest
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.optimum import LEAST, NEAREST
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
        method = Resuming.of(method, warm_start)
    question = NEAREST if isinstance(goal, Nearest) else LEAST
    program, inputs, traced = prepare(
        question, start, constraints, args, method, bounds, options, goal
    )
    solution = primitive.answer(program, inputs, traced)
    return solution if start is x0 else thawed(solution)
