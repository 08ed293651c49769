"""What every entry point does around its own work."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from cfpjax._src.engine.sharding import any_sharding
from cfpjax._src.problem.modules import thaw
from cfpjax._src.solution import Solution

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Take any sharding, and keep JAX's guards to the caller's own code.

    A solve reads its status on the host, and meets NaN on purpose.
    """
    function = any_sharding(function)
    config: Any = jax.config

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        guarded = (
            config.jax_transfer_guard_host_to_device or config.jax_transfer_guard_device_to_host
        )
        if not (guarded or config.jax_debug_nans or config.jax_debug_infs):
            return function(*args, **kwargs)
        with jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
            return function(*args, **kwargs)

    return wrapped


def thawed(solution: Solution) -> Solution:
    """With the leaves of modules back that were left alone."""
    return dataclasses.replace(solution, x=thaw(solution.x))
