"""`keep_feasible`: an optax transformation that keeps parameters inside a convex set."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from cfpjax._src import primitive
from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.job import Inputs, Result
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods.rounding import round_inside
from cfpjax._src.node import PyTree, Scalar
from cfpjax._src.problem.objective import Nearest
from cfpjax._src.programs import optimum, results, searches, warm_starts
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.program import Program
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
        return program.jit(_first_state)(lax.stop_gradient(inputs))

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

    def prepared(point: PyTree, method: Resuming) -> tuple[Program, Inputs, bool]:
        bounds = limits(tol, max_steps)
        return prepare(_KEEPING, point, constraints, args, method, bounds, _OPTIONS, Nearest())

    return optax.GradientTransformation(init, update)


class _Step(Resuming):
    """The point to project is the sum of these two."""

    params: PyTree = None
    updates: PyTree = None


def _first_state(program: Program, inputs: Inputs) -> KeepFeasibleState:
    problem = program.unpack(inputs)[0]
    if has_closed_form(program.structure, program.context(None, False)):
        found = searches.closed_form(program, None, inputs, None, (), None).solution
        return KeepFeasibleState(found.status, found.violation, found.steps, None)
    violation = problem.judge(problem.start)
    status = jnp.where(violation <= problem.promised, Status.FEASIBLE, Status.MAX_STEPS)
    cold = warm_starts.cold(program.structure, problem)
    return KeepFeasibleState(status.astype(jnp.int32), violation, jnp.int32(0), cold)


def _finished(program: Program, inputs: Inputs, result: Result, axis: str | None) -> Solution:
    """Adding an update rounds, so we judge the parameters that the caller will really have."""
    problem, step = program.unpack(inputs)[:2]
    found = results.flattened(program.template, result.solution)
    layout, old = (program.template.coarse or program.template).unknowns, _old(program, inputs)
    untouched = found.success & (found.x == problem.start).all()

    def added(y: Array) -> Array:
        return jnp.where(untouched, y, layout.rounded(old + layout.rounded(y - old)))

    x = results.in_range(problem, found)
    new = round_inside(problem, x, added, results.is_inside(problem, found) & ~untouched, axis)
    found, before = results.judged(problem, found, new), problem.judge(old)
    hold = ~found.success & (found.violation > problem.promised) & (before <= found.violation)
    found.violation, found.warm = (
        jnp.where(hold, before, found.violation),
        optimum.warm_start(program, inputs, result),
    )
    found = results.narrowed(program.template, found)
    if type(step.warm) is type(found.warm):  # A state of stored format 1 may hold another kind.
        found.warm = select(found.success, found.warm, step.warm)
    updates = select(untouched, step.updates, layout.unravel(layout.rounded(new.x - old)))
    found.x = select(hold, jax.tree.map(jnp.zeros_like, updates), updates)
    return found


def _blank(program: Program, inputs: Inputs) -> Result:
    blank = optimum.blank(program, inputs)
    blank.solution.x = select(True, program.unpack(inputs)[1].updates, blank.solution.x)
    return blank


def _old(program: Program, inputs: Inputs) -> Array:
    return program.template.unknowns.ravel(program.unpack(inputs)[1].params)


def _differentiable(
    program: Program, hosted: bool, inputs: Inputs, saved: Array
) -> tuple[Any, Array]:
    (x, *_), trusted = optimum.differentiable(program, hosted, inputs, saved)
    unknowns = program.template.unknowns
    return unknowns.unravel(unknowns.ravel(x) - _old(program, inputs)), trusted


_KEEPING = dataclasses.replace(
    optimum.NEAREST,
    answer=lambda program, inputs: optimum.run(_finished, False, program, inputs, None, True)[0],
    run=functools.partial(optimum.run, _finished, True),
    blank=_blank,
    fields_with_derivative=("x",),
    differentiable=_differentiable,
)
"""The `x` of its solution is the update that leads to the nearest feasible parameters."""

exportable(KeepFeasibleState)
