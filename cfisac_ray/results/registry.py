"""The built-in scores. One entry here gives a score its column, its mean and its place in reports.

A score reads as NaN from a folder that lacks it, and gives way to a user's score of the same name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal

import numpy as np

from cfisac_ray.arrays import Real

Level = Literal["run", "user", "target"]

#: Fewer draws hide so much of a gain's variance that the hardening bound is left empty.
LEAST_HARDENING_REALIZATIONS = 20
_ENOUGH_REALIZATIONS = 100
HARDENING_CAVEAT = (
    "The hardening bound and se_bps_hz are means over a drop's R realizations. They need at least "
    f"{LEAST_HARDENING_REALIZATIONS}, and are up to about 3/R bit/s/Hz too high."
)


@dataclass(frozen=True)
class Metric:
    name: str
    level: Level
    title: str
    unit: str
    #: (B, R) for a run, (B, R, K) for a user and (B, R, Q) for a target.
    compute: Callable[[Any], Real]
    #: For a mean over users: the users' own score, of which the summary takes the percentiles.
    spread_over: str | None = None

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


def _least(quantity: str) -> Callable[[Any], Real]:
    def compute(signals: Any) -> Real:
        values = getattr(signals, quantity)
        return values.min(axis=-1) if values.shape[-1] else np.full(values.shape[:-1], np.nan)

    return compute


def _mean(quantity: str) -> Callable[[Any], Real]:
    return lambda signals: getattr(signals, quantity).mean(axis=-1)


_each = attrgetter
_RATE = "bit/s/Hz"

METRICS = (
    Metric("min_sinr_db", "run", "Min. SINR", "dB", _least("sinr_db")),
    Metric("mean_sinr_db", "run", "Mean SINR", "dB", _mean("sinr_db")),
    Metric("sensing_snr_db", "run", "Sensing SNR", "dB", _least("sensing_snr_db")),
    Metric("mean_rate_bps_hz", "run", "Rate", _RATE, _mean("rate"), spread_over="rate_bps_hz"),
    Metric(
        "hardening_rate_bps_hz",
        "run",
        "Hardening bound",
        _RATE,
        _mean("hardening_rate"),
        spread_over="hardening_rate_bps_hz",
    ),
    Metric(
        "detection_probability", "run", "Detection probability", "", _least("detection_probability")
    ),
    Metric("floor_met", "run", "Floor met", "", _each("floor_met")),
    Metric(
        "se_bps_hz",
        "run",
        "Spectral efficiency",
        _RATE,
        _mean("spectral_efficiency"),
        spread_over="se_bps_hz",
    ),
    Metric("sum_rate_bps_hz", "run", "Sum rate", _RATE, lambda signals: signals.rate.sum(axis=-1)),
    Metric(
        "expected_min_sinr_db", "run", "Minimum expected SINR", "dB", _least("expected_sinr_db")
    ),
    Metric(
        "weighted_sensing_snr_db",
        "run",
        "Weighted sensing SNR",
        "dB",
        _each("weighted_sensing_snr_db"),
    ),
    Metric(
        "net_rate_bps_hz",
        "run",
        "Net rate",
        _RATE,
        _mean("net_rate"),
        spread_over="net_rate_bps_hz",
    ),
    Metric("sinr_db", "user", "SINR", "dB", _each("sinr_db")),
    Metric("rate_bps_hz", "user", "Rate", _RATE, _each("rate")),
    Metric("hardening_rate_bps_hz", "user", "Hardening bound", _RATE, _each("hardening_rate")),
    Metric("se_bps_hz", "user", "Spectral efficiency", _RATE, _each("spectral_efficiency")),
    Metric("expected_sinr_db", "user", "Expected SINR", "dB", _each("expected_sinr_db")),
    Metric("net_rate_bps_hz", "user", "Net rate", _RATE, _each("net_rate")),
    Metric("snr_db", "target", "Sensing SNR", "dB", _each("sensing_snr_db")),
    Metric(
        "sensing_beam_snr_db", "target", "Sensing beams' SNR", "dB", _each("sensing_beam_snr_db")
    ),
    Metric(
        "detection_probability",
        "target",
        "Detection probability",
        "",
        _each("detection_probability"),
    ),
)

_OF_UPLINK_USERS = (
    ("uplink_se_bps_hz", "Uplink SE", _RATE, "spectral_efficiency"),
    ("uplink_gap_bps_hz", "Gap to level 4", _RATE, "gap"),
    ("uplink_bound_bps_hz", "Level 4 bound", _RATE, "bound"),
    ("perfect_csi_bound_bps_hz", "Perfect-CSI bound", _RATE, "perfect_csi_bound"),
    ("uplink_power_dbm", "Uplink power", "dBm", "power_dbm"),
)
#: These are computed of an uplink, and all of `METRICS` of a downlink.
UPLINK_METRICS = (
    *(
        Metric(name, "run", title, unit, _mean(of), name if of == "spectral_efficiency" else None)
        for name, title, unit, of in _OF_UPLINK_USERS
    ),
    Metric("min_uplink_se_bps_hz", "run", "Min. uplink SE", _RATE, _least("spectral_efficiency")),
    *(Metric(name, "user", title, unit, _each(of)) for name, title, unit, of in _OF_UPLINK_USERS),
)


def is_hardening_biased(variant: Mapping[str, Any]) -> bool:
    """Few draws underestimate the variance of a user's gain. One draw, or slots, give no bound."""
    has_bound = not {"slot_us", "uplink"} & variant.keys()
    return has_bound and 1 < variant["realizations"] < _ENOUGH_REALIZATIONS


def metrics_of(level: Level) -> dict[str, Metric]:
    return {metric.name: metric for metric in METRICS + UPLINK_METRICS if metric.level == level}
