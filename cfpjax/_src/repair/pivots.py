"""The stages of `loosen` for a few linear rows and the norm 2."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import verify, words
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.linalg.basics import divide, largest
from cfpjax._src.methods import polyhedral
from cfpjax._src.problem.problem import worst
from cfpjax._src.programs import results
from cfpjax._src.repair import equalities, soft_rows
from cfpjax._src.repair.goal import SlackProgram
from cfpjax._src.repair.soft_rows import Soft
from cfpjax._src.route import Kind, Step
from cfpjax._src.solution import Solution
from cfpjax._src.status import Status


class SoftRowsProgram(SlackProgram):
    """The `extra` of a result is what `_saved` packs."""

    fields_with_derivative = ("x",)

    def job(self, step: Step) -> Job:
        if step.kind != Kind.SOFT_PIVOTS:
            return super().job(step)
        first = super().job(Step(Kind.PIVOTS))._replace(run=self._by_gram_inverse)
        return [first, Job(self._by_orthogonal_factor)][step.number]

    def by_pivots(
        self, inputs: Inputs, previous: Result | None, _: Rules, axis: str | None
    ) -> Result:
        problem, _method, max_steps = self.unpack(inputs)
        begun = self.begin(problem, None)
        found, candidate, _basis = polyhedral.solve_qp(
            problem, begun, max_steps, axis, certify=False
        )
        nearest = verify.verdict(problem, candidate, axis).status
        found.status = jnp.where(found.success, nearest, found.status)
        sound = jnp.isfinite(self.weights(inputs)).all()
        found.status = jnp.where(sound, found.status, jnp.int32(Status.NONFINITE))
        return Result(
            self.present(problem, found), _saved(candidate.x, candidate.duals, elastic=False)
        )

    def _by_gram_inverse(self, inputs: Inputs, previous: Result, *_: Any) -> Result:
        (problem, _method, max_steps), soft = self.unpack(inputs), self._soft(inputs)
        begun = self.begin(problem, previous)
        pivots = polyhedral.most_pivots(soft.rows, begun.steps < max_steps)
        return self._judged(
            inputs, begun, soft_rows.by_gram_inverse(soft, problem.start, pivots, problem.tol)
        )

    def _by_orthogonal_factor(self, inputs: Inputs, previous: Result, *_: Any) -> Result:
        (problem, _method, max_steps), soft = self.unpack(inputs), self._soft(inputs)
        begun = self.begin(problem, previous)
        found = soft_rows.by_orthogonal_factor(soft, problem.start, problem.tol)
        finding = polyhedral.certificate(problem, soft.rows, problem.start, found.projected)
        verdicts = {
            Status.NONFINITE: ~jnp.isfinite(begun.violation),
            Status.INFEASIBLE: finding.infeasible,
            Status.MAX_STEPS: max_steps == 0,
        }
        status = jnp.select([*verdicts.values()], [*verdicts], Status.STALLED).astype(jnp.int32)
        begun.status, begun.radius, begun.conflict = status, finding.radius, finding.conflict
        return self._judged(inputs, begun, found)

    def _soft(self, inputs: Inputs) -> Soft:
        problem = self.unpack(inputs)[0]
        return Soft.of(problem.linearize(problem.start), self.weights(inputs))

    def _judged(self, inputs: Inputs, begun: Solution, found: soft_rows.Found) -> Result:
        (problem, _, max_steps), weights = self.unpack(inputs), self.weights(inputs)
        x = problem.start + found.projected.point
        values = problem.values(x)
        usable = (worst(values[self.loosened.size :]) <= problem.promised) & (
            worst(values) < jnp.inf
        )
        usable &= max_steps > 0
        least = verify.is_least_slack(problem, weights, 2, 0, verify.Candidate(x, found.duals))
        solved = usable & found.projected.solved & least
        solution = dataclasses.replace(
            begun,
            x=jnp.where(usable, x, problem.start),
            status=jnp.where(solved, jnp.int32(Status.FEASIBLE), begun.status),
            steps=begun.steps + solved,
            evaluations=begun.evaluations + 2,
        )
        return Result(self.present(problem, solution), _saved(x, found.multipliers, elastic=True))

    def _blank(self, inputs: Inputs) -> Result:
        begun = self.begin(self.unpack(inputs)[0], None)
        return Result(
            results.structured(self.template, begun), _saved(begun.x, begun.conflict, False)
        )

    def differentiable(self, hosted: bool, inputs: Inputs, saved: Array) -> tuple[Any, Array]:
        problem, weights = self.unpack(inputs)[0], self.weights(inputs)
        lower, upper = problem.bounds
        x, signs, elastic = words.unpacked(saved, (problem.start, lower, jnp.array(True)))
        kept = 0, len(lower) - len(weights)
        sides = jnp.where(
            jnp.pad(weights == 0, kept) & elastic, 0, jnp.where(lower == upper, 1, signs)
        )
        weights = elastic * divide(weights, lax.stop_gradient(largest(weights)))
        x, holds = equalities.repaired(problem, jnp.pad(weights, kept), x, sides)
        return self.template.unknowns.unravel(x), holds


def _saved(x: Array, multipliers: Array, elastic: bool) -> Array:
    """The point, the bound that each row holds or misses, and whether the rows could miss."""
    return words.packed((x, jnp.sign(multipliers), jnp.array(elastic)))
