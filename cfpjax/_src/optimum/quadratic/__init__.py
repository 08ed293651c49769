"""A small quadratic program, or a linear one, as rounds of projections by pivots.

In the metric of a definite Hessian, one projection is the answer. A singular one is damped, which
makes each round a proximal step, as in DAQP (Arnström, Bemporad and Axehill, 2022). Each round
starts from the true residuals and the last active rows, so it also refines the one before.
"""

from cfpjax._src.optimum.quadratic.metric import units
from cfpjax._src.optimum.quadratic.passes import certificate, solve

__all__ = ["certificate", "solve", "units"]
