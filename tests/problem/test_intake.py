"""Input as users hold it: pandas, SciPy, complex numbers and modules."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator

import cfpjax as cfp

FRAME = pd.DataFrame([[1, 1, 0], [0, 2, -1]], ["sum", "tilt"], ["u", "v", "w"])
GOAL, START = pd.Series([3, 1], FRAME.index), pd.Series(0.0, FRAME.columns)
MATRIX = FRAME.to_numpy(float)
OPERATOR = LinearOperator((2, 3), matvec=lambda x: MATRIX @ x, rmatvec=lambda y: y @ MATRIX)
NEGATIVE = BCOO(
    (jnp.array([1.0, 1, 2, -1]), jnp.array([[0, -3], [0, 1], [-1, 1], [1, -1]])), shape=(2, 3)
)


class Untyped(LinearOperator):
    def _matvec(self, x):
        return MATRIX @ x

    def _rmatvec(self, y):
        return y @ MATRIX


SAME_ROWS = {
    "frame": (cfp.Linear(FRAME, GOAL, GOAL), ()),
    "column": (cfp.Linear(MATRIX, [[3], [1]], [[3], [1]]), ()),
    "frames in args": (cfp.Equal(lambda x, A, b: A @ x - b), (FRAME, GOAL)),
    "sparse in args": (cfp.Equal(lambda x, A, b: A @ x - b), (sp.csc_array(MATRIX), GOAL)),
    "operator": (cfp.Linear(OPERATOR, [3, 1], [3, 1]), ()),
    "negative indices": (cfp.Linear(NEGATIVE, [3, 1], [3, 1]), ()),
    "scipy rows": (so.LinearConstraint(sp.csr_array(MATRIX), [3, 1], [3, 1]), ()),
    "scipy dict": (
        {"type": "eq", "fun": lambda x, b: MATRIX @ x - b, "args": (np.array([3, 1]),)},
        (),
    ),
    "series in scipy's args": (
        {"type": "eq", "fun": lambda x, b: b - MATRIX @ x, "args": (GOAL,)},
        (),
    ),
    "operator without a dtype": (cfp.Linear(Untyped(None, (2, 3)), [3, 1], [3, 1]), ()),
    "idle extras": (
        [
            cfp.Linear(FRAME, GOAL, GOAL),
            cfp.Linear(sp.csr_array((0, 3)), 0),
            cfp.Box(None, [9, None, 9]),
        ],
        (),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SAME_ROWS)
def test_every_spelling_of_two_rows_gives_the_least_norm_point(spelling):
    constraints, args = SAME_ROWS[spelling]
    x = cfp.project(constraints, START, args).check().x
    np.testing.assert_allclose(x, np.linalg.pinv(MATRIX) @ [3, 1], atol=1e-6)


def labelled_bounds(lower):
    """SciPy's constructor drops labels, and an assignment keeps them."""
    bounds = so.Bounds()
    bounds.lb = lower
    return bounds


@pytest.mark.parametrize(
    "call",
    [
        lambda: cfp.Linear(FRAME, GOAL[::-1]),
        lambda: cfp.Box(START, START[::-1] + 1),
        lambda: cfp.solve(cfp.Linear(FRAME, GOAL), START[::-1]),
        lambda: cfp.solve(lambda x, a: a - x, START, (START[::-1],)),
        lambda: cfp.project(cfp.Box(START), np.ones(3), weights=START[::-1] + 1),
        lambda: cfp.project(cfp.Box(0), START, weights=START[::-1] + 1),
        lambda: cfp.minimize(jax.tree_util.Partial(jnp.dot, START[::-1]), cfp.Box(0), START),
        lambda: cfp.solve(cfp.Preimage(FRAME, cfp.Box(GOAL[::-1])), START),
        lambda: cfp.solve(cfp.Preimage(FRAME, cfp.Box(GOAL)), START[::-1]),
        lambda: cfp.loosen(cfp.Preimage(FRAME, cfp.Box(GOAL)), START, weights=GOAL[::-1]),
        lambda: cfp.solve({"type": "ineq", "fun": jnp.add, "args": (START[::-1],)}, START),
        lambda: cfp.solve(labelled_bounds(START[::-1]), START),
    ],
)
def test_labels_in_another_order_are_refused(call):
    with pytest.raises(ValueError, match=r"labels .* disagree"):
        call()


@pytest.mark.slow
def test_numpy_constraints_agree_with_slsqp():
    disc = so.NonlinearConstraint(lambda x: np.dot(x, x), -np.inf, 4, jac=lambda x: 2 * x)
    floor = {"type": "ineq", "fun": lambda x: np.log(x[0]) + 0.5, "jac": lambda x: [1 / x[0], 0]}
    point, bounds = np.array([0.1, 5.0]), so.Bounds(0.01, np.inf)
    theirs = so.minimize(
        lambda x: ((x - point) ** 2).sum(),
        [1, 1],
        method="SLSQP",
        constraints=[disc, floor],
        bounds=bounds,
        tol=1e-12,
    )
    np.testing.assert_allclose(
        cfp.project([disc, floor, bounds], point).check().x, theirs.x, atol=1e-5
    )


def test_a_function_of_the_host_is_not_called_outside_its_domain():
    def fun(x):
        seen.append(float(x[0]))
        return math.log(x[0] - 2) - 1

    seen, rule = [], {"type": "ineq", "fun": fun, "jac": lambda x: [1 / (x[0] - 2)]}
    assert cfp.solve(rule, [3.0]).check().x[0] >= 2 + math.e - 1e-5
    assert min(seen) == 3


def test_scipys_other_forms_get_errors_that_say_what_to_write():
    rows = so.NonlinearConstraint(lambda x: MATRIX @ np.asarray(x), 1, 1, jac=lambda x: MATRIX.T)
    with pytest.raises(ValueError, match=r"`jac` has the shape \(3, 2\)"):
        cfp.solve(rows, np.zeros(3))
    with pytest.raises(TypeError, match=r"Box\(lows, highs\)"):
        cfp.solve([(0, 1), (0, None)], np.zeros(2))


@pytest.mark.slow
def test_nearest_density_matrix():
    real, imaginary = np.random.default_rng(0).normal(size=(2, 3, 3))
    point = real + real.T + 1j * (imaginary - imaginary.T)
    sets = [cfp.Projection(cfp.projection_semidefinite_cone), cfp.Equal(lambda z: jnp.trace(z) - 1)]
    values, vectors = np.linalg.eigh(point)
    expected = vectors * optax.projections.projection_simplex(jnp.array(values)) @ vectors.conj().T
    np.testing.assert_allclose(cfp.project(sets, point).check().x, expected, atol=1e-5)


@pytest.mark.slow
def test_a_module_keeps_its_other_leaves():
    model = eqx.nn.MLP(2, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    found = cfp.project(lambda m: jnp.abs(m.layers[0].weight) - 0.1, model).check().x
    np.testing.assert_allclose(
        found.layers[0].weight, model.layers[0].weight.clip(-0.1, 0.1), atol=1e-6
    )
    np.testing.assert_array_equal(found.layers[1].weight, model.layers[1].weight)
    assert found.activation is model.activation


@pytest.mark.slow
def test_a_numpy_constraint_that_raises_outside_its_domain_is_stepped_around():
    """The first cut, from far above, lands below zero."""
    small = so.NonlinearConstraint(
        lambda x: x[0] - 2 * math.log(x[0]), -np.inf, 0.7, jac=lambda x: [1 - 2 / x[0]]
    )
    (x,) = cfp.solve(small, [1000.0]).check().x
    assert x - 2 * math.log(x) <= 0.7 + 1e-6
