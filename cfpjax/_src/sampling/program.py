"""A set's linear rows, its other constraints, and the compiled walk among them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from cfpjax._src.engine.job import Inputs
from cfpjax._src.linalg.basics import dot, epsilon, noise, select
from cfpjax._src.node import PyTree
from cfpjax._src.problem.layout import Layout
from cfpjax._src.problem.problem import Problem
from cfpjax._src.programs.program import Program
from cfpjax._src.reading.affine import Floats, Ints
from cfpjax._src.reading.model import Model
from cfpjax._src.sampling.frame import Frame
from cfpjax._src.sampling.walk import SIDES, Remainder, excess, walk

_MOST_ROUNDINGS = 200


def divided(program: Program, inputs: Inputs) -> tuple[Model, tuple[Remainder, ...]]:
    """All that reads as linear rows in the unknowns, and the values that those do not hold."""
    shape, none = program.template.shape, np.zeros(0)
    parts, curved = [_linear(np.zeros((0, shape.unknowns)), none, none)], []
    for index, reading in enumerate(program.handover.begin(inputs)[0].parts):
        if reading.model and not reading.assumptions:
            own, others = _written_out(reading.model, shape.unknowns)
            parts.append(own)
            if len(others):
                curved.append(Remainder(index, tuple(np.setdiff1d(own.values, others).tolist())))
        elif shape.kinds[index] in ("box", "rows"):
            rows = program.jit(_linearized, static_argnums=1)(inputs, index)
            parts.append(_linear(*(np.asarray(each, float) for each in rows)))
        else:
            curved.append(Remainder(index, ()))
    model = Model.join(parts, shape.unknowns)
    model.rows.eliminate_zeros()
    return model, tuple(curved)


def typed(program: Program, frame: Frame) -> Frame:
    """On the device, with idle sides added."""
    idle = -len(frame.room) % SIDES or SIDES * (not len(frame.room))
    padded = frame._replace(
        columns=np.pad(frame.columns, ((0, 0), (0, idle))), room=np.append(frame.room, [1.0] * idle)
    )
    return jax.device_put(jax.tree.map(lambda a: a.astype(program.template.shape.dtype), padded))


def values(
    program: Program, curved: Sequence[Remainder], y: Array, inputs: Inputs, frame: Any
) -> Array:
    """The constraints in the coordinates of a frame."""
    own = excess(program.unpack(inputs)[0], curved, frame.centre + dot(y, frame.basis))
    return jnp.append(dot(y, frame.columns) - frame.room, own)


def holds(program: Program, *args: Any) -> Array:
    """Whether all those `values` hold. That is far less to compile than a solve."""
    return (values(program, *args) <= 0).all()


def walked(program: Program, *args: Any) -> Any:
    """`(curved, inputs, frame, y, key, first, draws, strides) -> ys`."""
    return walk(lambda inputs: program.unpack(inputs)[0], *args)


def judged(program: Program, inputs: Inputs, draws: Array) -> tuple[PyTree, Array, Array]:
    """Flat draws as the user gets them, their violation, and `tol`."""
    problem, layout = program.unpack(inputs)[0], program.template.unknowns
    best = functools.partial(_best_rounding, problem, layout)
    flat, violations = lax.map(best, lax.collapse(draws, 0, 2), batch_size=64)
    return layout.unravel(flat.reshape(draws.shape)), violations.max(), problem.promised


def _linearized(program: Program, inputs: Inputs, index: int) -> Any:
    problem = program.unpack(inputs)[0]
    return problem.blocks[index].linearize(jnp.zeros_like(problem.start))


def _best_rounding(problem: Problem, layout: Layout, x: Array) -> tuple[Array, Array]:
    """A draw and its violation. If it misses a large total, others of its last bits are tried."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, violation = state
        other = x + x * (count > 0) * epsilon(x) * noise(count, x.shape, x.dtype) ** 3
        own = problem.judge(layout.rounded(other))
        x, violation = select(own <= violation, (other, own), (x, violation))
        return count + 1, x, violation

    return lax.while_loop(
        lambda state: (state[2] > problem.promised) & (state[0] < _MOST_ROUNDINGS),
        attempt,
        (jnp.uint32(0), x, jnp.array(jnp.inf, x.dtype)),
    )[1:]


def _linear(matrix: Floats, lower: Floats, upper: Floats) -> Model:
    return Model.linear(matrix, lower, upper, np.arange(len(lower)))


def _written_out(model: Model, unknowns: int) -> tuple[Model, Ints]:
    """The rows that are linear in the unknowns, and the values of the other rows.

    A variable that an equation defines, such as a state or a long sum, is replaced by its terms.
    """
    rows, defines = model.rows, (model.values < 0) & (model.lower == model.upper)
    terms, shift = sp.eye_array(model.width, unknowns, format="csr"), np.zeros(model.width)
    left, spent = np.arange(unknowns, model.width), np.zeros(len(defines), bool)
    while True:
        rest = rows[:, left]
        counts = np.diff(rest.indptr)
        if not len(ready := np.flatnonzero(defines & (counts == 1))):
            break
        places, firsts = np.unique(rest.indices[rest.indptr[ready]], return_index=True)
        ready = ready[firsts]
        entries = 1 / rest.data[rest.indptr[ready]], (left[places], np.arange(len(ready)))
        solved = sp.csr_array(entries, (model.width, len(ready)))
        terms -= solved @ rows[ready] @ terms
        shift += solved @ (model.upper[ready] - rows[ready] @ shift)
        left, spent[ready] = np.delete(left, places), True
    own = model.keeping((counts == 0) & ~spent)
    lower, upper = (each - own.rows @ shift for each in (own.lower, own.upper))
    others = np.append(model.values[counts > 0], np.full(len(model.kinds), -1))
    return Model.linear(own.rows @ terms, lower, upper, own.values), others
