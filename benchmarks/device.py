"""Answers and times on whatever device JAX has: many starts, layers, and one large image.

Usage: python -m benchmarks.device

It needs only cfpjax's own dependencies. NumPy checks every answer, and the exit code is 1 if one is
wrong. *Passes* are those of all the loops in an accelerator's program, which waits for the host at
each. They are counted in a run of their own, on any device. A run that is expected to take more
than `LONGEST` seconds is left out.
"""

import platform
import re
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.passes import as_on, counting_passes
from benchmarks.helpers.peers import lbfgs_loops
from benchmarks.helpers.timing import fastest, header, ms, once, row

LONGEST, SIDE = 20, 512
CENTRES = np.random.default_rng(1).normal(size=(4, 3))
RADII = np.linalg.norm(CENTRES, axis=1) + 0.2


def balls(x):
    return ((x[..., None, :] - CENTRES) ** 2).sum(-1) - RADII**2


def starts(count):
    return np.random.default_rng(0).uniform(-100, 100, (count, 3))


def from_starts(x0):
    return cfp.solve_batch(balls, x0)


def miss_of_starts(x0, found):
    return np.inf if not found.success.all() else balls(found.x.astype(float)).max()


def scores(count):
    return np.random.default_rng(0).normal(size=(count, 16))


def sparsemax(scores):
    """A layer that the pivots answer: the nearest point of a simplex."""
    return cfp.project([cfp.Box(lower=0), cfp.Equal(lambda x: x.sum() - 1)], scores).x


def shrunk(scores):
    """One for the method of multipliers: a lasso's proximal map inside a ball."""

    def cost(x):
        return ((x - scores) ** 2).sum() / 2 + 0.3 * jnp.abs(x).sum()

    return cfp.minimize(cost, cfp.Ball(0, 1), jnp.zeros_like(scores)).x


def sparsemax_by_numpy(scores):
    sums = np.cumsum(-np.sort(-scores), 1) - 1
    x = np.maximum(scores - (sums / np.arange(1, 17)).max(1, keepdims=True), 0)
    return x, (x > 0) * (np.eye(16)[0] - (x[:, :1] > 0) / (x > 0).sum(1, keepdims=True))


def shrunk_by_numpy(scores):
    z = np.sign(scores) * np.maximum(np.abs(scores) - 0.3, 0)
    length = np.linalg.norm(z, axis=1, keepdims=True)
    x = z / np.maximum(length, 1)
    return x, (z != 0) * (np.eye(16)[0] - (length > 1) * x[:, :1] * x) / np.maximum(length, 1)


def with_gradient(layer):
    """The points, and the gradient of each one's first entry."""

    def member(scores):
        x, pullback = jax.vjp(layer, scores)
        return x, pullback(jnp.zeros_like(x).at[0].set(1))[0]

    return jax.vmap(member)


def error_of_layer(by_numpy, scores, found):
    """A member within rounding of a kink may have the gradient of either side."""
    (x, slopes), wide = by_numpy(scores.astype(float)), scores.astype(float)
    near = [by_numpy(wide + side * 1e-6 * np.cos(np.arange(16)))[1] for side in (-1, 1)]
    is_smooth = np.abs(near[0] - near[1]).max(1) < 1e-3
    return np.max([np.abs(found[0] - x).max(), np.abs(found[1] - slopes)[is_smooth].max()])


def blurred(image, xp=jnp):
    return sum(xp.roll(image, (a, b), (0, 1)) for a in (-1, 0, 1) for b in (-1, 0, 1)) / 9


def picture(side):
    ramp = np.linspace(-1, 1, side)
    rings = 0.5 + 0.4 * np.sign(np.cos(12 * np.hypot(ramp, ramp[:, None])))
    return blurred(rings, np) + np.random.default_rng(0).uniform(-0.01, 0.01, rings.shape)


def restored(seen):
    return cfp.solve([lambda x: jnp.abs(blurred(x) - seen) - 0.02, cfp.Box(0, 1)], seen)


def miss_of_image(seen, found):
    x = found.x.astype(float)
    misses = np.abs(blurred(x, np) - seen) - 0.02, -x, x - 1
    return np.max(misses) if found.success else np.inf


WORKS = {
    "Starts": (from_starts, starts, miss_of_starts, [10_000, 100_000, 1_000_000]),
    "Sparsemax": (
        with_gradient(sparsemax),
        scores,
        partial(error_of_layer, sparsemax_by_numpy),
        [64, 16_384],
    ),
    "Lasso in a ball": (
        with_gradient(shrunk),
        scores,
        partial(error_of_layer, shrunk_by_numpy),
        [64, 16_384],
    ),
    "Image, by its side": (restored, picture, miss_of_image, [SIDE]),
}


def passes_of(function, data):
    device = jax.default_backend()
    with as_on("cuda" if device == "cpu" else device), counting_passes() as passes:
        # Only the count matters here, so XLA need not optimise.
        options = {"xla_backend_optimization_level": 0} if len(data) < 1000 else {}
        jax.block_until_ready(jax.jit(function, compiler_options=options)(data))
    return len(passes)


def measure(name, size, dtype, peer):
    """Whether the answers are right, and the seconds that the peer took for each start."""
    function, make, check, _ = WORKS[name]
    data = make(size).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        placed = jax.device_put(data)
        run = partial(jax.jit(function), placed)
        first, found = once(run)
        warm, error = fastest({0: run}, 1)[0], check(data, jax.device_get(found))
        theirs = ""
        if name == "Starts" and dtype == "float64" and peer * size < LONGEST:
            loop = jax.jit(jax.vmap(lbfgs_loops(balls)[1])).lower(placed).compile()
            seconds = once(partial(loop, placed))[0]
            theirs, peer = ms(seconds), seconds / size
        passes = passes_of(function, placed) if dtype == "float64" else ""
    row(name, f"{size:,}", dtype, f"{error:.0e}", f"{first:.1f}", ms(warm), theirs, passes)
    return error <= (1e-6 if dtype == "float64" else 1.1e-4), peer


def hardware():
    cpus = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else []
    host = f"{len(models)} x {models[0]}" if models else platform.processor()
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return f"Device: {devices}. Host: {host}. JAX {jax.__version__}."


def main():
    print(hardware())
    header("Work", "Size", "Precision", "Error", "First call, s", "ms", "L-BFGS, ms", "Passes")
    began, rights, peer = time.perf_counter(), [], 0.0
    for name, (*_, sizes) in WORKS.items():
        wide = [(size, "float64") for size in sizes if jax.default_backend() != "tpu"]
        for size, dtype in [*wide, (sizes[0], "float32")]:
            right, peer = measure(name, size, dtype, peer)
            rights.append(right)
    print(f"\n{sum(rights)} of {len(rights)} are right, in {time.perf_counter() - began:.0f} s.")
    sys.exit(not all(rights))


if __name__ == "__main__":
    main()
