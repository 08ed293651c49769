"""A projection that starts where an earlier one ended. A start costs time, never correctness."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.batching import Batch
from cfpjax._src.engine.job import Inputs, Job, Result, compiled
from cfpjax._src.linalg.pivoting import Basis
from cfpjax._src.methods import polyhedral
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Stage
from cfpjax._src.methods.cuts import Cuts
from cfpjax._src.nearest.haugazeau import Haugazeau, Warm
from cfpjax._src.nearest.program import NearestProgram
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import Solution, exportable


class Resuming(Auto):
    warm: Basis | Warm | None = None


class WithCuts(NearestProgram):
    """Its method's `warm` has cuts, which hold only for the data that they were taken for."""

    def unpack(self, inputs: Inputs) -> tuple[Problem, Any, Array]:
        problem, method, max_steps = super().unpack(inputs)
        if isinstance(warm := getattr(method, "warm", None), Warm):
            method = dataclasses.replace(method, warm=warm.valid_for(self.template.digest(inputs)))  # type: ignore[call-arg]
        return problem, method, max_steps

    def warm(self, inputs: Inputs, result: Result) -> Any:
        return result.extra and result.extra.warm.signed(self.template.digest(inputs))


class ResumedProgram(WithCuts):
    """A few linear rows resume from their `Basis`, and other constraints from their cuts."""

    @property
    def _pivots(self) -> bool:
        return polyhedral.suits(self.template.shape)

    def stages(self, method: Any) -> Sequence[Stage]:
        return super().stages(Haugazeau(None if self._pivots else method.warm))

    def _shortcuts(self, batch: Batch | None) -> list[Job]:
        return [self.polyhedral_job] if self._pivots else super()._shortcuts(batch)

    def basis(self, method: Any) -> Basis | None:
        return method.warm

    def remembered(self, warm: Any, basis: Basis | None = None) -> Any:
        shape = self.template.shape
        if not self._pivots:
            return warm
        return basis or Basis.blank(shape.rows, shape.unknowns, shape.dtype)

    def build(self) -> None:
        super().build()
        template, method = self.template, self.method

        def blank(*arrays: Array) -> Any:
            return self.remembered(self._cold(Resuming(), template.problem(arrays, -jnp.ones(()))))

        given = _kinds(getattr(method, "warm", None))
        if given and given != _kinds(jax.eval_shape(blank, *template.specs)):
            raise ValueError(
                "`warm_start` is the solution of a problem with other shapes or another dtype. "
                "Begin again with `warm_start=True`."
            )

    def finish(self, inputs: Inputs, result: Result, traced: bool) -> Solution:
        solution = super().finish(inputs, result, traced)
        if result.extra is not None:
            solution.warm = result.extra.warm if self._pivots else self._signed(inputs, result)
        return solution

    @functools.cached_property
    def _signed(self) -> Any:
        return compiled(self.warm)


def _kinds(tree: Any) -> Any:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


exportable(Basis, Warm, Cuts)
