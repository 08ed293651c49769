"""Makes a derivative through `solve` an error, but only if it is used.

JAX runs a JVP rule before it knows that a later `stop_gradient` will discard the tangent. So the
rule cannot raise. It passes the tangent through a primitive that raises when it is evaluated,
compiled or transposed, and that is dropped with the rest of a discarded tangent.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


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


def zero_tangent(primal: Array) -> Any:
    if jnp.issubdtype(primal.dtype, jnp.inexact):
        return jnp.zeros_like(primal)
    return np.zeros(primal.shape, jax.dtypes.float0)


def without_derivative(function: Callable[[Sequence[Array]], Any], inputs: Sequence[Array]) -> Any:
    call = jax.custom_jvp(function)

    @call.defjvp
    def _(primals: tuple[Sequence[Array]], tangents: tuple[Sequence[Array]]) -> tuple[Any, Any]:
        real = [t.real.sum().astype(float) for t in tangents[0] if t.dtype != jax.dtypes.float0]
        refused = _refused_p.bind(sum(real[1:], real[0]))

        def tangent(primal: Array) -> Any:
            if not jnp.issubdtype(primal.dtype, jnp.inexact):
                return zero_tangent(primal)
            return jnp.broadcast_to(refused.astype(primal.dtype), primal.shape)

        result = call(*primals)
        return result, jax.tree.map(tangent, result)

    return call(inputs)
