"""A slice of `benchmarks.differential`: verdicts, points and derivatives against Clarabel."""

import pytest

from benchmarks.differential import family


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_no_wrong_answer(seed):
    counts = family(seed, 40)
    assert not [outcome for outcome in counts if outcome.startswith("wrong")]
    assert counts["point"] + counts["point and derivative"] >= 20


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 14, 40])
def test_no_wrong_optimum_or_slack_in_any_units(seed):
    from benchmarks import differential_optima  # CVXPY is slow to import.

    outcomes = [outcome for outcome, *_ in differential_optima.family(seed, 20)[2]]
    assert not [outcome for outcome in outcomes if outcome.startswith("wrong")]
    assert outcomes.count("undecided") <= 1
