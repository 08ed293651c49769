"""The problem of `loosen` as the user gave it: the stages for linear rows, and the result."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import derivative, verify
from cfpjax._src.conic.outcome import Task
from cfpjax._src.engine.job import Inputs, Job, Result, Rules, compiled
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods import polyhedral
from cfpjax._src.node import PyTree
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.problem import worst
from cfpjax._src.problem.weights import flat_weights
from cfpjax._src.programs.feasibility import Program
from cfpjax._src.repair import soft_rows
from cfpjax._src.repair.soft_rows import Soft
from cfpjax._src.route import Kind, Step
from cfpjax._src.route.structure import Question
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.tolerances import Tolerances


class _Sides(NamedTuple):
    signs: Array
    """The bound that each row holds or misses."""
    is_elastic: Array


class RepairProgram(Program):
    """Its constraints are `(constraints, keep)`, and its method is a `Least`.

    The `extra` of a result is its `_Sides`.
    """

    @property
    def goal(self) -> Question:
        return "slack"

    @functools.cached_property
    def loosened(self) -> Layout:
        """The values that may be loosened. They come first."""
        return Layout(self.template.values.like[0], self.template.unknowns.dtype)

    def weights(self, inputs: Inputs) -> Array:
        method: Any = self.unpack(inputs)[1]
        return flat_weights(method.weights, self.loosened, "the constraints' values")

    @functools.cached_property
    def measure(self) -> Any:
        """`inputs -> (point, weights, tol)`."""

        def measure(inputs: Inputs) -> tuple[PyTree, Array, Array]:
            problem = self.unpack(inputs)[0]
            return (
                self.template.unknowns.unravel(problem.start),
                self.weights(inputs),
                problem.promised,
            )

        return compiled(measure, glue=True)

    @functools.cached_property
    def with_slack(self) -> Any:
        """`(inputs, solution) -> solution`, judged by the user's own values at `x`."""
        return compiled(self._with_slack)

    def _with_slack(self, inputs: Inputs, found: Solution) -> Solution:
        problem = self.unpack(inputs)[0]
        x = self.template.unknowns.ravel(found.x)
        own, kept = jnp.split(problem.values(x), [self.loosened.size])
        slack = jnp.where(own <= problem.promised, 0, own)
        violation = worst(lax.stop_gradient(jnp.concatenate([own - slack, kept])))
        status = jnp.where(violation < jnp.inf, Status.STALLED, Status.NONFINITE).astype(jnp.int32)
        status = jnp.where(found.success & (violation > problem.promised), status, found.status)
        x, slack = derivative.nan_unless(status == Status.FEASIBLE, inputs, (x, slack))
        return Solution(
            self.template.unknowns.unravel(x),
            status,
            violation,
            found.steps,
            found.evaluations,
            None,
            found.radius,
            found.conflict[1],
            found.notes,
            slack=self.loosened.unravel(slack),
        )

    def by_soft_rows(self, inputs: Inputs) -> Solution:
        """For a few linear rows and the norm 2."""
        return self._attach(inputs, self.result(inputs, traced=True))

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
            self.present(problem, found), _Sides(jnp.sign(candidate.duals), jnp.array(False))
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
        usable = (worst(values[self.loosened.size :]) <= problem.tol) & (worst(values) < jnp.inf)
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
        return Result(
            self.present(problem, solution), _Sides(jnp.sign(found.multipliers), jnp.array(True))
        )

    @functools.cached_property
    def _attach(self) -> Any:
        def attach(inputs: Inputs, result: Result) -> Solution:
            (found, sides), soft, unknowns = result, self._soft(inputs), self.template.unknowns
            problem = self.unpack(inputs)[0]
            hard = Soft(problem.linearize(problem.start), 0 * soft.inverse_root_penalty, soft.unit)
            change = soft_rows.moved(
                select(sides.is_elastic & sides.signs.any(), soft, hard), sides.signs
            )
            change += problem.start - lax.stop_gradient(problem.start)
            x = unknowns.ravel(found.x) + change
            return self._with_slack(inputs, dataclasses.replace(found, x=unknowns.unravel(x)))

        return compiled(attach)

    def by_engines(self, inputs: Inputs) -> Solution | None:
        """For concrete linear rows that conflict. None if they do not, or if it is refused."""
        from cfpjax._src.conic.candidates import by_value
        from cfpjax._src.repair.elastic import repaired

        if not self.structure.price.fits(self.handover.density(inputs)):
            return None
        readings, request = self.handover.begin(inputs)
        linear = all(part.signed for part in readings.parts)
        if not (linear and request.rounds and np.isfinite(request.start).all()):
            return None
        method: Any = self.method
        weights = np.asarray(self.measure(inputs)[1], float)
        task = Task(readings.model, request.memory_limit, request.start)
        with np.errstate(all="ignore"):
            found = repaired(
                task,
                weights,
                method.norm,
                request.tol,
                lambda x: readings.values(request.rounded(x)),
            )
        if found is None:
            return None
        duals = by_value(readings.model, found.rows, self.template.shape.rows)
        notes = np.int32(found.engine + Note.TRIED)
        solution = self._confirm(inputs, request.rounded(found.x), duals, notes)
        return solution if int(solution.status) == Status.FEASIBLE else None

    @functools.cached_property
    def _confirm(self) -> Any:
        def confirm(inputs: Inputs, x: Array, duals: Array, notes: Array) -> Solution:
            (problem, method, _), weights = self.unpack(inputs), self.weights(inputs)
            candidate = verify.Candidate(x.astype(weights.dtype), duals.astype(weights.dtype))
            tie_break = Tolerances.of(float).tie_break(len(weights))
            least = verify.is_least_slack(problem, weights, method.norm, tie_break, candidate)  # type: ignore[attr-defined]
            found = dataclasses.replace(
                self.begin(problem, None),
                x=candidate.x,
                status=jnp.where(least, Status.FEASIBLE, UNFINISHED).astype(jnp.int32),
                steps=jnp.int32(2),
                evaluations=jnp.int32(1),
                notes=notes,
            )
            found.x = self.template.unknowns.unravel(found.x)
            found.conflict = self.template.values.unravel(found.conflict)
            return self._with_slack(inputs, found)

        return compiled(confirm)
