"""A set's linear rows, its other constraints, and the compiled walk among them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from cfpjax._src.engine.job import Inputs, compiled
from cfpjax._src.engine.program import Program
from cfpjax._src.linalg.basics import dot
from cfpjax._src.node import PyTree
from cfpjax._src.reading.affine import Floats
from cfpjax._src.sampling.frame import Frame
from cfpjax._src.sampling.walk import SIDES, excess, walk


class WalkProgram(Program):
    def rows(self, inputs: Inputs) -> tuple[sp.csr_array, Floats, Floats, tuple[int, ...]]:
        """All that reads as `lower <= rows @ x <= upper`, and the places of the other blocks."""
        shape, curved = self.template.shape, []
        parts = [(sp.csr_array((0, shape.unknowns)), np.zeros(0), np.zeros(0))]
        for index, reading in enumerate(self.plan.handover.begin(inputs)[0].parts):
            model = reading.model
            if (
                model
                and model.is_linear
                and model.width == shape.unknowns
                and not reading.assumptions
            ):
                parts.append(model[:3])
            elif shape.kinds[index] in ("box", "rows"):
                matrix, *bounds = (
                    np.asarray(each, float) for each in self._linearized(inputs, index)
                )
                parts.append((sp.csr_array(matrix), bounds[0], bounds[1]))
            else:
                curved.append(index)
        matrices, lower, upper = zip(*parts, strict=True)
        return (
            sp.vstack(matrices, "csr"),
            np.concatenate(lower),
            np.concatenate(upper),
            tuple(curved),
        )

    def typed(self, frame: Frame) -> Frame:
        """On the device, with idle sides added."""
        idle = -len(frame.room) % SIDES or SIDES * (not len(frame.room))
        padded = frame._replace(
            columns=np.pad(frame.columns, ((0, 0), (0, idle))),
            room=np.append(frame.room, [1.0] * idle),
        )
        return jax.device_put(jax.tree.map(lambda a: a.astype(self.template.shape.dtype), padded))

    def values(self, curved: Sequence[int], y: Array, inputs: Inputs, frame: Any) -> Array:
        """The constraints in the coordinates of a frame."""
        problem = self.unpack(inputs)[0]
        own = excess(
            problem, [problem.blocks[k] for k in curved], frame.centre + dot(y, frame.basis)
        )
        return jnp.append(dot(y, frame.columns) - frame.room, own)

    @functools.cached_property
    def walk(self) -> Any:
        """`(curved, draws, inputs, frame, y, key, strides, report) -> ys`."""
        return compiled(
            functools.partial(walk, lambda inputs: self.unpack(inputs)[0]), static_argnums=(0, 1, 7)
        )

    @functools.cached_property
    def judge(self) -> Any:
        """`(inputs, flat draws) -> (draws as the user gets them, their violation, tol)`."""

        def judge(inputs: Inputs, draws: Array) -> tuple[PyTree, Array, Array]:
            problem, layout = self.unpack(inputs)[0], self.template.unknowns
            violations = lax.map(
                lambda x: problem.judge(layout.rounded(x)), lax.collapse(draws, 0, 2), batch_size=64
            )
            return layout.unravel(draws), violations.max(), problem.promised

        return compiled(judge)

    @functools.cached_property
    def _linearized(self) -> Any:
        def linearized(inputs: Inputs, index: int) -> Any:
            problem = self.unpack(inputs)[0]
            return problem.blocks[index].linearize(jnp.zeros_like(problem.start))

        return compiled(linearized, static_argnums=1)
