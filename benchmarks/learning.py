"""Two trainings in float32: the costs of a shortest path, and a policy behind a barrier filter.

Usage: python -m benchmarks.learning [paths | policy]

The paths are Elmachtoub and Grigas's (2022): a 5 x 5 grid whose costs are a polynomial in five
features, and a linear model of them. Regret is the excess cost of the chosen paths on held-out
data, as a share of the least cost. Dynamic programming in NumPy judges it.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import cfpjax as cfp
from benchmarks.helpers.timing import header, once, row

SIDE = 5
EDGES = [(k, k + 1) for k in range(SIDE**2) if (k + 1) % SIDE]
EDGES = sorted(EDGES + [(k, k + SIDE) for k in range(SIDE**2 - SIDE)])
NODES = np.eye(SIDE**2)
FLOWS = np.array([NODES[head] - NODES[tail] for tail, head in EDGES]).T
PATHS = [cfp.Linear(FLOWS, *[NODES[-1] - NODES[0]] * 2), cfp.Box(lower=0)]


def trained(loss, params, rate, batches):
    """Also returns the first output of `loss` and the largest gradient at each update."""
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def update(last, batch):
        (value, more), slopes = jax.value_and_grad(loss, has_aux=True)(last[0], batch)
        updates, state = optimizer.update(slopes, last[1])
        return (optax.apply_updates(last[0], updates), state), (
            value,
            optax.tree.norm(slopes),
            more,
        )

    (params, _), records = jax.lax.scan(update, (params, optimizer.init(params)), batches)
    return params, *records


def cost_of_path(guessed, true):
    """The `true` cost of the path that is shortest by the `guessed` costs."""
    best, paid = np.full((2, SIDE**2, len(true)), np.inf)
    best[0] = paid[0] = 0
    for k, (tail, head) in enumerate(EDGES):
        shorter = best[tail] + guessed[:, k] < best[head]
        best[head] = np.where(shorter, best[tail] + guessed[:, k], best[head])
        paid[head] = np.where(shorter, paid[tail] + true[:, k], paid[head])
    return paid[-1].sum()


@jax.jit
def through_paths(weights, batches, smoothing):
    def loss(weights, batch):
        def path(guess):
            guess = guess / guess.std()
            return cfp.minimize(lambda x: guess @ x, PATHS, 0 * guess, smoothing=smoothing)

        found = jax.vmap(path)(batch[0] @ weights)
        return (found.x * batch[1]).sum(1).mean(), found.success.all()

    return trained(loss, weights, 0.03, batches)


def paths():
    header("Degree", "Least squares", "Exact derivative", "`smoothing=0.1`", "NaN gradients", "s")
    for degree in (4, 6, 8):
        rng = np.random.default_rng(degree)
        features, B = rng.normal(size=(3000, 5)), rng.random((5, len(EDGES))) < 0.5
        costs = ((features @ B / 5**0.5 + 3) ** degree + 1) / 3.5**degree
        costs *= rng.uniform(0.5, 1.5, costs.shape)
        features, held = np.column_stack([features, np.ones(3000)]), slice(1000, None)
        fitted = np.linalg.lstsq(features[:1000], costs[:1000])[0]
        picks = rng.integers(1000, size=(150, 32))
        batches = features[picks], costs[picks]
        exact = through_paths(fitted, batches, None)
        seconds, smooth = once(lambda w=fitted, own=batches: through_paths(w, own, 0.1))
        models, least = (fitted, exact[0], smooth[0]), cost_of_path(costs[held], costs[held])
        paid = [cost_of_path(features[held] @ np.asarray(each), costs[held]) for each in models]
        broken = (int(np.isnan(each[2]).sum()) for each in (exact, smooth))
        regrets = (f"{each / least - 1:.1%}" for each in paid)
        row(degree, *regrets, "{} and {}".format(*broken), f"{seconds:.0f}")


CENTRES = np.array([[2.0, 0.9], [3.6, -0.9], [5.2, 0.6], [3.9, 2.3]])
RADII, GOAL, STEP = np.array([0.8, 0.9, 0.7, 0.6]), np.array([7.5, 0.2]), 0.25
MOTORS = {"a box": cfp.Box(-1, 1), "a disc": cfp.Ball(0, 1)}


def flight(params, start, motor):
    """The cost of one, the steps at which the barrier had to give, and whether all were solved."""

    def step(position, time):
        wind = jnp.array([0.0, -2.2]) * jnp.exp(-(((time - 2.6) / 0.6) ** 2))
        hidden = jnp.tanh(jnp.append(position / 4, time / 4) @ params["hidden"] + params["bias"])
        wish = (GOAL - position) / 4 + hidden @ params["out"]
        distances = jnp.linalg.norm(position - CENTRES, axis=1)
        normals = (position - CENTRES) / distances[:, None]
        barrier = cfp.Linear(normals, lower=2 * (RADII - distances) - normals @ wind)

        def effort(u):
            return ((u - wish) ** 2).sum() + 0.1 * u @ u

        safe, slack = cfp.loosen(barrier, wish, keep=motor, objective=effort)
        position += STEP * (safe.x + wind)
        cost = jnp.square(position - GOAL).sum() / 50 + 10 * slack.sum() + 0.01 * wish @ wish
        return position, (cost, slack.any(), safe.success)

    costs, conflicts, solved = jax.lax.scan(step, start, STEP * jnp.arange(32))[1]
    return costs.mean(), conflicts.sum(), solved.all()


def policy():
    header("Motor", "Updates", "NaN", "With a failed solve", "Conflicts", "Loss", "s")
    for name, motor in MOTORS.items():
        rng = np.random.default_rng(0)
        params = {"hidden": rng.normal(size=(3, 32)), "bias": rng.normal(size=32)}
        params["out"], starts = (
            np.zeros((32, 2)),
            np.tile(np.linspace([0, -2], [0, 3], 12), (200, 1, 1)),
        )

        def loss(params, starts, motor=motor):
            costs, conflicts, solved = jax.vmap(lambda own: flight(params, own, motor))(starts)
            return costs.mean(), (conflicts.sum(), solved.all())

        train = jax.jit(lambda params, starts, loss=loss: trained(loss, params, 0.003, starts))
        seconds, (_, losses, slopes, (conflicts, solved)) = once(lambda: train(params, starts))  # noqa: B023
        ends = f"{losses[0]:.3f} to {losses[-1]:.3f}"
        counts = np.isnan(losses + slopes).sum(), (~solved).sum(), conflicts.sum()
        row(name, len(losses), *counts, ends, f"{seconds:.0f}")


if __name__ == "__main__":
    for part in (paths, policy):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
