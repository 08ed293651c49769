"""`superiorize`: a feasible point that is also good by some objective."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from cfpjax._src.engine.entry import entry_point
from cfpjax._src.engine.job import Inputs, compiled
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.linalg.basics import divide, finite, norm
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method, scalar
from cfpjax._src.methods.bundle import Bundle
from cfpjax._src.methods.guard import Guarded
from cfpjax._src.node import PyTree, Scalar, check_between, check_count
from cfpjax._src.problem.modules import freeze, thaw
from cfpjax._src.problem.sets import wants_args
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from cfpjax._src.programs.program import Program
from cfpjax._src.solution import Solution
from cfpjax._src.solve import solve

_WARM_UP = 100  # The longest update in this many rounds caps the rest, which makes them summable.
_OF_OBJECTIVE = Options(names=("x0", "objective"))
_steered: weakref.WeakKeyDictionary[Program, Any] = weakref.WeakKeyDictionary()
"""The last compiled rounds of each program. They go when it leaves the cache."""


@entry_point
def superiorize(
    objective: Callable[..., Array],
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    optimizer: optax.GradientTransformation,
    rounds: int = 1000,
    decay: Scalar | None = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
) -> Solution:
    """Find a feasible point, steering towards a low `objective` on the way.

    Round `k` adds `decay**k` times an update of `optimizer`, and then takes one feasibility step.
    A plain `solve` finishes from there. The result is not a minimiser, and has no derivative.

    Args:
        objective: A scalar function of `x`, or of `x` and `args`.
        optimizer: Any optax optimiser. Its learning rate sets the length of the first steps.
        rounds: How many rounds to interleave.
        decay: Strictly between 0 and 1. By default the last update is a thousandth of the first.
        max_steps: The limit for the final solve.
    """
    rounds = check_count("rounds", rounds, 0)
    decay = 1e-3 ** (1 / max(rounds, 1)) if decay is None else check_between("decay", decay, 0, 1)
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError("`optimizer` must be an optax optimiser, such as `optax.adam(0.01)`.")
    if not callable(objective):
        raise TypeError(f"`objective` must be a function, but it is {objective!r}.")
    bounds, x0 = limits(tol, max_steps), freeze(x0)
    stepper = Bundle(omega=1.0) if method is None or isinstance(method, Auto) else method
    program, inputs, _ = prepare(ANY_POINT, x0, constraints, args, stepper, bounds, Options())
    own_args = args if wants_args(objective) else ()
    goal, data, _ = prepare(ANY_POINT, x0, objective, own_args, Auto(), bounds, _OF_OBJECTIVE)
    if goal.template.shape.rows != 1:
        raise ValueError(f"`objective` must return one number, not {goal.template.shape.rows}.")
    if program not in _steered or _steered[program][:2] != (goal, optimizer):
        run = functools.partial(_interleave, weakref.proxy(program), goal, optimizer)
        _steered[program] = goal, optimizer, compiled(run)
    x, travelled, evaluations = _steered[program][2](
        *lax.stop_gradient((inputs, data, decay)), rounds
    )
    solution = solve(constraints, thaw(x), args, method=method, tol=tol, max_steps=max_steps)
    return dataclasses.replace(
        solution,
        steps=solution.steps + rounds,
        evaluations=solution.evaluations + evaluations,
        radius=jnp.maximum(solution.radius - travelled, 0),
    )


def _interleave(
    program: Program,
    goal: Program,
    optimizer: optax.GradientTransformation,
    inputs: Inputs,
    data: Inputs,
    decay: Array,
    rounds: Array,
) -> tuple[PyTree, Array, Array]:
    problem, method, _ = program.unpack(inputs)
    problem, layout = dataclasses.replace(problem, careful=True), program.template.unknowns
    objective, start = goal.unpack(data)[0], problem.start
    steering = optimizer
    if isinstance(optimizer, optax.GradientTransformation):  # `MultiSteps` is not one.
        steering = optax.with_extra_args_support(optimizer)
    guarded, zero = Guarded(method), jnp.zeros((), start.dtype)

    def value_fn(tree: PyTree) -> Array:
        return objective.values(layout.ravel(tree))[0]

    def one_round(k: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, momentum, longest, memory, evaluations = state
        here, tree = objective.evaluate(x), layout.unravel(x)
        grad = layout.unravel(finite(here.gradient(jnp.ones(1, x.dtype))))
        update, momentum = steering.update(
            grad, momentum, tree, value=here.values[0], grad=grad, value_fn=value_fn
        )
        update = finite(layout.ravel(update))
        longest = jnp.where(k < _WARM_UP, jnp.maximum(longest, norm(update)), longest)
        share = scalar(decay, x) ** k.astype(x.dtype) * jnp.minimum(
            divide(longest, norm(update)), 1
        )
        point = problem.evaluate(x + share * update)
        feasible = point.violation <= problem.tol
        move = guarded.step(point._replace(solved=feasible), memory)
        x = jnp.where(feasible, point.x, move.x)
        return x, momentum, longest, move.memory, evaluations + 1 + move.evaluations

    momentum = steering.init(layout.unravel(start))
    state = start, momentum, zero, guarded.init(problem.evaluate(start))
    x, *_, evaluations = lax.fori_loop(0, rounds, one_round, (*state, jnp.int32(0)))
    # On an empty set the steps can run away, and the final solve is better off at the start.
    violations = [problem.evaluate(each).violation for each in (x, start)]
    x = jnp.where(violations[0] <= 1e6 * jnp.maximum(violations[1], 1), x, start)
    return layout.unravel(x), norm(x - start), evaluations
