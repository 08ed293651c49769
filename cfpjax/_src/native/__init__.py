"""All that relies on XLA's private attribute for native loops. `CFPJAX_NATIVE=0` turns it off.

Each function here computes the same with the attribute and without it.
"""

from cfpjax._src.native.kernel import LARGEST_FOOTPRINT, LOOP, if_small, in_turn, is_tested
from cfpjax._src.native.refill import map_if_small
from cfpjax._src.native.row_sums import row_sum, with_row_sums

__all__ = [
    "LARGEST_FOOTPRINT",
    "LOOP",
    "if_small",
    "in_turn",
    "is_tested",
    "map_if_small",
    "row_sum",
    "with_row_sums",
]
