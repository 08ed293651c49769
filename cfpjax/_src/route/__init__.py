"""Which stages a call runs, and in what order. Nothing else chooses."""

from cfpjax._src.route.methods import searches, stages, warm_kind
from cfpjax._src.route.structure import Context, Resuming, Structure
from cfpjax._src.route.table import (
    Kind,
    Step,
    has_closed_form,
    is_plain,
    iterate_found,
    repairs,
    route,
    wants_float64,
)

__all__ = [
    "Context",
    "Kind",
    "Resuming",
    "Step",
    "Structure",
    "has_closed_form",
    "is_plain",
    "iterate_found",
    "repairs",
    "route",
    "searches",
    "stages",
    "wants_float64",
    "warm_kind",
]
