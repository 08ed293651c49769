"""The graph of a function as it was written, and two ways to go through it, loops and all."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from cfpjax._src import jaxprs
from cfpjax._src.graph.inliner import Inliner
from cfpjax._src.graph.node import Node

Mark = TypeVar("Mark")


class Flat(Inliner):
    """The nodes of a jaxpr whose inputs are `moving` or not. A `scan` holds its body's graph."""

    def __init__(self, jaxpr: Any, moving: Sequence[bool]) -> None:
        super().__init__()
        self.inputs = self._inputs(jaxpr, moving)
        self.outputs = self._inline(jaxpr, self.inputs, None)

    @classmethod
    def of_function(cls, jaxpr: Any) -> Self:
        """That of `jaxpr(x, *data)`. Its constants are inputs too, and come first."""
        count = len(jaxpr.constvars)
        return cls(jaxpr, [k == count for k in range(count + len(jaxpr.invars))])

    @property
    def nodes(self) -> list[Node]:
        """All of them, with those of each body before the node that holds it."""
        found = []
        for node in self._nodes:
            bodies = [node.params["body"]] if node.op == "scan" else node.params.get("bodies", ())
            found += [*(each for body in bodies for each in body.nodes), node]
        return found

    def marks(
        self,
        rule: Callable[[Node, list[Mark]], Mark],
        given: Sequence[Mark],
        join: Callable[[Mark, Mark], Mark],
    ) -> dict[Node, Mark]:
        """What `rule` says of each node, from the marks of its inputs.

        A carry gets the `join` of its marks before and after a step, until that changes no more.
        """
        known: dict[Node, Any] = dict(zip(self.inputs, given, strict=True))
        for node in self._nodes[len(given) :]:
            inputs = [known[each] for each in node.inputs]
            if node.op == "scan":
                body, carried, before = node.params["body"], node.params["carries"], None
                while inputs != before:
                    known |= body.marks(rule, before := list(inputs), join)
                    outputs = [known[each] for each in body.outputs]
                    inputs[carried] = map(join, inputs[carried], outputs)
                known[node] = inputs[carried] + outputs[len(inputs[carried]) :]
            elif node.op == "result" and node.inputs[0].op == "scan":
                known[node] = inputs[0][node.params["index"]]
            else:
                known[node] = rule(node, inputs)
        return known

    def run(self, arrays: Sequence[Any], step: Callable[[Node, list[Any]], Any]) -> list[Any]:
        """The outputs, with `step` in place of each node's own `run`. An input is a step too."""
        values = {node: step(node, [each]) for node, each in zip(self.inputs, arrays, strict=True)}
        for node in self._nodes[len(arrays) :]:
            inputs = [values[each] for each in node.inputs]
            values[node] = _looped(node, inputs, step) if node.op == "scan" else step(node, inputs)
        return [values[each] for each in self.outputs]

    def _whole(self, equation: Any, inputs: Sequence[Node]) -> str | None:
        is_opened = equation.primitive.name == "jit" and any(each.varies for each in inputs)
        return None if is_opened else "call"

    def _equation(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node]:
        if equation.primitive.name != "scan":
            return super()._equation(equation, inputs, origin)
        moving, carried = [each.varies for each in inputs], jaxprs.carries(equation)
        moving[carried] = [any(moving)] * len(moving[carried])
        return self._loop(equation, inputs, type(self)(jaxprs.body(equation), moving))


def _looped(scan: Node, inputs: list[Any], step: Callable[[Node, list[Any]], Any]) -> list[Any]:
    def body(own: list[Any], _: None) -> tuple[list[Any], None]:
        return scan.params["body"].run(own, step), None

    return jaxprs.rescan(scan.params["equation"], inputs, body)[0]
