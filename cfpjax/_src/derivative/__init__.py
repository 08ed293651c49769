"""The derivative of an optimum in a problem's data, by the implicit function theorem.

A rule maps a problem, and a point at which it is solved, to `(x, duals, value)` as functions of its
data. Only their derivatives count, and those are right or NaN.
"""

from cfpjax._src.derivative.projections import closed_form_duals, of_closed_form, of_polyhedron
from cfpjax._src.derivative.saddle_point import of_saddle_point
from cfpjax._src.derivative.tangent import Rule, tangent, unknown

__all__ = [
    "Rule",
    "closed_form_duals",
    "of_closed_form",
    "of_polyhedron",
    "of_saddle_point",
    "tangent",
    "unknown",
]
