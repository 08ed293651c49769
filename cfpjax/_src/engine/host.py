"""A stage that runs in Python between compiled ones, for one solve or for members of a batch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cfpjax._src.engine.spread import Batch, Inputs, Result
from cfpjax._src.solution import UNFINISHED, Status


class HostJob(NamedTuple):
    run: Callable[[Inputs, Result | None], Result | None]
    """From one solve's inputs and its result so far, if any. It may return that unchanged."""
    takes: Sequence[int]
    """The statuses that it can improve on."""


def on_host(
    job: HostJob, batch: Batch | None, inputs: Inputs, previous: Result | None
) -> Result | None:
    if not all(getattr(each, "is_fully_addressable", True) for each in inputs):
        return previous
    if batch is None:
        wanted = previous is None or int(previous.solution.status) in job.takes
        return job.run(inputs, previous) if wanted else previous
    assert previous is not None
    if not previous.solution.status.is_fully_addressable:
        return previous
    status = np.asarray(previous.solution.status)
    members = np.flatnonzero(np.isin(status, job.takes))
    if not len(members) or (batch.race and (status == Status.FEASIBLE).any()):
        return previous
    inputs = [
        a if axis is None else np.asarray(a) for a, axis in zip(inputs, batch.axes, strict=True)
    ]
    leaves, structure = jax.tree.flatten(jax.tree.map(np.array, previous))
    results = jax.tree.unflatten(structure, leaves)
    for index in members:
        own = [
            a if axis is None else a.take(index, axis)
            for a, axis in zip(inputs, batch.axes, strict=True)
        ]
        result = job.run(own, jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]))
        for leaf, new in zip(leaves, jax.tree.leaves(result), strict=True):
            leaf[index] = new
        if batch.race and results.solution.status[index] == Status.FEASIBLE:
            results.solution.status[results.solution.status == UNFINISHED] = Status.STOPPED
            break
    return jax.tree.map(
        lambda new, old: jax.device_put(new, old.sharding if old.committed else None),
        results,
        previous,
    )
