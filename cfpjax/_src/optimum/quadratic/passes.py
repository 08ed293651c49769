"""The rounds for the optimum, and after a failure the same code for any point.

That pass is in units that suit the rows. It gives a ray its point, or a conflict its certificate.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import select
from cfpjax._src.linalg.count import count
from cfpjax._src.methods.cuts import Cuts
from cfpjax._src.optimum.quadratic import rounds
from cfpjax._src.optimum.quadratic.metric import Quadratic
from cfpjax._src.optimum.quadratic.rounds import Found
from cfpjax._src.problem.blocks import Rows
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.qp.pivoting import Basis
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status
from cfpjax._src.verify import Candidate
from cfpjax._src.verify.infeasible import Finding, check_certificate


class _Pass(NamedTuple):
    found: Found
    finding: Finding
    basis: Basis
    wanted: Array
    is_first: Array


def solve(
    problem: Problem,
    begun: Solution,
    max_steps: Array,
    axis: str | None,
    earlier: Basis | Array | None,
) -> tuple[Solution, Candidate, Basis]:
    """The best point, the claim, and the active rows. A success is yet to be verified.

    The matrices are found before any loop. So where they depend on nothing that a caller's `scan`
    changes, XLA finds them once for all its steps, as `vmap` does for a batch.

    In the place of an `earlier` basis, an array may give the side of each row that is to be active.
    """
    start, shape, rows = problem.start, problem.shape, problem.linearize(problem.start)
    objective = Quadratic.of(problem, rows.jacobian)
    most = 6 * (shape.rows + shape.unknowns)
    pivots = jnp.where(begun.steps < max_steps, jnp.int32(most), 0)
    if earlier is None:
        earlier = Basis.blank(shape.rows, shape.unknowns, shape.dtype)
    elif not isinstance(earlier, Basis):
        earlier = Basis.of(objective.rows, earlier)

    found, finding, basis, *_ = _passes(problem, objective, pivots, earlier, axis)
    values = jnp.maximum(rows.lower, -rows.upper)
    before, undefined = worst(values), ~(values < jnp.inf)
    # Rows that conflict but for their rounding do meet, at a point that is of no use.
    is_useless = finding.infeasible & (found.violation <= problem.promised)
    found = select(is_useless, found._replace(x=start, violation=before), found)
    verdicts = {
        Status.INFEASIBLE: finding.infeasible,
        Status.FEASIBLE: found.solved,
        Status.NONFINITE: undefined.any(),
        Status.MAX_STEPS: pivots == 0,
    }
    status = jnp.select([*verdicts.values()], [*verdicts], Status.STALLED).astype(jnp.int32)
    is_better = found.violation <= jnp.maximum(before, problem.promised)
    is_better &= jnp.isfinite(found.x).all()
    x, violation = select(is_better, (found.x, found.violation), (start, before))
    solution = dataclasses.replace(
        begun,
        x=x,
        status=status,
        violation=violation,
        steps=begun.steps + jnp.minimum(found.steps, max_steps - begun.steps),
        evaluations=begun.evaluations + 1 + found.steps,
        radius=finding.radius,
        conflict=jnp.where(status == Status.NONFINITE, undefined, finding.conflict),
    )
    claim = Candidate(found.x, found.duals)
    if objective.is_dense:
        may_bend = objective.damping > problem.ridge
        back = jnp.where(objective.damping == 0, objective.back, jnp.nan)
        claim = claim._replace(ray=found.ray, ridge=objective.ridge, may_bend=may_bend, back=back)
    return solution, claim, basis


def _passes(
    problem: Problem, objective: Quadratic, pivots: Array, earlier: Basis, axis: str | None
) -> _Pass:
    def one_pass(last: _Pass) -> _Pass:
        before, wanted, is_first = last.found, last.wanted, last.is_first
        own = lax.cond(is_first, lambda: objective, lambda: objective.as_distance(problem))
        found, basis = rounds.run(problem, own, pivots, last.basis, wanted, axis)
        finding = certificate(problem, found.rows, found.weights, axis)
        steps, solved = found.steps + before.steps, found.solved & is_first
        found = found._replace(ray=found.ray + before.ray, steps=steps, solved=solved)
        found, finding = select(wanted, (found, finding), (before, last.finding))
        needs_point = found.ray.any() | (found.violation > problem.promised)
        wanted = is_first & needs_point & ~(found.solved | finding.infeasible)
        return _Pass(found, finding, basis, wanted, jnp.array(False))

    yes = jnp.array(True)
    begun = _Pass(Found.nothing(problem, earlier), Finding.nothing(problem), earlier, yes, yes)
    return lax.while_loop(lambda last: count(last.wanted, axis) > 0, one_pass, begun)


def certificate(problem: Problem, places: Array, weights: Array, axis: str | None) -> Finding:
    """Whether these weights on the rows in these `places` show that there is no point."""

    def checked() -> Finding:
        rows = Rows(*(each[places] for each in problem.linearize(problem.start)))
        held = Cuts.normalised(rows, places, problem.start, jnp.zeros_like(places, bool))
        cuts = held.minorants(problem.start, weights)
        return check_certificate(problem, cuts, abs(weights) / held.scales)[0]

    return lax.cond(count(weights.any(), axis) > 0, checked, lambda: Finding.nothing(problem))
