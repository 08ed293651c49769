"""A node of a trace's graph."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import source_info_util

from cfpjax._src import jaxprs


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One operation. If it has several results, each is a node `result` that refers to it."""

    op: str
    inputs: Sequence["Node"] = ()
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    aval: Any = None
    varies: bool = False
    """Whether it depends on the unknowns."""
    run: Callable[..., Any] | None = None
    """Computes it in JAX. An input has none."""
    origin: Any = None
    """The equation that the user wrote."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    def computed(self, inputs: Sequence[Any]) -> Any:
        """Its value, from those of its inputs. An input of the graph gets its own."""
        return inputs[0] if self.run is None else self.run(*inputs)

    @property
    def place(self) -> str:
        """The operation and its source line."""
        if self.origin is None:
            return f"`{self.op}`"
        called = jaxprs.jax_name(self.origin)
        name = self.origin.params.get("name") or called or self.origin.primitive.name
        return f"`{name.strip('_')}` at {source_info_util.summarize(self.origin.source_info)}"


def origin_of(node: Node) -> Node:
    while node.op in ("broadcast_in_dim", "convert_element_type"):
        node = node.inputs[0]
    return node


def is_literal(node: Node, value: float) -> bool:
    """Whether all its entries are this number, whatever the data."""
    node = origin_of(node)
    return node.op == "literal" and bool(np.all(node.params["value"] == value))
