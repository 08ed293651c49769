"""Sparse-view CT with data, box and total-variation constraints, beside SupPy.

Usage: python -m benchmarks.tomography
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import cfpjax as cfp
from benchmarks.helpers.peers import iterate
from benchmarks.helpers.timing import fastest, header, ms, row

TOL = 0.05  # Half the noise bound. SupPy needs minutes to get much further.


class Scan(NamedTuple):
    phantom: np.ndarray
    angles: np.ndarray
    """In degrees."""
    A: scipy.sparse.csr_array
    """One row for each angle and detector."""
    sinogram: np.ndarray
    noise: float
    """A bound on each measurement's error."""


def scan(size: int = 128, views: int = 30, noise: float = 0.1) -> Scan:
    """Parallel beams through the Shepp-Logan phantom. Each pixel falls on two detectors."""
    from skimage import data, transform

    phantom = transform.resize(
        data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False
    )
    angles = np.linspace(0, 180, views, endpoint=False)
    down, across = np.indices(phantom.shape).reshape(2, -1) - size // 2
    radians = np.deg2rad(angles)[:, None]
    position = across * np.cos(radians) - down * np.sin(radians) + size // 2
    detectors = np.floor(position) + np.arange(2)[:, None, None]
    seen = (detectors >= 0) & (detectors < size)
    _, view, pixel = np.nonzero(seen)
    entries = (
        (1 - np.abs(position - detectors))[seen],
        (view * size + detectors[seen].astype(int), pixel),
    )
    A = scipy.sparse.csr_array(entries, (views * size, size**2))
    A = scipy.sparse.csr_array((A.data, A.indices.astype("i4"), A.indptr.astype("i4")), A.shape)
    errors = np.random.default_rng(0).uniform(-noise, noise, views * size)
    return Scan(phantom, angles, A, A @ phantom.ravel() + errors, noise)


def total_variation(image: Any) -> Any:
    return abs(image[1:] - image[:-1]).sum() + abs(image[:, 1:] - image[:, :-1]).sum()


def constraints(data: Scan, budget: float) -> dict[str, Any]:
    return {
        "data": cfp.Linear(data.A, data.sinogram - data.noise, data.sinogram + data.noise),
        "box": cfp.Box(0, 1),
        "variation": lambda image: total_variation(image) / budget - 1,
    }


def main() -> None:
    from suppy import feasibility, projections

    data = scan()
    shape, budget = data.phantom.shape, 1.3 * total_variation(data.phantom)
    bands = data.A, data.sinogram - data.noise, data.sinogram + data.noise

    def violation(x: np.ndarray) -> float:
        misfit = np.abs(data.A @ x - data.sinogram).max() - data.noise
        return max(misfit, -x.min(), x.max() - 1, total_variation(x.reshape(shape)) / budget - 1)

    slope = jax.jit(jax.grad(lambda x: total_variation(x.reshape(shape))))
    box = projections.BoxProjection(np.zeros(data.phantom.size), np.ones(data.phantom.size))
    entries = {}
    for omega in (1.0, 1.5, 1.9):
        smooth = projections.SubgradientProjection(
            lambda x: total_variation(x.reshape(shape)) - budget,
            lambda x: np.asarray(slope(x)),
            relaxation=omega,
        )
        by_view = [shape[0]] * len(data.angles)
        for method in (
            feasibility.SequentialAMSHyperslab(*bands, algorithmic_relaxation=omega),
            feasibility.ExtrapolatedLandweberHyperslab(*bands, relaxation=omega),
            feasibility.AdaptiveStepLandweberHyperslab(*bands, relaxation=omega),
            feasibility.BlockIterativeExtrapolatedLandweberHyperslab(*bands, by_view, omega),
        ):
            sweep = projections.SequentialProjection([method, smooth, box])
            name = f"SupPy {type(method).__name__}, relaxation {omega}"
            entries[name] = iterate(sweep.project, np.zeros(data.phantom.size), violation, TOL, 10)

    run = partial(cfp.solve, constraints(data, budget), jnp.zeros(shape), tol=TOL)
    solution = run()
    reached = {name: entry.warm for name, entry in entries.items() if violation(entry.x) <= TOL}
    times = fastest({"cfpjax": run, **reached}, budget=3)
    header("Solver", "ms", "Steps", "Violation")
    row("cfpjax", ms(times["cfpjax"]), solution.steps, f"{violation(np.ravel(solution.x)):.1e}")
    for name, entry in entries.items():
        seconds = ms(times[name]) if name in times else "not in 10 s"
        row(name, seconds, entry.steps, f"{violation(entry.x):.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
