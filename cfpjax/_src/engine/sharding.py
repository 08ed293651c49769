"""Lets the entry points take arrays on a mesh with explicit axes.

With explicit axes JAX wants to be told how each contraction over a sharded axis is laid out, and
a user's constraint has many in its derivative. So the solve runs with the axes made automatic.
Looking for such arrays is slow, so it is left until a call finds no cached program.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _ExplicitAxes(TypeError):
    """Tells `any_sharding` to start again."""


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def require_automatic(leaves: Iterable[Any]) -> None:
    ambient = jax.sharding.get_abstract_mesh()
    if AxisType.Explicit in ambient.axis_types or any(map(_is_explicit, leaves)):
        raise _ExplicitAxes("This call needs a mesh whose axes are `AxisType.Auto`.")


def any_sharding(entry: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate an entry point. On explicit axes its result is replicated."""

    @functools.wraps(entry)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        try:
            return entry(*args, **kwargs)
        except _ExplicitAxes:
            leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {index: leaf for index, leaf in enumerate(leaves) if _is_explicit(leaf)}
        mesh = next(map(_mesh_of, arrays.values()), jax.sharding.get_abstract_mesh())

        def call(arrays: dict[int, Any]) -> Returned:
            filled = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, filled)
            return entry(*args, **kwargs)

        replicated = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(call, out_sharding=replicated)(arrays)

    return wrapped


def _is_explicit(leaf: Any) -> bool:
    return (
        isinstance(leaf, jax.Array)
        and AxisType.Explicit in jax.typeof(leaf).sharding.mesh.axis_types
    )


def _mesh_of(array: Any) -> Any:
    return (jax.typeof(array) if isinstance(array, jax.core.Tracer) else array).sharding.mesh
