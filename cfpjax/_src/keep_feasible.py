"""`keep_feasible`: an optax transformation that keeps parameters inside a convex set."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.job import Inputs, Result, compiled
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.objective import Nearest
from cfpjax._src.programs import warm_starts
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.optimum import OptimumProgram
from cfpjax._src.route import Resuming
from cfpjax._src.route.table import has_closed_form
from cfpjax._src.solution import exportable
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
        program, inputs, _ = prepared(params, None)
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
        program, inputs, traced = prepared(optax.apply_updates(params, updates), state.warm)
        return program.applied(inputs, program.result(inputs, traced), params, updates, state.warm)

    def prepared(point: PyTree, warm: Any) -> tuple["_Keeping", Inputs, bool]:
        method, bounds = Resuming(None, warm), limits(tol, max_steps)
        return prepare(_Keeping, point, constraints, args, method, bounds, _OPTIONS, Nearest())

    return optax.GradientTransformation(init, update)


class _Keeping(OptimumProgram):
    @functools.cached_property
    def first_state(self) -> Any:
        def state(inputs: Inputs) -> KeepFeasibleState:
            problem = self.unpack(inputs)[0]
            if has_closed_form(self.structure, self.context(None, False)):
                found = self._closed_form(inputs, None).solution
                return KeepFeasibleState(found.status, found.violation, found.steps, None)
            violation = problem.judge(problem.start)
            status = jnp.where(violation <= problem.promised, Status.FEASIBLE, Status.MAX_STEPS)
            cold = warm_starts.cold(self.structure, problem)
            return KeepFeasibleState(status.astype(jnp.int32), violation, jnp.int32(0), cold)

        return compiled(state)

    @functools.cached_property
    def applied(self) -> Any:
        return compiled(self._applied)

    def _applied(
        self, inputs: Inputs, result: Result, params: PyTree, updates: PyTree, warm: Any
    ) -> tuple[PyTree, KeepFeasibleState]:
        """Adding an update rounds, so we judge the parameters that the caller will really have."""
        problem, layout, found = (
            self.unpack(lax.stop_gradient(inputs))[0],
            self.template.unknowns,
            result.solution,
        )
        old, x = layout.ravel(params), layout.ravel(found.x)

        def added(y: Array) -> Array:
            return layout.rounded(old + layout.rounded(y - old))

        y, new = round_inside(
            problem, lax.stop_gradient(x), lambda y: lax.stop_gradient(added(y)), found.success
        )
        untouched = found.success & (x == problem.start).all()
        new, before = jnp.where(untouched, found.violation, new), problem.judge(old)
        missed = new > problem.promised
        hold = missed & (before <= new)
        own = self.warm(inputs, result)  # A state of stored format 1 may hold another kind.
        warm = select(found.success, own, warm) if type(warm) is type(own) else own
        updates = select(untouched, updates, layout.unravel(y - old))
        return select(hold, jax.tree.map(jnp.zeros_like, updates), updates), KeepFeasibleState(
            status=jnp.where(found.success & missed, jnp.int32(Status.STALLED), found.status),
            violation=jnp.where(hold, before, new),
            steps=found.steps,
            warm=warm,
        )


exportable(KeepFeasibleState)
