"""Smoothed layers: their errors against a barrier solve, and their speed beside qpax and Moreau.

Usage: python -m benchmarks.smoothing [--errors | --speed]

The peers return the exact point, with the derivative of the central path at the same smoothing.
Each gets the fastest of its settings whose gradients are within 1% of ours at the median member.
"""

import statistics
import sys
import warnings
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, row
from benchmarks.models import central_paths

SMOOTHINGS = [1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
MEMBERS, MU = 256, 1e-2


def errors():
    header("Layer", "Precision", "Most steps", "Point", "Jacobian in the data", "In `smoothing`")
    for name, make in central_paths.LAYERS.items():
        for dtype in ("float64", "float32"):
            layer = make(np.random.default_rng(0))
            steps, *worst = np.max([*central_paths.errors(layer, SMOOTHINGS, dtype)], 0)
            row(name, dtype, int(steps), *(f"{each:.0e}" for each in worst))
            jax.clear_caches()


def peers(Q, G):
    """Each is a function of a batch of costs and bounds."""
    import moreau
    import qpax
    from cvxpylayers.jax import CvxpyLayer

    (rows, size), found = G.shape, {}
    for backend, tol in [("e", 1e-3), ("e", 1e-5), ("i", 1e-5)]:
        options = {"backend": backend, "solver_tol": tol, "target_kappa": MU}

        def by_qpax(q, h, options=options):
            return qpax.solve_qp_primal(Q, q, jnp.zeros((0, size)), jnp.zeros(0), G, h, **options)

        found["qpax", backend, tol] = jax.vmap(by_qpax)
    x, q, h = cp.Variable(size), cp.Parameter(size), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + q @ x), [G @ x <= h])
    ipm = moreau.IPMSettings(diff_method="smoothed", diff_smoothing_mu=MU)
    active = moreau.ActiveSetSettings(diff_method="smoothed", diff_smoothing_mu=MU)
    for solver, own in {"ipm": ipm, "active_set": active}.items():
        options = {"solver": moreau.SolverType(solver), f"{solver}_settings": own}
        layer = CvxpyLayer(problem, [q, h], [x], solver="MOREAU", solver_args=options)
        found["Moreau", solver] = lambda q, h, layer=layer: layer(q, h)[0]
    return found


def speed_of(size, rows):
    rng = np.random.default_rng(0)
    root, G, weights = (
        rng.normal(size=(size, size)),
        rng.normal(size=(rows, size)),
        rng.random(size),
    )
    Q = root @ root.T / size + 0.1 * np.eye(size)
    data = jax.device_put((rng.normal(size=(MEMBERS, size)), 0.5 + rng.random((MEMBERS, rows))))

    def ours(q, h):
        sides = cfp.Linear(G, upper=h)
        return cfp.minimize(lambda x: x @ Q @ x / 2 + q @ x, sides, jnp.zeros(size), smoothing=MU).x

    runs = {
        name: partial(jax.jit(jax.grad(lambda d, f=layer: (f(*d) @ weights).sum())), data)
        for name, layer in {("cfpjax",): jax.vmap(ours), **peers(Q, G)}.items()
    }
    slopes = {name: np.hstack(run()) for name, run in runs.items()}
    right = slopes["cfpjax",]
    assert np.isfinite(right).all()
    apart = {k: np.median(abs(a - right).max(1) / abs(right).max(1)) for k, a in slopes.items()}
    times, cells, ratios = fastest(runs), [], []
    for peer in ("qpax", "Moreau"):
        own = [name for name in times if name[0] == peer]
        best = min([k for k in own if apart[k] < 0.01] or [min(own, key=apart.get)], key=times.get)
        ratios.append(times[best] / times["cfpjax",])
        cells += ms(times[best]), f"{apart[best]:.0e}", f"{ratios[-1]:.2f}"
    row(f"{rows} x {size}", ms(times["cfpjax",]), *cells)
    return ratios


def speed():
    peer = "Gradients apart", "Speed-up"
    header("Rows x unknowns", "ms", "qpax, ms", *peer, "Moreau, ms", *peer)
    ratios = [speed_of(*each) for each in [(10, 20), (30, 60), (60, 120)]]
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print(
        "\nBy geometric mean, {:.2f} times qpax's speed and {:.2f} times Moreau's.".format(*means)
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="moreau")
    for part in (errors, speed):
        if sys.argv[1:] in ([], [f"--{part.__name__}"]):
            part()
