"""Runs the stages of a solve in turn, compiling each only when it is needed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from cfpjax._src.engine.loop import Team
from cfpjax._src.engine.progress import Bar
from cfpjax._src.engine.spread import Batch, Inputs, Job, Result, alone, together
from cfpjax._src.solution import UNFINISHED


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, traced under the standard promotion rules even if the caller's are strict."""

    @functools.wraps(function)
    def cfpjax(*args: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args)

    return jax.jit(cfpjax, **options)


class Pipeline:
    """The compiled stages of one solve, or of one batch of solves.

    On concrete arrays it looks at the status between stages, so an easy problem never compiles the
    machinery for hard ones. Under a trace every stage is emitted, each behind a condition.

    Args:
        jobs: Gives the stages for a batch, or for None.
        batch: How the inputs are batched, or None for one solve.
        members: The size of the batch.
        progress: Whether to show a bar.
    """

    def __init__(
        self,
        jobs: Callable[[Batch | None], Sequence[Job]],
        batch: Batch | None = None,
        members: int | None = None,
        progress: bool = False,
    ) -> None:
        self._jobs, self._batch, self._progress = jobs, batch, progress
        self._bar = Bar(members) if progress else None
        team = Team(report=self._bar.report if self._bar else None)
        self._first, *self._later = [
            compiled(
                functools.partial(alone, job, team)
                if batch is None
                else functools.partial(together, job, team, batch)
            )
            for job in jobs(batch)
        ]
        self._vmapped: dict[tuple[Batch, int], Pipeline] = {}

    def __call__(self, inputs: Inputs) -> Result:
        result = self._first(inputs, None)
        for stage in self._later:
            if _is_finished(result.solution.status):
                break
            result = stage(inputs, result)
        if self._bar is not None:
            self._bar.close(result.solution.status)
        return result

    def transformable(self, inputs: Inputs) -> Result:
        """The same call, for traced inputs: under `jax.vmap` it takes the batched path."""
        return self._transformable(list(inputs))

    @functools.cached_property
    def _transformable(self) -> Callable[[Inputs], Result]:
        if self._batch is not None:
            return jax.custom_batching.sequential_vmap(self.__call__)
        call = jax.custom_batching.custom_vmap(self.__call__)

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


def _is_finished(status: Array) -> bool:
    if isinstance(status, jax.core.Tracer):
        return False
    codes = np.asarray(status)
    return (codes.item() if codes.ndim == 0 else codes.min(initial=0)) != UNFINISHED
