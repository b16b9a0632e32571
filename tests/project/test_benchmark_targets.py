"""Whether a benchmark says that its target holds."""

from benchmarks.harness import Figure


def holds(values, **target):
    return Figure("growth", values, **target).entry()["holds"]


def test_the_median_of_the_repeats_decides():
    assert holds([1, 10, 30], at_most=10) and not holds([1, 10, 30], at_most=9)
    assert holds([1, 10, 30], at_least=10) and not holds([1, 10, 30], at_least=11)


def test_a_negative_time_meets_no_target():
    assert not holds([-3, 7, 15], at_most=12) and not holds([-3, 7, 15], at_least=2)
