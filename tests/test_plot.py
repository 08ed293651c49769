import matplotlib.pyplot as plt
import numpy as np
import pytest

import cfpjax as cfp
from tests.helpers import disc

ARGS = (0.0, 1.0)


@pytest.fixture
def solution():
    yield cfp.solve(disc, [3.0, 4.0], ARGS, method=cfp.Relaxed(), history="iterates", max_steps=20)
    plt.close("all")


def test_convergence_draws_each_history_under_its_name(solution):
    (line,) = cfp.plot.convergence({"relaxed": solution}).lines
    assert line.get_label() == "relaxed"
    np.testing.assert_allclose(line.get_ydata(), solution.history.violation[: solution.steps + 1])


def test_region_shades_the_set_and_draws_the_path_and_cuts(solution):
    ax = cfp.plot.region(disc, solution, ARGS, window=((-2, 2), (-2, 2)))
    assert ax.images[0].get_array().count() / 400**2 == pytest.approx(np.pi / 16, rel=0.02)
    *cuts, path, _ = ax.lines
    np.testing.assert_allclose(path.get_xydata(), solution.history.iterates[: solution.steps + 1])
    np.testing.assert_allclose([cut.get_xy1() for cut in cuts], path.get_xydata()[1:])


def test_mistakes_are_named():
    plain = cfp.solve(disc, np.zeros(3), ARGS, method=cfp.Relaxed())
    with pytest.raises(ValueError, match="history=True"):
        cfp.plot.convergence(plain)
    with pytest.raises(ValueError, match="two unknowns"):
        cfp.plot.region(disc, plain, ARGS)
