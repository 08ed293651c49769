"""`jit(vmap(grad))` through `minimize`, beside cvxpylayers on Moreau.

Usage: python -m benchmarks.convex_layers [--members N] [LAYER ...]

The loss is a fixed random sum of the point's entries. The first member's point is checked against
Clarabel, and its gradient against a central difference of Clarabel's points.
"""

import argparse
import statistics
import warnings
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import moreau
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import cfpjax as cfp
from benchmarks.layer_models import LAYERS
from benchmarks.timing import fastest, header, ms, once, row

STEP = 1e-3


def twin_of(layer):
    x, parameters = cp.Variable(layer.start.shape), [cp.Parameter(a.shape[1:]) for a in layer.data]
    cost, rules = layer.twin(x, *parameters)
    return cp.Problem(cp.Minimize(cost), rules), parameters, x


def by_clarabel(layer, data):
    problem, parameters, x = twin_of(layer)
    for parameter, value in zip(parameters, data, strict=True):
        parameter.value = value
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return x.value


def ours(layer, weights):
    def loss(data):
        found = cfp.minimize(*layer.build(*data), layer.start)
        return (weights * found.x).sum(), found.x

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def theirs(layer, weights, options):
    problem, parameters, x = twin_of(layer)
    peer = CvxpyLayer(problem, parameters, [x], solver="MOREAU", solver_args=options)

    def loss(data):
        (points,) = peer(*data)
        return (weights * points).sum(), points

    return jax.jit(jax.grad(loss, has_aux=True))


def measure(name, members):
    """Our speed over the peer's, warm and on the first call. None if the peer is never right."""
    rng = np.random.default_rng(0)
    layer = LAYERS[name](rng, members)
    weights, data = rng.normal(size=layer.start.shape), [*map(jnp.asarray, layer.data)]
    way = [rng.normal(size=a.shape[1:]) * np.abs(a[0]).mean() for a in layer.data]
    before, point, after = (
        by_clarabel(layer, [a[0] + t * d for a, d in zip(layer.data, way, strict=True)])
        for t in (-STEP, 0, STEP)
    )
    slope = (weights * (after - before)).sum() / (2 * STEP)

    def errors(result):
        own = sum((a[0] * d).sum() for a, d in zip(result[0], way, strict=True))
        return np.abs(result[1][0] - point).max(), abs(own - slope) / (1 + abs(slope))

    runs, firsts = {"cfpjax": partial(ours(layer, weights), data)}, {}
    firsts["cfpjax"], result = once(runs["cfpjax"])
    for label, options in {"default": {}, "ipm": {"solver": moreau.SolverType("ipm")}}.items():
        run = partial(theirs(layer, weights, options), data)
        seconds, other = once(run)
        if errors(other)[0] < 1e-2:
            runs[label], firsts[label] = run, seconds
    times = fastest(runs, 0.5)
    warm, peer = times.pop("cfpjax"), min(times, key=times.get, default=None)
    finite = np.all([np.isfinite(a).reshape(members, -1).all(1) for a in result[0]], 0)
    cells = name, layer.start.size, finite.sum(), *(f"{e:.0e}" for e in errors(result)), ms(warm)
    if peer is None:
        row(*cells, "wrong", "", f"{firsts['cfpjax']:.1f}", "")
        return None
    first = f"{firsts['cfpjax']:.1f}", f"{firsts[peer]:.1f}"
    row(*cells, ms(times[peer]), f"{times[peer] / warm:.2f}", *first)
    return times[peer] / warm, firsts[peer] / firsts["cfpjax"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(LAYERS))
    parser.add_argument("--members", type=int, default=64)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    times = "ms", "Peer, ms", "Speed", "First call, s", "Peer's, s"
    header("Layer", "Unknowns", "Finite gradients", "Point error", "Gradient error", *times)
    ratios = []
    for name in options.names:
        ratios.append(measure(name, options.members))
        jax.clear_caches()
    warm, first = map(statistics.geometric_mean, zip(*filter(None, ratios), strict=True))
    print(f"\nSpeed over the peer's by geometric mean: {warm:.2f} warm, {first:.2f} at first.")


if __name__ == "__main__":
    main()
