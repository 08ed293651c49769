"""All that we use of JAX beyond its stable interfaces. `tests/test_compat.py` tries each.

Nothing here runs on import but `define_batching`, which cannot fail. So a JAX that has dropped one
of these breaks only what needs it.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jaxlib
from jax.extend import core
from jax.interpreters import batching

JAXLIB = jaxlib.__version__
NATIVE_RELEASES = "0.10.", "0.11.", "0.12."
"""Those of jaxlib with which `tests/native` has passed."""
_JAX = os.path.dirname(jax.__file__) + os.sep
_PRIVATE_NAMES = {
    "_det": "det",
    "_interp": "interp",
    "_rel_entr": "rel_entr",
    "_where": "where",
    "_xlogx": "xlogx",
}
_NEW_RULES = "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"


def opened(jaxpr: Any) -> Any:
    """The jaxpr inside a closed one. From JAX 0.12 on, the two are one class."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def closed(jaxpr: Any, constants: Sequence[Any]) -> Any:
    return core.ClosedJaxpr(jaxpr, list(constants))


def jaxpr_of(equation: Any) -> Any:
    """One that has only this equation, whose inputs must be distinct variables."""
    nameless = core.DebugInfo("cfpjax", "equation", None, None)
    return core.Jaxpr([], equation.invars, equation.outvars, [equation], equation.effects, nameless)


def function_name(jaxpr: Any) -> str | None:
    """If it is the trace of one of JAX's own functions, the name by which users know that."""
    info = opened(jaxpr).debug_info
    is_own = (info.func_filename or "").startswith(_JAX)
    return _PRIVATE_NAMES.get(info.func_name, info.func_name) if is_own else None


def is_eager() -> bool:
    """Whether no transformation at all is under way. A false "no" only costs time."""
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def varying(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value differs from device to device."""
    return aval.manual_axis_type.varying


def with_varying(aval: Any, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def has_platform_index(lowering: Any) -> bool:
    """Whether each function that is lowered takes one, as in an export for several platforms."""
    return bool(lowering.dim_var_values)


def define_batching(primitive: Any, rule: Callable[..., Any]) -> None:
    """`rule(batch, inputs, axes, **params)` is called even if no input has a batch axis."""
    getattr(batching, "fancy_primitive_batchers", {})[primitive] = rule


@contextlib.contextmanager
def classic_rules() -> Iterator[None]:
    """Trace custom derivatives and checkpoints as the equations whose jaxprs we can rewrite."""
    config: Any = jax.config
    with contextlib.ExitStack() as stack:
        for name in _NEW_RULES:
            if getattr(config, name, False):
                stack.enter_context(config._value_holders[name](False))
        yield


def with_attributes(results: Any, **attributes: str) -> Any:
    """Give XLA these attributes on the call that made the `results`."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, **attributes)


def compiler_options(quick: bool, unoptimized: bool) -> dict[str, Any]:
    """Those that this XLA knows. Its older code generator is `quick`, and good on small arrays."""
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if quick else {}
    if unoptimized:
        wanted |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return {name: value for name, value in wanted.items() if is_known_option(name, value)}


@functools.cache
def is_known_option(name: str, value: Any) -> bool:
    """XLA keeps no public list, so it is asked to compile a program that does nothing."""
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
