"""What every entry point does around its own work."""

import dataclasses
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from cfpjax._src import settings
from cfpjax._src.engine.sharding import any_sharding
from cfpjax._src.problem.modules import thaw
from cfpjax._src.solution import Solution

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    return settings.unguarded(any_sharding(function))


def thawed(solution: Solution) -> Solution:
    """With the leaves of modules back that were left alone."""
    return dataclasses.replace(solution, x=thaw(solution.x))
