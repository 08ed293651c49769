"""`loosen` as one program: the ways that the route chooses, and the slack of their point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import primitive, route, settings, verify, words
from cfpjax._src.batching import Batch
from cfpjax._src.conic.outcome import Task
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.linalg.basics import largest
from cfpjax._src.methods.rounding import Rounded, round_inside
from cfpjax._src.problem.problem import worst
from cfpjax._src.programs import results
from cfpjax._src.repair.goal import WIDEST_TIER, SlackProgram
from cfpjax._src.repair.pivots import SoftRowsProgram
from cfpjax._src.repair.shifts import Shifts
from cfpjax._src.route import Context, Kind
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Note, Status
from cfpjax._src.tolerances import Tolerances

_AXIS = "cfpjax_repairs"


class RepairProgram(SlackProgram):
    """It is made of other solves. Under a trace it saves their results, and its derivative goes
    through the same steps again with those in place of the solvers."""

    fields_with_derivative = "x", "slack"

    @property
    def runs_in_python(self) -> bool:
        return self.method.tiers[-1] == 1

    def answer(self, inputs: Inputs) -> Solution:
        working = self.working
        return settings.with_x64(working.template.x64, working._eagerly)(inputs)

    def _eagerly(self, inputs: Inputs) -> Solution:
        if Kind.ELASTIC in self._ways(concrete=True) and (found := self._by_engines(inputs)):
            return found
        return self._finish(inputs, self._shifts.eagerly(inputs), None)

    def run(self, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
        working = self.working

        def member(inputs: Inputs) -> Result:
            found, saved = working._traced(inputs, hosted, None)
            return Result(working._finish(inputs, found, batch and _AXIS), _packed(saved))

        if batch is not None:
            member = jax.vmap(member, [list(batch.axes)], axis_name=_AXIS)
        return settings.with_x64(working.template.x64, member)(list(inputs))

    def differentiable(self, hosted: bool, inputs: Inputs, saved: Array) -> tuple[Any, Array]:
        problem = self.unpack(inputs)[0]
        x = self._traced(inputs, hosted, words.unpacked(saved, self._saved))[0].x
        own = problem.values(x)[: self.loosened.size]
        slack = self.loosened.unravel(jnp.where(own <= problem.promised, 0, own))
        return (self.template.unknowns.unravel(x), slack), jnp.array(True)

    @functools.cached_property
    def outputs(self) -> Result:
        working = self.working

        def blank(inputs: Inputs) -> Solution:
            working.weights(inputs)  # Their shapes are checked at the call.
            begun = working.begin(working.unpack(inputs)[0], None)
            return working._presented(begun, begun.conflict)

        with working._ambient():
            solution = jax.eval_shape(compiled(blank), working.specs)
        return Result(solution, words.packed_spec(working._saved))

    @functools.cached_property
    def _saved(self) -> Any:
        with self._ambient():
            return jax.eval_shape(compiled(lambda a: self._traced(a, False, None)[1]), self.specs)

    def _ways(self, concrete: bool) -> list[Kind]:
        least = self.method
        return route.repairs(
            self.structure, Context(least.method, concrete), least.norm, least.tiers
        )

    @functools.cached_property
    def _shifts(self) -> Shifts:
        return Shifts(self)

    @functools.cached_property
    def _soft_rows(self) -> SoftRowsProgram:
        return SoftRowsProgram(self.template.unrounded(), self.method, self.options, self.axes)

    def _traced(self, inputs: Inputs, hosted: bool, earlier: Any) -> tuple[Solution, Any]:
        """The flat solution, and the results of the solves. Those may be known from `earlier`."""
        ways, (before_pivots, before_shifts) = self._ways(concrete=False), earlier or (None, None)
        by_shifts = functools.partial(self._shifts.traced, inputs, hosted, before_shifts)
        if Kind.SOFT_PIVOTS not in ways:
            found, shifts = by_shifts()
            return found, (None, shifts)
        pivots = primitive.sealed(self._soft_rows, inputs, hosted, before_pivots)
        found, shifts = results.flattened(self.template, pivots.solution), None
        if Kind.SHIFTS in ways:
            weights, unused = self.weights(inputs), jax.eval_shape(by_shifts)[1]
            has_tiers = ((weights > 0) & (weights < largest(weights) / WIDEST_TIER)).any()
            kept = found, jax.tree.map(jnp.zeros_like, unused)
            found, shifts = lax.cond(has_tiers, by_shifts, lambda: kept)
        return found, (pivots, shifts)

    @functools.cached_property
    def _finish(self) -> Callable[[Inputs, Solution, str | None], Solution]:
        return compiled(self._finished, static_argnums=2)

    def _finished(self, inputs: Inputs, found: Solution, axis: str | None) -> Solution:
        """From a flat solution. The slack is that of the user's own values at their `x`."""
        problem = self.unpack(inputs)[0]
        values, soft = problem.values(found.x), jnp.arange(problem.shape.rows) < self.loosened.size
        loose = soft & ~(values <= problem.promised)
        violation = worst(jnp.where(loose, 0 * values, values))
        failure = jnp.where(violation < jnp.inf, Status.STALLED, Status.NONFINITE).astype(jnp.int32)
        status = jnp.where(found.success & (violation > problem.promised), failure, found.status)
        found = dataclasses.replace(found, status=status, violation=violation)
        if (coarse := problem.coarse) is None:
            return self._presented(found, jnp.where(loose, values, 0))
        x, wanted = results.in_range(problem, found), results.is_inside(problem, found)
        new = round_inside(problem, x, coarse.unknowns.rounded, wanted, axis, free=loose)
        loose |= soft & (new.values > problem.promised) & ~new.excused
        left: Rounded = new._replace(values=jnp.where(loose, 0 * new.values, new.values))
        found = dataclasses.replace(
            results.judged(problem, found, left), x=coarse.unknowns.rounded(new.x)
        )
        return self._presented(found, jnp.where(loose, new.values, 0))

    def _presented(self, found: Solution, slack: Array) -> Solution:
        """Only the constraints to keep can be in conflict."""
        solution = results.narrowed(self.template, found)
        values = (self.template.coarse or self.template).values
        solution.conflict, solution.slack = solution.conflict[1], values.unravel(slack)[0]
        return solution

    def _by_engines(self, inputs: Inputs) -> Solution | None:
        """For concrete linear rows that conflict. None if they do not, or if it is refused."""
        from cfpjax._src.conic.candidates import by_value
        from cfpjax._src.repair.elastic import repaired

        if not self.structure.price.fits(self.handover.density(inputs)):
            return None
        readings, request = self.handover.begin(inputs)
        linear = all(part.signed for part in readings.parts)
        if not (linear and request.rounds and np.isfinite(request.start).all()):
            return None
        weights = np.asarray(self._weights(inputs), float)
        task = Task(readings.model, request.memory_limit, request.start)
        with np.errstate(all="ignore"):
            found = repaired(
                task,
                weights,
                self.method.norm,
                request.tol,
                lambda x: readings.values(request.rounded(x)),
            )
        if found is None:
            return None
        duals = by_value(readings.model, found.rows, self.template.shape.rows)
        notes = np.int32(found.engine + Note.TRIED)
        solution = self._confirm(inputs, request.rounded(found.x), duals, notes)
        return solution if solution.success or solution.notes & int(Note.ROUNDED) else None

    @functools.cached_property
    def _weights(self) -> Any:
        return compiled(self.weights, glue=True)

    @functools.cached_property
    def _confirm(self) -> Any:
        def confirm(inputs: Inputs, x: Array, duals: Array, notes: Array) -> Solution:
            problem, weights = self.unpack(inputs)[0], self.weights(inputs)
            candidate = verify.Candidate(x.astype(weights.dtype), duals.astype(weights.dtype))
            tie_break = Tolerances.of(float).tie_break(len(weights))
            least = verify.is_least_slack(problem, weights, self.method.norm, tie_break, candidate)
            found = dataclasses.replace(
                self.begin(problem, None),
                x=candidate.x,
                status=jnp.where(least, Status.FEASIBLE, UNFINISHED).astype(jnp.int32),
                steps=jnp.int32(2),
                evaluations=jnp.int32(1),
                notes=notes,
            )
            return self._finished(inputs, found, None)

        return compiled(confirm)


_packed = compiled(words.packed, glue=True)
