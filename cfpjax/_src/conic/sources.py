"""Each kind of constraint as something to read: the arrays that it needs, and its model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax import Array

from cfpjax._src.conic.projectors import stand_in
from cfpjax._src.problem.blocks import Block, Projector, Slabs, Sphere
from cfpjax._src.problem.function import Function
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.operators import Dense, Identity, Sparse
from cfpjax._src.reading.graph import Graph
from cfpjax._src.reading.model import Cone, Model
from cfpjax._src.reading.reader import Reading, has_rules, read
from cfpjax._src.reading.tape import require


class Source(ABC):
    has_rules = True
    """Whether there is a rule for each of its operations."""
    compared = False
    """Whether its model's values are to be compared with its own."""

    @abstractmethod
    def arrays(self, block: Any) -> Any:
        """What `read` needs of a block. This is traced, and `read` is not."""

    @abstractmethod
    def read(self, arrays: Any, memory_limit: int, eps: float) -> Reading: ...


def source_of(block: Block, function: Function | None, unknowns: Layout) -> Source:
    if isinstance(block, Projector):
        return _KnownSet(block, unknowns)
    if function is not None:
        return _Function(function)
    return _Ball(unknowns.size) if isinstance(block, Sphere) else _Rows(block.size, unknowns.size)


class _Function(Source):
    compared = True

    def __init__(self, function: Function) -> None:
        self._graph = Graph(function.trace.jaxpr)
        self.has_rules = has_rules(self._graph)

    def arrays(self, block: Any) -> Any:
        function = getattr(block, "operator", block).function
        lower = -np.inf if block.lower is None else block.lower
        return self._graph.constants(function.inputs), lower, block.upper

    def read(self, arrays: Any, memory_limit: int, eps: float) -> Reading:
        constants, lower, upper = arrays
        bounds = lower.astype(float), upper.astype(float)
        return read(self._graph, constants, *bounds, memory_limit, eps)


class CostSource(_Function):
    def arrays(self, block: Any) -> Any:
        return self._graph.constants(block.function.inputs)

    def read(self, arrays: Any, memory_limit: int, eps: float) -> Reading:
        return read(self._graph, arrays, -np.inf, 0.0, memory_limit, eps, is_cost=True)


class _KnownSet(Source):
    """A projector that we know is read through a function with the same set."""

    def __init__(self, block: Projector, unknowns: Layout) -> None:
        self._stand_in = stand_in(block.function.trace.jaxpr, block.own, unknowns.size)
        self.has_rules = self._stand_in is not None

    def arrays(self, block: Projector) -> Any:
        return None if self._stand_in is None else self._stand_in.arrays(block.function)

    def read(self, arrays: Any, memory_limit: int, eps: float) -> Reading:
        if self._stand_in is None or not arrays[1]:
            return Reading("unknown", stopped="a projector that is not known")
        reading = read(self._stand_in.graph, arrays[0], -np.inf, 0.0, memory_limit, eps)
        if reading.model is None or (values := reading.values) is None:
            return reading
        model = reading.model._replace(values=np.minimum(reading.model.values, 0))
        return Reading("convex", model, lambda x: values(x).max(keepdims=True), is_distance=True)


class _Rows(Source):
    def __init__(self, rows: int, columns: int) -> None:
        self._shape = rows, columns

    def arrays(self, block: Slabs) -> Any:
        operator, matrix = block.operator, tuple[Array, ...]()
        if isinstance(operator, Sparse):
            chunks = operator.matrix.by_row
            matrix = chunks.values, chunks.owners, chunks.columns
        elif not isinstance(operator, Identity):
            assert isinstance(operator, Dense)
            matrix = (operator.dense(),)
        return matrix, block.lower, block.upper

    def read(self, arrays: Any, memory_limit: int, eps: float) -> Reading:
        parts, *bounds = arrays
        require(int(np.count_nonzero(parts[0])) if parts else self._shape[0], memory_limit)
        matrix = self._matrix(parts).astype(float)
        lower, upper = (np.broadcast_to(each, self._shape[:1]).astype(float) for each in bounds)
        if not np.isfinite(matrix.data).all() or not ((lower < np.inf) & (upper > -np.inf)).all():
            return Reading("unknown", stopped="data that is not finite")
        model = Model.linear(matrix, lower, upper, np.arange(len(lower)))
        values = lambda x: np.maximum(lower - matrix @ x, matrix @ x - upper)  # noqa: E731
        return Reading(
            "affine", model.keeping((lower > -np.inf) | (upper < np.inf)), values, signed=True
        )

    def _matrix(self, parts: Sequence[np.ndarray]) -> sp.csr_array:
        if len(parts) < 3:
            return sp.csr_array(parts[0]) if parts else sp.eye_array(self._shape[0], format="csr")
        values, owners, columns = parts
        kept = values != 0
        return sp.csr_array(
            (values[kept], (owners[np.nonzero(kept)[0]], columns[kept])), self._shape
        )


class _Ball(Source):
    def __init__(self, size: int) -> None:
        self._size = size

    def arrays(self, block: Sphere) -> Any:
        return block.center, block.radius

    def read(self, arrays: Any, memory_limit: int, eps: float) -> Reading:
        size, (center, radius) = self._size, (each.astype(float) for each in arrays)
        if not np.isfinite(center).all() or not radius > -np.inf:
            return Reading("unknown", stopped="data that is not finite")
        # One more variable, the last, bounds the distance and is bounded by the radius.
        cone = sp.eye_array(size + 1, format="csr")[np.roll(np.arange(size + 1), 1)]
        model = Model.linear(
            cone[[0]], np.array([-np.inf]), radius[None], np.zeros(1, int)
        )._replace(
            cones=cone,
            offset=np.append(0, -np.broadcast_to(center, size)),
            kinds=np.array([Cone.SECOND_ORDER]),
            sizes=np.array([size + 1]),
            exponents=np.zeros(1),
        )
        return Reading(
            "convex", model, lambda x: np.atleast_1d(np.linalg.norm(x - center) - radius)
        )
