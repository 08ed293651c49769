"""Problems that several test files share, so that they share compiled programs too."""

import jax.numpy as jnp
import numpy as np

PAPER_START = np.full(4, 100.0)


def paper(x, xp=jnp):
    x1, x2, x3, x4 = x
    return xp.stack(
        [
            -2 * x1 - 4 * x2 - 5 * x3 - x4,
            3 * x1 - x2 + 7 * x3 - 2 * x4 + 1,
            -5 * x1 - 2 * x2 - x3 - 6 * x4 + 15,
            (x2 - 2) + (x1 - 1) ** 2,
            (x1 - 2) ** 4 - (x2 + 2),
        ]
    )


def paper_jacobian(x):
    return np.array(
        [
            [-2, -4, -5, -1],
            [3, -1, 7, -2],
            [-5, -2, -1, -6],
            [2 * (x[0] - 1), 1, 0, 0],
            [4 * (x[0] - 2) ** 3, -1, 0, 0],
        ]
    )


def halfspaces(x, A, b):
    return A @ x - b


def disc(x, center, radius):
    return jnp.sum((x - center) ** 2) - radius**2


def mixed(x, A, b, centers, radii, l1, xp=jnp):
    """Halfspaces, balls, and an l1 ball around the first centre."""
    balls = xp.sqrt(((x - centers) ** 2).sum(1)) - radii
    return xp.concatenate([A @ x - b, balls, xp.abs(x - centers[0]).sum(keepdims=True) - l1])


def planted(seed, slack=0.1, distance=1.0):
    """A start, `args` for `mixed`, and a point that satisfies them with about this much room."""
    rng = np.random.default_rng(seed)
    point = distance * rng.normal(size=5)
    A = rng.normal(size=(8, 5)) * 10 ** rng.uniform(-2, 2, (8, 1))
    b = A @ point + slack * rng.random(8) * np.linalg.norm(A, axis=1)
    centers = point + 2 * rng.normal(size=(2, 5))
    radii = np.linalg.norm(point - centers, axis=1) + slack
    l1 = np.asarray(np.abs(point - centers[0]).sum() + slack)
    return 10 * rng.normal(size=5), (A, b, centers, radii, l1), point


def default_tol(dtype):
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4
