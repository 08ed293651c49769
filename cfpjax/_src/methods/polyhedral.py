"""A small linear problem in one go: its nearest point, or a certificate that it has none."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon, largest, select
from cfpjax._src.linalg.count import count
from cfpjax._src.methods.cuts import Cuts
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.qp.pivoting import Basis, project_origin_by_gram_inverse
from cfpjax._src.qp.polyhedron import Projected
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status
from cfpjax._src.verify import Candidate
from cfpjax._src.verify.infeasible import Finding, check_certificate


def solve_qp(
    problem: Problem,
    begun: Solution,
    max_steps: Array,
    axis: str | None,
    certify: bool = True,
    earlier: Basis | None = None,
) -> tuple[Solution, Candidate, Basis]:
    """Project `begun.x`. Also returns the pivots' point with its duals, and the active rows.

    It stays unfinished unless its point is feasible. If that is the nearest is for the verifier.
    """
    start, rows = begun.x, problem.linearize(begun.x)
    pivots = most_pivots(rows, begun.steps < max_steps)
    noise = 4 * epsilon(start) * largest(start)
    found, scales, *_, basis = project_origin_by_gram_inverse(rows, noise, pivots, None, earlier)

    x = start + found.point
    values = problem.values(x)
    before, violation = worst(jnp.maximum(rows.lower, -rows.upper)), worst(values)
    solved = found.solved & (violation <= problem.promised) & jnp.isfinite(x).all()
    finding = Finding.nothing(problem)
    if certify:
        cancel = largest(found.point) < problem.epsilon**0.5 * largest(found.weights)
        needed = count(found.empty | cancel, axis) > 0
        finding = lax.cond(
            needed, lambda: certificate(problem, rows, start, found), lambda: finding
        )
    status = jnp.where(finding.infeasible, jnp.int32(Status.INFEASIBLE), begun.status)
    solved &= ~finding.infeasible
    candidate = Candidate(x, jnp.zeros_like(values).at[found.rows].add(found.weights * scales))
    x, violation = select(solved, (x, violation), (start, before))
    solution = dataclasses.replace(
        begun,
        x=x,
        status=jnp.where(solved, jnp.int32(Status.FEASIBLE), status),
        violation=violation,
        steps=begun.steps + (solved & found.weights.any()),
        evaluations=begun.evaluations + 2,
        radius=finding.radius,
        conflict=finding.conflict,
    )
    return solution, candidate, basis


def most_pivots(rows: Rows, wanted: Array) -> Array:
    return jnp.where(wanted, 6 * sum(rows.jacobian.shape), 0).astype(jnp.int32)


def certificate(problem: Problem, rows: Rows, start: Array, found: Projected) -> Finding:
    """Whether the weights of a projection show that the `rows` about `start` have no point."""
    own = Rows(*(each[found.rows] for each in rows))
    held = Cuts.normalised(own, found.rows, start, jnp.zeros_like(found.rows, bool))
    return check_certificate(problem, held.minorants(start, found.weights), abs(found.weights))[0]
