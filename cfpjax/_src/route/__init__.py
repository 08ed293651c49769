"""Which stages a call runs, and in what order. Nothing else chooses."""

from cfpjax._src.route.methods import searches, stages, warm_kind
from cfpjax._src.route.structure import Context, Resuming, Structure
from cfpjax._src.route.table import Kind, Step, iterate_found, repairs, route

__all__ = [
    "Context",
    "Kind",
    "Resuming",
    "Step",
    "Structure",
    "iterate_found",
    "repairs",
    "route",
    "searches",
    "stages",
    "warm_kind",
]
