"""`jit(vmap(grad))` through `minimize`, beside cvxpylayers on Moreau.

Usage: python -m benchmarks.convex_layers [--members N] [--float32] [LAYER ...]

The loss is a fixed random sum of the point's entries. The first 16 members' points are checked
against Clarabel's. Every member's gradient is checked against a central difference of our own
points, unless the two one-sided differences disagree, as they do at a change of the active set.
With --float32 the peer does not run, and the reference is our own result in float64. Errors are
shares of a member's largest entry: of its point, or of its gradient in one array.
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

import benchmarks.models.raw_layers  # noqa: F401
import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, once, row
from benchmarks.models.layers import LAYERS

STEP, CHECKED = 1e-5, 16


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
    return layer.unit * x.value


def ours(layer, weights):
    def loss(data):
        found = cfp.minimize(*layer.build(*data), layer.start.astype(data[0].dtype))
        return (weights * found.x).sum(), jnp.where(found.success, found.x, jnp.nan)

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def theirs(layer, weights, options):
    problem, parameters, x = twin_of(layer)
    peer = CvxpyLayer(problem, parameters, [x], solver="MOREAU", solver_args=options)

    def loss(data):
        points = layer.unit * peer(*data)[0]
        return (weights * points).sum(), points

    return jax.jit(jax.grad(loss, has_aux=True))


def drawn(name, members):
    rng = np.random.default_rng(0)
    layer = LAYERS[name](rng, members)
    varied = range(len(layer.data))[: layer.varied]
    way = [
        rng.normal(size=a.shape) * np.abs(a).mean(0) * (k in varied)
        for k, a in enumerate(layer.data)
    ]
    return layer, rng.normal(size=layer.start.shape), way


def each(array, reduce=np.sum):
    return reduce(np.reshape(array, (len(array), -1)), 1)


def error(found, right, least=0.0):
    return each(np.abs(found - right), np.max) / np.maximum(each(np.abs(right), np.max), least)


def along(gradients, way):
    return sum(each(a * d) for a, d in zip(gradients, way, strict=True))


def measure(name, members):
    """Our speed over the peer's, warm and on the first call. None if the peer is never right."""
    layer, weights, way = drawn(name, members)
    data, layered = [*map(jnp.asarray, layer.data)], ours(layer, weights)
    exact = np.array([by_clarabel(layer, [a[k] for a in layer.data]) for k in range(CHECKED)])
    runs, firsts = {"cfpjax": partial(layered, data)}, {}
    firsts["cfpjax"], (gradients, points) = once(runs["cfpjax"])
    for label, options in {"default": {}, "ipm": {"solver": moreau.SolverType("ipm")}}.items():
        try:
            run = partial(theirs(layer, weights, options), data)
        except cp.SolverError:  # Moreau has no semidefinite cone.
            continue
        seconds, other = once(run)
        if error(other[1][:CHECKED], exact).max() < 1e-2:
            runs[label], firsts[label] = run, seconds
    times = fastest(runs, 0.5)
    warm, peer = times.pop("cfpjax"), min(times, key=times.get, default=None)

    left, right = (
        each(weights * (layered([a + t * d for a, d in zip(data, way, strict=True)])[1] - points))
        / t
        for t in (-STEP, STEP)
    )
    close = partial(np.isclose, rtol=1e-3, atol=1e-3 * layer.unit)
    slopes, smooth = along(gradients, way), close(left, right)
    wrong = ~np.isfinite(slopes) | (smooth & ~close(slopes, (left + right) / 2))
    cells = name, layer.start.size, np.isfinite(each(points)).sum()
    cells += f"{error(points[:CHECKED], exact).max():.0e}", f"{wrong.sum()} of {smooth.sum()}"
    if peer is None:
        row(*cells, ms(warm), "none", "", f"{firsts['cfpjax']:.1f}", "")
        return None
    first = f"{firsts['cfpjax']:.1f}", f"{firsts[peer]:.1f}"
    row(*cells, ms(warm), ms(times[peer]), f"{times[peer] / warm:.2f}", *first)
    return times[peer] / warm, firsts[peer] / firsts["cfpjax"]


def in_float32(names, members):
    gradients = "NaN gradients", "Off by over 0.1%", "Worst gradient"
    header("Layer", "Solved", "Worst point", *gradients, "Time over float64's")
    for name in names:
        # JAX remembers in which precision it first saw a NumPy array, so each run has its own.
        (layer, weights, _), single = drawn(name, members), ours(*drawn(name, members)[:2])
        data, layered = [a.astype(np.float32) for a in layer.data], ours(layer, weights)
        # Rounded totals no longer agree in float64. That run gets them as they were.
        given = layer.data if layer.varied else [a.astype(float) for a in data]

        def narrow(single=single, data=jax.device_put(data)):  # noqa: B008
            with jax.enable_x64(False):
                return single(data)

        runs = {"wide": partial(layered, jax.device_put(given)), "narrow": narrow}
        (right, exact), (found, points) = (jax.device_get(run()) for run in runs.values())
        times = fastest(runs, 0.5)
        # A gradient of zero has no size. It is held against what a change of 1 in 1e4 would give.
        floors = (1e-4 * each(np.abs(exact), np.max) / np.abs(a).max() for a in data)
        errors = np.max([*map(error, found[: layer.varied], right, floors)], 0)
        cells = np.isfinite(each(points)).sum(), f"{np.nanmax(error(points, exact)):.0e}"
        cells += np.isnan(errors).sum(), (errors > 1e-3).sum(), f"{np.nanmax(errors):.0e}"
        row(name, *cells, f"{times['narrow'] / times['wide']:.2f}")
        jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(LAYERS))
    parser.add_argument("--members", type=int, default=64)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="moreau")
    if options.float32:
        return in_float32(options.names, options.members)
    times = "ms", "Peer, ms", "Speed", "First call, s", "Peer's, s"
    header("Layer", "Unknowns", "Solved", "Point error", "Wrong gradients", *times)
    ratios = []
    for name in options.names:
        ratios.append(measure(name, options.members))
        jax.clear_caches()
    warm, first = map(statistics.geometric_mean, zip(*filter(None, ratios), strict=True))
    print(f"\nSpeed over the peer's by geometric mean: {warm:.2f} warm, {first:.2f} at first.")


if __name__ == "__main__":
    main()
