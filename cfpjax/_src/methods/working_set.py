"""Equation (1) of Li and Gao (2008) with a working set and a real QP projection."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.linalg.basics import select
from cfpjax._src.methods.base import Method, Move, Stage, scalar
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
from cfpjax._src.node import Scalar, check_between, check_count, static
from cfpjax._src.problem.problem import Point, Shape
from cfpjax._src.qp.polyhedron import Polyhedron, project_origin
from cfpjax._src.verify.infeasible import Finding, check_certificate, check_convexity

MEMORY_LIMIT = 2**29
_MOST_FAILURES = 30


class _Memory(NamedTuple):
    kept: Cuts
    level: Array
    """The violation that the cuts are allowed: zero until they have been found in conflict."""
    failures: Array
    """Projections that ended with neither a solution nor a certificate."""


class WorkingSet(Method):
    """Project onto the linearised constraints: `x <- x + omega (P_S(x) - x)`.

    `S` is the polyhedron of the cuts from the working set `Q_k`, and of some kept from earlier
    steps. The projection is exact, so conditioning hardly matters and linear constraints take one
    step. It forms a dense Jacobian.

    Attributes:
        omega: The relaxation, strictly between 0 and 2.
        size: How many of the most violated values make up `Q_k`. By default, all of them.
        memory: How many earlier cuts to keep, which non-smooth constraints need. By default it is
            chosen from the shapes. With 0 the step is exactly the paper's equation (1).
        memory_limit: The most bytes that the dense arrays may take. A larger problem is refused.
    """

    omega: Scalar = 1.0
    size: int | None = static(default=None)
    memory: int | None = static(default=None)
    memory_limit: int = static(default=MEMORY_LIMIT)

    def __post_init__(self) -> None:
        self._set(
            omega=check_between("omega", self.omega, 0, 2),
            size=None if self.size is None else check_count("size", self.size, 1),
            memory=None if self.memory is None else check_count("memory", self.memory, 0),
            memory_limit=check_count("memory_limit", self.memory_limit, 0),
        )

    def _fresh(self, shape: Shape) -> int:
        return shape.rows if self.size is None else min(self.size, shape.rows)

    def _kept(self, shape: Shape) -> int:
        if self.memory is not None:
            return self.memory
        if shape.curved_rows == 0 and self._fresh(shape) == shape.rows:
            return 0
        affordable = self.memory_limit // (8 * shape.unknowns * shape.dtype.itemsize)
        return max(8, min(6 * shape.unknowns + 8, 64 * self._fresh(shape) + 448, affordable))

    def _footprint(self, shape: Shape) -> int:
        cuts = self._fresh(shape) + self._kept(shape)
        active = min(cuts, shape.unknowns)
        return 2 * cuts * shape.unknowns + active * (shape.unknowns + active) + 4 * shape.rows

    def _bytes(self, shape: Shape) -> int:
        return self._footprint(shape) * shape.dtype.itemsize

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        if self._bytes(shape) > self.memory_limit:
            raise ValueError(
                f"WorkingSet would need {self._bytes(shape) / 2**20:,.1f} MiB for a dense Jacobian "
                f"of {self._fresh(shape):,} x {shape.unknowns:,} and its QP, but `memory_limit` is "
                f"{self.memory_limit / 2**20:,.1f} MiB. Use `Auto()` or `Bundle()`, set a smaller "
                "`size`, or raise `memory_limit`."
            )
        return (Stage(self, careful=True),)

    def init(self, point: Point) -> _Memory:
        x = point.x
        zero = jnp.zeros((), x.dtype)
        return _Memory(Cuts.blank(self._kept(point.problem.shape), x), zero, jnp.int32(0))

    def step(self, point: Point, memory: _Memory) -> Move:
        problem = point.problem
        x, omega, shape = point.x, scalar(self.omega, point.x), problem.shape
        if shape.rows == 0:
            return Move(x, memory, omega, finding=Finding.nothing(problem))
        kept = memory.kept.shifted(x)
        convexity = check_convexity(problem, kept.minorants(x), point.values)
        kept = kept._replace(upper=jnp.where(convexity.nonconvex, jnp.inf, kept.upper))
        if self._fresh(shape) == shape.rows:
            fresh = cut_all(problem, point)
            transient = transient_rows(problem)
        else:
            fresh = cut_rows(point, lax.top_k(point.values, self._fresh(shape))[1])
            transient = np.ones(self._fresh(shape), bool)
        cuts = stack(kept, fresh)
        transient = np.concatenate([np.ones(len(kept.rows), bool), transient])

        inset = (
            jnp.minimum(point.margin, (cuts.upper - cuts.lower) / 2) - memory.level * cuts.scales
        )
        slack = cuts.noise + jnp.maximum(problem.tol - memory.level, 0) / 16 * cuts.scales
        projected = project_origin(
            Polyhedron(cuts.normals, cuts.lower + inset, cuts.upper - inset, slack)
        )

        # Cuts that conflict but for the rounding of their data meet far away, and their
        # multipliers are then a certificate too.
        minorants = cuts.take(projected.rows).minorants(x, projected.weights)
        finding, escape, evaluations = check_certificate(problem, minorants, abs(projected.weights))
        floor = least_violation(cuts, projected)
        level = _next_level(memory.level, floor, point.violation, problem.tol)

        useful = most_useful(cuts, projected, transient, len(kept.rows))
        memory = _Memory(
            keep(cuts.take(useful), x, jnp.asarray(transient)[useful] & ~finding.nonconvex),
            jnp.where(convexity.nonconvex | finding.nonconvex, 0, level),
            jnp.where(finding.nonconvex, 0, memory.failures + ~projected.solved),
        )
        return Move(
            jnp.where(finding.nonconvex, escape, x + omega * projected.point),
            memory,
            omega,
            evaluations,
            stuck=memory.failures >= _MOST_FAILURES,
            finding=select(convexity.nonconvex, convexity, finding),
        )


def _next_level(level: Array, floor: Array, violation: Array, tol: Array) -> Array:
    """The violation to aim for, given that the cuts allow none below `floor`.

    Below `tol`, the constraints may still meet within the tolerance. Above it, the conflict was too
    faint to certify, and aiming higher makes the next one clearer. A level that is reached
    is dropped.
    """
    within = (jnp.maximum(floor, jnp.where(level < tol, level, 0)) + tol) / 2
    above = jnp.minimum(8 * floor, (floor + violation) / 2)
    level = jnp.where((level > tol) & (violation <= 1.25 * level), 0, level)
    return jnp.where(floor >= tol, above, jnp.where(floor > 0, within, level))
