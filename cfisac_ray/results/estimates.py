"""Statistics with 95% intervals, in which the drop is the unit: its values are not independent."""

from math import inf, isfinite, log10, nan, sqrt
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.results.statistics import describe, describe_pooled, percentiles

_NORMAL_975 = 1.959963984540054


class Estimate(NamedTuple):
    """The ends are NaN where there is no interval."""

    value: float = nan
    low: float = nan
    high: float = nan


def mean(values: Real, drops: Integers) -> Estimate:
    found = describe(values, drops)
    return Estimate(found.mean, found.mean - found.half_width, found.mean + found.half_width)


def pooled(values: Real, drops: Integers, looks: Real, is_root: bool) -> Estimate:
    found = describe_pooled(values, drops, looks, is_root)
    return Estimate(found.mean, found.mean - found.half_width, found.mean + found.half_width)


def linear_mean(values_db: Real, drops: Integers) -> Estimate:
    """The mean of the linear values, in decibels again."""
    if not isfinite(peak := float(values_db.max())):
        return Estimate(peak)
    linear = mean(10 ** ((values_db - peak) / 10), drops)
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
