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
from cfpjax._src.settings import with_x64
from cfpjax._src.status import UNFINISHED, Status

_DECIDED = {Status.FEASIBLE, Status.INFEASIBLE, Status.STOPPED, Status.UNBOUNDED}


class Pipeline:
    """The compiled stages of one solve, or of one batch of solves.

    If it is `hosted`, it runs on concrete arrays and looks at the status between stages. So an easy
    problem never compiles the machinery for hard ones, and a stage may run on the host. Otherwise
    every stage is emitted, each behind a condition.
    """

    def __init__(
        self, jobs: Sequence[Job], batch: Batch | None, hosted: bool, progress: bool
    ) -> None:
        self._batch, self._hosted = batch, hosted
        self._bar = Bar(batch and batch.members) if progress else None
        (_, self._first), *self._later = (
            (job, with_x64(job.x64, self._stage(job, first=k == 0))) for k, job in enumerate(jobs)
        )

    def _stage(self, job: Job, first: bool) -> Callable[[Inputs, Any], Result]:
        rules, batch = [self._bar] if self._bar else [], self._batch
        stage: Callable[[Inputs, Any], Result]
        if job.on_host:
            stage = functools.partial(self._on_host, job)
        elif batch is None and first and self._hosted:
            stage = _without_notes(job, rules)
        elif batch is None:
            stage = compiled(functools.partial(job.alone, rules))
        elif first and self._hosted and not rules and OnThreads.suits(job, batch):
            stage = OnThreads(job, batch)
        else:
            stage = compiled(functools.partial(together, job, rules, batch))
        if self._bar is None or not self._hosted:
            return stage
        return self._bar.waiting("an engine" if job.on_host else "the compiled loop")(stage)

    def __call__(self, inputs: Inputs) -> Result:
        result = self._first(inputs, None)
        for job, stage in self._later:
            codes = {UNFINISHED} if result is None else _codes(result.solution.status)
            if codes <= _DECIDED:
                break
            if job.on_host or UNFINISHED in codes:
                result = stage(inputs, result)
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


def _codes(status: Array) -> set[int]:
    """The statuses that occur. Under a trace, any member may be unfinished."""
    if isinstance(status, jax.core.Tracer):
        return {UNFINISHED}
    codes = np.asarray(status)
    return {codes.item()} if codes.ndim == 0 else set(np.unique(codes[codes != 0]).tolist())
