"""Which optimum a protocol is held against, and the best scores that it vouches for."""

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Real
from cfisac_ray.objective import Objective
from cfisac_ray.results.manifest import VariantRecord, objective_of

_CERTIFICATES = {
    ("max-min", "min_sinr_db"): "sinr_bound_db",
    ("floor", "sensing_snr_db"): "sensing_bound_db",
}
_FINE_FORMATS = ("float32", "float64")


def optima_by_sweep_point(variants: list[VariantRecord]) -> dict[int, list[VariantRecord]]:
    optima: dict[int, list[VariantRecord]] = {}
    for variant in variants:
        # The optimum holds each AP to its power at every instant; a looser rule can beat it.
        if variant["optimum"] and variant["power_limit"] == "instantaneous":
            optima.setdefault(variant["world"], []).append(variant)
    return optima


def reference_optima(
    variant: VariantRecord, optima: list[VariantRecord]
) -> tuple[VariantRecord | None, VariantRecord | None]:
    """The optimum to hold the SINR against, and the one for the sensing SNR.

    The max-min optimum ignores the target, so it is no reference for sensing.
    """
    max_min = [each for each in optima if each["optimum"] == "max-min"]
    others = [each for each in optima if each["optimum"] != "max-min"]
    matching = [each for each in others if _is_same_problem(variant, objective_of(each))]
    is_unambiguous = len(set(map(objective_of, others))) == 1
    for_sensing = next(iter(matching or (others if is_unambiguous else [])), None)
    return next(iter(max_min), for_sensing), for_sensing


def best_scores(optimum: VariantRecord, runs: pd.DataFrame, column: str) -> Real:
    """By run. Loss, rounding and bad estimates harm the optimum's own score, so its certificate
    stands for it. Where it has none, only an optimum that nothing harmed counts."""
    if certificate := _CERTIFICATES.get((optimum["optimum"] or "", column)):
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


def _is_same_problem(variant: VariantRecord, optimum: Objective) -> bool:
    # Another protocol's trade-off weighs other terms, so only its floor can match.
    is_comparable = bool(variant["optimum"]) or optimum.tradeoff is None
    return is_comparable and objective_of(variant) == optimum
