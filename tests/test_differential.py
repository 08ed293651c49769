"""A slice of `benchmarks.differential`: verdicts, points and derivatives against Clarabel."""

import pytest

from benchmarks.differential import family


@pytest.mark.parametrize("seed", [0, 1])
def test_no_wrong_answer(seed):
    counts = family(seed, 40)
    assert not [outcome for outcome in counts if outcome.startswith("wrong")]
    assert counts["point"] + counts["point and derivative"] >= 20
