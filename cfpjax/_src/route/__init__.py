"""Which stages a call runs, and in what order. Nothing else chooses."""

from cfpjax._src.route.methods import searches, stages, warm_kind
from cfpjax._src.route.resuming import Guess, Resuming
from cfpjax._src.route.structure import Context, Structure
from cfpjax._src.route.table import (
    Kind,
    Step,
    has_closed_form,
    is_plain,
    iterate_found,
    route,
    wants_float64,
)

__all__ = [
    "Context",
    "Guess",
    "Kind",
    "Resuming",
    "Step",
    "Structure",
    "has_closed_form",
    "is_plain",
    "iterate_found",
    "route",
    "searches",
    "stages",
    "wants_float64",
    "warm_kind",
]
