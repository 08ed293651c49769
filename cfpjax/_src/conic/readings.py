"""The models of a problem's constraints, read again only where the data has changed."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.conic import domains
from cfpjax._src.conic.objective import Objective, extracted
from cfpjax._src.conic.sources import CostSource, Source, source_of
from cfpjax._src.engine.job import compiled
from cfpjax._src.problem.template import Template
from cfpjax._src.reading.affine import Floats
from cfpjax._src.reading.model import Model
from cfpjax._src.reading.reader import Reading
from cfpjax._src.reading.tape import TooLarge


class Readings:
    """All the constraints for one set of data. Each part's rows are numbered among all values."""

    def __init__(self, functions: Sequence[Reading], sizes: Sequence[int], unknowns: int) -> None:
        """`functions` has one for each constraint, and then one for an objective's function."""
        self.functions, self.sizes, self.unknowns = list(functions), sizes, unknowns
        self.parts, (self.cost, *_) = self.functions[: len(sizes)], [*functions[len(sizes) :], None]
        self.ends = np.cumsum(sizes, dtype=int)
        self.compared = False

    def where(self, flags: Sequence[bool]) -> np.ndarray:
        """From a flag for each constraint to one for each value."""
        return np.repeat(np.array(flags, bool), self.sizes)

    @functools.cached_property
    def models(self) -> list[Model]:
        nothing = Model.linear(
            np.zeros((0, self.unknowns)), np.zeros(0), np.zeros(0), np.zeros(0, int)
        )
        models = [part.model or nothing for part in self.parts]
        return [
            each._replace(values=np.where(each.values < 0, -1, each.values + first))
            for each, first in zip(models, self.ends - self.sizes, strict=True)
        ] or [nothing]

    @functools.cached_property
    def model(self) -> Model:
        return Model.join(self.models, self.unknowns)

    @functools.cached_property
    def minimizing(self) -> tuple[Objective, Model]:
        """The objective, and the constraints with the variables that it needs."""
        assert self.cost is not None and self.cost.model is not None
        objective, own = extracted(self.cost.model, self.unknowns)
        model = Model.join([self.model, own], self.unknowns)
        return objective.shifted(self.unknowns, self.model.width - self.unknowns), model

    def cost_at(self, x: Floats) -> float:
        return self.cost.values(x)[0] if self.cost and self.cost.values else np.nan

    def values(self, x: Floats) -> Floats:
        """The model's values, and -inf for those that it does not have."""
        pairs = zip(self.parts, self.sizes, strict=True)
        parts = [part.values(x) if part.values else np.full(size, -np.inf) for part, size in pairs]
        return np.concatenate([np.zeros(0), *parts])

    def without(self, flags: Sequence[bool], reason: str) -> "Readings":
        unread = Reading("unknown", stopped=reason)
        parts = [unread if flag else part for part, flag in zip(self.functions, flags, strict=True)]
        return Readings(parts, self.sizes, self.unknowns)


class Reader:
    """Reads the constraints of one template, and remembers the last result."""

    def __init__(self, template: Template, memory_limit: int) -> None:
        self._template, self._limit = template, memory_limit
        self.sources: list[Source] = []
        self._sizes: list[int] = []

        def inspect(inputs: Sequence[Array]) -> None:
            functions = template.functions(inputs)
            for index, block in enumerate(template.problem(inputs, jnp.zeros(())).blocks):
                self.sources.append(source_of(block, functions.get(index), template.unknowns))
                self._sizes.append(block.size)
            if template.cost is not None:
                self.sources.append(CostSource(functions[len(self._sizes)]))

        jax.eval_shape(compiled(inspect), template.specs)
        self._compiled_arrays, self._lock = compiled(self.arrays), threading.Lock()
        self._live = any(trace.calls_back for trace in template.traces.values())
        """Whether a function reads data on the host, which may change unseen."""
        self._inputs: Sequence[Any] | None = None
        self._last: tuple[Any, Readings] | None = None
        self._parts: list[Reading] = []
        """The last readings, each by itself."""

    def arrays(self, inputs: Sequence[Array]) -> list[Any]:
        """What each constraint's reading depends on."""
        problem = self._template.problem(inputs, jnp.zeros(()))
        parts = [*problem.blocks, problem.objective]
        return [source.arrays(part) for source, part in zip(self.sources, parts, strict=False)]

    def of_inputs(self, inputs: Sequence[Any]) -> Readings:
        data = self._template.data(inputs)
        with self._lock:
            if self._live or self._inputs is None or not _same(data, self._inputs):
                self._read(jax.tree.map(np.array, self._compiled_arrays(inputs)))
                self._inputs = [a.copy() if isinstance(a, np.ndarray) else a for a in data]
            assert self._last is not None
            return self._last[1]

    def of_arrays(self, arrays: list[Any]) -> Readings:
        """This makes no JAX call."""
        with self._lock:
            return self._read(arrays)

    def _read(self, arrays: list[Any]) -> Readings:
        old, last = self._last or ([None] * len(arrays), None)
        kept = [
            last is not None and not self._live and _same(*map(jax.tree.leaves, pair))
            for pair in zip(arrays, old, strict=True)
        ]
        if last is None or not all(kept):
            self._parts = [
                self._parts[index] if kept[index] else self._one(source, own)
                for index, (source, own) in enumerate(zip(self.sources, arrays, strict=True))
            ]
            last = Readings(self._parts, self._sizes, self._template.unknowns.size)
            last = last.without(domains.are_asymmetric(last), "a matrix that may not be symmetric")
        self._last, self._inputs = (arrays, last), None
        return last

    def _one(self, source: Source, arrays: Any) -> Reading:
        try:
            return source.read(arrays, self._limit, self._template.precision.data)
        except TooLarge as error:
            return Reading("unknown", stopped="the memory limit", size=error.size)


def _same(new: Sequence[Any], old: Sequence[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, jax.Array) or isinstance(b, jax.Array):
            return a is b
        return np.array_equal(a, b)

    return all(map(same, new, old))
