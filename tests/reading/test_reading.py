"""The reading of traces. JAX's own values are the reference, for the model's and for its cones."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse
from jax.scipy.special import entr, kl_div, rel_entr, xlogy

import cfpjax as cfp
from cfpjax._src import compat
from cfpjax._src.conic.objective import Objective
from cfpjax._src.conic.outcome import Task
from cfpjax._src.conic.search import run
from cfpjax._src.reading.graph import Graph
from cfpjax._src.reading.reader import read

rng = np.random.default_rng(0)
N = 12
A, b, w = rng.normal(size=(5, N)), rng.normal(size=5), rng.uniform(0.5, 2, N)
P, F = A.T @ A, rng.normal(size=(N, 4, 4))
F, G = F + F.mT, rng.normal(size=(3, 3))
groups, norm, eigvalsh = rng.integers(4, size=N), jnp.linalg.norm, jnp.linalg.eigvalsh


def reading(function, size=N, limit=2**30):
    with compat.classic_rules():
        closed = jax.make_jaxpr(lambda x: jnp.ravel(function(x)))(np.zeros(size))
    graph = Graph(compat.opened(closed))
    constants = jax.tree.map(np.asarray, graph.constants(closed.consts))
    return read(graph, constants, -np.inf, 0.0, limit)


def least_in_the_model(model, x, weights):
    """With the unknowns fixed, the least weighted sum of what the rows allow for each value."""
    own = np.flatnonzero(model.values >= 0)
    upper, lower = own[model.upper[own] < np.inf], own[model.lower[own] > -np.inf]
    inner, count = model.keeping(model.values < 0), len(weights)
    pick = -scipy.sparse.eye_array(count, format="csr")
    rows = [
        [inner.rows, None],
        [scipy.sparse.eye_array(len(x), model.width), None],
        [model.rows[upper], pick[model.values[upper]]],
        [-model.rows[lower], pick[model.values[lower]]],
    ]
    fixed = model._replace(
        rows=scipy.sparse.block_array(rows, format="csr"),
        lower=np.r_[inner.lower, x, np.full(len(upper) + len(lower), -np.inf)],
        upper=np.r_[inner.upper, x, model.upper[upper], -model.lower[lower]],
        cones=scipy.sparse.hstack([model.cones, np.zeros((len(model.offset), count))], "csr"),
    )
    cost = np.r_[np.zeros(model.width), weights]
    return cost @ run(cfp.Engine.CLARABEL, Task(fixed, 2**30, cost=Objective.linear(cost))).point


def assert_exact(function, found, x):
    theirs, ours = np.ravel(jax.jit(function)(x)), found.values(x)
    kept = ours > -np.inf
    np.testing.assert_allclose(ours[kept], theirs[kept], rtol=1e-8, atol=1e-8)
    assert theirs.max() == pytest.approx(ours.max(), abs=1e-8)
    least = least_in_the_model(found.model, x, 1.0 * kept)
    assert least == pytest.approx(theirs[kept].sum(), rel=2e-5, abs=2e-5)


def simulate(u, reverse=False):
    def step(state, push):
        return G @ state / 2 + push, state

    last, states = lax.scan(step, jnp.ones(3), u.reshape(4, 3), reverse=reverse)
    return jnp.vstack([states, last])


def filled(u):
    def step(i, states):
        return states.at[i + 1].set(0.9 * states[i] + jnp.cos(0.3 * i) * u[i])

    return lax.fori_loop(0, N, step, jnp.ones(N + 1))


def unrolled(u):
    state, states = 0.0, []
    for _ in range(4):
        for each in u:
            state = 0.9 * state + each
            states.append(state)
    return jnp.stack(states)


def nested(u):
    def outer(total, row):
        return lax.scan(lambda c, e: (c / 2 + e, c), total, row)

    return lax.scan(outer, 0.0, u.reshape(3, 4))[1]


def matrix(x):
    return jnp.tensordot(x, F, 1)


def gram(x):
    return (A * x) @ A.T


def by_hand(x):
    top = x.max()
    return top + jnp.log(jnp.exp(x - top).sum())


def huber(r):
    return jnp.where(jnp.abs(r) <= 0.7, 0.5 * r**2, 0.7 * (jnp.abs(r) - 0.35))


AFFINE = {
    "product": lambda x: A @ x - b,
    "einsum": lambda x: jnp.einsum("ijk,ki->jk", F[:3], x.reshape(4, 3)),
    "both sides": lambda x: G @ x.reshape(3, 4) @ F[0],
    "vmap": lambda x: jax.vmap(jnp.dot, (0, None))(A, x),
    "own jit": lambda x: jax.jit(lambda x: jax.checkpoint(jnp.diff)(x, prepend=1.0))(x),
    "indexing": lambda x: x[groups] - x[::-1] + x.at[groups + 9].get(mode="fill", fill_value=2),
    "updates": lambda x: x.at[2:5].set(x[:3]).at[groups].add(x),
    "moves": lambda x: jnp.pad(jnp.tile(jnp.roll(x, 2).reshape(3, 4).T, (2, 1)), 1, "reflect"),
    "unpacking": lambda x: jnp.stack([a - 2 * c for a, _, c in x.reshape(4, 3)]),
    "mask": lambda x: jnp.where(w > 1, x, 3.0) + jnp.triu(jnp.diag(x) + 1).sum(0),
    "trace": lambda x: jnp.trace(matrix(x)) + jnp.diag(matrix(x)),
    "segments": lambda x: jax.ops.segment_sum(x, groups, 3),
    "centred": lambda x: x - x.mean(),
    "convolve": lambda x: jnp.convolve(x, b, "same") + jnp.correlate(np.tile(w, 2)[1:], x),
    "image": lambda x: jax.scipy.signal.convolve2d(x.reshape(3, 4), G[:2]),
    "strided": lambda x: lax.conv(x.reshape(1, 2, 6), F[:3, :2, :2], (2,), "SAME"),
    "pooling": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME"),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x, 16) * (1 + 2j)) + jnp.fft.fft(x, 16).imag,
    "fft2": lambda x: jnp.fft.ifft2(jnp.fft.fft2(x.reshape(3, 4)) * w.reshape(3, 4)).real,
    "bcoo": lambda x, M=sparse.BCOO.fromdense(A * (A > 0)): M @ x + (x[:5] @ M)[:5],  # noqa: B008
    "bcsr": lambda x, M=sparse.BCSR.fromdense(A * (A > 0)): M @ x,  # noqa: B008
    "solve": lambda x: jnp.linalg.solve(G, x[:3]) + jax.scipy.linalg.solve_triangular(G, x[3:6]),
    "made data": lambda x: jnp.linalg.cholesky(P + jnp.eye(N)) @ x * jax.scipy.special.erf(w),
    "interp": lambda x: jnp.interp(w, jnp.linspace(0, 3, N), x),
    "cumsum": lambda x: jnp.cumsum(x) + lax.cumsum(x.reshape(1, N), 1, reverse=True),
    "scan": simulate,
    "backwards": lambda x: simulate(x, reverse=True),
    "fori": filled,
    "loop": unrolled,
    "nested": nested,
    "patched data": lambda x: x * lax.dynamic_update_slice(jnp.asarray(w), jnp.ones(2), (3,)),
    "cond": lambda x: lax.cond(jnp.asarray(w)[0] > 0, lambda: 2 * x, lambda: jnp.sin(x)),
}
CONVEX = {
    "abs": lambda x: jnp.abs(A @ x - b) - 1,
    "l1": lambda x: norm(x - w, 1) + norm(x, jnp.inf),
    "relu": lambda x: jax.nn.relu(x - 1) + jnp.maximum(x, w) - jnp.minimum(x, 1),
    "clip": lambda x: jnp.clip(x - 1, min=0) - jnp.clip(x, max=1.2),
    "hinge": lambda x: jnp.where(x > 1, x - 1, 0) + jax.nn.leaky_relu(1 - x),
    "max": lambda x: x.reshape(3, 4).max(0) - x.min(),
    "segment max": lambda x: jax.ops.segment_max(x, np.arange(N) % 4, 4),
    "drawdown": lambda x: lax.cummax(jnp.cumsum(x - 1)) - jnp.cumsum(x - 1),
    "queue": lambda x: lax.scan(lambda q, u: (jnp.maximum(q + u - 1, 0),) * 2, 0.0, x)[1],
    "running cost": lambda x: lax.fori_loop(0, N, lambda i, c: c + x[i] ** 2, 0.0),
    "top_k": lambda x: lax.top_k(A @ x, 2)[0].sum(),
    "tail": lambda x: jnp.sort(x)[-9:].mean() - jnp.sort(x)[:3].sum(),
    "ordered weights": lambda x: np.sort(w) @ jnp.sort(jnp.abs(x - 1)),
    "squares": lambda x: x**2 + jnp.square(x - 1) + x * x + (w * x) * x,
    "sum of squares": lambda x: ((A @ x - b) ** 2).mean() + x @ x + jnp.var(x),
    "squared hinge": lambda x: (jax.nn.relu(x - 1) ** 2).sum(),
    "form": lambda x: x @ P @ x + (x - w) @ (P + np.eye(N)) @ (x - w) - 300,
    "forms": lambda x: jnp.einsum("i,kij,j->k", x, np.stack([P, P @ P / 9]), x),
    "cross term": lambda x: x[0] ** 2 + x[1] ** 2 - x[0] * x[1],
    "variance": lambda x: (x**2).mean() - x.mean() ** 2,
    "norm": lambda x: norm(x.reshape(3, 4), axis=1) + norm(x) ** 2,
    "roots": lambda x: jnp.sqrt(jnp.sum(w * x**2)) + jnp.sqrt(x @ x + 1) + (x @ P @ x) ** 0.5,
    "hypot": lambda x: jnp.hypot(x[:6], x[6:] - 1) + jnp.sqrt(x[:6] ** 2 + x[6:] ** 2) + x.std(),
    "p-norm": lambda x: norm(x - 1, 3),
    "response": lambda x: jnp.abs(np.exp(1j * A) @ x - 1) + jnp.abs(jnp.fft.rfft(x, 8)) ** 2,
    "power": lambda x: (np.exp(1j * A) @ x * jnp.conj(np.exp(1j * A) @ x)).real,
    "huber": lambda x: optax.huber_loss(A @ x, b, delta=3.0).sum() + huber(x - 1),
    "sqrt": lambda x: -jnp.sqrt(x) - x**0.3,
    "reciprocal": lambda x: w / x + x**-2 + lax.rsqrt(x) + 1 / jnp.sqrt(x),
    "powers": lambda x: x**1.5 + (x - 1) ** 4 + x**3 + jnp.abs(x - 1) ** 2.5,
    "ratio": lambda x: x[:6] ** 2 / x[6:] + (x @ x) / x[0] + 1 / (x[0] * x[1]),
    "means": lambda x: -(x[0] ** 0.3) * x[1] ** 0.7 - jnp.sqrt(x[2] * x[3]) - x.prod() ** (1 / N),
    "mean by logs": lambda x: -jnp.exp(jnp.log(x).mean()),
    "exp": lambda x: jnp.exp(x) + 2.0**x + jnp.expm1(-x) + jnp.cosh(x) + jnp.exp(x**2 / 4),
    "log": lambda x: -jnp.log(x) - jnp.log1p(x) - jnp.log2(x) - jnp.log10(jnp.sqrt(x)),
    "logsumexp": lambda x: jax.nn.logsumexp(x.reshape(3, 4), 1) + jax.nn.logsumexp(x, b=w),
    "masked": lambda x: jax.nn.logsumexp(x, where=w > 1),
    "by hand": lambda x: by_hand(x) + jnp.log(w @ jnp.exp(x)) + jnp.log(1 + jnp.exp(x)),
    "softplus": lambda x: jax.nn.softplus(x) - jax.nn.log_sigmoid(x) + jnp.logaddexp(x, -x),
    "softmax": lambda x: optax.softmax_cross_entropy(x.reshape(3, 4), np.eye(4)[:3]),
    "logistic": lambda x: optax.sigmoid_binary_cross_entropy(A @ x, 1.0 * (b > 0)),
    "entropy": lambda x: xlogy(x, x) - entr(x) + x * jnp.log(x) + x * jnp.log(x / w),
    "divergence": lambda x: rel_entr(x, w) + rel_entr(w, x) + kl_div(x, x[::-1]) - xlogy(w, x),
    "mapped": lambda x: jax.vmap(lambda y: y[2] + rel_entr(y[1], y[0]))(x.reshape(4, 3)),
    "difference of logs": lambda x: x @ (jnp.log(x) - jnp.log(x[::-1])),
    "guard": lambda x: jnp.where(x > 0, -jnp.log(x), jnp.inf),
    "two guards": lambda x: jnp.where((x > 0) & (x < 3), -jnp.log(x), jnp.inf),
    "either fault": lambda x: jnp.where((x <= 0) | (x > 3), jnp.inf, -jnp.log(x)),
    "squared mask": lambda x: ((x - 1) * (x > 1)) ** 2,
    "eigenvalues": lambda x: jnp.r_[eigvalsh(matrix(x)) - 1, -eigvalsh(gram(x))],
    "extremes": lambda x: eigvalsh(matrix(x))[-1] - eigvalsh(matrix(x)).min(),
    "eigenvalue sum": lambda x: jnp.linalg.eigh(matrix(x))[0][-2:].sum(),
    "stack": lambda x: -eigvalsh(x.reshape(3, 2, 2))[:, 0],
    "hermitian": lambda x: eigvalsh(x[:4].reshape(2, 2) + 1j * x[4:8].reshape(2, 2)),
    "spectral": lambda x: norm(x.reshape(3, 4), 2) + norm(x.reshape(2, 6) - 1, "nuc"),
    "singular": lambda x: jnp.linalg.svd(x.reshape(3, 4), compute_uv=False) - 1,
    "ky fan": lambda x: jnp.linalg.svdvals(x.reshape(3, 4))[:2].sum(),
    "slogdet": lambda x: -jnp.linalg.slogdet(gram(x))[1],
    "inverse": lambda x: jnp.trace(jnp.linalg.inv(gram(x))),
}
NOT_CONVEX = {
    "sine": jnp.sin,
    "saddle": lambda x: x[0] * x[1],
    "indefinite": lambda x: x[:4] @ F[0] @ x[:4],
    "difference": lambda x: jnp.abs(x[0]) - jnp.abs(x[1]),
    "clip": lambda x: jnp.clip(x, -1, 1),
    "double well": lambda x: (x**2 - 1) ** 2,
    "ring": lambda x: jnp.abs(norm(x) - 1),
    "median": lambda x: jnp.sort(x)[5],
    "middle eigenvalue": lambda x: eigvalsh(matrix(x))[1],
    "root of abs": lambda x: jnp.sqrt(jnp.abs(x)),
    "log of squares": lambda x: jnp.log(1 + x**2),
    "step": lambda x: jnp.where(x > 0, x + 1, 0),
    "hole": lambda x: jnp.where(jnp.abs(x) < 1, jnp.inf, x),
    "broken huber": lambda x: jnp.where(jnp.abs(x) <= 1, x**2, jnp.abs(x)),
    "rounding": lambda x: x.astype(int) * 1.0,
    "moving index": lambda x: x[jnp.argmin(x)] ** 2,
    "bouncing": lambda x: lax.scan(lambda s, u: (u - jnp.abs(s),) * 2, 0.0, x)[1] ** 2,
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_spellings(name):
    found = reading(AFFINE[name])
    assert found.curvature == "affine", found.stopped
    assert_exact(AFFINE[name], found, np.random.default_rng(1).normal(size=N))


@pytest.mark.parametrize("name", CONVEX)
def test_convex_spellings(name):
    found = reading(CONVEX[name])
    assert found.curvature == "convex", found.stopped
    assert_exact(CONVEX[name], found, np.random.default_rng(1).uniform(0.2, 2, N))
    if name not in ("eigenvalues", "hermitian"):  # All of a spectrum can be bounded either way.
        assert reading(lambda x: -CONVEX[name](x)).model is None


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_is_not_convex_gets_no_model(name):
    found = reading(NOT_CONVEX[name])
    assert found.curvature == "unknown" and found.model is None


def random_expression(rng, depth):
    if depth == 0:
        M, c = rng.normal(size=(3, 4)) / 2, rng.normal(size=3)
        return lambda x: M @ x + c
    f, g, c = (
        random_expression(rng, depth - 1),
        random_expression(rng, rng.integers(depth)),
        rng.normal(),
    )
    choices = [
        lambda x: f(x) + g(x),
        lambda x: f(x) - g(x),
        lambda x: c * f(x) + 1,
        lambda x: f(x) * g(x),
        lambda x: jnp.abs(f(x)),
        lambda x: f(x) ** 2,
        lambda x: jnp.maximum(f(x), g(x)),
        lambda x: jnp.minimum(f(x), c),
        lambda x: jax.nn.softplus(f(x)),
        lambda x: jnp.exp(f(x) / 4),
        lambda x: jnp.hypot(f(x), g(x)),
        lambda x: norm(f(x)) + g(x),
        lambda x: jax.nn.logsumexp(f(x)) + g(x),
        lambda x: jnp.sqrt(f(x) ** 2 + 1),
        lambda x: jnp.log1p(jnp.exp(f(x))),
        lambda x: jnp.sort(f(x))[::-1].cumsum(),
        lambda x: jnp.sort(f(x)),
        lambda x: optax.huber_loss(f(x)),
        lambda x: jnp.abs(f(x)) ** 1.5,
        lambda x: lax.scan(lambda s, u: (c * s + u,) * 2, 0.0, f(x))[1],
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_are_exact_and_convex_where_they_are_read(seed):
    rng, count = np.random.default_rng(seed), 0
    for _ in range(25):
        function = random_expression(rng, rng.integers(1, 4))
        found = reading(function, 4)
        if found.model is not None:
            count += 1
            assert_exact(function, found, rng.normal(size=4))
            ends, values = 3 * rng.normal(size=(2, 200, 4)), jax.jit(jax.vmap(function))
            kept = found.values(ends[0, 0]) > -np.inf
            chord = (values(ends[0]) + values(ends[1]))[:, kept] / 2
            assert (values(ends.mean(0))[:, kept] <= chord + 1e-9 * (1 + np.abs(chord))).all()
    assert count >= 5


@pytest.mark.parametrize(
    "function",
    [
        jnp.cumsum,
        lambda x: x - x.mean(),
        lambda x: lax.scan(lambda s, u: (0.9 * s + u, s), 0.0, x)[1],
        lambda x: jnp.sort(x)[-50:].sum(),
        lambda x: jnp.diff(x) @ jnp.diff(x) + x[1:] @ x[:-1] + 2 * x @ x,
    ],
)
def test_the_model_grows_in_line_with_the_unknowns(function):
    model = reading(function, 5000).model
    assert model.rows.nnz + model.cones.nnz <= 8 * 5000


def test_a_users_function_is_not_mistaken_for_jaxs_of_the_same_name():
    @jax.jit
    def hypot(a, b):
        return a - b

    assert reading(lambda x: hypot(x, w)).curvature == "affine"


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1e5 * x[0] ** 2 - x[1] ** 2,
        lambda x: 1e9 * x[0] ** 2 + 1e-9 * x[0] * x[1],
        lambda x: jnp.where(jnp.isfinite(-jnp.log(x)), -jnp.log(x), 0.0).sum(),
        lambda x: jnp.where(jnp.sqrt(x) >= 0, -jnp.sqrt(x), -9.0).sum(),
        lambda x: -jnp.exp(jnp.log(x[0] * x[1]) / 2),
        lambda x: x[0] * jnp.log(x[0] / x[1]),
    ],
)
def test_what_is_not_convex_everywhere_is_not_proved_so(function, dtype):
    assert cfp.describe(function, np.ones(2, dtype))[0].curvature != "proved convex"


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.vmap(lambda b: jnp.linalg.solve(G, b))(x[:9].reshape(3, 3)),
        lambda x: jax.vmap(lambda b: jnp.linalg.solve(G, b), 1)(x[:9].reshape(3, 3)),
        lambda x: jnp.interp(2.0, np.array([0.0, 1]), x[:2], right="extrapolate"),
        lambda x: jax.vmap(jnp.hypot, (0, 1))(x[:9].reshape(3, 3), G),
        lambda x: jax.vmap(jnp.logaddexp, (0, None))(x[:3], x[3:6]),
    ],
)
def test_a_name_hides_neither_static_arguments_nor_batching(function):
    found, x = reading(function), np.linspace(-1, 2, N)
    assert found.model is None or np.allclose(found.values(x), np.ravel(function(x)))
