"""What makes one slack less than another."""

import math

import jax
import numpy as np
from jax import Array

from cfpjax._src.engine.job import Inputs
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.methods.conic import Conic
from cfpjax._src.node import PyTree, is_traced, static
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.weights import flat_weights
from cfpjax._src.programs.feasibility import Program
from cfpjax._src.route.structure import Question

WIDEST_TIER = 100.0
"""The ratio of weights within which one solve resolves the lighter values' slack."""
_WIDEST_WEIGHTS = 1e8
"""Traced weights get the tiers that this ratio can need. The last tier takes all that is left."""


class Least(Method):
    """The options of `loosen`, in the place where a program takes those of a method."""

    weights: PyTree
    method: Auto | Conic
    norm: float = static()
    tiers: range = static()
    """How many of them the weights may form."""
    weightless: bool = static()
    """Whether a weight may be zero."""
    has_budget: bool = static()
    """Whether the caller gave `max_steps`."""

    @classmethod
    def of(cls, weights: PyTree, method: Auto | Conic, norm: float, has_budget: bool) -> "Least":
        if is_traced(weights):
            tiers = range(1, math.ceil(math.log(_WIDEST_WEIGHTS, WIDEST_TIER)) + 1)
            return cls(weights, method, norm, tiers, True, has_budget)
        flat = np.concatenate([np.ravel(each) for each in jax.tree.leaves(weights)])
        left, count = flat, 0
        while (left := left[left > 0]).size:
            left, count = left[left < left.max() / WIDEST_TIER], count + 1
        count = max(count, 1)
        return cls(weights, method, norm, range(count, count + 1), not flat.all(), has_budget)

    @property
    def memory_limit(self) -> int | None:
        return self.method.memory_limit


class SlackProgram(Program):
    """Its constraints are `(constraints, keep)`."""

    method: Least

    @property
    def goal(self) -> Question:
        return "slack"

    @property
    def loosened(self) -> Layout:
        """The values that may be loosened. They come first."""
        return Layout(self.template.values.like[0], self.template.unknowns.dtype)

    def weights(self, inputs: Inputs) -> Array:
        least = self.unpack(inputs)[1]
        assert isinstance(least, Least)
        return flat_weights(least.weights, self.loosened, "the constraints' values")
