"""The methods that the route's loops run, and what a warm start keeps of them."""

from collections.abc import Sequence
from typing import Any

from cfpjax._src.kkt import Iterate
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Stage
from cfpjax._src.methods.bundle import Bundle
from cfpjax._src.methods.bundle.boxed import Boxed
from cfpjax._src.methods.classical.cyclic import Cyclic
from cfpjax._src.methods.conic import Conic
from cfpjax._src.methods.working_set import MEMORY_LIMIT, WorkingSet
from cfpjax._src.optimum.base import Search
from cfpjax._src.optimum.descent import Descent
from cfpjax._src.optimum.haugazeau import Haugazeau, Warm
from cfpjax._src.optimum.multipliers import Multipliers
from cfpjax._src.problem.problem import Shape
from cfpjax._src.qp.pivoting import Basis
from cfpjax._src.route import costs
from cfpjax._src.route.structure import Structure

_CHEAP = 300
"""Up to this many steps of `Bundle`, one of `WorkingSet` is no reason to put it off."""


def searches(problem: Structure, method: Any) -> list[Search]:
    """The methods for an optimum. Cuts follow Newton's method if the trace hides a kink."""
    if isinstance(method, Search):
        return [method]
    warm, cuts = getattr(method, "warm", None), list[Search]([Descent()])
    if problem.is_plain_distance:
        cuts = [Haugazeau(warm if isinstance(warm, Warm) else None)]
    if not problem.takes_newton or problem.sites is None:
        return cuts
    newton = Multipliers(problem.sites, warm if isinstance(warm, Iterate) else None)
    return [newton, *cuts] if problem.sites.hidden and not problem.is_smoothed else [newton]


def stages(problem: Structure, method: Any) -> Sequence[Stage]:
    """The loops for a feasible point. Behind a first-order search, one explains its failure.

    Raises `TypeError` if the method does not answer the question.
    """
    shape, name = problem.shape, type(method).__name__
    if problem.goal == "slack":
        return ()
    if problem.goal == "any":
        if isinstance(method, Search):
            raise TypeError(f"{name} is a method for `project`.")
        own = isinstance(method, Auto)
        return _automatic(shape, method.memory_limit) if own else method._stages(shape)
    if problem.is_smoothed and not isinstance(method, Auto):
        raise TypeError(f"`smoothing` needs the default method, not {name}.")
    if problem.is_smoothed and problem.sites is None:
        raise TypeError(
            "`smoothing` needs second derivatives, which a `custom_vjp`, a `while_loop` or a "
            "callback does not have. Use `custom_jvp` or `scan`."
        )
    if problem.goal == "least" and not isinstance(method, Auto | Conic):
        raise TypeError(f"`minimize` takes `Auto()` or `Conic()`, not {name}.")
    if not isinstance(method, Auto | Conic | Search):
        raise TypeError(
            f"{name} finds some feasible point, not the nearest. "
            "Leave `method` out, or use `Conic()` or `Dykstra()`."
        )
    if isinstance(method, Search):  # Under weights, a set's own projection is of no use.
        bent = problem.is_weighted and shape.curved_rows
        method._stages(shape._replace(kinds=("curved",)) if bent else shape)
    return (_automatic(shape, None)[-1],)


def warm_kind(problem: Structure) -> type:
    """The state of the first method that can resume."""
    if not problem.in_training and problem.takes_pivots:
        return Basis
    return Iterate if problem.takes_newton else Warm


def cuts_are_dear(shape: Shape, memory_limit: int | None) -> bool:
    dense = _working_set(shape, memory_limit)
    return dense is None or costs.working_set_steps(shape, dense) > _CHEAP


def _automatic(shape: Shape, memory_limit: int | None) -> tuple[Stage, ...]:
    """The loops of `Auto`. One sweep onto a set with an exact projection is that projection."""
    bundle, dense = Bundle(), _working_set(shape, memory_limit)
    first = Cyclic() if shape.single_set else bundle
    if dense is None:
        careful = Boxed.if_suited(shape) or (Stage(bundle, careful=True),)
        return Stage(first, careful=False, patience=1000), *careful
    price = costs.working_set_steps(shape, dense)
    if price <= _CHEAP:
        return Stage(first, careful=False, patience=100 + price), Stage(dense, careful=True)
    # Here a NaN at the start is not reason enough to pay for the dense method.
    patience = min(price // 2, 1000)
    middle = Boxed.if_suited(shape) or (Stage(bundle, True, patience),)
    return Stage(first, False, patience), *middle, Stage(dense, True)


def _working_set(shape: Shape, memory_limit: int | None) -> WorkingSet | None:
    """On all the rows if those fit in memory, or else on the `2 n` most violated."""
    limit = MEMORY_LIMIT if memory_limit is None else memory_limit
    candidates = (WorkingSet(size=size, memory_limit=limit) for size in (None, 2 * shape.unknowns))
    return next((each for each in candidates if each._bytes(shape) <= limit), None)
