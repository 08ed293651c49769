"""The other ways to a feasible point, each set up at its best.

A peer yields `Entry`s, one for each of its settings. Modelling and compilation are left out of
its warm time, and the benchmark keeps the fastest setting that reaches the tolerance.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse

from benchmarks.helpers.timing import once
from benchmarks.models.problems import Problem

TOL = 1e-6
TIME_LIMIT = 20.0


class Entry(NamedTuple):
    x: Any
    steps: int
    first: float
    """Seconds for the first call, modelling and compilation included."""
    warm: float | Callable[[], Any]
    """The solver's own time, or a call for the benchmark to time."""
    whole: Callable[[], Any] | None = None
    """Where its own clock leaves out much of a call, that call."""


def lbfgs_loops(constraints: Callable[..., jax.Array]) -> list[Callable[..., Any]]:
    """optax's L-BFGS on the squared violation, as `run(x0, *args) -> (x, steps)`.

    One loop stops by the loss, which is free but late. The other evaluates the constraints.
    """

    def loop(exact: bool) -> Callable[..., Any]:
        def run(x0: jax.Array, *args: Any) -> tuple[jax.Array, jax.Array]:
            def loss(x: jax.Array) -> jax.Array:
                return 0.5 * jnp.sum(jnp.maximum(constraints(x, *args), 0) ** 2)

            def going(state: Any) -> jax.Array:
                x, memory, steps = state
                if exact:
                    return (constraints(x, *args).max() > TOL) & (steps < 5000)
                return (optax.tree.get(memory, "value") > TOL**2 / 2) & (steps < 5000)

            def step(state: Any) -> Any:
                x, memory, steps = state
                value, grad = optax.value_and_grad_from_state(loss)(x, state=memory)
                update, memory = solver.update(
                    grad, memory, x, value=value, grad=grad, value_fn=loss
                )
                return x + update, memory, steps + 1

            solver = optax.lbfgs()
            x, _, steps = jax.lax.while_loop(going, step, (x0, solver.init(x0), 0))
            return x, steps

        return run

    return [loop(exact=False), loop(exact=True)]


def lbfgs(name: str, problem: Problem) -> Iterator[Entry]:
    for run in map(jax.jit, lbfgs_loops(problem.constraints)):

        def call(run: Any = run) -> Any:
            return run(problem.x0, *problem.args)

        first, (x, steps) = once(call)
        yield Entry(x, int(steps), first, call)


def slsqp(name: str, problem: Problem) -> Iterator[Entry]:
    """A zero objective and compiled Jacobians, stopped at the first feasible iterate."""
    constraints, args, x0 = problem
    if x0.size > 2000:
        return
    wide = jax.eval_shape(constraints, x0, *args).size < x0.size
    values = jax.jit(constraints)
    jacobian = jax.jit((jax.jacrev if wide else jax.jacfwd)(constraints))
    inequality = {
        "type": "ineq",
        "fun": lambda x: -np.asarray(values(x, *args)),
        "jac": lambda x: -np.asarray(jacobian(x, *args)),
    }

    def call() -> Any:
        deadline = time.perf_counter() + TIME_LIMIT

        def stop(x: np.ndarray) -> None:
            if inequality["fun"](x).min() >= -TOL or time.perf_counter() > deadline:
                raise StopIteration

        return scipy.optimize.minimize(
            lambda x: 0.0,
            np.asarray(x0),
            jac=np.zeros_like,
            method="SLSQP",
            constraints=inequality,
            callback=stop,
            options={"maxiter": 2000, "ftol": 1e-12},
        )

    first, result = once(call)
    yield Entry(result.x, result.nit, first, call)


def is_linear(name: str) -> bool:
    return name.startswith(("linear", "digits"))


def _conic_model(name: str, problem: Problem) -> tuple[Any, Any]:
    import cvxpy as cp

    x, args = cp.Variable(problem.x0.size), [np.asarray(each) for each in problem.args]
    if is_linear(name):
        rules = [args[0] @ x <= args[1]]
    elif name == "paper":
        rules = [
            -2 * x[0] - 4 * x[1] - 5 * x[2] - x[3] <= 0,
            3 * x[0] - x[1] + 7 * x[2] - 2 * x[3] + 1 <= 0,
            -5 * x[0] - 2 * x[1] - x[2] - 6 * x[3] + 15 <= 0,
            x[1] - 2 + cp.square(x[0] - 1) <= 0,
            cp.power(x[0] - 2, 4) <= x[1] + 2,
        ]
    elif name == "ellipsoids":
        rules = [cp.norm(B @ x - c) <= r**0.5 for B, c, r in zip(*args, strict=True)]
    elif name in ("matrix_inequality", "largest_eigenvalue"):
        A0, A = args
        rules = [A0 + cp.reshape(A.reshape(len(A), -1).T @ x, A0.shape, order="C") << 0]
    elif name == "cancer":
        rules = [cp.mean(cp.logistic(-args[0] @ x)) <= 0.075, cp.norm1(x) <= 15]
    else:
        _, observed, energy, variation = args
        size = len(observed)
        band = sum(np.roll(np.eye(size), shift, 1) for shift in range(-2, 3)) / 5
        blur = scipy.sparse.kron(*[scipy.sparse.csr_array(band)] * 2, format="csr")
        image = cp.reshape(x, (size, size), order="C")
        jumps = sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))
        rules = [cp.norm(blur @ x - observed.ravel()) <= energy**0.5, jumps <= variation]
        rules += [x >= 0, x <= 1]
    return cp.Problem(cp.Minimize(0), rules), x


def _conic(name: str, problem: Problem, solver: str, settings: list[dict]) -> Iterator[Entry]:
    """The solver's own clock, setup included, at the loosest setting that reaches `TOL`."""
    import cvxpy as cp

    for options in settings:
        began, times = time.perf_counter(), []
        model, x = _conic_model(name, problem)
        while len(times) < 5 and sum(times) < 1:
            try:
                with warnings.catch_warnings(action="ignore"):
                    model.solve(solver=solver, warm_start=False, **options)
            except cp.SolverError:
                return
            stats = model.solver_stats
            first = time.perf_counter() - began if not times else first  # noqa: F821
            times.append(stats.solve_time + (stats.setup_time or 0))
        point = problem.x0 if x.value is None else x.value
        brief = solver == "CLARABEL" and min(times) < 1e-3
        whole = _clarabel_call(model, options) if brief else None
        yield Entry(point, stats.num_iters, first, min(times), whole)
        if problem.constraints(point, *problem.args).max() <= TOL or times[0] > TIME_LIMIT / 2:
            return


def _clarabel_call(model: Any, options: dict) -> Callable[[], Any]:
    """Its set-up and its solve, on matrices that are ready made."""
    from clarabel import DefaultSettings, DefaultSolver
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    data, settings = model.get_problem_data("CLARABEL")[0], DefaultSettings()
    for name, value in (options | {"verbose": False}).items():
        setattr(settings, name, value)
    square, cones = (
        scipy.sparse.csc_array((data["c"].size,) * 2),
        dims_to_solver_cones(data["dims"]),
    )
    return lambda: DefaultSolver(square, data["c"], data["A"], data["b"], cones, settings).solve()


def clarabel(name: str, problem: Problem) -> Iterator[Entry]:
    keys = ("tol_feas", "tol_gap_abs", "tol_gap_rel")
    settings = [
        dict.fromkeys(keys, 10.0**-k) | {"time_limit": TIME_LIMIT} for k in (2, 4, 6, 8, 10)
    ]
    return _conic(name, problem, "CLARABEL", settings)


def scs(name: str, problem: Problem) -> Iterator[Entry]:
    limit = {"time_limit_secs": TIME_LIMIT}
    settings = [{"eps_abs": 10.0**-k, "eps_rel": 10.0**-k} | limit for k in range(2, 12)]
    return _conic(name, problem, "SCS", settings)


def highs(name: str, problem: Problem) -> Iterator[Entry]:
    for algorithm in ("simplex", "ipm") if is_linear(name) else ():
        options = {"solver": algorithm, "run_crossover": "off", "time_limit": TIME_LIMIT}
        yield from _conic(name, problem, "HIGHS", [{"highs_options": options}])


def iterate(
    step: Callable[[np.ndarray], np.ndarray],
    x0: Any,
    violation: Callable[[np.ndarray], float],
    tol: float = TOL,
    limit: float = TIME_LIMIT / 8,
) -> Entry:
    """Find how many steps are needed, so that the timed run need not check for the end."""
    x, steps, began = np.array(x0), 0, time.perf_counter()
    while violation(x) > tol and time.perf_counter() - began < limit:
        x, steps = step(x), steps + 1

    def call() -> np.ndarray:
        x = np.array(x0)
        for _ in range(steps):
            x = step(x)
        return x

    return Entry(x, steps, time.perf_counter() - began, call)


def suppy(name: str, problem: Problem) -> Iterator[Entry]:
    """Its fastest row methods on linear problems, and its subgradient projection on the others."""
    from suppy import feasibility, projections

    constraints, args, x0 = problem
    if is_linear(name):
        A, b = map(np.asarray, args)
        methods = [feasibility.AdaptiveStepLandweberHalfspace(A, b)]
        for omega in (1.0, 1.9):
            methods.append(feasibility.ExtrapolatedLandweberHalfspace(A, b, relaxation=omega))
            methods.append(feasibility.SequentialAMSHalfspace(A, b, algorithmic_relaxation=omega))
        for method in methods:
            yield iterate(method.project, x0, lambda x: (A @ x - b).max())
        return
    value = jax.jit(lambda x, *args: constraints(x, *args).max())
    gradient = jax.jit(jax.grad(value))
    for omega in (1.0, 1.5, 1.9):
        method = projections.SubgradientProjection(
            lambda x: float(value(x, *args)),
            lambda x: np.asarray(gradient(x, *args)),
            relaxation=omega,
        )
        yield iterate(method.project, x0, lambda x: float(value(x, *args)))


PEERS = {
    "optax L-BFGS": lbfgs,
    "SciPy SLSQP": slsqp,
    "Clarabel": clarabel,
    "SCS": scs,
    "HiGHS": highs,
    "SupPy": suppy,
}
