"""A problem's augmented Lagrangian: its objective and constraints, with an envelope at each site.

That is one convex function of `x` with a continuous gradient, and a concave one of the multipliers.
Its saddle points are the problem's KKT points, whatever the penalties are (Rockafellar, 1976).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.linalg.basics import divide, norm
from cfpjax._src.linalg.products import without_tensor_products
from cfpjax._src.problem.blocks import Block, Curved, Projector, Sphere
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import Problem
from cfpjax._src.problem.reductions import summed
from cfpjax._src.problem.trace import Trace
from cfpjax._src.sites import supports
from cfpjax._src.sites.envelope import Envelope, Kind, Penalty, Site
from cfpjax._src.sites.graph import SiteGraph


class Evaluation(NamedTuple):
    """One evaluation. The arrays have an entry for each of every site's operand."""

    operands: Array
    multipliers: Array
    rho: Array
    objective: Array
    negatives: Array | None = None
    """How many divisors are negative, if any can be. That changes when a step crosses a pole."""


class Sites:
    """Where a problem's sites lie in one flat vector. That does not depend on its data.

    Attributes:
        kinds: The `Kind` of each entry.
        hidden: Whether a function may have a kink that is no site.
        objective_has_kinks: Whether the objective has one that is.
        constraints: For each block, the entries of the site that is its indicator.
        steady: All entries but those of curved constraints, whose slopes say little of units.
        pieces: The entries that are affine pieces of a constraint's values.
        lone: Those of the constraints that have one value.
    """

    def __init__(self, problem: Problem) -> None:
        self._graphs: dict[Trace, SiteGraph] = {}
        counts = list[int]()

        def listed(x: Array) -> list[Any]:
            envelope = Envelope(None, smoothing=problem.smoothing)
            self.evaluate(problem, envelope, x, counts)
            self.hidden = envelope.hidden
            return envelope.sites

        tree = jax.eval_shape(listed, problem.start)
        self.layout = Layout(_each(lambda site: site.operand, tree), problem.start.dtype)
        sites = jax.tree.leaves(tree, _is_site)
        self.kinds = np.repeat([each.kind for each in sites], self.layout.sizes).astype(np.int8)
        self.size = self.layout.size
        kinds = [each.kind for each in jax.tree.leaves(tree[: counts[0]], _is_site)]
        self.objective_has_kinks = Kind.KINK in kinds
        ends = np.cumsum([0, *(Layout(each, float).size for each in self.layout.like)])
        self.constraints = [slice(ends[count - 1], ends[count]) for count in counts[1:]]
        self.steady, (self.pieces, self.lone) = (
            np.ones(self.size, bool),
            np.zeros((2, self.size), bool),
        )
        for block, place in zip(problem.blocks, self.constraints, strict=True):
            pieces = _by_pieces(problem, block)
            self.steady[place] = block.affine or pieces or isinstance(block, Projector)
            self.pieces[place], self.lone[place] = pieces, place.stop - place.start == 1

    def evaluate(
        self, problem: Problem, envelope: Envelope, x: Array, counts: list[int], weight: Any = 1
    ) -> tuple[Array, Array]:
        """The augmented Lagrangian and the objective.

        `counts` gets the number of sites so far after the objective, and after each block. A
        block's own site is its last.
        """
        objective: Any = problem.objective
        if isinstance(objective, Cost):
            value = self._run(envelope, objective.function, x, False)[0]
        else:
            value = jnp.zeros((), x.dtype) if objective is None else objective.evaluate(x)[0]
        total = weight * value
        counts.append(len(envelope.sites))
        for block in problem.blocks:
            if isinstance(block, Projector):
                total += envelope.outside(block.project, x, Kind.CONSTRAINT)
            else:
                if isinstance(block, Sphere):
                    level = (envelope.kink(supports.BALL, x - block.center) - block.radius)[None]
                elif isinstance(block, Curved) and _by_pieces(problem, block):
                    level = block.function.pieces(x).ravel()
                elif isinstance(block, Curved):
                    level = self._run(envelope, block.function, x, block.lower is None)
                else:
                    level = block.operator(x)  # type: ignore[attr-defined]
                lower = -jnp.inf if block.lower is None else block.lower
                total += envelope.slab(level, lower, block.upper)
            counts.append(len(envelope.sites))
        return sum(envelope.barriers, total), value

    def _run(self, envelope: Envelope, function: Function, x: Array, bounded: bool) -> Array:
        trace = function.trace
        if trace.affine:
            return function(x)
        if trace not in self._graphs:
            jaxpr = without_tensor_products(trace.jaxpr)
            moving = trace.arranged(True, [False] * len(function.inputs))
            self._graphs[trace] = SiteGraph(jaxpr, moving)
        return envelope.run(self._graphs[trace], trace.arranged(x, function.inputs), bounded)[0]


class Lagrangian:
    """`(x, y, rho, taps) -> (value, Evaluation)`, where the last three are flat over the sites.

    A `ridge` weighs the squared distance from the start, and `weight` the objective and barrier.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        in_data: bool = False,
        ridge: Array | None = None,
        weight: Any = 1,
    ) -> None:
        self.problem, self.sites, self.ridge = problem, sites, ridge

        def evaluate(x: Array, *flat: Array) -> tuple[Array, Evaluation]:
            given = jax.tree.map(Penalty, *map(sites.layout.unravel, flat))
            smoothing = None if problem.smoothing is None else weight * problem.smoothing
            envelope = Envelope(given, in_data, smoothing)
            total, objective = sites.evaluate(problem, envelope, x, [], weight)
            if ridge is not None:
                total += (ridge * jnp.square(x - problem.start)).sum() / 2
            parts = (
                sites.layout.ravel(
                    _each(lambda site, name=name: getattr(site, name), envelope.sites)
                )
                for name in ("operand", "multiplier", "rho")
            )
            negatives = sum(envelope.negatives) if envelope.negatives else None
            return total, Evaluation(*parts, objective, negatives)  # type: ignore[call-arg]

        self.evaluate = jax.jit(evaluate)  # Traced once, however often it is used.

    def gradient(
        self, x: Array, y: Array, rho: Array, *guess: Array
    ) -> tuple[Array, tuple[Array, Evaluation]]:
        """The gradient in `x`, with each site's weight and what was seen."""
        slopes = jax.grad(self.evaluate, (0, 3), has_aux=True)
        (gradient, weights), seen = slopes(x, y, rho, jnp.zeros_like(y), *guess)
        return gradient, (weights, seen)

    def duals(self, y: Array) -> Array:
        """The multiplier of each constraint value. A set's is the length of its normal."""
        pairs = zip(self.problem.blocks, self.sites.constraints, strict=True)
        return summed(
            self.problem, [norm(y[k]) if isinstance(b, Projector) else y[k] for b, k in pairs]
        )

    def duals_at(self, x: Array, y: Array) -> Array:
        """With those of smoothed eigenvalues, whose site has a whole matrix for its multiplier."""
        problem, duals = self.problem, self.duals(y)
        ranked = np.repeat([b.sorts for b in problem.blocks], [b.size for b in problem.blocks])
        if problem.smoothing is None or not ranked.any():
            return duals
        values, (lower, _) = problem.values(x), problem.bounds
        is_own = ranked & (duals == 0) & (lower == -jnp.inf) & (values < 0) & (values > -jnp.inf)
        return jnp.where(is_own, -problem.smoothing / jnp.where(is_own, values, 1), duals)

    def tightening(self, y: Array, rho: Array, rounding: Array, missed: Array | bool) -> Array:
        """What to add to the multipliers, for each value to be within `tol` by its `rounding`.

        An equality has no inside, and a `Box` needs none, as clipping meets it exactly. A set that
        is known by its projection may have none, so it is moved only once a point has `missed`.
        """
        depth, shift = jnp.maximum(rounding - self.problem.promised / 2, 0), jnp.zeros_like(y)
        for block, place in zip(self.problem.blocks, self.sites.constraints, strict=True):
            side = jnp.where((y[place] < 0) | (block.upper == jnp.inf), -1, 1)
            side = jnp.sign(y[place]) * missed if isinstance(block, Projector) else side
            room = jnp.inf if block.lower is None else (block.upper - block.lower) / 2
            if not (block.exact and block.affine):
                shift = shift.at[place].set(side * jnp.minimum(depth[place], room) * rho[place])
        return shift

    def multipliers(self, x: Array, duals: Sequence[Array]) -> Array:
        """Those of the sites, from each block's duals or its normal. The others are zero."""
        y = jnp.zeros(self.sites.size, x.dtype)
        for own, block, place in zip(
            duals, self.problem.blocks, self.sites.constraints, strict=True
        ):
            if isinstance(block, Sphere):  # The kink of its norm comes just before its bound.
                away = jnp.where(own.any() & (own.size > 1), own, x - block.center)
                own = jnp.append(divide(away, norm(away)), norm(own))
            if own.size == place.stop - place.start or isinstance(block, Sphere):
                y = y.at[place.stop - own.size : place.stop].set(own)
        return y


def _by_pieces(problem: Problem, block: Block) -> bool:
    """Whether each affine piece is a constraint. A barrier is that of the whole value."""
    return block.has_pieces and problem.smoothing is None


def _is_site(node: Any) -> bool:
    return isinstance(node, Site)


def _each(function: Any, tree: Any) -> Any:
    return jax.tree.map(function, tree, is_leaf=_is_site)
