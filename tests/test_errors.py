"""Mistakes raise our own error, before any iteration, and say what to change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import cfpjax as cfp
from tests.helpers import disc, halfspaces

X = np.zeros(3)
STARTS = np.zeros((4, 3))


def g(x):
    return x


MISTAKES = {
    r"boolean.*1 - x\[0\]": lambda: cfp.solve(lambda x: x[0] >= 1, X),
    r"constraints\['a'\] returned None": lambda: cfp.solve({"a": lambda x: None}, X),
    r"constraints\[1\] returned a complex": lambda: cfp.solve([g, jnp.fft.fft], X),
    "`jax.numpy` in place of `numpy`": lambda: cfp.solve(lambda x: np.linalg.norm(x) - 1, X),
    "Python's `if`": lambda: cfp.solve(lambda x: x[0] if x[0] > 0 else x[1], X),
    r"unknowns of shape \(3,\)": lambda: cfp.solve(halfspaces, X, (np.ones((2, 4)), 0)),
    r"called as `g\(x, \*args\)`": lambda: cfp.solve(halfspaces, X),
    "is an array. Pass a function": lambda: cfp.solve(g(X), X),
    "constraints is None": lambda: cfp.solve(None, X),
    "complex unknowns have no order": lambda: cfp.solve(cfp.Box(0, 1), X + 1j),
    "must hold arrays or numbers": lambda: cfp.solve(g, "start"),
    "has no entries": lambda: cfp.solve(g, []),
    "`jac`": lambda: cfp.solve(scipy.optimize.NonlinearConstraint(np.linalg.norm, 0, 1), X),
    "4 columns, but there are 3": lambda: cfp.solve(cfp.Linear(np.ones((2, 4)), 0), X),
    r"`upper` has shape \(3,\)": lambda: cfp.solve(cfp.Linear(np.ones((2, 3)), upper=X), X),
    r"`lower` has shape \(2,\), but `x`": lambda: cfp.solve(cfp.Box([0, 0], 1), X),
    r"`center` has shape \(2,\)": lambda: cfp.solve(cfp.Ball([0, 0], 1), X),
    "must return the projected point": lambda: cfp.solve(cfp.Projection(jnp.sum), X),
    "above `upper` at entry 1": lambda: cfp.Box([0, 2], 1),
    "Linear's `lower` is above": lambda: cfp.Linear(np.eye(2), 1, 0),
    r"`lower` has shape \(2,\), but `upper`": lambda: cfp.Box([0, 0], [1, 1, 1]),
    "holds NaN": lambda: cfp.Box(np.nan, 1),
    "`radius` must be at least 0": lambda: cfp.Ball(0, -1),
    "must be a matrix": lambda: cfp.Linear(np.ones((2, 2, 2))),
    "Equal needs a function": lambda: cfp.Equal(X),
    "`omega` must be strictly between 0 and 2": lambda: cfp.Relaxed(2),
    "`omega` must be strictly": lambda: cfp.WorkingSet(omega=jnp.array(0.0)),
    "`gamma` must be finite and above 0": lambda: cfp.Bundle(gamma=0),
    "`shrink` must be": lambda: cfp.LiGao(shrink=1),
    "`mu` must be": lambda: cfp.LiGao(mu=np.nan),
    "`memory` must be at least 2": lambda: cfp.Bundle(memory=1),
    "`tol` must be finite and at least 0": lambda: cfp.solve(g, X, tol=-1e-3),
    "`tol` must be a real number": lambda: cfp.solve(g, X, tol="small"),
    "`max_steps` must be a whole number": lambda: cfp.solve(g, X, max_steps=-1),
    "a whole number, at least 0, but it is 2.5": lambda: cfp.solve(g, X, max_steps=2.5),
    "`history` must be": lambda: cfp.solve(g, X, history="all"),
    "Set a smaller `max_steps`": lambda: cfp.solve(g, np.zeros(10**6), history="iterates"),
    "must be a method object": lambda: cfp.solve(g, X, method="SLSQP"),
    r"the class `Bundle`.*`Bundle\(\)`": lambda: cfp.solve(g, X, method=cfp.Bundle),
    r"`Conic\(\)`\.$": lambda: cfp.loosen(g, X, method=cfp.Conic),
    "the class `Auto`": lambda: cfp.project(g, X, method=cfp.Auto, warm_start=True),
    "`x0` seem to be swapped": lambda: cfp.minimize(jnp.sum, X, [g, cfp.Box(0, 1)]),
    "swapped. Unlike in SciPy": lambda: cfp.minimize(jnp.sum, [0, 0], {"type": "eq", "fun": g}),
    "`point` seem to be swapped": lambda: cfp.project(X, cfp.Box(0, 1)),
    "third argument. Unlike in SciPy": lambda: cfp.minimize(jnp.sum, X, constraints=g),
    r"constraints\['a'\] takes only `x`": lambda: cfp.minimize(jnp.dot, {"a": g}, X, (X,)),
    "`smoothing` must be finite and at least 0": lambda: cfp.project(g, X, smoothing=-1),
    "`smoothing` needs the default": lambda: cfp.project(g, X, smoothing=1, method=cfp.Conic()),
    "no other values in order": lambda: cfp.project(jnp.sort, X, smoothing=1),
    r"`x` has shape \(4, 3\), but": lambda: cfp.project(g, X, warm_start=(STARTS, None)),
    r"`duals` has shape \(2,\), but": lambda: cfp.project(g, X, warm_start=(X, [1, 1])),
    "The limit is .* or 16,384 unknowns": lambda: cfp.sample(
        cfp.Box(0, 1), np.zeros(20_000), key=jax.random.key(0)
    ),
    "`while_loop`.* and the limit is": lambda: cfp.solve(
        lambda x: jax.lax.while_loop(lambda y: y[0] > 1, jnp.sqrt, x), np.zeros(60_000)
    ),
    "MiB for a dense Jacobian of 20,000 x 20,000": lambda: cfp.solve(
        g, np.zeros(20_000), method=cfp.WorkingSet()
    ),
    "needs exact projections": lambda: cfp.solve(g, X, method=cfp.DouglasRachford()),
    "needs all constraints to be linear": lambda: cfp.solve(
        jnp.exp, X, method=cfp.Cimmino(weighting="sart")
    ),
    "but there are 3 sets": lambda: cfp.solve(g, X, method=cfp.Cimmino([1, 2])),
    "is a method for `project`": lambda: cfp.solve(g, X, method=cfp.Dykstra()),
    "not the nearest": lambda: cfp.project(g, X, method=cfp.Bundle()),
    "Dykstra needs": lambda: cfp.project(jnp.exp, X, method=cfp.Dykstra()),
    r"disagree: 4 in `x0`, 5 in `args\[0\]`": lambda: cfp.solve_batch(
        disc, STARTS, (np.zeros((5, 3)), 1.0), args_axes=(0, None)
    ),
    "no batch axis 0": lambda: cfp.solve_batch(disc, STARTS, (STARTS, 1.0), args_axes=0),
    "does not match the 2 entries": lambda: cfp.solve_batch(disc, STARTS, (X, 1), args_axes=(0,)),
    "`stop` must be": lambda: cfp.solve_batch(g, STARTS, stop="any"),
    "`mesh` must be": lambda: cfp.solve_batch(g, STARTS, mesh=jax.devices()),
    "`norm` must be 1, 2 or `inf`": lambda: cfp.loosen(g, X, norm=3),
    "`weights` must be finite and at least 0": lambda: cfp.loosen(g, X, weights=[1, -1, 1]),
    "`weights` must be finite and at": lambda: cfp.project(g, X, weights=np.nan),
    r"`weights` has shape \(2,\)": lambda: cfp.loosen(g, X, weights=[1, 1]),
    "objective .* must return one number": lambda: cfp.minimize(g, g, X),
    r"constraints\[1\] returned a boolean": lambda: cfp.minimize(jnp.sum, [g, jnp.isnan], X),
    "`minimize` takes `Auto": lambda: cfp.minimize(jnp.sum, g, X, method=cfp.Bundle()),
    "`key` must be a key": lambda: cfp.sample(g, X, key=0),
    "`weighting` must be one of": lambda: cfp.Cimmino(weighting="art"),
    "sets its own `weights`": lambda: cfp.Cimmino([1, 2], weighting="cav"),
    "positive, finite numbers": lambda: cfp.Cimmino([1, 0]),
    "`loosen` takes `Auto": lambda: cfp.loosen(g, X, method=cfp.Bundle()),
    "needs an `rmatvec`": lambda: cfp.Linear(LinearOperator((3, 3), matvec=g), upper=0),
    "call it outside `jit`": lambda: jax.make_jaxpr(lambda key: cfp.sample(g, X, key=key))(
        jax.random.key(0)
    ),
    "ARM needs linear": lambda: cfp.solve(jnp.exp, X, method=cfp.ARM()),
    "must be an optax optimiser": lambda: cfp.superiorize(jnp.sum, g, X, optimizer="adam"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
