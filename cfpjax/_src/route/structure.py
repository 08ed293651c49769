"""What a route is chosen from: all that is known of a call before its data is seen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from cfpjax._src.engine.job import Inputs, compiled
from cfpjax._src.kkt import Sites, hessian
from cfpjax._src.methods.base import Method
from cfpjax._src.optimum import haugazeau
from cfpjax._src.problem import reductions
from cfpjax._src.problem.problem import Problem, Shape
from cfpjax._src.problem.template import Template
from cfpjax._src.route.costs import Price, Size

if TYPE_CHECKING:
    from cfpjax._src.conic.readings import Reader

Goal = Literal["any", "nearest", "least", "slack"]


def suits_pivots(shape: Shape) -> bool:
    return shape.curved_rows == 0 < shape.rows <= 2048 and shape.unknowns <= 256


class Context(NamedTuple):
    method: Method
    hosted: bool
    """Whether Python can take part between the stages, as it cannot under a trace."""
    history: bool = False
    engine_decides: bool = False
    """Whether a model that was read in full gets an engine, and nothing after that."""
    batched: bool = False
    race: bool = False
    own_entries: int = 0
    """How many numbers each member of a batch has to itself."""
    on_cpu: bool = True
    """Otherwise the arrays stay on their device, unless a solve has failed without an engine."""


@dataclasses.dataclass(eq=False)
class Structure:
    """The problem's side. What takes a trace is worked out on first use."""

    template: Template
    goal: Goal
    memory_limit: int
    """An engine's."""
    ambient: Callable[[], Any]
    """The context in which to trace."""
    in_training: bool = False
    """Whether it is `keep_feasible`'s. On sets and rows its stored state is cuts, at any size."""

    @property
    def shape(self) -> Shape:
        return self.template.shape

    @property
    def is_weighted(self) -> bool:
        return getattr(self.template.goal, "weights", None) is not None

    @property
    def is_smoothed(self) -> bool:
        return getattr(self.template.goal, "smoothing", None) is not None

    @property
    def is_distance(self) -> bool:
        """Whether that is all that is to be least."""
        return self.goal == "nearest" and not self.is_smoothed

    @property
    def is_plain_distance(self) -> bool:
        return self.is_distance and not self.is_weighted

    @property
    def has_plain_rows(self) -> bool:
        """Whether it is a projection onto linear rows, with weights or without."""
        return self.is_distance and not self.shape.curved_rows

    @property
    def is_polyhedral(self) -> bool:
        return self.has_plain_rows and not self.is_weighted

    @property
    def has_only_sets(self) -> bool:
        """Whether it is a plain projection onto linear rows and sets that have their own."""
        return self.is_plain_distance and "curved" not in self.shape.kinds

    @property
    def has_dense_hessian(self) -> bool:
        return self.sites is not None and hessian.is_dense(self.shape.unknowns, self.sites.size)

    @property
    def takes_newton(self) -> bool:
        """Otherwise cuts do. They are exact on linear rows, and dualize sets too large to pool."""
        only_sets = self.has_only_sets
        if self.is_polyhedral or (only_sets and self.in_training) or self.sites is None:
            return False
        return not only_sets or haugazeau.is_dense(self.shape)

    @property
    def takes_pivots(self) -> bool:
        """Whether it is a small quadratic program."""
        small = not self.is_smoothed and self.rows is not None and suits_pivots(self.rows)
        return small and (self.has_plain_rows or self.takes_newton)

    @functools.cached_property
    def price(self) -> Price:
        return Price(Size.of_template(self.template), self.shape, self.memory_limit)

    @functools.cached_property
    def reader(self) -> "Reader":
        from cfpjax._src.conic.readings import Reader

        return Reader(self.template, self.memory_limit)

    @functools.cached_property
    def sites(self) -> Sites | None:
        """What Newton's method gives multipliers to. None without a second derivative."""
        traces = self.template.traces.values()
        twice = all(each.has_forward_mode and each.has_reverse_mode for each in traces)
        return self._inspect(Sites) if twice else None

    @functools.cached_property
    def rows(self) -> Shape | None:
        """If it is a quadratic program, its shape with a row for each affine piece."""

        def as_rows(problem: Problem) -> Shape | None:
            if not all(block.affine or block.has_pieces for block in problem.blocks):
                return None
            return reductions.as_rows(dataclasses.replace(problem, objective=None)).shape

        if self.has_plain_rows:
            return self.shape
        cost = self.template.cost
        return self._inspect(as_rows) if cost is None or cost.degree <= 2 else None

    def _inspect(self, look: Callable[[Problem], Any]) -> Any:
        found = []

        def traced(inputs: Inputs) -> None:
            found.append(look(self.template.problem(inputs, -jnp.ones(()))))

        with self.ambient():
            jax.eval_shape(compiled(traced), self.template.specs)
        return found[0]
