"""The hand-over as a stage of a solve: on the host, or through a callback under a trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src import settings, verify, words
from cfpjax._src.conic.answer import Answer
from cfpjax._src.conic.cuts import CUTS_PER_ROUND, Oracle
from cfpjax._src.conic.decide import Request, compared, decide
from cfpjax._src.conic.readings import Readings
from cfpjax._src.engine.job import Inputs, Job, Result, compiled
from cfpjax._src.linalg.basics import select
from cfpjax._src.messages import note_of_unread
from cfpjax._src.methods.conic import Conic
from cfpjax._src.problem.objective import Cost
from cfpjax._src.problem.problem import worst
from cfpjax._src.programs import results
from cfpjax._src.programs.program import Program
from cfpjax._src.reading.tape import TooLarge
from cfpjax._src.route import Step
from cfpjax._src.route.costs import too_large
from cfpjax._src.route.table import LEAST_BUDGET
from cfpjax._src.solution import History
from cfpjax._src.status import Note, Status
from cfpjax._src.tolerances import DATA_ROUNDINGS

_MOST_ROUNDS = 200
_FINAL = Status.FEASIBLE, Status.UNBOUNDED


class Handover:
    """Solves a program's problem with an engine. The user's functions have the last word."""

    def __init__(self, program: Program) -> None:
        self._program, self._price = program, program.structure.price
        self._limit, self._insists = self._price.memory_limit, isinstance(program.method, Conic)
        """Whether the user asked for it. Then too large a model is an error."""
        self._unknowns, self.reader = program.template.unknowns, program.structure.reader
        self._values = compiled(self._evaluate)
        self._gradients = compiled(self._differentiate)
        self._ceilings = compiled(
            lambda *a: program.unpack(a[0])[0].ceilings(self._evaluate(*a)[:-1])
        )
        self._finish = compiled(self._conclude, glue=True, static_argnums=(3, 4, 5))
        self._weights = compiled(self._metric)

    def early(self, step: Step, inputs: Inputs, previous: Result | None) -> Result | None:
        """Take an unfinished solve, if with this data the engine beats what would come next."""
        wanted = self._insists or self._price.beats(step.rival, self.density(inputs))
        return self._on_host(inputs, previous, False, step.final) if wanted else previous

    def last_resort(self, inputs: Inputs, previous: Result) -> Result | None:
        """Take a solve that has failed with no verdict."""
        out_of_steps = int(previous.solution.status) == Status.MAX_STEPS
        brief = out_of_steps and np.asarray(inputs[-1])[1] < LEAST_BUDGET
        wanted = not (brief or _is_final(previous)) and self._price.fits(self.density(inputs))
        return self._on_host(inputs, previous, True, False) if wanted else previous

    def density(self, inputs: Inputs) -> float:
        """On an accelerator, only this number comes to the host."""
        arrays = [*map(np.asarray, inputs)] if settings.on_cpu() else inputs
        return float(self._program.density(arrays))

    def _on_host(
        self, inputs: Inputs, previous: Result | None, last: bool, final: bool
    ) -> Result | None:
        """`last` says that no stage follows, and `final` that none does if all was read."""
        request, oracle = self._host_request(inputs, previous), self._oracle(inputs)
        if not (last or self._insists):
            request = request._replace(optional=self._price.is_a_guess)
        tried = previous is not None and int(previous.solution.notes) & Note.TRIED
        goal, accepted = self._program.goal, list[Result]()

        def concluded(answer: Answer) -> Result:
            """The tests of a point, a ray and a chord are compiled only once they are needed."""
            typed = answer.typed(self._unknowns.dtype)
            typed = typed if answer.ray.any() else typed._replace(ray=None)
            offers = bool(answer.claim == Status.FEASIBLE)
            return self._finish(inputs, previous, typed, last, offers, bool(answer.is_convex))

        def accepts(answer: Answer) -> bool:
            result = concluded(answer)
            if int(result.solution.status) in _FINAL or _is_final(result):
                accepted.append(result)
            return bool(accepted)

        def attempt() -> Answer:
            nonlocal last
            readings = self._checked(inputs, oracle, request)
            read = [part.model is not None for part in readings.functions]
            last |= final and all(read)
            useful = self._insists or (all(read) if goal == "nearest" and not last else any(read))
            own = request._replace(rounds=request.rounds * (useful and not tried), accepts=accepts)
            return _answer(readings, own, oracle)

        answer = self._within_memory(attempt)
        return previous if answer is None else accepted[0] if accepted else concluded(answer)

    def begin(self, inputs: Inputs) -> tuple[Readings, Request]:
        """For a caller that has its own use for the model."""
        request = self._host_request(inputs, None)
        with np.errstate(all="ignore"):
            return self._checked(inputs, self._oracle(inputs), request), request

    def _host_request(self, inputs: Inputs, previous: Result | None) -> Request:
        start = self._flat(inputs[: len(self._unknowns.leaves)])
        weights = self._weights(inputs) if self._program.structure.is_weighted else None
        request = self._request(start, np.asarray(inputs[-1]), weights)
        if previous is None or float(previous.solution.violation) <= request.tol:
            return request
        best = self._flat(jax.tree.leaves(previous.solution.x))
        return request._replace(best=best) if np.isfinite(best).all() else request

    def _checked(self, inputs: Inputs, oracle: Oracle, request: Request) -> Readings:
        """The readings, less any whose values are not the function's."""
        readings = self.reader.of_inputs(self._program.template.own(inputs))
        return compared(readings, [each.compared for each in self.reader.sources], oracle, request)

    def _oracle(self, inputs: Inputs) -> Oracle:
        remembered: dict[bytes, np.ndarray] = {}

        def both(x: np.ndarray) -> np.ndarray:
            x = self._typed(x)
            if x.tobytes() not in remembered:
                remembered[x.tobytes()] = np.asarray(self._values(inputs, x), float)
            return remembered[x.tobytes()]

        def gradients(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            padded = np.resize(rows, min(CUTS_PER_ROUND, self._program.template.shape.rows))
            return np.asarray(self._gradients(inputs, self._typed(x), padded), float)[: len(rows)]

        def ceilings(x: np.ndarray) -> np.ndarray:
            return np.asarray(self._ceilings(inputs, self._typed(x)), float)

        eps = self._program.template.precision.data
        return Oracle(lambda x: both(x)[:-1], gradients, ceilings, lambda x: both(x)[-1], eps)

    def job(self, last: bool) -> Job:
        """For traced inputs. The callback makes no JAX call, since that could deadlock."""
        unknowns, dtype = self._unknowns, self._unknowns.dtype

        def callback(arrays: list[Any], start: Any, limits: Any, weights: Any) -> Answer:
            request = self._request(np.asarray(start, float), np.asarray(limits), weights)
            answer = self._within_memory(
                lambda: _answer(self.reader.of_arrays(arrays), request, None)
            )
            assert answer is not None
            return answer.typed(dtype)

        def run(inputs: Inputs, previous: None, *_: Any) -> Result:
            problem, own = self._program.unpack(inputs)[0], self._program.template.own(inputs)
            blank = Answer.blank(np.zeros(unknowns.size), problem.shape.rows).typed(dtype)
            operands = self.reader.arrays(own), problem.start, inputs[-1], self._metric(inputs)
            answer = words.callback(callback, blank, *operands)
            return self._conclude(inputs, None, answer, last)

        return Job(run)

    def _within_memory(self, attempt: Callable[[], Answer]) -> Answer | None:
        try:
            with np.errstate(all="ignore"):
                return attempt()
        except TooLarge as error:
            if self._insists:
                raise too_large(error.size, self._limit) from None
            return None

    def _request(self, start: np.ndarray, limits: np.ndarray, weights: Any) -> Request:
        tol = float(self._program.template.tolerances(np.float64(limits[0]))[1])
        rounded = lambda x: self._typed(x).astype(float)  # noqa: E731
        weights = None if weights is None else np.asarray(weights, float)
        rounds = min(int(limits[1]), _MOST_ROUNDS) * (weights is None or np.isfinite(weights).all())
        goal, error = self._program.goal, DATA_ROUNDINGS * self._program.template.precision.data
        return Request(
            start, start, tol, goal, rounds, self._limit, rounded, error, weights=weights
        )

    def _metric(self, inputs: Inputs) -> Array | None:
        return getattr(self._program.unpack(inputs)[0].objective, "weights", None)

    def _flat(self, leaves: Any) -> np.ndarray:
        pairs = zip(leaves, self._unknowns.leaves, strict=True)
        flat = [
            np.asarray(a, complex if leaf.dtype.kind == "c" else float).ravel() for a, leaf in pairs
        ]
        return self._typed(np.concatenate([each.view(float) for each in flat])).astype(float)

    def _typed(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return x.astype(self._unknowns.dtype)

    def _evaluate(self, inputs: Inputs, x: Array) -> Array:
        """The values, and then the objective's function."""
        problem = self._program.unpack(inputs)[0]
        cost = problem.objective.function(x) if isinstance(problem.objective, Cost) else jnp.nan
        return jnp.append(problem.values(x), cost)

    def _differentiate(self, inputs: Inputs, x: Array, rows: Array) -> Array:
        point = dataclasses.replace(self._program.unpack(inputs)[0], careful=True).evaluate(x)
        gradients = jax.vmap(point.gradient)(jax.nn.one_hot(rows, point.values.size, dtype=x.dtype))
        return jnp.where((point.broken | point.problem.nonconvex)[rows, None], jnp.nan, gradients)

    def _conclude(
        self,
        inputs: Inputs,
        previous: Result | None,
        answer: Answer,
        last: bool,
        may_offer: bool = True,
        is_convex: bool = False,
    ) -> Result:
        program, (problem, _, max_steps) = self._program, self._program.unpack(inputs)
        before, values = results.begin(program, problem, previous), problem.values(answer.x)
        if previous is not None:
            before.conflict = program.template.values.ravel(previous.solution.conflict)
        elif last:
            before.conflict = (~(values < jnp.inf)).astype(values.dtype)
            status = jnp.where(max_steps == 0, Status.MAX_STEPS, Status.STALLED)
            before.status = jnp.where(before.conflict.any(), Status.NONFINITE, status)

        seen = before.violation if previous is not None else jnp.inf
        empty = (answer.claim == Status.INFEASIBLE) & ~verify.has_point(problem, seen, answer.x)
        concave = answer.concave.any() & (last or program.goal == "least")
        flipped = ~empty & (concave | answer.indefinite)
        steps = jnp.minimum(before.steps + answer.rounds, jnp.maximum(max_steps, before.steps))
        conflicts = [answer.conflict, answer.concave / jnp.maximum(answer.concave.sum(), 1)]
        blamed = jnp.where(answer.indefinite, Note.OBJECTIVE, 0) | Note.CONCAVE
        begun = dataclasses.replace(
            before,
            status=jnp.select(
                [empty, flipped], [Status.INFEASIBLE, Status.NONCONVEX], before.status
            ).astype(jnp.int32),
            steps=steps,
            evaluations=before.evaluations + jnp.maximum(answer.rounds, 1),
            radius=jnp.where(empty, answer.radius, 0),
            conflict=jnp.select([empty, flipped], conflicts, before.conflict).astype(values.dtype),
            notes=(Note.TRIED + flipped * blamed + answer.unread).astype(jnp.int32),
        )
        if (history := before.history) is not None:
            violation = worst(values)
            better = (violation < before.violation) | (previous is None)
            x, violation = select(better, (answer.x, violation), (before.x, before.violation))
            iterates = None if history.iterates is None else history.iterates.at[steps].set(x)
            begun.history = History(
                history.violation.at[steps].set(violation), history.step_size, iterates
            )

        duals = jnp.where(answer.unsigned, problem.signed(answer.duals, answer.x), answer.duals)
        claims = answer.subgradient, answer.error, answer.ray, answer.terms
        candidate = verify.Candidate(answer.x, duals, *claims, is_convex, slack=answer.slack)
        offered = answer.claim == Status.FEASIBLE if may_offer else None
        result = program.question.conclude(program, problem, begun, candidate, offered, previous)
        decided = jnp.isin(result.solution.status, np.array([*_FINAL, Status.INFEASIBLE]))
        result.solution.notes |= answer.engine * decided
        return result


def _is_final(result: Result) -> bool:
    """Whether only the user's dtype stands between it and a success, which no engine can change."""
    return bool(int(result.solution.notes) & Note.ROUNDED)


def _answer(readings: Readings, request: Request, oracle: Oracle | None) -> Answer:
    if size := sum(part.size for part in readings.functions):
        raise TooLarge(size)
    concave = readings.where([part.curvature == "concave" for part in readings.parts])
    indefinite = readings.cost is not None and readings.cost.curvature in ("concave", "indefinite")
    if concave.any():  # Its cuts would exclude feasible points.
        request = request._replace(rounds=0)
    stops = [part.stopped or "" for part in readings.functions if part.curvature == "unknown"]
    unread = note_of_unread(stops[0]) if stops else 0
    answer = decide(readings, request, oracle)
    return answer._replace(concave=concave, indefinite=indefinite, unread=unread)
