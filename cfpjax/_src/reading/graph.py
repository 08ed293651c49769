"""The graph that is read into a conic model. It takes all the steps of a scan at once."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from cfpjax._src import compat, jaxprs
from cfpjax._src.graph import Inliner, Node, origin_of
from cfpjax._src.graph.inliner import key_of
from cfpjax._src.reading import identities, names
from cfpjax._src.reading.constants import ENTRYWISE, NUMPY
from cfpjax._src.reading.groups import matrix_fraction, of_eigenvalues, recognised

_ENTRYWISE = {*ENTRYWISE, "div", "integer_pow", "select_n", "xlog1py", "xlogy"}


class Simplifier(Inliner):
    """Undoes the spellings that hide a function's form."""

    _respelled, _simpler = staticmethod(recognised), staticmethod(identities.simpler)


class Graph(Simplifier):
    """The nodes that `jaxpr(x, *data)` needs, in order. Its constants come before `data`."""

    def __init__(self, jaxpr: Any) -> None:
        super().__init__()
        self._tests: dict[Node, int] = {}
        """For each test that steers a `where`, the place of the first such node."""
        x, *data = jaxpr.invars
        self.unknowns = x.aval.size
        self._given = [self._add(Node("given", aval=v.aval)) for v in (*jaxpr.constvars, *data)]
        unknowns, count = (
            self._add(Node("unknowns", aval=x.aval, varies=True)),
            len(jaxpr.constvars),
        )
        inputs = [*self._given[:count], unknowns, *self._given[count:]]
        (self.output,) = self._inline(jaxpr, inputs, None)
        self.nodes = self._needed([self.output], lambda node: node.varies or _in_numpy(node))
        self.sources = [node for node in self.nodes if not (node.varies or _in_numpy(node))]
        """The constants that JAX must supply: the data, and what NumPy cannot make of it."""

    def constants(self, data: Sequence[Array]) -> list[Any]:
        """The values of `sources`."""
        values: dict[Node, Any] = dict(zip(self._given, data, strict=True))
        for node in self._needed(self.sources, lambda node: True):
            if node.run is not None:
                values[node] = node.run(*(values[each] for each in node.inputs))
        return [values[node] for node in self.sources]

    def _add(self, node: Node, key: Hashable = None) -> Node:
        if (unordered := of_eigenvalues(node)) is not None:
            node.inputs = [self._add(unordered)]
        elif (parts := matrix_fraction(node)) is not None:
            node.op, node.inputs = "matrix_fraction", parts
        elif node.op == "select_n" and (test := origin_of(node.inputs[0])).varies:
            if test in self._tests and all(e.shape == node.shape for e in node.inputs[1:]):
                cases = (self._given_that(test, *each) for each in enumerate(node.inputs[1:]))
                node.inputs = [node.inputs[0], *cases]
            self._tests.setdefault(test, len(self._nodes))
        return super()._add(node, key)

    def _given_that(self, test: Node, case: int, result: Node) -> Node:
        """Inside one branch of a `where`, an earlier `where` with the same test is decided.

        That holds through entrywise operations, and undoes the double `where` that guards a slope.
        """
        known: dict[Node, Node] = {}
        for node in self._nodes[self._tests[test] :]:
            inputs = [known.get(each, each) for each in node.inputs]
            if node.op == "select_n" and origin_of(node.inputs[0]) is test:
                known[node] = inputs[1 + case]
            elif inputs != list(node.inputs) and node.op in _ENTRYWISE:
                copy = dataclasses.replace(node, inputs=inputs, varies=False)
                known[node] = super()._add(copy, key_of(node.op, inputs, node.params))
        return known.get(result, result) if test.shape == result.shape else result

    def _whole(self, equation: Any, inputs: Sequence[Node]) -> str | None:
        return names.checked(equation) if any(each.varies for each in inputs) else None

    def _control(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node] | None:
        op, params = equation.primitive.name, equation.params
        if op == "scan" and params["length"]:
            return self._scan(equation, inputs, origin)
        if op != "cond" or (inputs[0].varies and len(params["branches"]) != 2):
            return None
        branches = [self._inline(each, inputs[1:], origin) for each in params["branches"]]
        cases = zip(equation.outvars, *branches, strict=True)
        op, index = (
            ("select_n", origin_of(inputs[0])) if inputs[0].varies else ("choose", inputs[0])
        )
        return [
            self._add(Node(op, [index, *rest], {}, v.aval, origin=origin or equation))
            for v, *rest in cases
        ]

    def _scan(self, equation: Any, inputs: list[Node], origin: Any) -> list[Node]:
        """A new variable for each state, and one pass of the body over all the steps."""
        scan = _Scan(equation, [each.varies for each in inputs])
        known = [each for each in inputs if not each.varies]
        avals = [aval.update(shape=(scan.length, *aval.shape)) for aval in scan.carries]
        fixed = self._results(self._add(Node("counters", known, run=scan.counters)), avals)
        own = [aval for aval, flag in zip(avals, scan.moving, strict=True) if flag]
        free = Node("states", (), {"avals": own}, varies=True, origin=origin or equation)
        states = self._results(self._add(free), own)
        after = _merge(scan.moving, states, fixed)
        outputs = self._traced(scan.all_steps, [*after, *inputs], origin)
        updated = [node for node, flag in zip(outputs, scan.moving, strict=False) if flag]
        tie = Node("tie", [*states, *updated], origin=origin or equation)
        tied = self._results(self._add(tie), own)
        finals = self._traced(scan.last, _merge(scan.moving, tied, fixed), origin)
        # Whoever reads the stacked outputs needs the states to be tied, too.
        stacked = outputs[len(avals) :]
        return finals + [
            self._add(Node("after", [each, tie], {}, each.aval)) if each.varies else each
            for each in stacked
        ]


class _Scan:
    """The parts of a `scan` equation. A carry is `moving` if it depends on the unknowns."""

    def __init__(self, equation: Any, varies: Sequence[bool]) -> None:
        self._closed, self._varies = equation.params["jaxpr"], varies
        self.length, self._reverse = equation.params["length"], equation.params["reverse"]
        body = compat.opened(self._closed)
        self._avals = [each.aval for each in equation.invars]
        self._begin, self._end = jaxprs.carries(equation).start, jaxprs.carries(equation).stop
        self.carries = self._avals[self._begin : self._end]
        moving = {each for each, flag in zip(body.invars, varies, strict=True) if flag}
        carried = list(zip(body.invars[self._begin : self._end], body.outvars, strict=False))
        for _ in carried:
            for step in body.eqns:
                if any(type(v) is not core.Literal and v in moving for v in step.invars):
                    moving.update(step.outvars)
            moving.update(a for a, b in carried if type(b) is not core.Literal and b in moving)
        self.moving = [each in moving for each, _ in carried]

    def _split(self, inputs: Sequence[Array]) -> tuple[Callable[..., Any], list[Any], list[Any]]:
        def step(carry: Sequence[Array], xs: Sequence[Array]) -> list[Array]:
            return core.jaxpr_as_fun(self._closed)(*inputs[: self._begin], *carry, *xs)

        return step, list(inputs[self._begin : self._end]), self._ordered(inputs[self._end :])

    def _ordered(self, stacked: Sequence[Array]) -> list[Array]:
        return [each[::-1] if self._reverse else each for each in stacked]

    def counters(self, *known: Array) -> list[Array]:
        """Each carry after each step. Only those that are not moving mean anything."""
        given = iter(known)
        pairs = zip(self._avals, self._varies, strict=True)
        inputs = [jnp.zeros(a.shape, a.dtype) if flag else next(given) for a, flag in pairs]
        step, carry, xs = self._split(inputs)
        return lax.scan(lambda c, x: (step(c, x)[: len(c)],) * 2, carry, xs, self.length)[1]

    def all_steps(self, *arrays: Array) -> list[Array]:
        """From the carries after each step and the scan's inputs, what each step returns."""
        count = len(self.carries)
        step, first, xs = self._split(arrays[count:])
        before = [jnp.concatenate([a[None], b[:-1]]) for a, b in zip(first, arrays, strict=False)]
        outputs = jax.vmap(step, axis_size=self.length)(before, xs)
        return outputs[:count] + self._ordered(outputs[count:])

    def last(self, *after: Array) -> list[Array]:
        return [lax.index_in_dim(each, self.length - 1, keepdims=False) for each in after]


def _merge(flags: Sequence[bool], chosen: Sequence[Node], others: Sequence[Node]) -> list[Node]:
    remaining = iter(chosen)
    return [next(remaining) if flag else other for flag, other in zip(flags, others, strict=True)]


def _in_numpy(node: Node) -> bool:
    """Whether NumPy can compute this constant from its inputs."""
    if node.op == "result":
        return True
    plain = all(isinstance(each.aval.dtype, np.dtype) for each in (node, *node.inputs) if each.aval)
    return node.op in NUMPY and plain
