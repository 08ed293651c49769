"""The KKT conditions of a problem, linearised at a candidate.

They say that `(x, y)` is a saddle point of the augmented Lagrangian `phi`, with a multiplier in `y`
for each constraint and each kink. The envelopes hold the active set, so there is no face to find.
"""

from cfpjax._src.kkt.iterate import Iterate
from cfpjax._src.kkt.lagrangian import Lagrangian, Sites
from cfpjax._src.kkt.system import NewtonSystem

__all__ = ["Iterate", "Lagrangian", "NewtonSystem", "Sites"]
