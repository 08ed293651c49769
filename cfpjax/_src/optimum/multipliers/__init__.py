"""The method of multipliers with semismooth Newton steps: the compiled method for an optimum.

See Rockafellar (1976), Li, Sun and Toh's SSNAL (2018), and Hermans, Themelis and Patrinos' QPALM
(2022). `method` is one step, and each of its parts has a module and a small state of its own:

    newton, search   the inner iteration, at fixed multipliers
    stopping         when the multipliers move, and when the method has converged
    penalties        the outer iteration: multipliers, stiffness, and the floors of domains
    scales           when the problem is equilibrated again
    emptiness, rays  the signs of a set with no point, and of an objective with no least

`passes` runs that loop up to three times, so that it also explains its own failures.
"""

from cfpjax._src.optimum.multipliers.passes import Multipliers

__all__ = ["Multipliers"]
