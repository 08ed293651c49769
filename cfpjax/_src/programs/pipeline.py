"""Runs the stages of a solve in turn, compiling each only when it is needed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from cfpjax._src.batching import Batch, OnThreads, each_on_host, together
from cfpjax._src.engine.job import Inputs, Job, Result, Rules, compiled
from cfpjax._src.engine.progress import Bar
from cfpjax._src.node import is_staging, is_traced
from cfpjax._src.status import UNFINISHED, Status

_DECIDED = {Status.FEASIBLE, Status.INFEASIBLE, Status.STOPPED, Status.UNBOUNDED}


class Pipeline:
    """The compiled stages of one solve, or of one batch of solves.

    On concrete arrays it looks at the status between stages, so an easy problem never compiles the
    machinery for hard ones, and a stage may run on the host. Under a trace every stage is emitted,
    each behind a condition.

    Args:
        jobs: Gives the stages for a batch or for None, and for whether the host can take part.
        batch: How the inputs are batched, or None for one solve.
        members: The size of the batch.
        progress: Whether to show a bar.
    """

    def __init__(
        self,
        jobs: Callable[[Batch | None, bool], Sequence[Job]],
        batch: Batch | None = None,
        members: int | None = None,
        progress: bool = False,
    ) -> None:
        self._jobs, self._batch, self._progress = jobs, batch, progress
        self._members = members or 0
        self._bar = Bar(members) if progress else None
        self._first, *self._later = self._stages(hosted=True)
        self._vmapped: dict[tuple[Batch, int], Pipeline] = {}

    def _stages(self, hosted: bool) -> list[Any]:
        rules, batch = [self._bar] if self._bar else [], self._batch

        def stage(job: Job) -> Any:
            if job.on_host:
                return job
            if batch is None:
                return compiled(functools.partial(job.alone, rules))
            return compiled(functools.partial(together, job, rules, batch))

        jobs = self._jobs(batch, hosted)
        first, later = jobs[0], [*map(stage, jobs[1:])]
        if hosted and batch and not rules and OnThreads.suits(first, batch, self._members):
            return [OnThreads(first, batch, self._members, stage(first)), *later]
        if hosted and not batch and not first.on_host:
            return [_without_notes(first, rules), *later]
        return [stage(first), *later]

    @functools.cached_property
    def _staged(self) -> list[Any]:
        return self._stages(hosted=False)

    def __call__(self, inputs: Inputs) -> Result:
        if not isinstance(self._first, Job):
            return self._run(self._later, inputs, self._first(inputs, None))
        if is_staging(inputs[-1]):
            return self._run(self._staged, inputs, None)
        return self._run([self._first, *self._later], inputs, None)

    def _run(self, stages: Sequence[Any], inputs: Inputs, result: Any) -> Result:
        for stage in stages:
            codes = None if result is None else _codes(result.solution.status)
            if codes is not None and codes <= _DECIDED:
                break
            if not isinstance(stage, Job):
                result = stage(inputs, result) if codes is None or UNFINISHED in codes else result
            elif result is None or codes is not None:
                result = self._on_host(stage, inputs, result)
        if self._bar is not None:
            self._bar.close(result.solution.status)
        return result

    def _on_host(self, job: Job, inputs: Inputs, previous: Any) -> Result:
        if not all(getattr(each, "is_fully_addressable", True) for each in inputs):
            return previous
        if self._batch is not None:
            return each_on_host(job, self._batch, inputs, previous)
        wanted = previous is None or int(previous.solution.status) in job.on_host
        return job.run(inputs, previous) if wanted else previous

    def transformable(self, inputs: Inputs) -> Result:
        """The same call, for traced inputs: under `jax.vmap` it takes the batched path."""
        return self._transformable(list(inputs)) if is_traced(inputs) else self(inputs)

    @functools.cached_property
    def _transformable(self) -> Callable[[Inputs], Result]:
        def staged(inputs: Inputs) -> Result:
            return self._run(self._staged, inputs, None)

        if self._batch is not None:
            return jax.custom_batching.sequential_vmap(staged)
        call = jax.custom_batching.custom_vmap(staged)

        @call.def_vmap
        def _(
            members: int, batched: Sequence[Sequence[bool]], inputs: Inputs
        ) -> tuple[Result, Result]:
            key = Batch(tuple(0 if flag else None for flag in batched[0])), members
            if key not in self._vmapped:
                self._vmapped[key] = Pipeline(self._jobs, *key, self._progress)
            result = self._vmapped[key].transformable(inputs)
            return result, jax.tree.map(lambda _: True, result)

        return call


def _without_notes(job: Job, rules: Rules) -> Callable[..., Result]:
    """A first job has no notes to make, and one more output slows a small call by a fifth."""

    def bare(inputs: Inputs) -> Result:
        result = job.alone(rules, inputs, None)
        result.solution.notes = None
        return result

    call, none = compiled(bare, footprint=job.footprint), np.int32(0)

    def first(inputs: Inputs, previous: None) -> Result:
        result = call(inputs)
        result.solution.notes = none
        return result

    return first


def _codes(status: Array) -> set[int] | None:
    """The statuses that occur, or None under a trace."""
    if isinstance(status, jax.core.Tracer):
        return None
    codes = np.asarray(status)
    return {codes.item()} if codes.ndim == 0 else set(np.unique(codes[codes != 0]).tolist())
