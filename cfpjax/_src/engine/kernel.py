"""Asks XLA to compile a small solve for the CPU as one native function.

XLA's CPU runtime launches each fused operation separately, which costs far more than the
arithmetic of a small problem. XLA avoids that for the loops that it finds small enough, by marking
them with an attribute. We set the same attribute on a whole solve.

The attribute is not a public interface. So it is used only with the jaxlib releases on which it was
tested, and only for operations that its code generator is known to handle.
"""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

from cfpjax._src.problem import jaxprs

_TESTED = (0, 10) <= tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 12)
LARGEST_ARRAY = 1024
_SUPPORTED = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim clamp concatenate cond
    convert_element_type copy copy_p cos custom_jvp_call div dot_general dynamic_slice
    dynamic_update_slice eq exp exp2 expm1 ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev rsqrt select_n shift_right_logical sign sin slice split sqrt square
    squeeze stack stop_gradient sub tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)


def is_small(jaxpr: Any) -> bool:
    return _TESTED and all(
        equation.primitive.name in _SUPPORTED
        and all(jaxprs.size(each) <= LARGEST_ARRAY for each in (*equation.invars, *equation.outvars))
        for equation in jaxprs.equations(jaxpr)
    )


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function whose every step `is_small`. The result must not be vmapped."""
    jitted = jax.jit(function)
    return lambda *args: set_xla_metadata(
        jitted(*args), xla_cpu_small_call="true", inlineable="false"
    )
