"""Split feasibility, and dose-volume constraints."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from optax.projections import projection_l2_ball, projection_non_negative
from suppy.projections import MaxDVHProjection, MinDVHProjection

import cfpjax as cfp

rng = np.random.default_rng(0)
ROTATION, POINT = np.linalg.qr(rng.normal(size=(4, 4)))[0][:3], 3 * rng.normal(size=4)
INNER = {
    "box": (cfp.Box(0), projection_non_negative, ROTATION),
    "ball": (cfp.Ball(0, 1), projection_l2_ball, scipy.sparse.csr_array(ROTATION)),
    "corner": (cfp.Projection(projection_non_negative), projection_non_negative, ROTATION),
    "curved": (cfp.Projection(projection_l2_ball), projection_l2_ball, lambda x: ROTATION @ x),
}


def nearest(projector, point):
    """With orthonormal rows there is a closed form."""
    return point + (projector(ROTATION @ point) - ROTATION @ point) @ ROTATION


@pytest.mark.slow
@pytest.mark.parametrize("name", INNER)
def test_nearest_points(name):
    inner, projector, A = INNER[name]
    found = cfp.project(cfp.Preimage(A, inner), POINT, method=cfp.Conic()).check()
    np.testing.assert_allclose(found.x, nearest(projector, POINT), atol=1e-4)


@pytest.mark.slow
def test_the_derivative_through_a_projector():
    inner, projector, A = INNER["curved"]
    ours = jax.jacobian(lambda point: cfp.project(cfp.Preimage(A, inner), point).x)(POINT)
    np.testing.assert_allclose(ours, jax.jacobian(nearest, 1)(projector, POINT), atol=1e-3)


def test_relaxed_steps_are_the_cq_algorithm_with_the_step_of_lopez_and_others():
    A, x = rng.normal(size=(6, 4)), POINT
    split = cfp.Preimage(A, cfp.Projection(projection_l2_ball))
    found = cfp.solve(split, x, method=cfp.Relaxed(), history="iterates", max_steps=3)
    for ours in found.history.iterates[1:]:
        away = A @ x - projection_l2_ball(A @ x)
        np.testing.assert_allclose(ours, x := x - away @ away / np.sum((away @ A) ** 2) * away @ A)


def test_the_dose_volume_projector_is_suppys():
    dose = rng.normal(size=40)
    np.testing.assert_array_equal(
        cfp.projection_dose_volume(dose, 10, above=-0.2),
        MaxDVHProjection(-0.2, 0.25).project(dose.copy()),
    )
    np.testing.assert_array_equal(
        cfp.projection_dose_volume(dose, 10, below=0.3),
        MinDVHProjection(0.3, 0.75).project(dose.copy()),
    )


@pytest.mark.slow
def test_no_certificate_rests_on_a_dose_volume_constraint():
    one_hot_spot = cfp.Projection(functools.partial(cfp.projection_dose_volume, count=1, above=1))
    found = cfp.solve([one_hot_spot, cfp.Box([2, 0], [3, 9])], [2.0, 8])
    assert found.status not in (cfp.Status.INFEASIBLE, cfp.Status.NONCONVEX)
    found = cfp.solve([one_hot_spot, cfp.Box([2, 2], [3, 9])], [2.0, 8])
    assert found.status not in (cfp.Status.INFEASIBLE, cfp.Status.FEASIBLE)
