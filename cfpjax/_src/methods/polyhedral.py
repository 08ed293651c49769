"""A small linear problem in one go: its nearest point, or a certificate that it has none."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from cfpjax._src.linalg.basics import dot, epsilon, largest, select
from cfpjax._src.linalg.pivoting import MOST_UNKNOWNS, project_origin_quickly
from cfpjax._src.linalg.polyhedron import Polyhedron
from cfpjax._src.methods.certificate import examine
from cfpjax._src.methods.cuts import cut_all
from cfpjax._src.problem.problem import Problem, Shape
from cfpjax._src.solution import Solution, Status


def suits(shape: Shape) -> bool:
    return shape.curved_rows == 0 < shape.rows <= 2048 and shape.unknowns <= MOST_UNKNOWNS


def settle(problem: Problem, begun: Solution, wanted: Array) -> tuple[Solution, Array]:
    """Project `begun.x`, if that is `wanted`. Also returns a multiplier for each value.

    Unless the result passes our checks, the solution stays unfinished.
    """
    start = begun.x
    point = problem.evaluate(start)
    cuts = cut_all(problem, point)
    pivots = jnp.where(wanted, 6 * (start.size + problem.shape.rows), 0).astype(jnp.int32)
    slack = 4 * cuts.noise + problem.tol / 1000 * jnp.minimum(cuts.scales, 1)
    found = project_origin_quickly(Polyhedron(*cuts[:3], slack), pivots)

    x, held = start + found.point, cuts.take(found.rows)
    violation = problem.evaluate(x).violation
    gaps = dot(held.normals, found.point) - jnp.where(found.weights > 0, held.upper, held.lower)
    errors = jnp.append(
        jnp.where(found.weights == 0, 0, gaps), found.point + dot(found.weights, held.normals)
    )
    allowed = jnp.maximum(
        problem.tol / 100, 32 * epsilon(x) * jnp.maximum(largest(x), largest(start))
    )
    solved = found.solved & (violation <= problem.tol) & (largest(errors) <= allowed)
    ray = jnp.where(found.empty, jnp.abs(found.weights), 0)
    finding = examine(problem, held.evidence(start, found.weights), ray)[0]
    status = jnp.where(finding.infeasible, jnp.int32(Status.INFEASIBLE), begun.status)
    x, violation = select(solved, (x, violation), (start, point.violation))
    solution = dataclasses.replace(
        begun,
        x=x,
        status=jnp.where(solved, jnp.int32(Status.FEASIBLE), status),
        violation=violation,
        steps=begun.steps + (solved & found.weights.any()),
        evaluations=begun.evaluations + 2,
        radius=finding.radius,
        conflict=finding.blame,
    )
    return solution, jnp.zeros_like(slack).at[found.rows].add(found.weights * held.scales)
