"""Means over drops, their confidence intervals, and each protocol's distance from the optimum."""

from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.results.cells import sweep_cell
from cfisac_ray.results.manifest import Manifest, sweep_types

STATUSES = ("ok", "floor_unmet", "not_converged", "inapplicable", "failed")
_UNSCORED = ("inapplicable", "failed")
_NOT_AVERAGED = {"drop", "realization", "variant", "status", "reason", "choices", "protocol"}

Variant = dict[str, Any]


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
    optima: dict[int, list[Variant]] = {}
    for variant in variants:
        # The optimum holds each AP to its power at every instant; a looser rule can beat it.
        if variant["optimum"] and variant["power_limit"] == "instantaneous":
            optima.setdefault(variant["world"], []).append(variant)

    rows = []
    for variant in variants:
        own = by_variant[variant["variant"]]
        row: dict[str, Any] = {"protocol": variant["label"]}
        row |= {key: sweep_cell(variant["point"].get(key), kind) for key, kind in swept.items()}
        row |= {"runs": len(own)} | {each: int((own.status == each).sum()) for each in STATUSES}
        row["zero_sinr"] = int(np.isneginf(own.min_sinr_db).sum())
        row["zero_sensing_snr"] = int(np.isneginf(own.sensing_snr_db).sum())
        scored = own[~own.status.isin(_UNSCORED)]
        for column in averaged:
            row[column], row[f"{column}_ci"] = mean_and_interval(scored[column], scored["drop"])
        yardsticks = _yardsticks(variant, optima.get(variant["world"], []))
        for gap, column, optimum in zip(
            ("sinr_gap", "sensing_gap"), ("min_sinr_db", "sensing_snr_db"), yardsticks, strict=True
        ):
            row[f"{gap}_db"], row[f"{gap}_to"] = np.nan, ""
            if optimum is not None and optimum is not variant:
                row[f"{gap}_db"] = _paired_gap(by_variant[optimum["variant"]], own, column)
                row[f"{gap}_to"] = optimum["label"]
        rows.append(row | {"choices": own.choices.iloc[0], "variant": variant["variant"]})
    return pd.DataFrame(rows)


def _yardsticks(variant: Variant, optima: list[Variant]) -> tuple[Variant | None, Variant | None]:
    """The optimum to hold the SINR against, and the one for the sensing SNR.

    The max-min optimum ignores the target, so it is no yardstick for sensing.
    """
    max_min = [each for each in optima if each["optimum"] == "max-min"]
    others = [each for each in optima if each["optimum"] != "max-min"]
    matching = [
        each
        for key in ("sinr_floor_db", "tradeoff")
        for each in others
        if each["parameters"][key] is not None
        and each["parameters"][key] == variant["parameters"].get(key)
    ]
    goals = {
        (each["parameters"]["sinr_floor_db"], each["parameters"]["tradeoff"]) for each in others
    }
    for_sensing = next(iter(matching or (others if len(goals) == 1 else [])), None)
    return next(iter(max_min), for_sensing), for_sensing


def _paired_gap(optimum: pd.DataFrame, own: pd.DataFrame, column: str) -> float:
    """Both have a row for every run, in one order. An optimum that did not converge is none."""
    best = optimum[column].where(optimum.status != "not_converged").to_numpy()
    with np.errstate(invalid="ignore"):
        return mean_and_interval(pd.Series(best - own[column].to_numpy()), own["drop"])[0]
