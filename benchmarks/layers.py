"""Batches in which every member has rows of its own: projections, verdicts, repairs, warm starts.

Usage: python -m benchmarks.layers [SEED]
"""

import statistics
import sys
from functools import partial

import daqp
import jax
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, row


def random_rows(rng, count, size, rows):
    A = rng.normal(size=(count, rows, size))
    b = np.einsum("kmn,kn->km", A, rng.normal(size=(count, size))) + rng.random((count, rows))
    return A, b, 3 * rng.normal(size=(count, size))


def condensed_control(rng, count, inputs, horizon, states=4, growth=(0.9, 1.05)):
    """Bounds on the inputs and states of a random system, in the metric of its cost."""
    members = []
    for _ in range(count):
        F = np.linalg.qr(rng.normal(size=(states, states)))[0] * rng.uniform(*growth)
        G, size = rng.normal(size=(states, inputs)), inputs * horizon
        forced, free = [np.zeros((states, size))], [rng.normal(size=states)]
        for step in range(horizon):
            forced.append(F @ forced[-1] + G @ np.eye(inputs, size, step * inputs))
            free.append(F @ free[-1])
        forced, free = np.vstack(forced[1:]), np.concatenate(free[1:])
        back = np.linalg.inv(np.linalg.cholesky(forced.T @ forced + 0.01 * np.eye(size))).T
        reached = np.abs(free + forced @ rng.uniform(-0.1, 0.1, size)).max() + 0.1
        A = np.vstack([np.eye(size), -np.eye(size), forced, -forced]) @ back
        b = np.concatenate([np.full(2 * size, 0.2), reached - free, reached + free])
        members.append((A, b, -free @ forced @ back))
    return tuple(map(np.array, zip(*members, strict=True)))


def with_conflicts(rng, A, b):
    """In every fourth member, the first row contradicts the next three."""
    A, b, weights = A.copy(), b.copy(), rng.uniform(0.2, 1, 3)
    A[::4, 0], b[::4, 0] = -weights @ A[::4, 1:4], -b[::4, 1:4] @ weights - rng.uniform(0.1, 1)
    return A, b


def by_daqp(A, b, points):
    unit, lower, kinds = (
        np.eye(A.shape[2]),
        np.full(A.shape[1], -1e30),
        np.zeros(A.shape[1], np.intc),
    )
    return [
        daqp.solve(unit, -p, rows, own, lower, kinds)[0]
        for rows, own, p in zip(A, b, points, strict=True)
    ]


@jax.jit
@jax.vmap
def nearest(A, b, point):
    return cfp.project(cfp.Linear(A, upper=b), point)


@jax.jit
@jax.vmap
def repaired(A, b, point):
    return cfp.loosen(cfp.Linear(A, upper=b), point)[0]


def halfspaces(x, A, b):
    return A @ x - b


@partial(jax.jit, static_argnums=3)
def in_sequence(A, b, points, warm):
    def step(last, point):
        found = cfp.project(cfp.Linear(A, upper=b), point, warm_start=warm and last)
        return found, found.x

    return jax.lax.scan(step, step(True, points[0])[0], points)[1]


def daqp_in_sequence(model, gradients):
    found = []
    for gradient in gradients:
        model.update(f=gradient)
        found.append(model.solve()[0])
    return found


def warm_starts(rng, batches, steps=1000):
    """One member of each batch, whose point drifts by 1% a step."""
    header("A sequence", "Size", "Error", "Cold, us", "Warm, us", "DAQP warm, us", "Speed-up")
    for name, (A, b, point) in batches.items():
        A, b, point, model = A[0], b[0], point[0], daqp.Model()
        points = point + 0.01 * np.abs(point).mean() * rng.normal(size=(steps, len(point))).cumsum(
            0
        )
        model.setup(np.eye(len(point)), -point, A, b)
        runs = [partial(in_sequence, *jax.device_put((A, b, points)), w) for w in (False, True)]
        runs.append(partial(daqp_in_sequence, model, -points))
        _, ours, theirs = (np.array(run()) for run in runs)
        times = fastest(dict(enumerate(runs)))
        each = (f"{1e6 * times[k] / steps:.1f}" for k in range(3))
        error, ratio = f"{np.abs(ours - theirs).max():.0e}", f"{times[2] / times[1]:.2f}"
        row(name, "{} x {}".format(*A.shape), error, *each, ratio)


def main(seed=0):
    jax.config.update("jax_enable_x64", True)
    rng, ratios = np.random.default_rng(seed), []
    batches = {
        "random": random_rows(rng, 4096, 6, 20),
        "random, larger": random_rows(rng, 512, 30, 60),
        "control": condensed_control(rng, 1000, 1, 15),
        "control, larger": condensed_control(rng, 1000, 2, 25),
        "control, largest": condensed_control(rng, 200, 4, 25),
        "control, unstable": condensed_control(rng, 200, 1, 30, growth=(1.2, 1.4)),
    }
    header("Rows", "Members", "Size", "Solved", "Error", "ms", "DAQP, ms", "Speed-up")
    for name, data in batches.items():
        ours, theirs = partial(nearest, *jax.device_put(data)), partial(by_daqp, *data)
        found, times = ours(), fastest({0: ours, 1: theirs})
        ratios.append(times[1] / times[0])
        count, *size = data[0].shape
        error = f"{np.abs(found.x - np.array(theirs())).max():.0e}"
        row(
            name,
            count,
            "{} x {}".format(*size),
            found.success.sum(),
            error,
            ms(times[0]),
            ms(times[1]),
            f"{ratios[-1]:.2f}",
        )
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}")

    A, b, points = batches["random"]
    fine, mixed = jax.device_put([(A, b), with_conflicts(rng, A, b)])
    solve = partial(cfp.solve_batch, halfspaces, jax.device_put(points), args_axes=0)
    pairs = {
        "`solve_batch`": (partial(solve, mixed), partial(solve, fine)),
        "`project`": (partial(nearest, *mixed, points), partial(nearest, *fine, points)),
        "`loosen`, against `project`": (
            partial(repaired, *mixed, points),
            partial(nearest, *fine, points),
        ),
    }
    header("A quarter of 4,096 are empty", "Decided", "ms", "All feasible, ms", "Ratio")
    for name, pair in pairs.items():
        decided, _ = (pair[0]().status <= cfp.Status.INFEASIBLE).sum(), pair[1]()
        times = fastest(dict(enumerate(pair)))
        row(name, decided, ms(times[0]), ms(times[1]), f"{times[0] / times[1]:.1f}")
    warm_starts(rng, batches)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
