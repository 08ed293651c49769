"""All the constraints together, as the loop and the methods see them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.linalg.basics import divide, norm
from cfpjax._src.problem.blocks import Block, Pullback, Rows
from cfpjax._src.problem.layout import Layout, join, split
from cfpjax._src.problem.objective import Objective
from cfpjax._src.tolerances import DATA_ROUNDINGS

_KINDS = {
    (True, True): "box",
    (True, False): "set",
    (False, True): "rows",
    (False, False): "curved",
}


class Shape(NamedTuple):
    """What is known of a problem before it runs. Methods choose their settings from this."""

    unknowns: int
    rows: int
    curved_rows: int
    """The rows that are not known to be affine."""
    cost: int
    """About how many numbers one evaluation touches."""
    dtype: np.dtype
    kinds: tuple[str, ...]
    """For each block: "box" or "set" if it has an exact projection, else "rows" or "curved"."""

    @property
    def single_set(self) -> bool:
        return self.kinds in (("box",), ("set",))


class Point(NamedTuple):
    """The constraints at one point, as a method sees them.

    Attributes:
        x: The unknowns, as one flat real vector.
        values: All the constraint values, as one flat vector.
        gradient: Maps a weight for each value to the weighted sum of their subgradients.
        violation: The largest value, or infinity if a value or `x` is not a number.
        margin: How far inside a cut to aim, against rounding. It is usually zero.

    The other fields are private.
    """

    x: Array
    values: Array
    gradient: Pullback
    violation: Array
    margin: Array
    problem: "Problem"
    raw: Array
    """The values, with none hidden."""
    broken: Array
    """The values that are NaN or +inf, and in a careful problem those with no finite derivative.

    There they all read as -inf in `values`, so that a method works on the others.
    """
    solved: Array | bool = False
    """Whether the solve ends here, so that no step is needed."""

    def cut(self, index: Array | int | None = None) -> tuple[Array, Array]:
        """The unit normal of one value's cut, and the distance to it, with the margin.

        By default that is the largest value. `x - distance * normal` projects onto the cut.
        """
        if self.values.size == 0:
            return jnp.zeros_like(self.x), self.margin
        row = jnp.argmax(self.values) if index is None else index
        subgradient = self.gradient((jnp.arange(self.values.size) == row).astype(self.x.dtype))
        length = norm(subgradient)
        distance = divide(jnp.maximum(self.values[row], 0), length)
        return divide(subgradient, length), distance + self.margin


class Coarse(NamedTuple):
    """The problem in the user's own dtypes, where those are coarser than the search's."""

    problem: "Problem"
    unknowns: Layout
    forgives: Array
    """Whether a value that has no room may miss `tol` by its rounding error."""


@dataclasses.dataclass(frozen=True)
class Problem:
    blocks: Sequence[Block]
    start: Array
    tol: Array
    """The violation that a method aims for."""
    promised: Array
    """The one that a result must meet. It is larger if the result is rounded."""
    epsilon: float
    """The relative error of the data, which may have come with fewer digits than `start` has."""
    careful: bool = False
    """Whether to pay for a guard against non-finite values and derivatives."""
    coarse: Coarse | None = None
    objective: Objective | None = None
    """Without one, any feasible point will do."""
    aims_inside: Array | bool = False
    """Whether steps are to clear their cuts by the rounding error."""
    smoothing: Array | None = None
    """The weight of the inequalities' logarithmic barrier, which is added to the objective."""

    @property
    def shape(self) -> Shape:
        return Shape(
            unknowns=self.start.size,
            rows=sum(block.size for block in self.blocks),
            curved_rows=sum(block.size for block in self.blocks if not block.affine),
            cost=sum(block.cost for block in self.blocks) + getattr(self.objective, "cost", 0),
            dtype=self.start.dtype,
            kinds=tuple(_KINDS[block.exact, block.affine] for block in self.blocks),
        )

    @property
    def data_error(self) -> float:
        """What the rounding of the data can explain, beside the terms of a sum of them."""
        return DATA_ROUNDINGS * self.epsilon

    @property
    def ridge(self) -> float:
        """The share of its diagonal that makes a Hessian definite again after that rounding."""
        return self.data_error * self.start.size**0.5

    def join(self, parts: Sequence[Array]) -> Array:
        return join(parts, self.start.dtype)

    def split(self, rows: Array) -> list[Array]:
        """One piece for each block."""
        return split(rows, [block.size for block in self.blocks])

    @property
    def assumed_convex(self) -> np.ndarray:
        """The values that are convex only on the user's word."""
        return self._each([block.assumed_convex and not block.nonconvex for block in self.blocks])

    @property
    def nonconvex(self) -> np.ndarray:
        """The values that are known not to be convex. Their cuts prove nothing."""
        return self._each([block.nonconvex for block in self.blocks])

    def _each(self, flags: Sequence[bool]) -> np.ndarray:
        return np.repeat(np.array(flags, bool), [block.size for block in self.blocks])

    def values(self, x: Array) -> Array:
        return self.join([block.evaluate(x)[0] for block in self.blocks])

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Those of all the blocks' levels."""
        lower = [jnp.full(b.size, -jnp.inf if b.lower is None else b.lower) for b in self.blocks]
        return self.join(lower), self.join([jnp.full(b.size, b.upper) for b in self.blocks])

    def judged(self, x: Array) -> tuple[Array, Array]:
        """The values at a rounded point, and the larger of those and the user's own."""
        exact = self.values(x)
        if self.coarse is None:
            return exact, exact
        own = self.coarse.problem
        return exact, jnp.maximum(exact, own.values(x.astype(own.start.dtype)))

    def judge(self, x: Array) -> Array:
        """The violation as the user would compute it, or with more digits if that is larger."""
        return worst(self.judged(x)[1])

    def levels(self, x: Array) -> tuple[Array, Pullback]:
        """What the `bounds` apply to, and the map from a weight for each to their gradient."""
        parts = [block.levels(x) for block in self.blocks]

        def pullback(weights: Array) -> Array:
            total = jnp.zeros_like(x)
            for block, (_, pull), own in zip(self.blocks, parts, self.split(weights), strict=True):
                # A constraint that plays no part may have no derivative.
                total += pull(own) if block.affine else jnp.where(own.any(), pull(own), 0)
            return total

        return self.join([part[0] for part in parts]), pullback

    def evaluate(self, x: Array) -> Point:
        parts = [b.evaluate_carefully(x) if self.careful else b.evaluate(x) for b in self.blocks]
        values, pullbacks = self.join([part[0] for part in parts]), [part[1] for part in parts]
        violation = jnp.where(jnp.isfinite(x).all(), worst(values), jnp.inf)
        raw, broken = values, ~(values < jnp.inf)
        if self.careful:
            broken |= self.join([part[-1] for part in parts]) == 0  # type: ignore[misc]
            values = jnp.where(broken, -jnp.inf, values)

        def gradient(weights: Array) -> Array:
            terms = [pull(part) for pull, part in zip(pullbacks, self.split(weights), strict=True)]
            return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(x)

        return Point(x, values, gradient, violation, jnp.zeros((), x.dtype), self, raw, broken)

    def slopes(self, x: Array) -> Callable[[Array], Array]:
        """What a move does to the levels."""
        own = [block.slopes(x) for block in self.blocks]
        return lambda move: self.join([each(move) for each in own])

    def linearize(self, x: Array) -> Rows:
        parts = [block.linearize(x) for block in self.blocks]
        return Rows(*map(jnp.concatenate, zip(*parts, strict=True)))

    def signed(self, multipliers: Array, x: Array) -> Array:
        """The duals of the levels, from the multipliers of rows that were linearised near `x`."""
        return multipliers * self.join([block.sides(x) for block in self.blocks])

    def box(self, like: Array) -> tuple[Array, Array]:
        """The least and the most that each unknown can be, by the `Box`es alone."""
        low, high = (self.clipped(jnp.full_like(like, side * jnp.inf)) for side in (-1, 1))
        return low, high

    def clipped(self, x: Array) -> Array:
        """Into each `Box`."""
        for block in self.blocks:
            x = block.project(x) if block.exact and block.affine else x
        return x

    def row_norms(self, x: Array, seed: Array | int = 0) -> Array:
        return self.join([block.row_norms(x, seed) for block in self.blocks])

    def ceilings(self, values: Array) -> Array:
        """The most that each row's earlier cuts can be worth here, if the problem is convex.

        For a convex value that is the value itself. A middle eigenvalue is not convex, but its
        cuts are still valid, because they lie below the largest one.
        """
        pairs = zip(self.blocks, self.split(values), strict=True)
        return self.join([jnp.full_like(v, worst(v)) if b.sorts else v for b, v in pairs])


def worst(values: Array) -> Array:
    """The largest value, counting NaN as infinite."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, values), initial=-jnp.inf)
