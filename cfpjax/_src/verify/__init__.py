"""Every verdict. A stage hands over a `Candidate`, and the user's own functions judge it.

Apart from `tol`, which is absolute and bounds the violation, each test compares a quantity with the
terms that it was summed from. So no verdict depends on units.
"""

from cfpjax._src.verify.candidate import Candidate
from cfpjax._src.verify.conflict import of_multipliers
from cfpjax._src.verify.feasible import has_point, is_clear
from cfpjax._src.verify.slack import is_least_slack
from cfpjax._src.verify.verdict import (
    Verdict,
    is_nearest,
    of_closed_form,
    of_feasible_point,
    of_rows,
    verdict,
)

__all__ = [
    "Candidate",
    "Verdict",
    "has_point",
    "is_clear",
    "is_least_slack",
    "is_nearest",
    "of_closed_form",
    "of_feasible_point",
    "of_multipliers",
    "of_rows",
    "verdict",
]
