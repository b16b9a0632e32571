"""Means over drops, their confidence intervals, and each protocol's distance from the optimum."""

from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.results.cells import sweep_cell
from cfisac_ray.results.manifest import Manifest, sweep_types
from cfisac_ray.results.reference_optimum import (
    best_scores,
    optima_by_sweep_point,
    reference_optima,
)
from cfisac_ray.statuses import STATUSES, UNSCORED

_NOT_AVERAGED = {"drop", "realization", "variant", "status", "reason", "choices", "protocol"}
_ZEROS_ARE_COUNTED = ("min_sinr_db", "mean_sinr_db", "sensing_snr_db")
_GAPS = {"sinr_gap": "min_sinr_db", "sensing_gap": "sensing_snr_db"}


def mean_and_interval(values: pd.Series, drops: pd.Series) -> tuple[float, float]:
    """The mean of the finite values, and the half-width of its 95% Student interval.

    A drop's realizations are not independent, so they are averaged first.
    """
    from scipy.special import stdtrit

    numbers = values.to_numpy(float)
    finite = np.isfinite(numbers)
    _, drop, counts = np.unique(drops.to_numpy()[finite], return_inverse=True, return_counts=True)
    means = np.bincount(drop, numbers[finite]) / counts
    if len(means) < 2:
        return (float(means[0]) if len(means) else np.nan), np.nan
    half_width = stdtrit(len(means) - 1, 0.975) * means.std(ddof=1) / np.sqrt(len(means))
    return float(means.mean()), float(half_width)


def summarise(runs: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Means are over the scored runs. `X_ci` is the half-width of the interval of column X."""
    variants, swept = manifest["provenance"]["variants"], sweep_types(manifest)
    runs = runs.assign(
        scalars=runs.scalars_up + runs.scalars_down, bytes=runs.bytes_up + runs.bytes_down
    )
    averaged = [column for column in runs if column not in _NOT_AVERAGED and column not in swept]
    by_variant = dict(iter(runs.groupby("variant")))
    optima = optima_by_sweep_point(variants)

    rows = []
    for variant in variants:
        own = by_variant[variant["variant"]]
        row: dict[str, Any] = {"protocol": variant["label"]}
        row |= {key: sweep_cell(variant["point"].get(key), kind) for key, kind in swept.items()}
        row |= {"runs": len(own)} | {each: int((own.status == each).sum()) for each in STATUSES}
        row["zero_sinr"] = int(np.isneginf(own.min_sinr_db).sum())
        row["zero_sensing_snr"] = int(np.isneginf(own.sensing_snr_db).sum())
        scored = own[~own.status.isin(UNSCORED)]
        for column in averaged:
            # A mean over only some runs could not be compared with those beside it.
            is_whole = column in _ZEROS_ARE_COUNTED or np.isfinite(scored[column]).all()
            means = mean_and_interval(scored[column], scored["drop"])
            row[column], row[f"{column}_ci"] = means if is_whole else (np.nan, np.nan)
        held_against = reference_optima(variant, optima.get(variant["world"], []))
        for (gap, column), optimum in zip(_GAPS.items(), held_against, strict=True):
            distance = np.nan
            if optimum is not None:
                # Both have a row for every run, in one order.
                best = best_scores(optimum, by_variant[optimum["variant"]], column)
                distance = mean_and_interval(best - own[column], own["drop"])[0]
            row[f"{gap}_db"] = distance
            row[f"{gap}_to"] = optimum["label"] if optimum and np.isfinite(distance) else ""
        rows.append(row | {"choices": own.choices.iloc[0], "variant": variant["variant"]})
    return pd.DataFrame(rows)
