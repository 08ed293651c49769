"""The nearest point by outer approximation, after Haugazeau, with remembered cuts.

Each step projects the given point exactly onto a pool of cuts, which holds the feasible set. So
the iterates approach from outside, and the first feasible one is the nearest. Sets that do not
belong in the pool are dualized instead: see `ascent`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, select
from cfpjax._src.methods.base import Move, Stage
from cfpjax._src.methods.cuts import (
    Cuts,
    cut_all,
    cut_rows,
    keep,
    least_violation,
    most_useful,
    stack,
    transient_rows,
)
from cfpjax._src.optimum import ascent
from cfpjax._src.optimum.base import PATIENCE, Search
from cfpjax._src.optimum.duals import accuracy, balanced, most_normals
from cfpjax._src.problem.blocks import Block, Projector
from cfpjax._src.problem.problem import Point, Problem, Shape
from cfpjax._src.qp.polyhedron import Factors, Polyhedron, project_origin, project_origin_again
from cfpjax._src.verify import Candidate
from cfpjax._src.verify.infeasible import Finding, check_certificate, check_convexity

DENSE_ENTRIES = 2**22
_LARGE_POOL = 64


class Warm(NamedTuple):
    """What stays true when the point changes and the constraints do not."""

    kept: Cuts
    duals: tuple[Array, ...]

    def stored(self, dtype: Any, x: Array) -> "Warm":
        """With the error that the cuts will have near `x`, once they are rounded to this dtype."""
        rounding = float(jnp.finfo(dtype).eps) * dot(jnp.abs(self.kept.normals), jnp.abs(x))
        return self._replace(kept=self.kept._replace(noise=jnp.maximum(self.kept.noise, rounding)))

    def signed(self, digest: Array | None) -> "Warm":
        """Note which data the cuts were taken for, in the lower bounds that they do not have."""
        return self._replace(kept=self.kept._replace(lower=self._mark(digest)))

    def valid_for(self, digest: Array | None) -> "Warm":
        """Without the cuts, unless they were signed for this data. Any duals are a valid start."""
        valid = (self.kept.lower == self._mark(digest)).all() & (digest is not None)
        blank = Cuts.blank(len(self.kept.rows), self.kept.normals.sum(0))
        return self._replace(kept=select(valid, self.kept._replace(lower=blank.lower), blank))

    def _mark(self, digest: Array | None) -> Array:
        shifts = 16 * (jnp.arange(len(self.kept.rows), dtype=jnp.uint32) % 2)
        return (((0 if digest is None else digest) >> shifts) % 2**16).astype(self.kept.lower.dtype)


class _Pool(NamedTuple):
    kept: Cuts
    weights: Array
    """The multipliers of the kept cuts."""
    multipliers: Array
    """The multipliers of the pooled constraint values, summed over each one's cuts."""
    allowed: Array
    """The size up to which each value leaves the point accurate."""
    overflow: Cuts
    """Haugazeau's own cut, which stands in for the active ones when too many are active to keep."""
    factors: Factors | None
    """For a large pool, where the last projection ended. A step changes few of the active cuts."""
    level: Array
    """The violation that the cuts are allowed, if they conflict by no more than rounding."""


class _Memory(NamedTuple):
    x: Array
    pool: _Pool
    ascent: ascent.Ascent
    misses: Array
    """Steps in a row that left an accurate point outside `tol`."""


class Haugazeau(Search):
    """For linear rows, many unknowns in simple sets, and what Newton's method cannot take."""

    warm: Any = None

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return (Stage(self, careful=True, patience=PATIENCE),)

    def _footprint(self, shape: Shape) -> int:
        return (
            min(shape.rows * shape.unknowns, DENSE_ENTRIES) + 4 * _capacity(shape) * shape.unknowns
        )

    def init(self, point: Point) -> _Memory:
        problem, x = point.problem, point.x
        pooled, dualized = self._divide(problem)
        capacity, state = _capacity(pooled.shape), ascent.begin(dualized, x)
        kept = Cuts.blank(capacity, x)
        if self.warm is not None:
            kept, duals = self.warm
            state = state._replace(duals=duals, ahead=duals)
        zeros = jnp.zeros(pooled.shape.rows, x.dtype)
        factors = None
        # A smooth function's last cuts are nearly parallel, and their factors are not fit to reuse.
        if capacity >= _LARGE_POOL and not dualized and any(b.piecewise for b in pooled.blocks):
            factors = Factors.blank(capacity + _fresh(pooled.shape) + 1, x.size, x.dtype)
        weights = jnp.zeros_like(kept.upper)
        pool = _Pool(kept, weights, zeros, zeros, Cuts.blank(1, x), factors, jnp.zeros((), x.dtype))
        return _Memory(problem.start, pool, state, jnp.int32(0))

    def _has_converged(self, point: Point, memory: _Memory) -> Array:
        problem = point.problem
        pooled, _ = self._divide(problem)
        x, values, pool = point.x, pooled.values(point.x), memory.pool
        close = jnp.maximum(norm(x - memory.x), memory.ascent.residual) <= accuracy(problem, x)
        if pooled.shape.rows == 0:
            return close
        invalid = check_convexity(pooled, pool.kept.shifted(x).minorants(x), values).nonconvex
        return close & (values <= pool.allowed).all() & ~(invalid & pool.weights.any())

    def step(self, point: Point, memory: _Memory) -> Move:
        problem = point.problem
        pooled, dualized = self._divide(problem)
        x = problem.start - ascent.adjoint(dualized, memory.ascent.ahead, point.x)
        pool, failed, finding = memory.pool, jnp.array(False), Finding.nothing(problem)
        if pooled.shape.rows:
            x, pool, failed, found = _project(
                pooled, pooled.evaluate(point.x), pool, x, point.margin
            )
            finding = found._replace(conflict=_embed(problem, pooled, found.conflict))
        misses = jnp.where(self._has_converged(point, memory), memory.misses + 1, 0)
        memory = _Memory(x, pool, ascent.advance(dualized, memory.ascent, x), misses)
        stuck, busy = (
            failed | (misses > 50 * bool(dualized) + 2),
            memory.ascent.residual > accuracy(problem, x),
        )
        return Move(x, memory, 1.0, stuck=stuck, busy=busy, finding=finding)

    def _warm(self, memory: _Memory) -> Warm | None:
        return Warm(memory.pool.kept, memory.ascent.duals)

    def candidate(self, problem: Problem, x: Array, memory: _Memory) -> Candidate:
        """Its last point may be accurate, although rounding holds it outside `tol`."""
        pooled, _ = self._divide(problem)
        own, others = iter(pooled.split(memory.pool.multipliers)), iter(memory.ascent.duals)
        duals = [next(own if block in pooled.blocks else others) for block in problem.blocks]
        x = jnp.where(memory.misses > 0, memory.x, x)
        found = balanced(problem, x, duals)
        converged = norm(x - memory.x) + memory.ascent.residual <= 4 * accuracy(problem, x)
        subgradient = jnp.where(converged, 0 * x, jnp.nan)
        return found._replace(duals=problem.signed(found.duals, x), subgradient=subgradient)

    def _divide(self, problem: Problem) -> tuple[Problem, list[Block]]:
        """The problem of the blocks whose cuts are pooled, and the other blocks."""
        dualized = [block for block in problem.blocks if self._dualizes(block, problem.shape)]
        pooled = [block for block in problem.blocks if block not in dualized]
        return dataclasses.replace(problem, blocks=pooled), dualized

    def _dualizes(self, block: Block, shape: Shape) -> bool:
        return isinstance(block, Projector) or (
            (block.exact or block.affine) and not is_dense(shape)
        )


class DualAscent(Haugazeau):
    """With no pool, for sets and rows alone. Its steps are cheap, but bad conditioning slows it."""

    def _footprint(self, shape: Shape) -> int:
        return 4 * (shape.unknowns + shape.rows)

    def _dualizes(self, block: Block, shape: Shape) -> bool:
        return True

    def _warm(self, memory: _Memory) -> None:
        return None


def is_dense(shape: Shape) -> bool:
    """Whether every row can be in the pool."""
    return shape.rows * shape.unknowns <= DENSE_ENTRIES


def pool_size(shape: Shape) -> int:
    """How many cuts a step projects onto."""
    return _capacity(shape) + (_fresh(shape) if is_dense(shape) or shape.curved_rows else 0)


def _embed(problem: Problem, pooled: Problem, values: Array) -> Array:
    """From the pooled values to all of them."""
    parts = iter(pooled.split(values))
    return problem.join(
        [next(parts) if b in pooled.blocks else jnp.zeros(b.size) for b in problem.blocks]
    )


def _capacity(shape: Shape) -> int:
    """A kink can need as many cuts as there are unknowns, if that is affordable."""
    if shape.curved_rows == 0:
        return 0
    return min(2 * shape.unknowns + 8, most_normals(shape.unknowns))


def _fresh(shape: Shape) -> int:
    """How many values are cut at each step."""
    return shape.rows if is_dense(shape) else min(shape.rows, _capacity(shape))


def _project(
    problem: Problem, point: Point, pool: _Pool, target: Array, margin: Array
) -> tuple[Array, _Pool, Array, Finding]:
    """Cut at `point`, and project `target` onto all the cuts. Also says whether that failed."""
    x, capacity = point.x, len(pool.weights)
    kept, overflow = pool.kept.shifted(x), pool.overflow.shifted(x)
    convexity = check_convexity(problem, kept.minorants(x), point.values)
    kept, overflow = (
        c._replace(upper=jnp.where(convexity.nonconvex, jnp.inf, c.upper)) for c in (kept, overflow)
    )
    if _fresh(problem.shape) == problem.shape.rows:
        fresh, transient = cut_all(problem, point), transient_rows(problem)
    else:
        fresh, transient = (
            cut_rows(point, lax.top_k(point.values, capacity)[1]),
            np.ones(capacity, bool),
        )
    transient = np.concatenate([np.ones(capacity, bool), transient, [False]])
    local = stack(kept, fresh, overflow)
    cuts = local.shifted(target - x)
    slack = cuts.noise + epsilon(x) * dot(jnp.abs(cuts.normals), jnp.abs(target - x))
    inset = jnp.minimum(margin, (cuts.upper - cuts.lower) / 2) - pool.level * cuts.scales
    polyhedron = Polyhedron(cuts.normals, cuts.lower + inset, cuts.upper - inset, slack)
    if pool.factors is None:
        projected, factors = project_origin(polyhedron), None
    else:
        projected, factors = project_origin_again(polyhedron, pool.factors)
    moved, distance = target + projected.point, norm(projected.point)

    weights = jnp.zeros_like(slack).at[projected.rows].add(projected.weights)
    useful = most_useful(cuts, projected, transient, capacity)
    wanted = jnp.asarray(transient)[useful]
    if factors is not None:  # The useful cuts move to the front.
        places = jnp.arange(len(slack), dtype=jnp.int32)
        factors = factors._replace(rows=places.at[useful].set(places[:capacity])[factors.rows])
    # A violation of z leaves an error of about sqrt(z * distance) in the point.
    depth = jnp.minimum(problem.tol**2 / jnp.maximum(distance, problem.tol), problem.tol)
    roundoff = 8 * epsilon(x) * (distance + dot(jnp.abs(fresh.normals), jnp.abs(moved)))
    # Where many cuts meet their errors add up, and a fresh one no longer moves the point.
    depth = jnp.nan_to_num(depth) + jnp.where(
        norm(moved - x) <= 8 * roundoff, 8 * roundoff, roundoff
    )
    crowded = (jnp.count_nonzero(weights * transient) > capacity) | (weights[-1] > 0)
    normal = -divide(projected.point, distance)[None]
    summary = overflow._replace(normals=normal, upper=dot(normal, moved - x))
    following = _Pool(
        kept=keep(local.take(useful), x, wanted),
        weights=jnp.where(wanted, weights[useful], 0),
        multipliers=jnp.zeros_like(pool.multipliers).at[cuts.rows].add(weights * cuts.scales),
        allowed=pool.allowed.at[fresh.rows].set(depth / fresh.scales + pool.level),
        overflow=keep(summary, x, crowded),
        factors=factors,
        level=pool.level,
    )
    floor, terms = least_violation(cuts, projected), dot(jnp.abs(cuts.normals), jnp.abs(moved))
    rounding = problem.data_error * largest(divide(terms, cuts.scales))
    faint = (floor > pool.level) & (floor <= problem.promised + rounding)
    pool = pool._replace(level=jnp.where(faint, 1.25 * floor, pool.level))
    moved, following = select(projected.solved, (moved, following), (x, pool))
    # Haugazeau's own cut comes from no one value, so a certificate must do without it.
    ray = jnp.where(projected.rows == len(slack) - 1, 0, projected.weights)
    minorants = local.take(projected.rows).minorants(x, ray)
    finding = check_certificate(problem, minorants, jnp.abs(ray))[0]
    finding = select(convexity.nonconvex, convexity, finding)
    return moved, following, ~(projected.solved | faint), finding
