"""`keep_feasible`: an optax transformation that keeps parameters inside a convex set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from cfpjax._src.engine.cache import prepare
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.engine.sharding import any_sharding
from cfpjax._src.linalg.basics import select
from cfpjax._src.nearest.haugazeau import Haugazeau
from cfpjax._src.nearest.program import NearestProgram
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.solution import Solution, Status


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

    def init(params: PyTree) -> KeepFeasibleState:
        return _init(constraints, args, params, limits(tol, 0))

    def update(
        updates: PyTree, state: KeepFeasibleState, params: PyTree = None
    ) -> tuple[PyTree, KeepFeasibleState]:
        if params is None:
            raise ValueError("`keep_feasible` needs `params`: call `update(grads, state, params)`.")
        return _update(constraints, args, params, updates, state.warm, bounds)

    return optax.GradientTransformation(init, update)


@any_sharding
def _init(constraints: PyTree, args: Any, params: PyTree, bounds: Array) -> KeepFeasibleState:
    solution, warm, _ = _nearest(constraints, args, params, None, bounds)
    return KeepFeasibleState(solution.status, solution.violation, solution.steps, warm)


@any_sharding
def _update(
    constraints: PyTree, args: Any, params: PyTree, updates: PyTree, warm: Any, bounds: Array
) -> tuple[PyTree, KeepFeasibleState]:
    wanted = optax.apply_updates(params, updates)
    solution, warmer, excess = _nearest(constraints, args, wanted, warm, bounds)
    projected = jax.tree.map(jnp.subtract, solution.x, params)
    updates = select(solution.success & (solution.steps == 0), updates, projected)

    # Adding the update rounds, so we judge the parameters that the caller will really have.
    (new, missed), (old, _) = excess(optax.apply_updates(params, updates)), excess(params)
    hold = missed & (old <= new)
    updates = select(hold, jax.tree.map(jnp.zeros_like, updates), updates)
    return updates, KeepFeasibleState(
        status=jnp.where(solution.success & missed, jnp.int32(Status.STALLED), solution.status),
        violation=jnp.where(hold, old, new),
        steps=solution.steps,
        warm=select(solution.success, warmer, warm),
    )


def _nearest(
    constraints: PyTree, args: Any, point: PyTree, warm: Any, bounds: Array
) -> tuple[Solution, Any, Callable[[PyTree], tuple[Array, Array]]]:
    """The projection, the next warm start, and `params -> (violation, violation > tol)`."""
    method = Haugazeau(warm, polish=False)
    program, inputs, traced = prepare(
        NearestProgram, point, constraints, args, method, bounds, Options()
    )
    run = program.pipeline.transformable if traced else program.pipeline
    solution, extra = run(lax.stop_gradient(inputs))

    def excess(params: PyTree) -> tuple[Array, Array]:
        problem = program.unpack(inputs)[0]
        violation = problem.evaluate(program.template.unknowns.ravel(params)).violation
        return violation, violation > problem.tol

    return solution, None if extra is None else extra.warm, excess
