"""The primitive of a derivative: `body(*fixed, *changes)`, which is linear in the `changes`.

Its transpose, its batch and its own derivative are bodies of the same kind, so JAX can nest
transformations as deeply as it likes.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from cfpjax._src import compat
from cfpjax._src.primitive import lowering
from cfpjax._src.primitive.lowering import Axes, Body, Spec


@dataclasses.dataclass(frozen=True)
class Linear(Body):
    fixed: int
    """How many of its arguments come before the changes."""


@dataclasses.dataclass(frozen=True)
class _Transposed(Linear):
    """From the cotangents of the `used` outputs, to those of all the changes."""

    inner: Linear
    used: tuple[int, ...]

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        def forward(*changes: Array) -> list[Array]:
            outputs = self.inner(*arrays[: self.fixed], *changes)
            return [outputs[k] for k in self.used]

        return jax.linear_transpose(forward, *self.outputs)(list(arrays[self.fixed :]))


@dataclasses.dataclass(frozen=True)
class _Batched(Linear):
    inner: Linear
    axes: Axes

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        return jax.vmap(self.inner.__call__, self.axes)(*arrays)


@dataclasses.dataclass(frozen=True)
class _Differentiated(Linear):
    """All the arguments of `inner` are fixed, and the changes are those of the `moving` ones."""

    inner: Linear
    moving: tuple[int, ...]

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        def moved(*own: Array) -> Sequence[Array]:
            given = dict(zip(self.moving, own, strict=True))
            return self.inner(*(given.get(k, a) for k, a in enumerate(arrays[: self.fixed])))

        return jax.jvp(moved, tuple(arrays[k] for k in self.moving), arrays[self.fixed :])[1]


_linear_p = lowering.primitive_of_bodies("cfpjax_derivative")


def bind(body: Linear, *arrays: Array) -> list[Array]:
    return lowering.bind(_linear_p, body, arrays)


def nonzero(tangents: Sequence[Any]) -> tuple[int, ...]:
    """The places of those that are not known to be zero."""
    return tuple(k for k, each in enumerate(tangents) if type(each) is not ad.Zero)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], body: Linear) -> tuple[Any, Any]:
    moving = nonzero(tangents)
    own = _Differentiated(body.program, body.outputs, len(primals), body, moving)
    return bind(body, *primals), bind(own, *primals, *(tangents[k] for k in moving))


def _transpose(cotangents: Sequence[Any], *arrays: Any, body: Linear) -> list[Array | None]:
    if not (used := nonzero(cotangents)):
        return [None] * len(arrays)
    fixed, changes = arrays[: body.fixed], arrays[body.fixed :]
    avals = (each.aval if ad.is_undefined_primal(each) else jnp.asarray(each) for each in changes)
    outputs = tuple(Spec(each.shape, each.dtype) for each in avals)
    own = _Transposed(body.program, outputs, body.fixed, body, used)
    found = bind(own, *fixed, *(cotangents[k] for k in used))
    pairs = zip(changes, found, strict=True)
    return [None] * body.fixed + [b if ad.is_undefined_primal(a) else None for a, b in pairs]


def _batch(batch: Any, arrays: Sequence[Array], axes: Axes, body: Linear) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        return bind(body, *arrays), [None] * len(body.outputs)
    arrays, axes = lowering.to_front(arrays, axes)
    outputs = lowering.stacked(body.outputs, batch.size)
    return bind(_Batched(body.program, outputs, body.fixed, body, axes), *arrays), [0] * len(
        outputs
    )


ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
compat.define_batching(_linear_p, _batch)
