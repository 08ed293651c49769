"""Quadratic programs under `jit` are one step of pivots, however they are spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import cfpjax as cfp

STEPS = 8
POWERS = 0.9 ** np.arange(1, STEPS + 1)
FORCED = np.tril(POWERS[:, None] / POWERS)
LOOP = cfp.Auto(memory_limit=0)


def states(first, u):
    return lax.scan(lambda s, push: (0.9 * s + push,) * 2, first, u)[1]


def by_least_squares(first):
    rows, wanted = np.vstack([FORCED, np.eye(STEPS)]), np.append(-first * POWERS, np.zeros(STEPS))
    return scipy.optimize.lsq_linear(rows, wanted, (-1, 1), "bvls").x


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits", [lambda u: jnp.abs(u) - 1, lambda u: jnp.abs(u).max() - 1], ids=["each", "largest"]
)
def test_a_controller_in_a_batch_with_its_gradient(limits):
    def effort(first):
        def cost(u):
            return (states(first, u) ** 2).sum() + jnp.linalg.norm(u) ** 2

        found = cfp.minimize(cost, limits, np.zeros(STEPS))
        return found.x @ POWERS, found

    firsts = np.array([-7.0, 0.5, 4.2])
    slopes, found = jax.jit(jax.vmap(jax.grad(effort, has_aux=True)))(firsts)
    before, at, after = (np.array([*map(by_least_squares, firsts + h)]) for h in (-1e-5, 0, 1e-5))
    assert (
        found.success.all() and (found.engine == cfp.Engine.LOOP).all() and found.steps.max() == 1
    )
    np.testing.assert_allclose(found.x, at, atol=1e-9)
    np.testing.assert_allclose(slopes, (after - before) @ POWERS / 2e-5, atol=1e-6)
    pulls = np.abs(2 * at + 2 * (at @ FORCED.T + np.outer(firsts, POWERS)) @ FORCED)
    np.testing.assert_allclose(found.duals.reshape(3, -1).sum(1), pulls.sum(1), atol=1e-7)


@pytest.mark.slow
def test_an_equality_that_others_imply_is_no_conflict():
    def plan(costs):
        sums = cfp.Equal(lambda P: [P.sum(0) - 1, P.sum(1) - 1])
        return cfp.minimize(lambda P: (P * (costs + P / 4)).sum(), [cfp.Box(0), sums], 0 * costs)

    found = jax.vmap(plan)(np.random.default_rng(0).random((24, 10, 10)))
    assert found.success.all() and found.steps.max() == 1


@pytest.mark.slow
def test_a_singular_hessian_goes_on_to_newtons_method():
    found = cfp.minimize(
        lambda x: (x[0] - 3) ** 2 + x[1], lambda x: jnp.abs(x) - 1, np.zeros(2), method=LOOP
    )
    assert found.check().engine == cfp.Engine.LOOP and found.steps > 1
    np.testing.assert_allclose([found.x, found.duals], [[1, -1], [4, 1]], atol=1e-7)


@pytest.mark.slow
def test_a_negative_factor_on_a_kink_gives_no_false_optimum():
    def always_met(x, factor):
        return factor * jnp.abs(x) - 1

    found = cfp.minimize(lambda x: ((x - 3) ** 2).sum(), always_met, [0.0], (-1.0,), method=LOOP)
    assert not found.success or found.x[0] == pytest.approx(3)
