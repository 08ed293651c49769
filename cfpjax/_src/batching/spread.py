"""Ways to run one stage over a batch: as native loops, in step, or member by member."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cfpjax._src import native, settings
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.engine.rules import Race
from cfpjax._src.status import UNFINISHED, Status

_AXIS = "cfpjax_members"
_CACHE_FLOATS = 2**17
_GROUP_FLOATS = 2**21
"""Members that run in step may outgrow the cache up to here, as their products are worth it."""
_DEVICE_FLOATS = 2**28
_GROUP = 64


class Batch(NamedTuple):
    axes: tuple[int | None, ...]
    """The batch axis of each input."""
    members: int
    race: bool = False
    mesh: Mesh | None = None


def together(
    job: Job, rules: Rules, batch: Batch, inputs: Inputs, previous: Result | None
) -> Result:
    pairs = list(zip(inputs, batch.axes, strict=True))
    mapped = [jnp.moveaxis(each, axis, 0) for each, axis in pairs if axis is not None]
    shared = [each for each, axis in pairs if axis is None]

    def member(
        shared: Inputs, own: Inputs, previous: Result | None = None, axis: str | None = None
    ) -> Result:
        sources, race = (iter(shared), iter(own)), [Race()] * (batch.race and axis is not None)
        inputs = [next(sources[each is not None]) for each in batch.axes]
        return job.run(inputs, previous, [*race, *rules], axis)

    def local(shared: Inputs, mapped: Inputs, previous: Result | None) -> Result:
        size = _GROUP * (job.spread == "groups") if settings.on_cpu() else _on_a_device(job)
        with settings.in_step(size > 0):
            if previous is None:
                return _start(member, job, batch.race, shared, mapped)
            return _resume(member, min(size, len(mapped[0])), batch.race, shared, mapped, previous)

    if len(mapped[0]) == 0:
        return previous or jax.vmap(lambda own: member(shared, own))(mapped)
    if batch.mesh is None:
        result = local(shared, mapped, previous)
    else:
        result = _on_mesh(local, batch.mesh, shared, mapped, previous)
    return _stop(result, result.solution.success.any()) if batch.race else result


def _on_a_device(job: Job) -> int:
    """An accelerator waits for the host at each pass of a loop, so it takes all that fit."""
    return max(_DEVICE_FLOATS // max(job.footprint, 1), 1)


def _start(
    member: Callable[..., Result], job: Job, race: bool, shared: Inputs, mapped: Inputs
) -> Result:
    count = len(mapped[0])

    def in_step(size: int) -> Result:
        group = jax.vmap(lambda own: member(shared, own, None, _AXIS), axis_name=_AXIS)
        if size >= count:
            return group(mapped)
        groups = -(-count // size)
        return _flatten(lax.map(group, _group(mapped, groups, -(-count // groups))), count)

    if race:
        return in_step(count)
    if not settings.on_cpu():
        return in_step(_on_a_device(job))
    if job.spread == "turns":
        return lax.map(functools.partial(member, shared), mapped)
    small = job.spread == "lanes" and job.footprint <= native.LARGEST_FOOTPRINT
    if small and (in_lanes := native.map_if_small(jax.jit(member), shared, mapped)):
        return in_lanes(shared, mapped)
    # A group waits only for its own slowest member, and its state stays in the cache.
    least = 32
    if job.spread == "groups":
        least = np.clip(job.shares_work * _GROUP_FLOATS // job.footprint, 8, _GROUP)
    return in_step(int(np.clip(_CACHE_FLOATS // job.footprint, least, 512)))


def _resume(
    member: Callable[..., Result],
    size: int,
    race: bool,
    shared: Inputs,
    mapped: Inputs,
    previous: Result,
) -> Result:
    """Finish the unfinished members, alone or in groups of `size`. They cost the rest nothing."""
    unfinished = previous.solution.status == UNFINISHED
    group = jax.vmap(lambda own, last: member(shared, own, last, _AXIS), axis_name=_AXIS)

    def finish_all() -> Result:
        (queue,) = jnp.nonzero(unfinished, size=len(unfinished))

        def more(state: tuple[Array, Array, Result]) -> Array:
            position, won, _ = state
            return (position < total) & ~(race & won)

        def finish(state: tuple[Array, Array, Result]) -> tuple[Array, Array, Result]:
            position, _, results = state
            index = queue[jnp.minimum(position + jnp.arange(size), total - 1) if size else position]
            own, last = jax.tree.map(lambda each: each[index], (mapped, previous))
            result = group(own, last) if size else member(shared, own, last)
            results = jax.tree.map(lambda all_, one: all_.at[index].set(one), results, result)
            return position + max(size, 1), result.solution.success.any(), results

        total = unfinished.sum(dtype=jnp.int32)
        return lax.while_loop(more, finish, (jnp.int32(0), jnp.array(False), previous))[2]

    return lax.cond(unfinished.any(), finish_all, lambda: previous)


def _on_mesh(
    local: Callable[..., Result],
    mesh: Mesh,
    shared: Inputs,
    mapped: Inputs,
    previous: Result | None,
) -> Result:
    """Give each device its own members and its own loop, with no exchange until the end."""
    count, split = len(mapped[0]), PartitionSpec(mesh.axis_names)
    own = _pad((mapped, previous), math.ceil(count / mesh.size) * mesh.size)
    result = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False
    )(shared, *own)
    result = jax.tree.map(lambda each: each[:count], result)
    if mesh.is_multi_process:  # Every process gets the whole result, so that each can read it.
        result = lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))
    return result


def _stop(result: Result, won: Array) -> Result:
    status = result.solution.status
    status = jnp.where(won & (status == UNFINISHED), jnp.int32(Status.STOPPED), status)
    return result._replace(solution=dataclasses.replace(result.solution, status=status))


def _pad(tree: Any, count: int) -> Any:
    """Lengthen the batch with copies of its last member."""

    def pad(each: Array) -> Array:
        filler = jnp.broadcast_to(each[-1:], (count - len(each), *each.shape[1:]))
        return jnp.concatenate([each, filler]) if count > len(each) else each

    return jax.tree.map(pad, tree)


def _group(mapped: Inputs, groups: int, size: int) -> list[Array]:
    return [each.reshape(groups, size, *each.shape[1:]) for each in _pad(mapped, groups * size)]


def _flatten(grouped: Result, count: int) -> Result:
    return jax.tree.map(lambda each: lax.collapse(each, 0, 2)[:count], grouped)
