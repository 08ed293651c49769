"""Linear MPC through `minimize`, typed as a simulation, beside DAQP on the condensed problem.

Usage: python -m benchmarks.control

DAQP gets its matrices ready made, and updates one workspace in a Python loop.
"""

from functools import partial

import daqp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, row
from benchmarks.models.layers import double_integrator, linear_control

HORIZON, COUNT, SPEED = 15, 1024, 1.2
"""The first and the last are the layer's."""
LAYER, (states, _) = linear_control(np.random.default_rng(0), COUNT), double_integrator(HORIZON)


def plan(first, warm_start=None):
    return cfp.minimize(*LAYER.build(first), LAYER.start, warm_start=warm_start)


@jax.jit
def in_a_batch(firsts):
    return jax.vmap(plan)(firsts).x


@jax.jit
def in_sequence(firsts):
    def step(last, first):
        found = plan(first, last)
        return found, found.x

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial(plan, warm_start=True), firsts[0]))
    return lax.scan(step, blank, firsts)[1]


def by_daqp(firsts):
    """A function that solves them all."""
    free, forced = map(np.array, jax.jacobian(states, (0, 1))(np.zeros(4), np.zeros((HORIZON, 2))))
    speeds, forced = forced[:, 2:].reshape(2 * HORIZON, -1), forced.reshape(4 * HORIZON, -1)
    drift, ones = (free[:, 2:] @ firsts.T).reshape(2 * HORIZON, -1).T, np.ones((COUNT, 2 * HORIZON))
    slopes = firsts @ free.reshape(-1, 4).T @ forced
    upper, lower = np.hstack([ones, SPEED - drift]), np.hstack([-ones, -SPEED - drift])
    model = daqp.Model()
    model.setup(
        forced.T @ forced + 0.1 * np.eye(2 * HORIZON), slopes[0], speeds, upper[0], lower[0]
    )

    def one(slope, high, low):
        model.update(f=slope, bupper=high, blower=low)
        return model.solve()[0]

    return lambda: list(map(one, slopes, upper, lower))


def main():
    jax.config.update("jax_enable_x64", True)
    scale = np.array([3, 3, 1, 1])
    cases = {
        "batch": (in_a_batch, LAYER.data[0]),
        "warm scan": (in_sequence, scale * np.sin(np.outer(range(COUNT), [1, 2, 3, 5]) / 100)),
    }
    header("States", "Error", "us each", "DAQP, us each", "Speed-up")
    for name, (function, firsts) in cases.items():
        ours, theirs = partial(function, jnp.asarray(firsts)), by_daqp(firsts)
        error, times = (
            np.abs(ours().reshape(COUNT, -1) - np.array(theirs())).max(),
            fastest({0: ours, 1: theirs}),
        )
        each = (f"{1e6 * times[k] / COUNT:.1f}" for k in range(2))
        row(name, f"{error:.0e}", *each, f"{times[1] / times[0]:.2f}")


if __name__ == "__main__":
    main()
