"""Sets that see the unknowns through a linear map."""

from collections.abc import Callable
from typing import Any

from cfpjax._src.node import PyTree
from cfpjax._src.problem import intake, labels
from cfpjax._src.problem.blocks import Block
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.sets import Box, Linear, Set, as_set, image


class Preimage(Set):
    """The points `x` with `A @ x` in the set `inner`: a split feasibility constraint.

    Its values are those of `inner` at `A @ x`.

    Attributes:
        A: Anything that `Linear` takes.
        inner: Any set, or a constraint function.

    Example:
        >>> import cfpjax as cfp
        >>> ellipse = cfp.Preimage([[2.0, 0], [0, 1]], cfp.Ball(0, 1))
        >>> cfp.project(ellipse, [3.0, 0]).x.round(3).tolist()
        [0.5, 0.0]
    """

    A: Any
    inner: Any

    def __post_init__(self) -> None:
        rows, inner = Linear(self.A), as_set(intake.from_scipy(self.inner), "Preimage's `inner`")
        if labels.is_labelled(self.A):
            own = labels.axes_of(self.A, "Preimage's `A`")[:-1]
            labels.require_aligned([*(axis._replace(axis=-1) for axis in own), *inner._labels])
        self._set(A=rows.A, inner=inner, _labels=rows._labels, _rows=rows._rows + inner._labels)

    def _function(self) -> Callable[..., PyTree] | None:
        """A matrix into a box is a `Linear`, whose rows can be read one at a time."""
        return None if isinstance(self.inner, Box) and not callable(self.A) else self._call

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> PyTree:
        return self.inner._levels(image(self.A, x, args), args)

    def _bounding(self, function: Function, label: str) -> Block:
        return self.inner._bounding(function, label)

    def _block(self, unknowns: Layout, function: Function | None, label: str) -> Block:
        if function is not None:
            return self._bounding(function, label)
        rows = object.__new__(Linear)
        rows._set(A=self.A, lower=self.inner.lower, upper=self.inner.upper)
        return rows._block(unknowns, None, label)
