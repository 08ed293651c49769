"""`describe`: what the solver sees in each constraint."""

from typing import Any, NamedTuple

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.engine.program import Program
from cfpjax._src.methods.auto import Auto
from cfpjax._src.node import PyTree
from cfpjax._src.problem.modules import freeze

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
    """One `Constraint` for each, in order. It prints as a table."""

    def __repr__(self) -> str:
        rows = [("constraint", "values", "curvature", ""), *self]
        name, size, curvature = (max(len(str(row[k])) for row in rows) for k in range(3))
        lines = (f"{a:<{name}}  {b:>{size}}  {c:<{curvature}}  {d}" for a, b, c, d in rows)
        return "\n".join(line.rstrip() for line in lines)


@entry_point
def describe(constraints: PyTree, x0: PyTree, args: Any = ()) -> Description:
    """Say how each constraint reads, without solving anything.

    A constraint that is affine or proved convex goes to a conic engine as it is. One that is only
    assumed convex stays a function, and its note names the operation and the line that stopped the
    reading. The arguments are those of `solve`, and must be concrete.

    Example:
        >>> import cfpjax as cfp, jax.numpy as jnp
        >>> cfp.describe({"disc": lambda x: x @ x - 1, "box": cfp.Box(0, 1)}, jnp.zeros(2))
        constraint           values  curvature
        constraints['box']        2  affine
        constraints['disc']       1  proved convex
    """
    from cfpjax._src.handover import domains

    program, inputs, traced = prepare(
        Program, freeze(x0), constraints, args, Auto(), limits(None, None), Options()
    )
    if traced:
        raise TypeError(
            "`describe` reads the data too, so call it outside `jit`, `vmap` and `grad`."
        )
    readings = program.plan.handover.begin(inputs)[0]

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

    labels, implied = program.template.labels, domains.are_implied(readings)
    return Description(map(line, labels, readings.sizes, readings.parts, implied))
