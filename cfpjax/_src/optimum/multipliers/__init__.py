"""The method of multipliers with semismooth Newton steps: the compiled method for an optimum."""

from cfpjax._src.optimum.multipliers.method import Multipliers

__all__ = ["Multipliers"]
