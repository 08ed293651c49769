"""`minimize` on batches that cannot be read, beside SLSQP, and in a large box, beside L-BFGS-B.

Usage: python -m benchmarks.optimum
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, row


@jax.custom_vjp
def quartic(x):
    return (x**4).sum()


quartic.defvjp(lambda x: (quartic(x), x), lambda x, weight: (4 * weight * x**3,))


def problems(rng):
    A, B = rng.normal(size=(12, 6)), rng.normal(size=(20, 12))
    yield "cosh", 6, lambda x, c: jnp.cosh(x - c).sum(), lambda x: jnp.append(A @ x - 1, x @ x - 1)
    yield "custom_vjp", 12, lambda x, c: quartic(x - c) + x @ x, lambda x: B @ x - 1


def in_a_box(rng):
    header("Logistic regression, x >= 0", "Steps", "Value apart", "ms", "L-BFGS-B, ms", "Speed-up")
    for size in (200, 2000):
        X = rng.normal(size=(4 * size, size)) / size**0.5
        signed = X * np.sign(X @ rng.normal(size=size) + rng.logistic(size=len(X)))[:, None]

        def loss(x, signed):
            return jax.nn.softplus(-(signed @ x)).sum()

        start, data = np.zeros(size), (jnp.asarray(signed),)
        ours = partial(cfp.minimize, loss, cfp.Box(0), start, data)
        options = {"jac": True, "bounds": scipy.optimize.Bounds(0, np.inf)}
        both = jax.jit(jax.value_and_grad(loss))
        theirs = partial(scipy.optimize.minimize, both, start, data, **options)
        found, value, times = ours().check(), theirs().fun, fastest({0: ours, 1: theirs})
        cells = ms(times[0]), ms(times[1]), f"{times[1] / times[0]:.1f}"
        row(f"{len(X)} x {size}", found.steps, f"{found.value / value - 1:.0e}", *cells)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    header("Objective", "Unknowns", "Solved of 256", "Value apart", "ms", "SLSQP, ms", "Speed-up")
    for name, size, f, g in problems(rng):
        centres, start = rng.normal(size=(256, size)), np.zeros(size)
        slope, inside = jax.jit(jax.value_and_grad(f)), jax.jit(lambda x, g=g: -g(x))
        rows = {"type": "ineq", "fun": inside, "jac": jax.jit(jax.jacobian(inside))}
        slsqp = partial(scipy.optimize.minimize, slope, start, jac=True, constraints=rows, tol=1e-8)

        def one(centre, f=f, g=g, start=start):
            return cfp.minimize(f, lambda x, _: g(x), start, (centre,))

        ours = partial(jax.jit(jax.vmap(one)), centres)

        def theirs(slsqp=slsqp, centres=centres):
            return [slsqp(args=(each,)).fun for each in centres]

        found, values = ours(), np.array(theirs())
        times, apart = fastest({0: ours, 1: theirs}), np.abs(found.value / values - 1).max()
        cells = f"{apart:.0e}", ms(times[0]), ms(times[1]), f"{times[1] / times[0]:.1f}"
        row(name, size, found.success.sum(), *cells)
    in_a_box(rng)


if __name__ == "__main__":
    main()
