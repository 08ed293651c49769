"""The least squared slack of a few linear rows, by pivots and the method of multipliers.

Missing a row by `s` adds `(s / r)**2` to the squared distance, for its inverse root penalty `r`.
Each update of the multipliers gains a factor of about `r**2`. They converge to the nearest of the
points of least slack, whether or not the rows conflict (Chiche and Gilbert, 2016). So the two
phases of `loosen` are one solve here.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import verify, words
from cfpjax._src.batching import Batch, together
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, plain_norm, select, typical
from cfpjax._src.linalg.count import count
from cfpjax._src.methods.base import Method
from cfpjax._src.optimum import quadratic
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.problem.reductions import slabs
from cfpjax._src.programs import results
from cfpjax._src.programs.program import Program, Question
from cfpjax._src.qp.pivoting import Basis, Noise, project_origin
from cfpjax._src.qp.polyhedron import Projected
from cfpjax._src.repair import equalities
from cfpjax._src.status import Status
from cfpjax._src.tolerances import Tolerances

_STIFFENING = 0.2
_MOST_ROUNDS = 5
"""Stiffer than the last, the multipliers would be too large to leave the point any digits."""


class Softness(Method):
    """An entry for each row, in the place where a program takes the options of a method."""

    weights: Array
    """Infinite for a row that must hold, and zero for one that is left out."""
    room: Array
    """How far its bounds are moved out."""


class _Found(NamedTuple):
    projected: Projected
    """It is `solved` once the multipliers have converged. Its weights are in the rows' units."""
    multipliers: Array
    """One for each row. Those of soft rows grow with every update."""
    duals: Array
    """Those of the least slack: what they grow by, in the units of `weights**2 * slack`."""
    is_hard: Array
    """Whether the rows were held, at bounds that allow the least slack."""


class _Round(NamedTuple):
    found: _Found
    has_slack: Array
    """Whether the point has the least slack, and is yet to be the nearest."""
    going: Array
    number: Array


def _posed(program: Program, inputs: Inputs) -> tuple[Problem, Array, Array]:
    """The problem as one block of rows, their weights, and `max_steps`."""
    problem, softness, max_steps = program.unpack(inputs)
    weights = softness.weights
    matrix, lower, upper = problem.linearize(jnp.zeros_like(problem.start))
    room = jnp.where(weights == 0, jnp.inf, softness.room)
    rows = slabs(Rows(matrix, lower - room, upper + room))
    return dataclasses.replace(problem, blocks=[rows]), weights, max_steps


def _solved(problem: Problem, weights: Array, wanted: Array, axis: str | None) -> _Found:
    """Where the rows are ill-conditioned, the pivots begin again, stiffer and in the rows' units.

    If those are not the user's, a last round finds the nearest point that needs no more slack.
    """
    start, rows, size = problem.start, problem.linearize(problem.start), len(weights)

    def one_round(last: _Round) -> _Round:
        before, is_hard, number = last.found, last.has_slack, last.number
        units = lax.cond(number > 0, lambda: _units(rows.jacobian), lambda: jnp.ones_like(start))
        own = select(is_hard, _through(problem, rows, before.projected.point), rows)
        softness = ~is_hard * _STIFFENING ** number.astype(start.dtype)
        new = _projected(problem, own, jnp.where(is_hard, 1, units), weights, softness, last.going)
        solved, is_empty = new.projected.solved, new.projected.empty & ~is_hard
        has_slack = solved & (units != 1).any() & ~is_hard
        new = new._replace(
            projected=new.projected._replace(solved=solved & ~has_slack, empty=is_empty),
            duals=jnp.where(is_hard, before.duals, new.duals),
        )
        again = has_slack | (~(solved | is_empty | is_hard) & (number + 1 < _MOST_ROUNDS))
        return _Round(select(last.going, new, before), has_slack, last.going & again, number + 1)

    places = jnp.zeros(len(Basis.blank(size, size, start.dtype).rows) + 1, jnp.int32)
    zeros, no = jnp.zeros_like(weights), jnp.array(False)
    nothing = Projected(jnp.zeros_like(start), places, places.astype(start.dtype), no, no)
    begun = _Round(_Found(nothing, zeros, zeros, no), no, wanted, jnp.int32(0))
    return lax.while_loop(lambda last: count(last.going, axis) > 0, one_round, begun).found


def _projected(
    problem: Problem, rows: Rows, units: Array, weights: Array, softness: Array, wanted: Array
) -> _Found:
    """In these `units` of the unknowns. The `softness` is a share of the usual, and may be 0."""
    start, size, zeros = problem.start, len(weights), jnp.zeros_like(weights)
    rows, reach = rows._replace(jacobian=rows.jacobian * units), largest(start / units)
    unit = softness * Tolerances.of(start).softness * typical(weights * plain_norm(rows.jacobian))
    noise = Noise(4 * epsilon(start) * reach, 2 * problem.data_error * reach, problem.promised / 16)
    pivots, cold = wanted * jnp.int32(6 * (size + start.size)), Basis.blank(size, size, start.dtype)
    found = project_origin(rows, noise, pivots, cold, zeros, divide(unit, weights))
    own = found.projected
    own = own._replace(point=own.point * units, weights=own.weights * found.scales)
    multipliers, gains = (
        zeros.at[own.rows].add(a) for a in (own.weights, found.gains * found.scales)
    )

    # The point is a sum of large and opposite terms, so it has their rounding error.
    rounding = 4 * epsilon(start) * largest(dot(abs(multipliers), abs(rows.jacobian)))
    settled = found.move <= jnp.maximum(problem.tol / 100, rounding)
    # The updates keep their active rows, so they may have moved the point past another.
    settled &= ((problem.values(start + own.point) <= problem.tol) | (multipliers != 0)).all()
    # A row that only holds the nearest point gains nothing but noise.
    is_firm, is_hard = (multipliers * gains > 0) | (rows.lower == rows.upper), softness == 0
    own = own._replace(solved=own.solved & (settled | is_hard))
    return _Found(own, multipliers, is_firm * gains * unit**2, is_hard)


def _units(matrix: Array) -> Array:
    """To a power of 32, so that like unknowns keep the user's."""
    return 32 ** jnp.trunc(jnp.log2(quadratic.units(matrix)) / 5)


def _through(problem: Problem, rows: Rows, point: Array) -> Rows:
    """With the bounds that the point misses moved out past it, since they leave no interior."""
    levels, terms = dot(rows.jacobian, point), dot(abs(rows.jacobian), abs(point))
    room = jnp.minimum(problem.promised / 4, Tolerances.of(point).kkt / 10 * terms)
    lower, upper = jnp.minimum(rows.lower, levels - room), jnp.maximum(rows.upper, levels + room)
    return Rows(rows.jacobian, lower, upper)


def _member(
    program: Program, inputs: Inputs, previous: None, rules: Rules, axis: str | None
) -> Result:
    problem, weights, max_steps = _posed(program, inputs)
    found = _solved(problem, weights, max_steps > 0, axis)
    x, (_, places, ray, is_empty, has_converged) = problem.start + found.projected.point, found[0]
    values = problem.values(x)
    is_usable = worst(jnp.where(weights < jnp.inf, -1, values)) <= problem.promised
    is_usable &= (worst(values) < jnp.inf) & ~is_empty
    is_nearest = verify.is_nearest(problem, verify.Candidate(x, found.multipliers), axis)
    is_least = verify.is_least_slack(problem, weights, 2, 0, verify.Candidate(x, found.duals))
    is_best = jnp.where(worst(values) <= problem.promised, is_nearest, is_least)
    ray = jnp.where(is_empty & (weights[places] == jnp.inf), ray, 0)
    finding = quadratic.certificate(problem, places, ray, axis)
    verdicts = {
        Status.NONFINITE: ~(worst(problem.values(problem.start)) < jnp.inf),
        Status.INFEASIBLE: finding.infeasible,
        Status.FEASIBLE: is_usable & has_converged & is_best,
        Status.MAX_STEPS: max_steps == 0,
    }
    solution = dataclasses.replace(
        results.begin(program, problem, None),
        x=jnp.where(is_usable, x, problem.start),
        status=jnp.select([*verdicts.values()], [*verdicts], Status.STALLED).astype(jnp.int32),
        steps=has_converged.astype(jnp.int32),
        evaluations=jnp.int32(2),
        radius=finding.radius,
        conflict=finding.conflict,
    )
    # A row of the conflict that the others imply has no multiplier once they are hard.
    holds = abs(found.duals) > Tolerances.of(x).dual_noise * largest(found.duals)
    holds &= found.is_hard & (worst(values) > problem.promised)
    sides = jnp.sign(jnp.where(found.multipliers == 0, holds * found.duals, found.multipliers))
    return Result(solution, words.packed((x, sides, found.is_hard * found.multipliers)))


def _run(program: Program, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
    return program.jit(_spread, static_argnums=1)(inputs, batch)


def _spread(program: Program, inputs: Inputs, batch: Batch | None) -> Result:
    shape, member = program.template.shape, functools.partial(_member, program)
    job = Job(member, "groups", shape.rows * shape.unknowns, shares_work=False)
    return job.alone((), inputs, None) if batch is None else together(job, (), batch, inputs, None)


def _blank(program: Program, inputs: Inputs) -> Result:
    begun = results.begin(program, program.unpack(inputs)[0], None)
    return Result(begun, words.packed((begun.x, begun.conflict, begun.conflict)))


def _differentiable(
    program: Program, hosted: bool, inputs: Inputs, saved: Array
) -> tuple[Any, Array]:
    problem, weights, _ = _posed(program, inputs)
    lower, upper = problem.bounds
    x, signs, duals = words.unpacked(saved, (problem.start, lower, lower))
    weights = jnp.where(weights < jnp.inf, weights, 0)
    return equalities.repaired(problem, weights, x, jnp.where(lower == upper, 1, signs), duals)


_SOFT_ROWS = Question("slack", None, _run, _blank, None, None, ("x",), _differentiable)


def program_of(whole: Program) -> Program:
    """Its inputs are the template's, a `Softness`, and the limits. Its solution is flat."""
    if _SOFT_ROWS not in whole.known:
        template = whole.template.unrounded()
        each: Any = jax.ShapeDtypeStruct((template.shape.rows,), template.shape.dtype)
        own = Program(_SOFT_ROWS, template, Softness(each, each), whole.options, whole.axes)
        whole.known[_SOFT_ROWS] = own
    return whole.known[_SOFT_ROWS]
