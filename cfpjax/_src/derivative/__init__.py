"""The derivative of an optimum in a problem's data, by the implicit function theorem.

Each `of_` function gives a solution as a function of that data. Only its derivative
counts, and that is right or NaN.
"""

from cfpjax._src.derivative.closed_form import closed_form_duals, of_closed_form
from cfpjax._src.derivative.optimum import of_equations, of_optimum
from cfpjax._src.derivative.tangent import tangent

__all__ = ["closed_form_duals", "of_closed_form", "of_equations", "of_optimum", "tangent"]
