"""Whether each stage earns its place: a problem that it is for, with it and without it.

Usage: python -m benchmarks.ablation [STAGE ...]

Each run has a fresh process, and gives up after `LIMIT` seconds. `Descent` has no case, since
nothing else minimises a function that has no second derivative.
"""

import multiprocessing
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import cfpjax as cfp
from benchmarks import layers, planted
from benchmarks.everyday import by_cvxpy, with_level
from benchmarks.helpers.timing import fastest, header, ms, once, row
from benchmarks.models.everyday import MODELS
from benchmarks.models.layers import LAYERS
from cfpjax._src import route
from cfpjax._src.methods.bundle.boxed import Boxed
from cfpjax._src.optimum import haugazeau
from cfpjax._src.repair import question
from cfpjax._src.route import Kind, Structure

LIMIT = 100
CASES = {}


def case(remove):
    return lambda work: CASES.setdefault(work.__name__, (work, remove))


def without(kind, number=None):
    def is_kept(step):
        return step.kind != kind or number not in (None, step.number)

    def remove():
        steps = route.route
        route.route = lambda *args: list(filter(is_kept, steps(*args)))

    return remove


def without_pivots():
    """The general solver takes their place."""
    route.table.suits_pivots = lambda shape: False


def everyday(name, rng):
    model = MODELS[name](rng)
    least = by_cvxpy(model, None).value
    return with_level(model, least + model.margin * abs(least)), model.start


def layer(name, rng):
    start, data, build, _ = LAYERS[name](rng, 64)
    return partial(jax.jit(jax.vmap(lambda *own: cfp.minimize(*build(*own), start))), *data)


def conflicting_rows(rng):
    A, b, points = layers.random_rows(rng, 1024, 6, 20)
    return [jnp.asarray(each) for each in (*layers.with_conflicts(rng, A, b), points)]


def shared_rows(rng, rows, size):
    A, b = rng.normal(size=(rows, size)) / size**0.5, rng.random(rows)
    run = jax.jit(jax.vmap(cfp.project, (None, 0)))
    return partial(run, cfp.Linear(A, upper=b), rng.normal(size=(1024, size)))


@case(without(Kind.LOOP, 1))
def working_set(rng):
    data = planted.planted(rng, 256, feasible=False)
    run = jax.jit(jax.vmap(lambda *own: cfp.solve(planted.constraints, np.zeros(6), own)))
    return partial(run, *data)


@case(lambda: setattr(Boxed, "if_suited", lambda shape: ()))
def least_squares_in_a_box(rng):
    A = rng.random((5, 30_000))
    parts = [cfp.Linear(A, *[0.99 * A.sum(1)] * 2), cfp.Box(1, 3)]
    return partial(jax.jit(cfp.solve), parts, rng.normal(size=30_000))


@case(without_pivots)
def pivots_for_any_point(rng):
    *rows, points = conflicting_rows(rng)
    return partial(cfp.solve_batch, layers.halfspaces, points, rows, args_axes=0)


@case(lambda: setattr(route.table, "cuts_are_dear", lambda *_: False))
def newton_for_any_point(rng):
    U, V = np.linalg.qr(rng.normal(size=(2, 400, 400)))[0]
    A = U * np.logspace(4, 0, 400) @ V
    b = A @ rng.uniform(-2, 2, 400)
    thin = [lambda x: jnp.linalg.norm(A @ x - b) - 0.1, lambda x: jnp.abs(x) - 3]
    return partial(jax.jit(partial(cfp.solve, thin)), np.zeros(400))


@case(without(Kind.ENGINE))
def early_engine(rng):
    return partial(cfp.solve, *everyday("flow", rng))


@case(without(Kind.LAST_RESORT))
def last_resort(rng):
    data = [each.astype("float32") for each in planted.planted(rng, 256, feasible=False)]
    starts = np.zeros((256, 6), "float32")
    return partial(cfp.solve_batch, planted.constraints, starts, data, args_axes=0)


@case(lambda: setattr(route.table, "has_closed_form", lambda *_: False))
def closed_form(rng):
    run = jax.jit(jax.vmap(partial(cfp.project, cfp.Ball(0, 1))))
    return partial(run, rng.normal(size=(1024, 50)))


@case(without(Kind.SPLITTING))
def splitting(rng):
    return shared_rows(rng, 100, 100)


@case(without_pivots)
def pivots_after_splitting(rng):
    return shared_rows(rng, 400, 40)


@case(without_pivots)
def pivots(rng):
    return partial(layers.nearest, *layers.condensed_control(rng, 200, 2, 25))


@case(without_pivots)
def pivots_on_pieces(rng):
    return layer("linear_control", rng)


@case(without(Kind.GRADIENTS))
def projected_gradients(rng):
    X = rng.normal(size=(4000, 1000)) / 1000**0.5
    signed = X * np.sign(X @ rng.normal(size=1000) + rng.logistic(size=len(X)))[:, None]
    run = partial(cfp.minimize, lambda x, A: jax.nn.softplus(-(A @ x)).sum(), cfp.Box(0))
    return partial(jax.jit(run), np.zeros(1000), (signed,))


@case(lambda: setattr(Structure, "takes_newton", False))
def newton(rng):
    return layer("lasso", rng)


@case(lambda: setattr(Structure, "takes_newton", True))
def dual_ascent(rng):
    sets = [cfp.Box(0, 1), cfp.Ball(0.1, 20)]
    return partial(jax.jit(cfp.project), sets, rng.normal(size=20_000))


@case(without(Kind.ASCENT))
def ascent_before_cuts(rng):
    sets = [cfp.Box(0, 1), cfp.Linear(np.ones(1000), 100, 100)]
    return partial(jax.jit(cfp.project), sets, rng.normal(size=1000))


@case(lambda: setattr(haugazeau, "_LARGE_POOL", np.inf))
def kept_factors(rng):
    @jax.custom_vjp
    def length(x):
        return jnp.abs(x).sum()

    length.defvjp(lambda x: (length(x), x), lambda x, weight: (weight * jnp.sign(x),))
    return partial(jax.jit(partial(cfp.project, lambda x: length(x) - 5)), rng.normal(size=100))


@case(lambda: setattr(question, "_by_engines", lambda *_: None))
def elastic_program(rng):
    A = scipy.sparse.random_array((600, 300), density=0.01, rng=rng, data_sampler=rng.normal)
    rows = cfp.Linear(A.tocsr(), upper=rng.normal(1, 1, 600))
    return lambda: cfp.loosen(rows, np.zeros(300), keep=cfp.Box(-1, 1), norm=1)[0]


def measure(name, whole):
    jax.config.update("jax_enable_x64", True)
    work, remove = CASES[name]
    if not whole:
        remove()
    run = work(np.random.default_rng(0))
    first, found = once(run)
    decided = np.isin(found.status, [cfp.Status.FEASIBLE, cfp.Status.INFEASIBLE])
    return f"{decided.sum()} of {decided.size}", f"{first:.0f}", ms(fastest({0: run})[0])


def fresh(name, whole):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(measure, (name, whole)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return "none", f"over {LIMIT}", ""


def main():
    header("Stage", "Decided", "First call, s", "ms", "Without it", "First call, s", "ms")
    for name in sys.argv[1:] or CASES:
        row(name, *fresh(name, True), *fresh(name, False))


if __name__ == "__main__":
    main()
