"""The classical methods against NumPy transcriptions, and against SupPy's iterates."""

import numpy as np
import pytest
import scipy.sparse
from suppy import feasibility

import cfpjax as cfp
from tests.helpers import PAPER_START, paper, paper_jacobian

rng = np.random.default_rng(0)
A = rng.normal(size=(14, 9)) * (rng.random((14, 9)) < 0.6)
LEVEL, X0, WEIGHTS = A @ rng.normal(size=9), 5 * rng.normal(size=9), rng.uniform(0.5, 2, 14)
LOWER, UPPER = LEVEL - 0.01, LEVEL + 0.02
SQUARES, COUNTS, GROUPS = (A**2).sum(1), (A != 0).sum(0), np.array_split(np.arange(14), 4)
CSR, SHARES, OMEGA = scipy.sparse.csr_matrix(A), WEIGHTS / WEIGHTS.sum(), 1.3


def gaps(x):
    return np.clip(A @ x, LOWER, UPPER) - A @ x


def shifts(x):
    return (gaps(x) / SQUARES)[:, None] * A


def sweep(x, rows=range(14)):
    for row in rows:
        x = x + OMEGA * shifts(x)[row]
    return x


def blocks(x):
    for group in GROUPS:
        x = x + OMEGA * shifts(x)[group].mean(0)
    return x


def extrapolated(x):
    mean = SHARES @ shifts(x)
    return x + OMEGA * (SHARES @ (shifts(x) ** 2).sum(1)) / (mean @ mean) * mean


def arm(x):
    for a, low, high in zip(A, LOWER, UPPER, strict=True):
        d, half = a @ x - (low + high) / 2, (high - low) / 2
        x = x - (abs(d) > half) * OMEGA / 2 * (d**2 - half**2) / d * a / (a @ a)
    return x


BANDS = A, LOWER, UPPER
BLOCK_WEIGHTS = [np.isin(np.arange(14), group) / len(group) for group in GROUPS]
CASES = {
    "Kaczmarz": (cfp.Cyclic(OMEGA), sweep, feasibility.SequentialAMSHyperslab(*BANDS, OMEGA)),
    "ARM": (cfp.ARM(OMEGA), arm, feasibility.SequentialARM(*BANDS, OMEGA)),
    "Cimmino": (
        cfp.Cimmino(WEIGHTS, OMEGA),
        lambda x: x + OMEGA * SHARES @ shifts(x),
        feasibility.SimultaneousAMSHyperslab(*BANDS, OMEGA, weights=SHARES),
    ),
    "extrapolated": (
        cfp.Cimmino(WEIGHTS, OMEGA, extrapolate=True),
        extrapolated,
        feasibility.ExtrapolatedLandweberHyperslab(*BANDS, OMEGA, weights=SHARES),
    ),
    "CAV": (
        cfp.Cimmino(omega=OMEGA, weighting="cav"),
        lambda x: x + OMEGA * (gaps(x) / (A**2 @ COUNTS)) @ A,
        None,
    ),
    "DROP": (
        cfp.Cimmino(omega=OMEGA, weighting="drop"),
        lambda x: x + OMEGA * shifts(x).sum(0) / COUNTS,
        None,
    ),
    "SART": (
        cfp.Cimmino(omega=OMEGA, weighting="sart"),
        lambda x: x + OMEGA * (gaps(x) / np.abs(A).sum(1)) @ A / np.abs(A).sum(0),
        None,  # SupPy 0.4.0 has SART, but it fails on construction.
    ),
    "blocks": (
        cfp.BlockIterative(4, OMEGA),
        blocks,
        feasibility.BlockIterativeAMSHyperslab(*BANDS, BLOCK_WEIGHTS, OMEGA),
    ),
    "strings": (
        cfp.StringAveraging(4, OMEGA),
        lambda x: np.mean([sweep(x, group) for group in GROUPS], axis=0),
        feasibility.StringAveragedAMSHyperslab(*BANDS, GROUPS, OMEGA),
    ),
}


def path(constraints, method, x0=X0, steps=6):
    options = {"method": method, "max_steps": steps, "history": "iterates", "tol": 1e-14}
    return np.asarray(cfp.solve(constraints, x0, **options).history.iterates)


def assert_follows(iterates, step, atol=1e-10):
    np.testing.assert_allclose(iterates[1:], [step(x.copy()) for x in iterates[:-1]], atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_iterates_on_dense_and_sparse_rows_together(name):
    method, transcription, peer = CASES[name]
    split = [cfp.Linear(A[:5], LOWER[:5], UPPER[:5]), cfp.Linear(CSR[5:], LOWER[5:], UPPER[5:])]
    iterates = path(split, method)
    assert np.isfinite(iterates).all()
    assert_follows(iterates, transcription)
    if peer is not None:
        assert_follows(iterates, peer.project)


def test_drop_matches_suppy_on_equalities():
    iterates = path(cfp.Linear(CSR, LEVEL, LEVEL), cfp.Cimmino(weighting="drop"))
    assert_follows(iterates, feasibility.DROPHyperplane(CSR, LEVEL).project, atol=1e-6)


def test_functions_are_stood_in_for_by_their_cuts():
    def cut_shifts(x):
        jacobian = paper_jacobian(x)
        return -(np.maximum(paper(x, np), 0) / (jacobian**2).sum(1))[:, None] * jacobian

    def cyclic(x):
        for row in range(5):
            x = x + cut_shifts(x)[row]
        return x

    assert_follows(path(paper, cfp.Cyclic(), PAPER_START), cyclic)
    assert_follows(path(paper, cfp.Cimmino(), PAPER_START), lambda x: x + cut_shifts(x).mean(0))


def test_random_order_depends_on_the_seed_alone():
    rows = cfp.Linear(*BANDS)
    first, again, other = (path(rows, cfp.Cyclic(random=True, seed=seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-3


def onto_ball(x, center=2.0, radius=3.1):
    return center + (x - center) * min(1, radius / np.linalg.norm(x - center))


def test_douglas_rachford_on_two_sets():
    iterates = path([cfp.Box(-1, 1), cfp.Ball(2, 3.1)], cfp.DouglasRachford(), steps=3)
    z = X0
    for iterate in iterates[1:]:
        z = (z + 2 * onto_ball(reflected := 2 * z.clip(-1, 1) - z) - reflected) / 2
        np.testing.assert_allclose(iterate, z.clip(-1, 1), atol=1e-12)


def test_douglas_rachford_in_the_product_space():
    sets = [cfp.Box(-1, 1), cfp.Ball(2, 3.1), cfp.Box(0.95, 9)]
    z = np.tile(X0, (3, 1))
    for iterate in path(sets, cfp.DouglasRachford(), steps=3)[1:]:
        a, b, c = 2 * z.mean(0) - z
        z = z + np.stack([a.clip(-1, 1), onto_ball(b), c.clip(0.95, 9)]) - z.mean(0)
        np.testing.assert_allclose(iterate, z.mean(0), atol=1e-12)
    x = cfp.solve(sets, X0, method=cfp.DouglasRachford()).check().x
    assert 0.95 - 1e-6 <= x.min() <= x.max() <= 1 + 1e-6


def test_cimmino_approaches_weighted_least_squares_on_inconsistent_data():
    b, scale = np.random.default_rng(1).normal(size=14), np.sqrt(WEIGHTS / SQUARES)
    solution = cfp.solve(cfp.Linear(A, b, b), X0, method=cfp.Cimmino(WEIGHTS, 1.9))
    assert not solution.success
    np.testing.assert_allclose(
        solution.x, np.linalg.lstsq(A * scale[:, None], b * scale)[0], atol=1e-6
    )


def test_art3_follows_suppy_and_a_transcription_and_ends_exactly():
    lower, upper = LEVEL - 0.2, LEVEL + 0.3
    rows = [cfp.Linear(A[:5], lower[:5], upper[:5]), cfp.Linear(CSR[5:], lower[5:], upper[5:])]
    found = cfp.solve(
        rows, X0, method=cfp.ART3Plus(), tol=0, max_steps=200, history="iterates"
    ).check()
    assert ((lower <= A @ found.x) & (A @ found.x <= upper)).all()
    peer, x, pending = feasibility.SequentialART3plus(A, lower, upper), X0, []
    for ours in found.history.iterates[1 : found.steps + 1]:
        peer.cs, rows, pending = pending or range(14), pending or range(14), []
        np.testing.assert_allclose(ours, peer.project(x.copy()), atol=1e-9)
        for row in rows:
            level = A[row] @ x
            if gap := np.clip(level, lower[row], upper[row]) - level:
                shift = 2 * gap if abs(gap) <= 0.25 else LEVEL[row] + 0.05 - level
                x, pending = x + shift * A[row] / SQUARES[row], [*pending, row]
        np.testing.assert_allclose(ours, x, atol=1e-9)


def test_art3_reflects_in_a_box_and_in_the_rows_of_a_function():
    parts = [cfp.Box(0, 4), cfp.Linear(lambda x: x[:1] - x[1:], -9, 1)]
    found = cfp.solve(parts, [5.0, -1], method=cfp.ART3Plus(), tol=0).check()
    np.testing.assert_allclose(found.x, [2, 2], atol=1e-9)  # By way of (3, 1).
