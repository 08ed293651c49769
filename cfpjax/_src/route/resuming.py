"""A call's `warm_start`, in the place of its method."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from cfpjax._src.kkt import Iterate
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method, require_object
from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.optimum.haugazeau import Warm
from cfpjax._src.problem import intake
from cfpjax._src.problem.layout import ARRAYS, lists_to_arrays
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.template import Template
from cfpjax._src.qp.pivoting import Basis
from cfpjax._src.solution import Solution


class Guess(NamedTuple):
    """The user's own, in the structures of `Solution.x` and `Solution.duals`."""

    x: PyTree
    duals: PyTree

    @classmethod
    def of(cls, x: PyTree, duals: PyTree) -> "Guess":
        guess = cls(*lists_to_arrays(intake.unlabelled((freeze(x), duals), "warm_start")))
        for leaf in jax.tree.leaves(guess):
            if not isinstance(leaf, ARRAYS):
                raise TypeError(f"`warm_start` must hold arrays or numbers, but it holds {leaf!r}.")
        return lax.stop_gradient(guess) if is_traced(guess) else guess

    def require_fit(self, template: Template) -> None:
        """The duals may also be one vector, as a list of numbers becomes."""
        if _shapes(self.x) != _shapes(template.unknowns.like):
            raise _misfit("x", self.x, template.unknowns.like)
        allowed = _shapes(template.values.like), [(template.values.size,)]
        if self.duals is not None and _shapes(self.duals) not in allowed:
            raise _misfit("duals", self.duals, template.values.like)


class Resuming(Auto):
    """The default method, with a `warm_start`. A start costs time, never correctness."""

    warm: Basis | Guess | Iterate | Warm | None = None

    @staticmethod
    def of(method: Method, start: Any) -> "Resuming":
        is_pair = type(start) is tuple and len(start) == 2
        if not (is_pair or start is True or isinstance(start, Solution)):
            raise TypeError(
                "`warm_start` must be an earlier `Solution`, True, or a pair `(x, duals)` whose "
                f"`duals` may be None, not {type(start).__name__}."
            )
        if not isinstance(method, Auto):
            require_object(method)
            raise TypeError(f"`warm_start` needs the default method, not {type(method).__name__}.")
        warm = Guess.of(*start) if is_pair else None if start is True else start.warm
        return Resuming(method.memory_limit, warm)

    def require_fit(self, blank: Any) -> None:
        """A state of another kind is ignored. One of this kind must have the problem's shapes."""
        if type(self.warm) is type(blank) and _types(self.warm) != _types(blank):
            raise ValueError(
                "`warm_start` is the solution of a problem with other shapes or another dtype. "
                "Begin again with `warm_start=True`."
            )


def _misfit(name: str, given: PyTree, wanted: PyTree) -> ValueError:
    return ValueError(
        f"In `warm_start=(x, duals)`, `{name}` has shape {jax.tree.map(np.shape, given)}, but the "
        f"solution's has shape {jax.tree.map(np.shape, wanted)}."
    )


def _shapes(tree: PyTree) -> list[Any]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def _types(tree: PyTree) -> list[Any]:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]
