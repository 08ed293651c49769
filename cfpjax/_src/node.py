"""Frozen dataclasses that are pytrees, and checks on the values that users give them."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Literal, dataclass_transform

import jax
import numpy as np

from cfpjax._src.compat import is_eager

PyTree = Any
Scalar = float | jax.Array
_copy = jax.jit(lambda array: array + 0)


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program, so that a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


def hidden(*, default: Any, init: Literal[False] = False) -> Any:
    """A static field that is no argument."""
    return dataclasses.field(default=default, init=init, repr=False, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, hidden))
class Node:
    """Base of frozen pytree dataclasses whose `__post_init__` sees only the user's input.

    JAX rebuilds pytrees around tracers, axis numbers and placeholders, which no check should
    meet, so unflattening goes around the constructor.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            state = vars(node)
            return [state[name] for name in traced], tuple([getattr(node, name) for name in fixed])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, settings = flatten(node)
            return list(zip(keys, children, strict=True)), settings

        def unflatten(settings: Any, children: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(traced + fixed, (*children, *settings), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: Any) -> None:
        """Store normalised fields from `__post_init__`."""
        vars(self).update(fields)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether even work on concrete arrays would be traced, as it is inside a `jit`."""
    return not is_eager() and isinstance(_copy(0), jax.core.Tracer)


def check_number(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> Any:
    """Return `value` as a float if it `holds`. A traced scalar passes unchecked."""
    if np.shape(value) != ():
        raise ValueError(f"`{name}` must be one number, but it has shape {np.shape(value)}.")
    if isinstance(value, jax.core.Tracer):
        return value
    if np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"`{name}` must be a real number, but it is {value!r}.")
    if not holds(float(value)):
        raise ValueError(f"`{name}` must be {wanted}, but it is {value}.")
    return float(value)


def check_between(name: str, value: Any, low: float, high: float) -> Any:
    wanted = f"strictly between {low} and {high}" if high < np.inf else f"finite and above {low}"
    return check_number(name, value, lambda number: low < number < high, wanted)


def check_count(name: str, value: Any, least: int) -> int:
    """Return a setting that fixes array shapes as an int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, but it is {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {value}.")
    return int(value)
