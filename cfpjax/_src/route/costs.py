"""The cost model: what each stage would take, from sizes alone, so that a call has one path.

Times are in nanoseconds of one core. They need only be right to within a factor of a few.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from cfpjax._src import compat
from cfpjax._src.methods.base import Method
from cfpjax._src.methods.working_set import WorkingSet
from cfpjax._src.optimum.haugazeau import pool_size
from cfpjax._src.problem.problem import Shape
from cfpjax._src.problem.template import Template
from cfpjax._src.reading import BYTES_PER_ENTRY

_OVERHEAD = 1.5e6
_SHARE = 0.1
"""How much of an engine's time the loop may spend without cutting the violation tenfold."""
_LARGE, _SAMPLE = 4096, 1009
_WITH_CONES = frozenset(
    """abs cummax cummin cumsum exp exp2 expm1 integer_pow log log1p max min pow reduce_max
    reduce_min sort sqrt square top_k""".split()  # noqa: SIM905
)


class Size(NamedTuple):
    """About how large a model would be, if no matrix that is stored as dense held any zero."""

    lines: float = 0
    """Its variables and rows."""
    entries: float = 0
    dense_entries: float = 0
    dense_work: float = 0
    """The multiplications that those add to a factorisation."""
    block_work: float = 0
    """The same, for semidefinite cones, Fourier transforms and the fill of sparse rows."""
    touched: float = 0
    """The numbers that one evaluation touches beyond `Shape.cost`, which counts a loop once."""

    @classmethod
    def total(cls, parts: Sequence["Size"]) -> "Size":
        return cls(*map(sum, zip(*parts, strict=True)))

    @classmethod
    def of_matrix(cls, rows: float, columns: float, copies: float = 1) -> "Size":
        entries = copies * rows * columns
        return cls(dense_entries=entries, dense_work=entries * min(rows, columns))

    @classmethod
    def of_sparse(cls, rows: float, columns: float, entries: float) -> "Size":
        """Where most pairs of rows share a column, as the rays of a scan do, the factor is full."""
        order = min(rows, columns)
        filled = min(entries**2 / max(rows * columns * order, 1), 1)
        return cls(entries=entries, block_work=filled**2 * order**3)

    @classmethod
    def of_template(cls, template: Template) -> "Size":
        unknowns, parts = template.shape.unknowns, list[Size]()
        for index, (rows, cost) in enumerate(template.block_sizes):
            if (trace := template.traces.get(index)) is not None:
                parts += _sizes(trace.jaxpr, {trace.jaxpr.invars[0]})
            else:
                shape, dense = (rows, unknowns), cost == rows * unknowns
                parts += [cls.of_matrix(*shape) if dense else cls.of_sparse(*shape, cost / 3)]
        if (trace := template.cost) is not None:
            parts += _sizes(trace.jaxpr, {trace.jaxpr.invars[0]})
        return cls.total([cls(lines=unknowns + template.shape.rows), *parts])

    def memory(self, density: float) -> float:
        return BYTES_PER_ENTRY * (8 * self.lines + self.entries + density * self.dense_entries)

    def time(self, density: Any) -> Any:
        entries = self.entries + density * self.dense_entries
        iteration = 350 * self.lines + 40 * entries + 0.3 * density**2 * self.dense_work
        return _OVERHEAD + 12 * (iteration + 0.05 * self.block_work)


class Patience(NamedTuple):
    """How many steps without progress a loop takes before the engine's turn."""

    least: int
    most: int
    step_time: float = 1.0
    rival: float = np.inf
    """What would follow in place of the engine. If that takes less time, the loop has `most`."""


class Price(NamedTuple):
    """What an engine would take. A `density`, the data's share of non-zeros, may be traced."""

    size: Size
    shape: Shape
    memory_limit: int

    @property
    def is_a_guess(self) -> bool:
        """Whether a full factor would take far longer than the estimate."""
        full = self.size._replace(block_work=float(min(self.shape.rows, self.shape.unknowns)) ** 3)
        return bool(full.time(1) > 10 * self.size.time(1))

    def fits(self, density: Any) -> Any:
        return self.size.memory(density) <= float(self.memory_limit)

    def beats(self, time: float, density: Any) -> Any:
        return self.fits(density) & (self.size.time(density) < time)

    def steps(self, patience: Patience, density: Any) -> Any:
        least, most, step_time, rival = patience
        steps = jnp.clip(_SHARE * self.size.time(density) / step_time, least, most)
        return jnp.where(self.beats(rival, density), steps, most).astype(jnp.int32)


def _sizes(jaxpr: Any, moving: set[Any]) -> Iterator[Size]:
    """The size of each equation that depends on the `moving` variables."""
    for equation in jaxpr.eqns:
        flags = [not hasattr(each, "val") and each in moving for each in equation.invars]
        if not any(flags):
            continue
        moving.update(equation.outvars)
        name, params = equation.primitive.name, equation.params
        shapes = [each.aval.shape for each in equation.invars]
        first, result = math.prod(shapes[0]), math.prod(equation.outvars[0].aval.shape)
        inner = params.get("jaxpr") or params.get("call_jaxpr")
        if hasattr(inner, "eqns"):
            inner, steps = compat.opened(inner), params.get("length", 1)
            own = {
                v for v, flag in zip(inner.invars, flags, strict=False) if flag or name == "scan"
            }
            body = Size.total(list(_sizes(inner, own)))
            yield Size(*(steps * each for each in body))
            if name == "scan":
                states = sum(each.aval.size for each in inner.outvars)
                yield Size(lines=2 * steps * states, touched=50 * steps * len(inner.eqns))
        elif name == "dot_general":
            (summed, _), (batch, _) = params["dimension_numbers"]
            width, copies = (
                math.prod(shapes[0][axis] for axis in axes) for axes in (summed, batch)
            )
            fixed = max(math.prod(shapes[flags[0]]), 1)
            rows = fixed / max(width * copies, 1)
            yield (
                Size.of_matrix(rows, width, result / rows)
                if not all(flags)
                else Size(result * width)
            )
        elif name == "conv_general_dilated":
            yield Size(entries=result * min(first, math.prod(shapes[1])))
        elif name == "fft":
            lengths = params["fft_lengths"]
            # Along one axis the input is usually a short filter, padded with zeros.
            entries = (
                4 * result * sum(lengths) if len(lengths) > 1 else result * min(lengths[0], 256)
            )
            yield Size(entries=entries, block_work=entries * (first if len(lengths) > 1 else 256))
        elif name in ("eigh", "svd", "lu"):
            order = shapes[0][-1] if name == "eigh" else sum(shapes[0][-2:])
            copies, entries = first / max(math.prod(shapes[0][-2:]), 1), order * (order + 1) / 2
            yield Size(copies * entries, block_work=copies * entries**2 * (entries / 3 + 500))
        elif name.startswith(("bcoo", "bcsr")):
            shape = getattr(params.get("lhs_spinfo"), "shape", (1, 1))
            yield Size.of_sparse(shape[0], shape[-1], first)
        elif name in _WITH_CONES:
            yield Size(lines=2 * first)


def density(arrays: Sequence[Any]) -> Any:
    """The share of non-zeros in a sample of the large matrices. It may be traced."""
    large = [each for each in arrays if np.ndim(each) > 1 and each.size >= _LARGE]
    large = [each for each in large if np.issubdtype(each.dtype, np.floating)]

    def share(array: Any) -> Any:
        places = np.random.default_rng(0).integers(array.size, size=_SAMPLE)
        return ((array[np.unravel_index(places, array.shape)] != 0).sum() + 1) / (_SAMPLE + 1)

    return (
        sum(share(a) * float(a.size) for a in large) / float(sum(a.size for a in large))
        if large
        else 1.0
    )


def step_time(shape: Shape, size: Size) -> float:
    """One step of `Bundle`."""
    return 15_000 + 0.5 * shape.cost + size.touched + 40 * (shape.unknowns + shape.rows)


def newton_time(shape: Shape, size: Size) -> float:
    """Thirty steps of `Multipliers`: a tangent for each unknown and a factor, or as many as
    conjugate gradients may take."""
    unknowns, touched = shape.unknowns, shape.cost + shape.rows + shape.unknowns + size.touched
    return 30 * min(20_000 + (20 + unknowns) * touched + 0.05 * unknowns**3, 2e4 + 1000 * touched)


def haugazeau_time(shape: Shape) -> float:
    """One step of `Haugazeau`. Each pivot passes over the pool."""
    cuts = pool_size(shape)
    pivoting = 0.5 * min(cuts, shape.unknowns) / 4 * cuts * shape.unknowns
    return 20_000 + shape.cost + 20 * (shape.unknowns + shape.rows) + pivoting


def working_set_steps(shape: Shape, method: WorkingSet) -> int:
    """One of its steps, in steps of `Bundle`, whose fixed cost is that of 20,000 numbers."""
    return _pivot_work(shape, method) // (2 * (shape.cost + 20_000))


def _pivot_work(shape: Shape, method: WorkingSet) -> int:
    return min(shape.unknowns, shape.rows + method._kept(shape)) * method._footprint(shape)


def working_set_time(shape: Shape, method: Method) -> float:
    """What the last compiled stage would take. Only a small or a linear problem is safe with it."""
    if not isinstance(method, WorkingSet):
        return np.inf
    once = 0.5 * _pivot_work(shape, method)
    if shape.curved_rows == 0:
        return once
    return np.inf if 100 * once > _OVERHEAD else 100 * once


def too_large(size: float, limit: int) -> MemoryError:
    return MemoryError(
        f"The conic model would take at least {size / 2**20:,.0f} MiB, but `memory_limit` is "
        f"{limit / 2**20:,.0f} MiB. Raise it, or leave `method` out: the loop needs no model."
    )
