"""`keep_feasible`: an optax transformation that keeps parameters inside a convex set."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.engine.spread import Result
from cfpjax._src.linalg.basics import select
from cfpjax._src.nearest.haugazeau import Haugazeau
from cfpjax._src.nearest.program import NearestProgram
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import Status


class KeepFeasibleState(NamedTuple):
    status: Array
    """The `Status` of the last projection."""
    violation: Array
    """The largest constraint value at the parameters, once the last update is applied."""
    steps: Array
    """The steps that the last projection took."""
    warm: Any
    """Cuts and duals for the next projection to start from."""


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
    bounds = limits(tol, max_steps)

    def nearest(point: PyTree, warm: Any, bounds: Array) -> tuple[Result, Problem, Any]:
        method = Haugazeau(warm, polish=False)
        program, inputs, traced = prepare(
            NearestProgram, point, constraints, args, method, bounds, Options()
        )
        run = program.pipeline.transformable if traced else program.pipeline
        return run(lax.stop_gradient(inputs)), program.unpack(inputs)[0], program.template.unknowns

    def warm_of(result: Result) -> Any:
        return None if result.extra is None else result.extra.warm

    def init(params: PyTree) -> KeepFeasibleState:
        result, _, _ = nearest(params, None, limits(tol, 0))
        solution = result.solution
        return KeepFeasibleState(
            solution.status, solution.violation, solution.steps, warm_of(result)
        )

    def update(
        updates: PyTree, state: KeepFeasibleState, params: PyTree = None
    ) -> tuple[PyTree, KeepFeasibleState]:
        if params is None:
            raise ValueError("`keep_feasible` needs `params`: call `update(grads, state, params)`.")
        result, problem, layout = nearest(optax.apply_updates(params, updates), state.warm, bounds)
        solution = result.solution
        projected = jax.tree.map(jnp.subtract, solution.x, params)
        updates = select(solution.success & (solution.steps == 0), updates, projected)

        # Adding the update rounds, so we judge the parameters that the caller will really have.
        new, old = (
            problem.evaluate(layout.ravel(each)).violation
            for each in (optax.apply_updates(params, updates), params)
        )
        hold = (new > problem.tol) & (old <= new)
        updates = select(hold, jax.tree.map(jnp.zeros_like, updates), updates)
        missed = solution.success & (new > problem.tol)
        status = jnp.where(missed, jnp.int32(Status.STALLED), solution.status)
        warm = select(solution.success, warm_of(result), state.warm)
        return updates, KeepFeasibleState(status, jnp.where(hold, old, new), solution.steps, warm)

    return optax.GradientTransformation(init, update)
