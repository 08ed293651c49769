"""Makes a derivative through `solve` an error, but only if it is used.

JAX runs a JVP rule before it knows that a later `stop_gradient` will discard the tangent. So the
rule cannot raise. It passes the tangent through a primitive that raises when it is evaluated,
compiled or transposed, and that is dropped with the rest of a discarded tangent.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cfpjax._src import settings


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "A feasible point is not unique, so `solve` has no derivative. Use `cfpjax.project`, whose "
        "nearest point has one, or put `jax.lax.stop_gradient` around the inputs or the result."
    )


def _transpose(cotangent: Any, _: Any) -> list[None]:
    return [None] if type(cotangent) is ad.Zero else _refuse()


_refused_p = Primitive("derivative_of_solve")
_refused_p.def_impl(_refuse)
_refused_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_refused_p, _refuse)
ad.deflinear2(_refused_p, _transpose)
batching.defvectorized(_refused_p)


def refused(changes: Sequence[Array], outputs: Sequence[Array]) -> dict[int, Array]:
    """A tangent that raises for each output that can have one, by its place."""
    with settings.tracing():
        total, *others = (each.real.sum().astype(float) for each in changes)
        total = _refused_p.bind(sum(others, total))
    return {
        k: jnp.broadcast_to(total.astype(each.dtype), each.shape)
        for k, each in enumerate(outputs)
        if jnp.issubdtype(each.dtype, jnp.inexact)
    }
