"""`describe`: what the solver sees in each constraint."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from cfpjax._src import compat, native, route
from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.methods.auto import Auto
from cfpjax._src.node import PyTree
from cfpjax._src.optimum.multipliers import Multipliers
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.objective import Lowest
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from cfpjax._src.programs.optimum import LEAST
from cfpjax._src.programs.program import Program

_UNTESTED = "The native CPU loops are off, since they have not been tested with jaxlib {}."
_CURVATURES = {
    "affine": "affine",
    "convex": "proved convex",
    "unknown": "assumed convex",
    "concave": "concave",
    "indefinite": "assumed convex",
}


class Constraint(NamedTuple):
    name: str
    size: int
    """How many values it has."""
    curvature: str
    """One of "affine", "proved convex", "assumed convex" and "concave"."""
    note: str
    """Where the reading stopped, or what it took for granted."""


class Description(tuple[Constraint, ...]):
    """One `Constraint` for each, in order. It prints as a table, with the route below."""

    route: tuple[str, ...] = ()
    """The stages that `solve` may run, in order, or with an objective those of `minimize`."""
    route_under_jit: tuple[str, ...] = ()

    def __repr__(self) -> str:
        rows = [("constraint", "values", "curvature", ""), *self]
        name, size, curvature = (max(len(str(row[k])) for row in rows) for k in range(3))
        lines = (f"{a:<{name}}  {b:>{size}}  {c:<{curvature}}  {d}" for a, b, c, d in rows)
        routes = (
            f"{label}: {' > '.join(steps)}"
            for label, steps in (("Route", self.route), ("Under jit", self.route_under_jit))
        )
        notes = [] if native.is_tested() else [_UNTESTED.format(compat.JAXLIB)]
        return "\n".join([*map(str.rstrip, lines), *routes, *notes])


@entry_point
def describe(
    constraints: PyTree, x0: PyTree, args: Any = (), *, objective: Callable[..., Any] | None = None
) -> Description:
    """Say how each constraint reads, without solving anything.

    A constraint that is affine or proved convex goes to a conic engine as it is. One that is only
    assumed convex stays a function, and its note names the operation and the line that stopped the
    reading. The arguments are those of `solve`, and must be concrete. An `objective`, as for
    `minimize`, gets the last line.

    Example:
        >>> import cfpjax as cfp, jax.numpy as jnp
        >>> cfp.describe({"disc": lambda x: x @ x - 1, "box": cfp.Box(0, 1)}, jnp.zeros(2))
        constraint           values  curvature
        constraints['box']        2  affine
        constraints['disc']       1  proved convex
        Route: Bundle > WorkingSet > an engine, after a failure
        Under jit: Bundle > WorkingSet
    """
    from cfpjax._src.conic import domains

    kind, goal = (ANY_POINT, None) if objective is None else (LEAST, Lowest(objective))
    program, inputs, traced = prepare(
        kind, freeze(x0), constraints, args, Auto(), limits(None, None), Options(), goal
    )
    if traced:
        raise TypeError(
            "`describe` reads the data too, so call it outside `jit`, `vmap` and `grad`."
        )
    readings = program.handover.begin(inputs)[0]

    def line(name: str, size: int, reading: Any, implied: bool) -> Constraint:
        curvature, note = _CURVATURES[reading.curvature], ""
        if reading.curvature == "concave":
            note = f"its sign is likely flipped: see {reading.stopped}"
        elif reading.model is None:
            note = f"the reading stopped at {reading.stopped}"
        elif reading.assumptions:
            curvature = curvature if implied else _CURVATURES["unknown"]
            ensured = (
                "as other constraints ensure" if implied else "which no linear constraint ensures"
            )
            place = reading.assumptions[0].node.place
            note = f"read where the argument of {place} is positive, {ensured}"
        return Constraint(name, size, curvature, note)

    labels, sizes = [*program.template.labels, "objective"], [*readings.sizes, 1]
    found = Description(map(line, labels, sizes, readings.functions, domains.are_implied(readings)))
    found.route, found.route_under_jit = (_route(program, hosted) for hosted in (True, False))
    return found


def _route(program: Program, hosted: bool) -> tuple[str, ...]:
    problem, method = program.working.structure, program.method

    def name(step: route.Step) -> str:
        if step.kind == route.Kind.LOOP:
            return type(route.stages(problem, method)[step.number].method).__name__
        if step.kind != route.Kind.SEARCH:
            return step.kind.value
        by_newton = isinstance(route.searches(problem, method)[step.number], Multipliers)
        return (route.Kind.NEWTON if by_newton else route.Kind.LOOP).value

    names = map(name, route.route(problem, program.context(None, hosted)))
    return tuple(each for each, _ in itertools.groupby(names))
