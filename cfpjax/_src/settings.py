"""The settings under which our own code is traced and run. None outlives the call."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.backend import backends

from cfpjax._src import compat

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

for_platform: Any = jax.make_user_context()
"""A context that names the platform for which code is traced. JAX's caches tell those apart."""

in_step: Any = jax.make_user_context(False)
"""Whether code is traced for members that run in step, and never as native loops. Small products
then stay products, which a batch turns into large ones."""

_WITH_FLOAT64 = frozenset({"cpu", "cuda", "gpu", "rocm"})


def platform() -> str:
    return for_platform.value or _default_platform()


def on_cpu() -> bool:
    return platform() == "cpu"


def has_float64() -> bool:
    return platform() in _WITH_FLOAT64


@functools.cache
def _default_platform() -> str:
    return jax.default_backend()


@functools.cache
def _has_one_platform() -> bool:
    return len(backends()) == 1


def on_platform_of(inputs: Sequence[Any], function: Callable[[Any], Returned]) -> Returned:
    """`function(inputs)`, traced for the platform on which `jax.jit` will run these arrays."""
    if _has_one_platform():
        return function(inputs)
    config: Any = jax.config
    placed = (each for each in inputs if getattr(each, "committed", False))
    device = next((next(iter(each.devices())) for each in placed), config.jax_default_device)
    with for_platform(getattr(device, "platform", device)):
        return function(inputs)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """The standard rules of promotion, and products that no accelerator rounds to TF32."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
        compat.classic_rules(),
    ):
        yield


def unguarded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Keep JAX's debugging aids to the caller's own code.

    A solve reads its status on the host, meets NaN on purpose, and would crawl without `jit`.
    """
    config: Any = jax.config

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        if not (
            config.jax_transfer_guard_host_to_device
            or config.jax_transfer_guard_device_to_host
            or config.jax_debug_nans
            or config.jax_debug_infs
            or config.jax_disable_jit
        ):
            return function(*args, **kwargs)
        with (
            jax.transfer_guard("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
        ):
            return function(*args, **kwargs)

    return wrapped


def with_x64(x64: bool, function: Callable[..., Returned]) -> Callable[..., Returned]:
    """`function(inputs, ...)` under this setting. The inputs keep their dtypes."""
    config: Any = jax.config

    def wrapped(inputs: Sequence[Any], *rest: Any) -> Returned:
        if config.jax_enable_x64 == x64:
            return function(inputs, *rest)
        with np.errstate(over="ignore"):
            inputs = [
                each if isinstance(each, jax.Array) else np.asarray(each, jax.typeof(each).dtype)
                for each in inputs
            ]
        with jax.enable_x64(x64):
            return function(inputs, *rest)

    return wrapped
