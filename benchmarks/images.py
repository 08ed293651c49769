"""Total-variation inpainting and deblurring through an eager `minimize`, beside CVXPY's whole call.

Usage: python -m benchmarks.images [SIDE ...]

Both hand the problem to Clarabel. Each is timed once, and our time includes compilation.
"""

import sys
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from skimage import data, transform

import cfpjax as cfp
from benchmarks.helpers.timing import header, once, row


def variation(u):
    return jnp.sqrt((u[1:, :-1] - u[:-1, :-1]) ** 2 + (u[:-1, 1:] - u[:-1, :-1]) ** 2).sum()


def inpainting(picture, U, rng):
    """Two pixels in five are known."""
    known = rng.random(picture.shape) < 0.4
    seen = picture * known
    rules = [cfp.Equal(lambda u: known * (u - seen)), cfp.Box(0, 255)]
    return partial(cfp.minimize, variation, rules, seen), cp.tv(U), [U[known] == seen[known]]


def blurred(u):
    return (u[1:, 1:] + u[1:, :-1] + u[:-1, 1:] + u[:-1, :-1]) / 4


def deblurring(picture, U, rng):
    seen = blurred(picture) + 2 * rng.normal(size=blurred(picture).shape)

    def cost(u):
        return ((blurred(u) - seen) ** 2).sum() + 2 * variation(u)

    twin = cp.sum_squares(blurred(U) - seen) + 2 * cp.tv(U)
    return partial(cfp.minimize, cost, cfp.Box(0, 255), np.zeros_like(picture)), twin, []


def main(sides):
    jax.config.update("jax_enable_x64", True)
    header("Problem", "Side", "Status", "Error in the value", "s", "CVXPY, s", "Ratio")
    for side in sides:
        picture = transform.resize(data.camera(), (side, side), preserve_range=True)
        for problem in (inpainting, deblurring):
            U = cp.Variable(picture.shape)
            run, cost, rules = problem(picture, U, np.random.default_rng(0))
            twin = cp.Problem(cp.Minimize(cost), [*rules, U >= 0, U <= 255])
            (ours, found), (theirs, least) = once(run), once(partial(twin.solve, cp.CLARABEL))
            cells = cfp.Status(int(found.status)).name, f"{abs(found.value / least - 1):.0e}"
            row(
                problem.__name__,
                side,
                *cells,
                f"{ours:.1f}",
                f"{theirs:.1f}",
                f"{ours / theirs:.2f}",
            )


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or [128, 256])
