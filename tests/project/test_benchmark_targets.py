"""Whether a benchmark says that its target holds."""

import pytest

from benchmarks import record
from benchmarks.harness import show_ratio


def holds(over, under, **target):
    (figure,) = record.figures_of(lambda: show_ratio("growth", over, under, **target))
    return figure["holds"]


def test_the_median_of_the_repeats_decides():
    over, under = [2, 20, 60], [2, 2, 2]
    assert holds(over, under, at_most=10) and not holds(over, under, at_most=9)
    assert holds(over, under, at_least=10) and not holds(over, under, at_least=11)


@pytest.mark.parametrize(
    ("over", "under"),
    [([11, 7, 12], [-3, -2, 2]), ([11, 7, 30], [-3, 1, 2]), ([-1, 7, 30], [1, 1, 2])],
)
def test_a_negative_time_meets_no_target(over, under):
    assert not holds(over, under, at_most=12)
