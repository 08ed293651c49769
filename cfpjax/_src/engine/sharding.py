"""Lets the entry points take arrays on a mesh with explicit axes.

With explicit axes JAX wants to be told how each contraction over a sharded axis is laid out, and
a user's constraint has many in its derivative. So the solve runs with the axes made automatic.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def any_sharding(entry: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate an entry point. On explicit axes its result is replicated."""

    @functools.wraps(entry)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        ambient = jax.sharding.get_abstract_mesh()
        if ambient.empty and has_one_device():
            return entry(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {index: leaf for index, leaf in enumerate(leaves) if _mesh_of(leaf) is not None}
        mesh = next(map(_mesh_of, arrays.values()), ambient)
        if AxisType.Explicit not in mesh.axis_types:
            return entry(*args, **kwargs)

        def call(arrays: dict[int, Any]) -> Returned:
            filled = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, filled)
            return entry(*args, **kwargs)

        replicated = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(call, out_sharding=replicated)(arrays)

    return wrapped


@functools.cache
def has_one_device() -> bool:
    return jax.device_count() == 1


def _mesh_of(leaf: Any) -> Any:
    """The mesh of an array that has explicit axes, or None."""
    if (
        not isinstance(leaf, jax.Array)
        or AxisType.Explicit not in jax.typeof(leaf).sharding.mesh.axis_types
    ):
        return None
    typed: Any = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    return typed.sharding.mesh
