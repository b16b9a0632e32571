"""What is said of a set of scores.

An infinite value always counts, so an outage never helps. Intervals are of 95%, and their unit is
the drop, whose values are not independent.
"""

from collections.abc import Sequence
from math import ceil, floor, frexp, inf, isfinite, ldexp, log10, nan, sqrt
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Integers, Real

_NORMAL_975 = 1.959963984540054


class Estimate(NamedTuple):
    """The ends are NaN where there is no interval."""

    value: float = nan
    low: float = nan
    high: float = nan


class Statistics(NamedTuple):
    """All NaN where there is nothing to describe."""

    mean: float = nan
    half_width: float = nan  # of the mean's 95% Student interval
    median: float = nan
    p5: float = nan
    #: The share of infinite values. For a score in dB, or its gap, those are the outages.
    infinite_share: float = nan

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.mean, self.mean - self.half_width, self.mean + self.half_width)


def describe(values: Real, drops: Integers) -> Statistics:
    """`drops` has the number of each value's drop.

    One NaN makes all NaN, since figures from only some runs could not be compared with others.
    """
    if not len(values) or np.isnan(values).any():
        return Statistics()
    median, p5 = percentiles(values, (50, 5))
    if infinite := values[np.isinf(values)].tolist():
        return Statistics(sum(infinite), nan, median, p5, len(infinite) / len(values))
    return Statistics(*_mean_and_half_width(values, drops), median, p5, 0.0)


def describe_pooled(values: Real, drops: Integers, looks: Real, is_root: bool) -> Statistics:
    """For values that are means over so many `looks`, or roots of such means: that of all looks.

    It is a ratio of two sums over drops, and its interval is that of a ratio, to first order. A
    value is NaN where it has no looks. Unknown numbers of looks are taken to be equal.
    """
    is_known = ~np.isnan(values)
    values, drops, looks = values[is_known], drops[is_known], np.nan_to_num(looks[is_known], nan=1)
    plain = describe(values, drops)
    if not isfinite(plain.mean):
        return plain
    numbers, drops = np.unique(drops, return_inverse=True)
    sums = np.bincount(drops, looks * (np.square(values) if is_root else values))
    counts = np.bincount(drops, looks)
    mean = float(sums.sum() / counts.sum())
    _, half_width = _mean_and_half_width((sums - mean * counts) / counts.mean(), numbers)
    if is_root and mean:
        mean, half_width = sqrt(mean), half_width / (2 * sqrt(mean))
    return plain._replace(mean=mean, half_width=half_width)


def linear_mean(values_db: Real, drops: Integers) -> Estimate:
    """The mean of the linear values, in decibels again."""
    if not isfinite(peak := float(values_db.max())):
        return Estimate(peak)
    linear = describe(10 ** ((values_db - peak) / 10), drops).estimate
    return Estimate(*(-inf if each <= 0 else peak + 10 * log10(each) for each in linear))


def percentile(values: Real, drops: Integers, percent: float) -> Estimate:
    """Woodruff's interval: that of the share of values under it, taken back through the CDF."""
    (value,) = percentiles(values, [percent])
    # Values that tie with it may lie on either side; the wider interval is kept.
    sides = (values < value, values <= value)
    margin = 100 * max(describe(side.astype(float), drops).half_width for side in sides)
    if not 0 < percent - margin <= percent + margin < 100:
        return Estimate(value)
    return Estimate(value, *percentiles(values, [percent - margin, percent + margin]))


def share_under(values: Real, drops: Integers, threshold: float) -> Estimate:
    """Wilson's interval, which does not shrink to nothing at a share of 0.

    It counts each drop as one trial, which errs on the wide side if a drop has several values.
    """
    share = describe((values < threshold).astype(float), drops).mean
    weight = _NORMAL_975**2 / len(np.unique(drops))
    centre = (share + weight / 2) / (1 + weight)
    margin = sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return Estimate(share, centre - margin if share else 0.0, min(centre + margin, 1.0))


def percentiles(values: Real, percents: Sequence[float]) -> list[float]:
    """As `numpy.percentile`, which gives NaN beside an infinite value. Here it gives that value."""
    ordered, found = np.sort(values), []
    for percent in percents:
        rank = (len(ordered) - 1) * percent / 100
        low, high, weight = float(ordered[floor(rank)]), float(ordered[ceil(rank)]), rank % 1
        found.append(low if low in (high, -inf) else (1 - weight) * low + weight * high)
    return found


def _mean_and_half_width(values: Real, drops: Integers) -> tuple[float, float]:
    """A drop's realizations are not independent, so they are averaged first."""
    from scipy.special import stdtrit

    # A power of two changes no digit, and keeps the sums and squares of any score in range.
    unit = ldexp(0.5, frexp(np.abs(values).max())[1])
    counts = np.bincount(drops)
    means = np.bincount(drops, values / unit)[counts > 0] / counts[counts > 0]
    mean = float(means.mean()) * unit
    if len(means) < 2:
        return mean, nan
    half_width = float(stdtrit(len(means) - 1, 0.975) * means.std(ddof=1) / sqrt(len(means))) * unit
    return mean, half_width if isfinite(half_width) else nan
