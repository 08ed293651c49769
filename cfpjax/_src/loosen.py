"""`loosen`: the least change to the constraints that gives them a point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from cfpjax._src import primitive
from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method, require_object
from cfpjax._src.methods.conic import Conic
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem import intake
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.objective import Lowest, Nearest
from cfpjax._src.problem.weights import checked_weights
from cfpjax._src.programs.cache import prepare
from cfpjax._src.repair.goal import Least
from cfpjax._src.repair.question import LEAST_SLACK
from cfpjax._src.solution import Solution

_OPTIONS = Options(names=("point", ("constraints", "keep")))


@entry_point
def loosen(
    constraints: PyTree,
    point: PyTree,
    args: Any = (),
    *,
    keep: PyTree = (),
    objective: Callable[..., Array] | None = None,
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
        objective: A convex function, as for `minimize`. Of the points that need no more than the
            least slack, `x` is then the one where this is least, and it is the result's `value`.
        weights: At least 0, and broadcast to the values of `constraints`.
        norm: 1, 2 or `inf`. The slack is least by this norm of `weights * slack`.
        method: `Auto()` or `Conic()`.
        tol: As for `minimize`.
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
        require_object(method)
        raise TypeError(f"`loosen` takes `Auto()` or `Conic()`, not {type(method).__name__}.")
    if weights is not None:
        intake.require_labels_agree(point, (constraints, keep), args, weights=weights)
    weights = 1.0 if weights is None else checked_weights(weights)
    least = Least.of(weights, method or Auto(), float(norm), max_steps is not None)
    given, bounds = (constraints, keep), limits(tol, max_steps)
    goal = Nearest() if objective is None else Lowest(objective)
    call = prepare(LEAST_SLACK, freeze(point), given, args, least, bounds, _OPTIONS, goal)
    found = primitive.answer(*call)
    return thawed(found), found.slack
