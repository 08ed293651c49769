"""`loosen`: the least change to the constraints that gives them a point."""

import functools
from typing import Any

import numpy as np
from jax import Array, lax

from cfpjax._src import route
from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.methods.conic import Conic
from cfpjax._src.node import PyTree, Scalar, is_staging, is_traced
from cfpjax._src.problem import intake
from cfpjax._src.problem.lifted import plain
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.objective import Nearest
from cfpjax._src.problem.weights import checked_weights
from cfpjax._src.programs.cache import prepare
from cfpjax._src.repair.goal import Least
from cfpjax._src.repair.lifted import by_shifts, count_tiers, needs_tiers
from cfpjax._src.repair.program import RepairProgram
from cfpjax._src.route import Context, Kind
from cfpjax._src.solution import Solution

_OPTIONS = Options(names=("point", ("constraints", "keep")))


@entry_point
def loosen(
    constraints: PyTree,
    point: PyTree,
    args: Any = (),
    *,
    keep: PyTree = (),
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
        weights: At least 0, and broadcast to the values of `constraints`.
        norm: 1, 2 or `inf`. The slack is least by this norm of `weights * slack`.
        method: `Auto()` or `Conic()`.
        tol: As for `solve`.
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
        raise TypeError(f"`loosen` takes `Auto()` or `Conic()`, not {type(method).__name__}.")
    if weights is not None:
        intake.require_labels_agree(point, (constraints, keep), args, weights=weights)
    weights = 1.0 if weights is None else checked_weights(weights)
    least = Least(weights, float(norm), getattr(method, "memory_limit", None))
    point, given, args = plain(point, (constraints, keep), args)
    program, inputs, traced = prepare(
        RepairProgram,
        freeze(point),
        given,
        args,
        least,
        limits(tol, max_steps),
        _OPTIONS,
        Nearest(),
    )
    traced, shape = traced or is_staging(inputs[-1]), program.template.shape
    options = {"method": method, "tol": tol, "max_steps": max_steps}
    in_general = functools.partial(by_shifts, program, inputs, given, args, least, traced, options)
    most = count_tiers(weights, shape.dtype)
    tiers = range(1 if is_traced(weights) else most, most + 1)
    match route.repairs(program.structure, Context(method or Auto(), not traced), norm, tiers):
        case [Kind.ELASTIC, Kind.SHIFTS]:
            found = program.by_engines(inputs) or in_general()
        case [Kind.SOFT_PIVOTS]:
            found = program.by_soft_rows(inputs)
        case [Kind.SOFT_PIVOTS, Kind.SHIFTS]:
            by_pivots = functools.partial(program.by_soft_rows, inputs)
            found = lax.cond(needs_tiers(program.weights(inputs)), in_general, by_pivots)
        case _:
            found = in_general()
    return thawed(found), found.slack
