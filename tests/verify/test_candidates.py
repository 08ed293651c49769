"""The verifier alone: it accepts closed-form optima, and refuses what is nearly one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from cfpjax._src import verify
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.kkt import Iterate, Lagrangian
from cfpjax._src.kkt.iterate import scaled
from cfpjax._src.problem import reductions
from cfpjax._src.problem.objective import Lowest, Nearest
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.optimum import LEAST, NEAREST
from cfpjax._src.status import UNFINISHED
from cfpjax._src.verify import Candidate
from cfpjax._src.verify.infeasible import farkas

FEASIBLE, UNBOUNDED = cfp.Status.FEASIBLE, cfp.Status.UNBOUNDED


def judge(objective, constraints, start, args=(), test=verify.verdict):
    """`(x, duals, subgradient, error, ray, terms) -> verdict`. `test=None` is Newton's."""
    goal = Nearest() if objective is None else Lowest(objective)
    options = cfp.Auto(), limits(None, None), Options(), goal
    program, inputs, _ = prepare(
        LEAST if objective else NEAREST, start, constraints, args, *options
    )
    sites = None if test else program.structure.sites

    def by_newton(problem, candidate):
        at = scaled(sites, problem, Iterate.cold(candidate.x, candidate.duals, sites))
        found = verify.verdict(problem, Candidate.of_iterate(Lagrangian(problem, sites), at))
        return found._replace(candidate=Candidate(*found.candidate[:2]))

    test = test or by_newton
    compiled = jax.jit(lambda inputs, parts: test(program.unpack(inputs)[0], Candidate(*parts)))

    def typed(part):
        return None if part is None else np.asarray(part, start.dtype)

    return lambda *parts: compiled(inputs, [*map(typed, parts)])


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset", "unit"), [(1e-8, 1e3, 1e3), (1e8, 0, 1e-3)])
def test_newtons_step_polishes_what_is_near_the_least_in_any_units(scale, offset, unit):
    def line(x):
        return scale * (3 * x[0] / unit + 4 * x[1] + offset)

    verdict = judge(line, lambda x: (x[0] / unit) ** 2 + x[1] ** 2 - 1, np.zeros(2), test=None)
    least, price = np.array([-0.6 * unit, -0.8]), 2.5 * scale
    turned = np.array([unit * np.cos(4.08), np.sin(4.08)])  # A hundredth along the rim.
    for x, y in [(least, price), (least, 1.01 * price), (turned, price)]:
        found = verdict(x, [y])
        assert found.status == FEASIBLE
        assert np.finfo(float).eps * abs(found.value) <= found.gap <= 1e-6 * scale
        np.testing.assert_allclose(found.candidate.x, least, rtol=1e-6)
        np.testing.assert_allclose(found.candidate.duals, price, rtol=1e-5)
    for x, y in [(0.99 * least, price / 0.99), (-least, -price)]:
        found = verdict(x, [y])
        assert found.status == UNFINISHED or np.allclose(found.candidate.x, least)


def test_a_large_cost_on_one_unknown_hides_nothing_on_another():
    verdict = judge(lambda x: 1e6 * x[0] + (x[1] - 2) ** 2, cfp.Box(0, 1), np.zeros(2))

    def status(x, duals):
        return verdict(x, duals, None, 0, None, np.abs(duals)).status

    assert status([0, 1], [-1e6, 2]) == FEASIBLE
    assert status([0, 1], [-1e6, 0]) == UNFINISHED
    assert status([0, 0.5], [-1e6, 2]) == UNFINISHED


def test_an_interior_minimum_of_tiny_data_has_no_floor():
    verdict = judge(lambda x: ((x - 1e-8) ** 2).sum(), cfp.Box(0, 1), np.zeros(2), test=None)
    found = verdict([1e-8, 1.01e-8], [0, 0])
    assert found.status == FEASIBLE
    np.testing.assert_allclose(found.candidate.x, 1e-8, rtol=1e-6)


def test_a_claimed_subgradient_must_be_one():
    def cost(x, pull):
        return jnp.abs(x).sum() + ((x - pull) ** 2).sum() / 2

    def status(pull, x):
        verdict = judge(cost, (), np.zeros(2), (np.array(pull),))
        return verdict(x, [], [0, 0], 0, None, [1, 1]).status

    assert status([3, -0.5], [2, 0]) == FEASIBLE
    assert status([3, -1.1], [2, 0]) == UNFINISHED
    assert status([3, -0.5], [2.2, 0]) == UNFINISHED


def test_a_side_that_a_model_assumed_shows_up():
    verdict = judge(lambda x: (x**4 + x**3 + x**2 + x).sum(), (), np.zeros(1))
    assert [verdict([x], [], [0], 0, None, [1]).status for x in (0, 1e-9)] == [UNFINISHED] * 2


def test_a_projection_needs_its_own_duals():
    rows = [cfp.Box(0), cfp.Equal(lambda x: x.sum() - 1)]
    verdict = judge(None, rows, np.array([2.0, -1]))
    assert verdict([1, 0], [0, -2, 1]).status == FEASIBLE
    assert verdict([1, 0], [0, 2, 1]).status == UNFINISHED
    assert verdict([0.9, 0.1], [0, -2.2, 1.1]).status == UNFINISHED


@pytest.mark.slow
def test_a_ray_that_is_nearly_right_is_refused():
    def status(coefficient, top, ray):
        rows = cfp.Linear(np.array([coefficient, 1.0]), upper=1e3), cfp.Box(0, [top, np.inf])
        verdict = judge(jax.tree_util.Partial(jnp.dot, -np.eye(2)[0]), rows, np.zeros(2))
        return verdict([0, 0], [0, 0, 0], None, 0, ray, [0, 0]).status

    assert status(0, np.inf, [1, 0]) == status(0, np.inf, [1, -1e-9]) == UNBOUNDED
    nearly = [(1e-9, np.inf, [1, 0]), (1e-5, np.inf, [1, -1e-5]), (0, 1e30, [1, 0])]
    assert [status(*each) for each in nearly] == [UNFINISHED] * 3


def test_a_point_far_down_a_valley_is_not_the_least_though_rounding_hides_the_slope():
    def with_hessian(problem, candidate):
        singular = candidate._replace(back=jnp.full((8, 8), jnp.nan))
        return verify.verdict(reductions.as_rows(problem), singular)

    rng = np.random.default_rng(0)
    across, slope = rng.normal(size=(3, 8)), rng.normal(size=8)
    verdict = judge(
        lambda x: ((across @ x) ** 2).sum() - slope @ x,
        cfp.Linear(np.zeros((1, 8)), upper=1),
        np.zeros(8),
        test=with_hessian,
    )
    ways = rng.normal(size=(200, 5)) @ np.linalg.svd(across)[2][3:]
    points = 1e16 * ways[ways @ slope > 0.5]
    assert all(verdict(each, [0]).status == UNFINISHED for each in points)


def test_a_fall_that_levels_off_is_not_unbounded():
    verdict = judge(lambda x: jnp.exp(-x[0]), (), np.zeros(1))
    assert verdict([0], [], None, 0, [1], [0]).status == UNFINISHED


def test_a_certificate_must_cancel_in_every_coordinate_and_clear_the_points_seen():
    def holds(gap, residual, mass, scale=1.0):
        residual, mass = np.array(residual), np.array(mass)
        return farkas(gap, residual, mass, 1e-12 * mass, 0, scale)[0]

    assert holds(1.0, [0, 1e-30], [2, 1e-17])
    assert not holds(1.0, [0, 1e-17], [2, 1e-17])
    assert not holds(0.0, [0.0, 0], [2.0, 2]) and not holds(1.0, [0.0, 0], [2.0, 2], 1e12)


def test_a_point_that_is_inside_only_by_rounding_is_not_clear():
    def clear(level, x):
        rows = cfp.Linear(np.array([[1, -1], [-1, 0]], "f4"), upper=np.array([0, -level], "f4"))
        test = lambda problem, found: verify.is_clear(problem, found.x, jnp.array(True))  # noqa: E731
        return judge(None, rows, np.zeros(2, "f4"), test=test)(x, [0, 0])

    assert clear(1, [1, 1]) and clear(1, [1e8, 2e8]) and clear(1e8, [1e8, 1e8])
    assert not clear(1, [1e8, 1e8])


@pytest.mark.parametrize(
    ("norm", "x", "duals"), [(1, 1, [1, 1]), (2, 0.8, [1.8, 1.8]), (np.inf, 0.5, [0.75, 0.75])]
)
def test_the_least_slack_of_two_bounds(norm, x, duals):
    def test(problem, candidate):
        return verify.is_least_slack(problem, jnp.array([3.0, 1]), norm, 0, candidate)

    holds = judge(None, lambda x: jnp.append(1 - x, x + 1), np.zeros(1), test=test)
    assert holds([x], duals)
    assert not holds([x - 0.05], duals) and not holds([x], [duals[0], 0.9 * duals[1]])
