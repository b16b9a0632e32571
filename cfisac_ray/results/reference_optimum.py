"""Which optimum a protocol is held against, and the best scores that it vouches for."""

from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Real

Variant = dict[str, Any]

_CERTIFICATES = {
    ("max-min", "min_sinr_db"): "sinr_bound_db",
    ("floor", "sensing_snr_db"): "sensing_bound_db",
}
_FINE_FORMATS = ("float32", "float64")


def optima_by_world(variants: list[Variant]) -> dict[int, list[Variant]]:
    optima: dict[int, list[Variant]] = {}
    for variant in variants:
        # The optimum holds each AP to its power at every instant; a looser rule can beat it.
        if variant["optimum"] and variant["power_limit"] == "instantaneous":
            optima.setdefault(variant["world"], []).append(variant)
    return optima


def reference_optima(
    variant: Variant, optima: list[Variant]
) -> tuple[Variant | None, Variant | None]:
    """The optimum to hold the SINR against, and the one for the sensing SNR.

    The max-min optimum ignores the target, so it is no yardstick for sensing.
    """
    max_min = [each for each in optima if each["optimum"] == "max-min"]
    others = [each for each in optima if each["optimum"] != "max-min"]
    # Another protocol's `tradeoff` weighs other terms, so only its floor can match.
    floor, tradeoff = _goal(variant)
    own_goal = (floor, tradeoff if variant["optimum"] else None)
    matching = [each for each in others if _goal(each) == own_goal]
    is_unambiguous = len(set(map(_goal, others))) == 1
    for_sensing = next(iter(matching or (others if is_unambiguous else [])), None)
    return next(iter(max_min), for_sensing), for_sensing


def best_scores(optimum: Variant, runs: pd.DataFrame, column: str) -> Real:
    """By run. Loss, rounding and bad estimates harm the optimum's own score, so its certificate
    stands for it. Where it has none, only an optimum that nothing harmed counts."""
    if certificate := _CERTIFICATES.get((optimum["optimum"], column)):
        return runs[certificate].to_numpy()
    channel, fronthaul = optimum["channel"], optimum["fronthaul"]
    links = [fronthaul, *fronthaul["links"].values()]
    is_harmed = (
        channel["csi_nmse_db"] is not None
        or channel["doppler_hz"] > 0
        or any(link.get("number_format", "float32") not in _FINE_FORMATS for link in links)
        or any(link.get("silent_from_round") for link in links)
        or runs.lost.any()
    )
    return np.where(is_harmed | (runs.status == "not_converged"), np.nan, runs[column])


def _goal(variant: Variant) -> tuple[Any, Any]:
    return variant["parameters"].get("sinr_floor_db"), variant["parameters"].get("tradeoff")
