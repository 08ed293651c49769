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
from cfpjax._src.programs.program import Program
from cfpjax._src.repair.tiers import WIDEST

_WIDEST_WEIGHTS = 1e8
"""Traced weights get the tiers that this ratio can need. The last tier takes all that is left."""


class Least(Method):
    """The options of `loosen`, in the place where a program takes those of a method."""

    weights: PyTree
    method: Auto | Conic
    norm: float = static()
    tiers: int = static()
    """The most that the weights can form."""
    weightless: bool = static()
    """Whether a weight may be zero."""
    has_budget: bool = static()
    """Whether the caller gave `max_steps`."""

    @classmethod
    def of(cls, weights: PyTree, method: Auto | Conic, norm: float, has_budget: bool) -> "Least":
        if is_traced(weights):
            tiers = math.ceil(math.log(_WIDEST_WEIGHTS, WIDEST))
            return cls(weights, method, norm, tiers, True, has_budget)
        flat = np.concatenate([np.ravel(each) for each in jax.tree.leaves(weights)])
        left, count = flat, 0
        while (left := left[left > 0]).size:
            left, count = left[left < left.max() / WIDEST], count + 1
        return cls(weights, method, norm, max(count, 1), not flat.all(), has_budget)

    @property
    def memory_limit(self) -> int | None:
        return self.method.memory_limit


def loosened(program: Program) -> Layout:
    """The values that may be loosened. The constraints are `(constraints, keep)`."""
    return Layout(program.template.values.like[0], program.template.unknowns.dtype)


def weights_of(program: Program, inputs: Inputs) -> Array:
    weights = program.unpack(inputs)[1].weights
    return flat_weights(weights, loosened(program), "the constraints' values")
