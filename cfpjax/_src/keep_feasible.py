"""`keep_feasible`: an optax transformation that keeps parameters inside a convex set."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from cfpjax._src import primitive
from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.objective import Nearest
from cfpjax._src.programs import results, warm_starts
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import Program
from cfpjax._src.programs.optimum import OptimumProgram
from cfpjax._src.route import Resuming
from cfpjax._src.route.table import has_closed_form
from cfpjax._src.solution import Solution, exportable
from cfpjax._src.status import Status

_OPTIONS = Options(names=("params", "constraints"), in_training=True)


class KeepFeasibleState(NamedTuple):
    status: Array
    """The `Status` of the last projection."""
    violation: Array
    """The largest constraint value at the parameters, once the last update is applied."""
    steps: Array
    """The steps that the last projection took."""
    warm: Any
    """What the next projection starts from. It costs or saves time, and changes no result."""


def keep_feasible(
    constraints: PyTree,
    args: Any = (),
    *,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
) -> optax.GradientTransformation:
    """Project each update, so that the parameters satisfy the constraints after `apply_updates`.

    Put it last in an `optax.chain`, and pass `params` to `update`. If a projection finds no
    feasible point, feasible parameters stay where they are, and the state's `status` says why.

    Example:
        >>> import cfpjax as cfp, jax.numpy as jnp, optax
        >>> optimizer = optax.chain(optax.sgd(1.0), cfp.keep_feasible(cfp.Box(0, 1)))
        >>> params = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([2.0, 0.25]), optimizer.init(params), params)
        >>> optax.apply_updates(params, updates).tolist()
        [0.0, 0.25]
    """
    limits(tol, max_steps)

    @entry_point
    def init(params: PyTree) -> KeepFeasibleState:
        if not jax.tree.leaves(params):  # As from `optax.masked` and `optax.tree_map_params`.
            return KeepFeasibleState(jnp.int32(0), jnp.array(-jnp.inf), jnp.int32(0), jnp.int32(0))
        program, inputs, _ = prepared(params, Resuming())
        return program.first_state(lax.stop_gradient(inputs))

    @entry_point
    def update(
        updates: PyTree, state: KeepFeasibleState, params: PyTree = None
    ) -> tuple[PyTree, KeepFeasibleState]:
        if params is None:
            raise ValueError("`keep_feasible` needs `params`: call `update(grads, state, params)`.")
        if not jax.tree.leaves(params):
            return updates, state
        # Equinox leaves None in the updates where the parameters hold something else.
        params = jax.tree.map(
            lambda u, p: None if u is None else p, updates, params, is_leaf=lambda u: u is None
        )
        step = _Step(None, state.warm, params, updates)
        found = primitive.answer(*prepared(optax.apply_updates(params, updates), step))
        return found.x, KeepFeasibleState(found.status, found.violation, found.steps, found.warm)

    def prepared(point: PyTree, method: Resuming) -> tuple["_Keeping", Inputs, bool]:
        bounds = limits(tol, max_steps)
        return prepare(_Keeping, point, constraints, args, method, bounds, _OPTIONS, Nearest())

    return optax.GradientTransformation(init, update)


class _Step(Resuming):
    """The point to project is the sum of these two."""

    params: PyTree = None
    updates: PyTree = None


class _Keeping(OptimumProgram):
    """The `x` of its solution is the update that leads to the nearest feasible parameters."""

    fields_with_derivative = ("x",)

    @functools.cached_property
    def first_state(self) -> Any:
        def state(inputs: Inputs) -> KeepFeasibleState:
            problem = self.unpack(inputs)[0]
            if has_closed_form(self.structure, self.context(None, False)):
                found = self._closed_form(inputs, None, (), None).solution
                return KeepFeasibleState(found.status, found.violation, found.steps, None)
            violation = problem.judge(problem.start)
            status = jnp.where(violation <= problem.promised, Status.FEASIBLE, Status.MAX_STEPS)
            cold = warm_starts.cold(self.structure, problem)
            return KeepFeasibleState(status.astype(jnp.int32), violation, jnp.int32(0), cold)

        return compiled(state)

    def _step(self, inputs: Inputs) -> Any:
        return Program.unpack(self, inputs)[1]

    def finished(self, inputs: Inputs, result: Result, axis: str | None) -> Solution:
        """Adding an update rounds, so we judge the parameters that the caller will really have."""
        problem, step = self.unpack(inputs)[0], self._step(inputs)
        found = results.flattened(self.template, result.solution)
        layout, old = (self.template.coarse or self.template).unknowns, self._old(inputs)
        untouched = found.success & (found.x == problem.start).all()

        def added(y: Array) -> Array:
            return jnp.where(untouched, y, layout.rounded(old + layout.rounded(y - old)))

        x = results.in_range(problem, found)
        new = round_inside(problem, x, added, results.is_inside(problem, found) & ~untouched, axis)
        found, before = results.judged(problem, found, new), problem.judge(old)
        hold = ~found.success & (found.violation > problem.promised) & (before <= found.violation)
        found.violation, found.warm = (
            jnp.where(hold, before, found.violation),
            self.warm(inputs, result),
        )
        found = results.narrowed(self.template, found)
        if type(step.warm) is type(found.warm):  # A state of stored format 1 may hold another kind.
            found.warm = select(found.success, found.warm, step.warm)
        updates = select(untouched, step.updates, layout.unravel(layout.rounded(new.x - old)))
        found.x = select(hold, jax.tree.map(jnp.zeros_like, updates), updates)
        return found

    def _blank(self, inputs: Inputs) -> Result:
        blank = super()._blank(inputs)
        blank.solution.x = select(True, self._step(inputs).updates, blank.solution.x)
        return blank

    def _old(self, inputs: Inputs) -> Array:
        return self.template.unknowns.ravel(self._step(inputs).params)

    def differentiable(self, hosted: bool, inputs: Inputs, saved: Array) -> tuple[Any, Array]:
        (x, *_), trusted = super().differentiable(hosted, inputs, saved)
        unknowns = self.template.unknowns
        return unknowns.unravel(unknowns.ravel(x) - self._old(inputs)), trusted


exportable(KeepFeasibleState)
