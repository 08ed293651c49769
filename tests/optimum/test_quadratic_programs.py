"""Quadratic programs under `jit` go to the pivots, however they are spelled."""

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


def test_a_singular_hessian_takes_proximal_rounds():
    found = cfp.minimize(
        lambda x: (x[0] - 3) ** 2 + x[1], lambda x: jnp.abs(x) - 1, np.zeros(2), method=LOOP
    )
    assert found.check().engine == cfp.Engine.LOOP and 1 < found.steps < 5
    np.testing.assert_allclose([found.x, found.duals], [[1, -1], [4, 1]], atol=1e-7)


@pytest.mark.slow
def test_a_negative_factor_on_a_kink_gives_no_false_optimum():
    def always_met(x, factor):
        return factor * jnp.abs(x) - 1

    found = cfp.minimize(lambda x: ((x - 3) ** 2).sum(), always_met, [0.0], (-1.0,), method=LOOP)
    assert not found.success or found.x[0] == pytest.approx(3)


@pytest.mark.slow
def test_a_valley_is_unbounded_until_a_row_lies_across_it_or_no_point_is_left():
    @jax.jit
    def least(lower, upper):
        rows = cfp.Linear(np.array([[1.0, 1, 0], [0, 0, 1], [0, 0, -2]]), lower, upper)
        return cfp.minimize(lambda x: (x[0] - 1) ** 2 + x[2] ** 2 - 1e-9 * x[1], rows, np.zeros(3))

    free = np.full(3, np.inf)
    endless = least(np.array([-np.inf, 2, -np.inf]), free)
    assert endless.status == cfp.Status.UNBOUNDED and 2 - 1e-9 < endless.x[2] < 3
    np.testing.assert_allclose(
        least(-free, free.clip(0, 1e6)).check().x, [1, 1e6 - 1, 0], atol=1e-6
    )
    empty = least(np.array([-np.inf, 1, 0]), free)
    assert empty.status == cfp.Status.INFEASIBLE
    np.testing.assert_allclose(empty.conflict, [0, 2 / 3, 1 / 3], atol=1e-12)


@pytest.mark.slow
def test_a_saddle_is_not_convex_unless_an_equality_takes_its_fall_away():
    @jax.jit
    def least(width):
        bounds = cfp.Box(np.array([-1, 0.5]) - width, np.array([1, 0.5]) + width)
        return cfp.minimize(lambda x: (x[0] - x[1]) ** 2 - 2 * x[1] ** 2, bounds, np.zeros(2))

    assert least(1.0).status == cfp.Status.NONCONVEX
    np.testing.assert_allclose(least(0.0).check().x, [0.5, 0.5], atol=1e-7)


def random_polytopes(rng, count, size):
    A = rng.normal(size=(count, 2 * size, size))
    inside = np.einsum("kij,kj->ki", A, rng.uniform(-1, 1, (count, size)))
    return A, inside + rng.uniform(0.1, 1, inside.shape), rng.normal(size=(count, size))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 8])
def test_a_linear_program_is_solved_in_any_units(size):
    A, b, c = random_polytopes(np.random.default_rng(0), 200, size)
    right = [scipy.optimize.linprog(*each, bounds=(-2, 2)).x for each in zip(c, A, b, strict=True)]

    @jax.jit
    def least(price, unit, curvature):
        def one(A, b, c):
            def cost(x):
                return price * (c @ x / unit + curvature * (x[0] / unit) ** 2)

            rows = [cfp.Linear(A / unit, upper=b), cfp.Box(-2 * unit, 2 * unit)]
            return cfp.minimize(cost, rows, np.zeros(size))

        return jax.vmap(one)(A, b, c)

    for price, unit, curvature in [(1, 1, 0), (1e9, 1e-6, 0), (1e-9, 1e6, 0), (1, 1, 1e-12)]:
        found = least(*map(float, (price, unit, curvature))).check()
        np.testing.assert_allclose(found.x / unit, right, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["project", "minimize"])
def test_rows_conflict_whatever_the_units_of_the_unknowns(entry):
    rng = np.random.default_rng(0)
    A, middle = rng.normal(size=(50, 14, 8)), rng.normal(size=(50, 14))
    weights = rng.uniform(0.5, 1, 13)
    A[:, 0], middle[:, 0] = -weights @ A[:, 1:], 10 - middle[:, 1:] @ weights

    @jax.jit
    @jax.vmap
    def status(A, middle, units):
        rows, start = cfp.Linear(A / units, middle - 0.3, middle + 0.3), np.zeros(8)
        if entry == "project":
            return cfp.project(rows, start).status
        return cfp.minimize(lambda x: ((x / units - 1) ** 2).sum(), rows, start).status

    assert (status(A, middle, 10 ** rng.uniform(-6, 6, (50, 8))) == cfp.Status.INFEASIBLE).all()


@pytest.mark.slow
def test_a_slanted_valley_is_unbounded_only_if_it_is_flat_to_rounding():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(40, rows, 6)))[0] for rows in (9, 6))
    slopes, free = rng.normal(size=(40, 6)) + 5 * right[:, -1], cfp.Box(-np.inf, np.inf)

    @jax.jit
    @jax.vmap
    def least(M, c):
        return cfp.minimize(lambda x: ((M @ x) ** 2).sum() - c @ x, free, np.zeros(6))

    def with_last_singular_value(value):
        return least(left * np.append(np.ones(5), value) @ right, slopes)

    assert (with_last_singular_value(0).status == cfp.Status.UNBOUNDED).mean() > 0.9
    assert not with_last_singular_value(0).success.any()
    assert not (with_last_singular_value(1e-11).status == cfp.Status.UNBOUNDED).any()
    far = np.einsum("ki,ki->k", right[:, -1], slopes) ** 2 / 4e-10
    np.testing.assert_allclose(with_last_singular_value(1e-5).check().value, -far, rtol=1e-5)


@pytest.mark.slow
def test_the_rounds_end_soon_where_the_objective_falls_to_zero():
    rng = np.random.default_rng(0)
    normals, wishes = rng.normal(size=(3000, 4, 2)), 2 * rng.normal(size=(3000, 2))

    def filtered(normals, wish):
        rows, motor = cfp.Linear(normals, lower=-0.3), cfp.Box(-1, 1)
        return cfp.loosen(rows, wish, keep=motor, objective=lambda u: ((u - wish) ** 2).sum())[0]

    assert jax.jit(jax.vmap(filtered))(normals, wishes).check().steps.max() < 15


@pytest.mark.slow
def test_rows_next_to_the_start_do_not_shorten_the_first_step():
    rng = np.random.default_rng(0)
    costs, peaked = rng.normal(size=(200, 10)), jax.nn.softmax(1000 * rng.random((200, 10)))

    @jax.jit
    @jax.vmap
    def cheapest(costs, floors, start):
        shares = [cfp.Box(floors), cfp.Equal(lambda x: x.sum() - 1)]
        return cfp.minimize(lambda x: costs @ x, shares, start)

    np.testing.assert_allclose(cheapest(costs, 0 * costs, peaked).check().value, costs.min(1))
    floors = peaked / 2
    right = (costs * floors).sum(1) + costs.min(1) / 2
    np.testing.assert_allclose(cheapest(costs, floors, 0 * costs).check().value, right, atol=1e-9)


@pytest.mark.slow
def test_a_huge_bound_is_as_good_as_none():
    values, sizes = np.random.default_rng(0).uniform(1, 9, (2, 8))

    def packed(most):
        room = [cfp.Box(0, most), lambda x: sizes @ x - 10]
        return cfp.minimize(lambda x: -values @ x, room, jnp.zeros(8))

    found = jax.jit(jax.vmap(packed))(np.array([1e9, 1e20, 1e30, 1e300, np.inf])).check()
    np.testing.assert_allclose(found.value, -10 * max(values / sizes))
