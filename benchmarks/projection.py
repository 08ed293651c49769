"""1,024 points onto 100 dense halfspaces in 100 dimensions, beside pinet and qpax.

Usage: python -m benchmarks.projection

pinet pins other versions of JAX, so install it with
`pip install --no-deps pinet-hcnn && pip install equinox jaxtyping beartype`.
"""

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import cfpjax as cfp
from benchmarks.helpers.timing import fastest, header, ms, row

Layer = Callable[[jax.Array], jax.Array]


def main() -> None:
    import pinet
    import qpax

    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100, 100)) / 10, rng.random(100)
    points, weights = jnp.asarray(rng.normal(size=(2, 1024, 100)))

    # The reference is SciPy's NNLS on the dual, and the projector onto each active face.
    duals = np.array([nnls(A.T, p - np.linalg.solve(A, b))[0] for p in np.asarray(points)])
    nearest = points - duals @ A
    faces = zip(duals > 0, np.asarray(weights), strict=True)
    gradient = np.array([w - np.linalg.lstsq(A[on].T, w)[0] @ A[on] for on, w in faces])

    def errors(layer: Layer) -> tuple[float, float]:
        x = layer(points)
        return float(jnp.abs(x - nearest).max()), float((x @ A.T - b).max())

    def backward(layer: Layer) -> Layer:
        differentiated = jax.jit(jax.grad(lambda points, weights: jnp.vdot(layer(points), weights)))
        return lambda points: differentiated(points, weights)

    def gradient_error(differentiated: Layer) -> float:
        """At the 99th percentile of the points, because a few lie almost on a kink."""
        return float(np.percentile(jnp.abs(differentiated(points) - gradient).max(1), 99))

    rows = pinet.AffineInequalityConstraint(
        jnp.asarray(A)[None], jnp.full((1, 100, 1), -jnp.inf), jnp.asarray(b)[None, :, None]
    )
    projector = pinet.Project(ineq_constraint=rows)

    def by_pinet(points: jax.Array, **options: float) -> jax.Array:
        return projector.call(y_raw=pinet.ProjectionInstance(x=points[..., None]), **options)[0].x[
            ..., 0
        ]

    def pinet_at_its_best() -> dict[str, float]:
        for count, sigma in itertools.product(range(20, 2000, 5), (0.15, 0.25, 0.35, 0.5, 1.0)):
            error, violation = errors(partial(by_pinet, n_iter=count, sigma=sigma))
            if error <= 1e-5 and violation <= 1e-6:
                break
        settings = {"n_iter": count, "sigma": sigma}
        for count in range(10, 200, 10):
            if gradient_error(backward(partial(by_pinet, n_iter_bwd=count, **settings))) <= 1e-4:
                break
        return settings | {"n_iter_bwd": count}

    def by_qpax(point: jax.Array) -> jax.Array:
        empty = jnp.zeros((0, 100)), jnp.zeros(0)
        return qpax.solve_qp_primal(
            jnp.eye(100), -point, *empty, A, b, solver_tol=1e-10, target_kappa=1e-9
        )

    settings = pinet_at_its_best()
    halfspaces = cfp.Linear(A, upper=b)
    layers = {
        "cfpjax": jax.jit(jax.vmap(lambda point: cfp.project(halfspaces, point).x)),
        f"pinet {settings}": jax.jit(partial(by_pinet, **settings)),
        "qpax": jax.jit(jax.vmap(by_qpax)),
    }
    gradients = {name: backward(layer) for name, layer in layers.items()}
    measured = {name: (*errors(layers[name]), gradient_error(gradients[name])) for name in layers}
    times = [
        fastest({k: partial(f, points) for k, f in each.items()}) for each in (layers, gradients)
    ]
    header(
        "Solver", "Forward, ms", "With gradient, ms", "Point error", "Violation", "Gradient error"
    )
    for name, figures in measured.items():
        row(name, *(ms(each[name]) for each in times), *(f"{figure:.0e}" for figure in figures))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
