"""An engine gets the rows of a projector's set. The projector itself is the reference."""

import numpy as np
import pytest
from optax import projections

import cfpjax as cfp

POINT = np.array([0.7, -2.3, 2.0, -1.5])
NORMAL = np.array([1.0, -2, 0.5, 0.1])
PROJECTORS = {
    "second order": cfp.projection_second_order_cone,
    "l1": lambda x: projections.projection_l1_ball(x, 0.02),
    "l2": lambda x: projections.projection_l2_ball(x, 1.5),
    "halfspace": lambda x: projections.projection_halfspace(x, NORMAL, -3.0),
    "hyperplane": lambda x: projections.projection_hyperplane(x, NORMAL, 7.0),
    "box": lambda x: projections.projection_box(x, -(NORMAL**2), 0.5 + NORMAL**2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROJECTORS)
def test_the_engine_finds_the_projection(name):
    found = cfp.project(cfp.Projection(PROJECTORS[name]), POINT, method=cfp.Conic())
    assert found.check().engine == cfp.Engine.CLARABEL and found.steps == 1
    np.testing.assert_allclose(found.x, PROJECTORS[name](POINT), atol=1e-6)
