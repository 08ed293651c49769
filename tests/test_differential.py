"""A slice of `benchmarks.differential`: verdicts, points and derivatives against Clarabel."""

import collections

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


@pytest.mark.slow
def test_quadratic_programs_of_any_rank_in_raw_units(dtype):
    from benchmarks import differential_programs

    counts = collections.Counter(each for _, each in differential_programs.family(dtype, 140, 1))
    assert not any(each.startswith("wrong") for each in counts), counts
    assert not (counts["undecided"] or counts["undecided: empty"]), counts
    assert min(counts["least"], counts["infeasible"], counts["unbounded"]) > 5
