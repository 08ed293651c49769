"""Shares a batch of small solves among the CPU's cores. XLA runs a native loop on one."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import native, settings
from cfpjax._src.batching.spread import Batch, together
from cfpjax._src.engine.job import Inputs, Job, Result, compiled

_LEAST_SHARE = 1024


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), "cfpjax")


class OnThreads:
    """A first job on concrete arrays. The last share may overlap the one before it."""

    def __init__(self, job: Job, batch: Batch) -> None:
        members = batch.members
        count = min(_cores(), members // _LEAST_SHARE)
        self._job, self._batch, self._size = job, batch, -(-members // count)
        self._firsts = np.minimum(np.arange(count) * self._size, members - self._size).astype(
            np.int32
        )
        self._executable: Any = None
        self._join = compiled(self._joined)

    @staticmethod
    def suits(job: Job, batch: Batch) -> bool:
        small = job.spread != "turns" and job.footprint <= native.LARGEST_FOOTPRINT
        alone = settings.on_cpu() and jax.device_count() == 1 and batch.mesh is None
        shares = min(_cores(), batch.members // _LEAST_SHARE)
        return small and alone and not batch.race and shares > 1

    def __call__(self, inputs: Inputs, previous: None) -> Result:
        inputs = jax.device_put(list(inputs))
        if self._executable is None:  # Here, because JAX's settings belong to the thread.
            self._executable = compiled(self._share).lower(inputs, self._firsts[0]).compile()

        def run(first: Array) -> Result:
            with jax.enable_x64(self._job.x64):
                result = self._executable(inputs, first)
            result.solution.status.block_until_ready()
            return result

        others = [_pool().submit(run, first) for first in self._firsts[1:]]
        return self._join([run(self._firsts[0]), *(each.result() for each in others)])

    def _share(self, inputs: Inputs, first: Array) -> Result:
        pairs = zip(inputs, self._batch.axes, strict=True)
        own = [
            a if axis is None else lax.dynamic_slice_in_dim(a, first, self._size, axis)
            for a, axis in pairs
        ]
        return together(self._job, (), self._batch, own, None)

    def _joined(self, shares: list[Result]) -> Result:
        lengths = [*np.diff(self._firsts), self._size]
        return jax.tree.map(
            lambda *parts: jnp.concatenate([a[:n] for a, n in zip(parts, lengths, strict=True)]),
            *shares,
        )
