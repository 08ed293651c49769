"""The twelve problems on which cfpjax is compared with its peers.

All are feasible. `constraints(x, *args)` gives values that must be <= 0, and a run counts only if
the largest is <= 1e-6 in float64. The real data comes with scikit-learn and scikit-image.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    constraints: Callable[..., jax.Array]
    args: tuple
    x0: np.ndarray


def paper(seed: int = 0) -> Problem:
    """Section 4 of Li and Gao (2008)."""

    def constraints(x):
        x1, x2, x3, x4 = x
        return jnp.stack(
            [
                -2 * x1 - 4 * x2 - 5 * x3 - x4,
                3 * x1 - x2 + 7 * x3 - 2 * x4 + 1,
                -5 * x1 - 2 * x2 - x3 - 6 * x4 + 15,
                (x2 - 2) + (x1 - 1) ** 2,
                (x1 - 2) ** 4 - (x2 + 2),
            ]
        )

    return Problem(constraints, (), np.full(4, 100.0))


def _halfspaces(x, A, b):
    return A @ x - b


def linear(seed=0, m=2000, n=200, slack=1e-2, column_decades=0, row_decades=0) -> Problem:
    """Dense halfspaces around a hidden point, with optional bad column or row scaling."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * np.logspace(0, -column_decades, n)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    b = A @ rng.normal(size=n) + slack * rng.random(m)
    scale = 10 ** rng.uniform(-row_decades, row_decades, m)
    return Problem(_halfspaces, (A * scale[:, None], b * scale), 10 * rng.normal(size=n))


def ellipsoids(seed=0, m=50, n=100) -> Problem:
    """Ellipsoids that barely share a hidden point."""
    rng = np.random.default_rng(seed)
    B, c = rng.normal(size=(m, n, n)) / np.sqrt(n), rng.normal(size=(m, n))
    squared_radius = 1.001 * ((B @ rng.normal(size=n) - c) ** 2).sum(1)

    def constraints(x, B, c, squared_radius):
        return ((B @ x - c) ** 2).sum(1) - squared_radius

    return Problem(constraints, (B, c, squared_radius), 10 * rng.normal(size=n))


def matrix_inequality(seed=0, size=30, n=100, largest_only=False) -> Problem:
    """A0 + sum_i x_i A_i negative semidefinite, by all eigenvalues or by the largest alone."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, size, size))
    A = (A + A.transpose(0, 2, 1)) / np.sqrt(2 * size)
    hidden, S = rng.normal(size=n), rng.normal(size=(size, size // 2))
    A0 = -np.tensordot(hidden, A, 1) - S @ S.T / size - 1e-2 * np.eye(size)

    def constraints(x, A0, A):
        eigenvalues = jnp.linalg.eigvalsh(A0 + jnp.tensordot(x, A, 1))
        return eigenvalues[-1:] if largest_only else eigenvalues

    return Problem(constraints, (A0, A), np.zeros(n))


def digits(seed=0, digit=3) -> Problem:
    """Separate one digit from the rest with margin 1 (UCI optical digits)."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    X = np.c_[X, np.ones(len(X))] * np.where(y == digit, 1.0, -1.0)[:, None]
    return Problem(_halfspaces, (-X, -np.ones(len(X))), np.zeros(X.shape[1]))


def cancer(seed=0) -> Problem:
    """A classifier with bounded logistic loss and l1 norm (UCI Wisconsin breast cancer)."""
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) * (2.0 * y - 1)[:, None]

    def constraints(x, X):
        return jnp.stack([jnp.logaddexp(0, -X @ x).mean() - 0.075, jnp.abs(x).sum() - 15])

    return Problem(constraints, (X,), np.zeros(X.shape[1]))


def deblur(seed=0, size=128) -> Problem:
    """An image in [0, 1] that fits blurred, noisy data and has bounded total variation."""
    from skimage import data, transform

    def total_variation(image):
        return jnp.abs(jnp.diff(image, axis=0)).sum() + jnp.abs(jnp.diff(image, axis=1)).sum()

    def constraints(x, transfer, observed, noise_energy, variation):
        image = x.reshape(size, size)
        residual = jnp.fft.irfft2(transfer * jnp.fft.rfft2(image)) - observed
        budgets = [(residual**2).sum() / noise_energy - 1, total_variation(image) / variation - 1]
        return jnp.concatenate([jnp.stack(budgets), -x, x - 1])

    truth = transform.resize(data.camera() / 255.0, (size, size))
    kernel = np.zeros((size, size))
    kernel[:5, :5] = 1 / 25
    transfer = np.fft.rfft2(np.roll(kernel, (-2, -2), (0, 1)))
    noise = 0.01 * np.random.default_rng(seed).normal(size=(size, size))
    observed = np.fft.irfft2(transfer * np.fft.rfft2(truth)) + noise
    args = (transfer, observed, (noise**2).sum(), 0.8 * float(total_variation(truth)))
    return Problem(constraints, args, observed.ravel())


SUITE: dict[str, Callable[..., Problem]] = {
    "paper": paper,
    "linear": linear,
    "linear_thin": partial(linear, m=420, slack=1e-4),
    "linear_bad_columns": partial(linear, column_decades=3),
    "linear_bad_rows": partial(linear, row_decades=3),
    "ellipsoids": ellipsoids,
    "matrix_inequality": matrix_inequality,
    "largest_eigenvalue": partial(matrix_inequality, largest_only=True),
    "digits_0": partial(digits, digit=0),
    "digits_3": digits,
    "cancer": cancer,
    "deblur": deblur,
}
