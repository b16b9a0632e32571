"""Scores a batch, outside any protocol, from the true channels and the APs' last precoders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.engine.failures import verdict_on
from cfisac_ray.engine.job import Verdict
from cfisac_ray.nodes.base import real_number
from cfisac_ray.protocols.units import power_gain_scale
from cfisac_ray.radio import scores
from cfisac_ray.radio.detection import detection_probability
from cfisac_ray.results.layout import COLUMNS
from cfisac_ray.results.shards import Columns
from cfisac_ray.results.summary import OWN_COLUMNS
from cfisac_ray.scenario.variant import Variant
from cfisac_ray.study.batch import Batch
from cfisac_ray.study.validation import Validated

FLOOR_TOLERANCE_DB = 0.01
_TAKEN_NAMES = {"protocol", "variant", *COLUMNS["runs.csv"], *OWN_COLUMNS}


@dataclass(frozen=True)
class Truth:
    """What a score plug-in is told of one run. Read-only, in the scenario's own units."""

    channel: Complex  # (N, K, M)
    steering: Complex  # (N, Q, M)
    sensing_gain: Real  # (N, Q)
    large_scale_gain: Real  # (N, K)
    noise_power: float
    max_power: float


def score(
    batch: Batch,
    variant: Variant,
    validated: Validated,
    seconds: Real,
    plugins: Sequence[Callable[..., Any]],
) -> tuple[Columns, Columns, Columns]:
    """Columns by run, by user and by target. `seconds` is each run's fronthaul time, (B, R)."""
    network, precoders = batch.sweep_point.network, validated.precoders
    channel = batch.channels_after(seconds)
    extra = _plugin_scores(batch, channel, validated, plugins)
    is_scored = validated.is_scored

    coupling = scores.coupling(channel, precoders)
    sinr = scores.sinr(coupling, network.noise_power)
    sinr_db, rate = scores.to_db(sinr), np.log2(1 + sinr)
    hardening_rate = np.full_like(rate, np.nan)
    if channel.shape[1] > 1:
        is_whole = is_scored.all(axis=1)
        bound = scores.hardening_sinr(coupling[is_whole], network.noise_power)
        hardening_rate[is_whole] = np.log2(1 + bound)[:, None]

    def echoes(beams: Complex) -> Real:
        steering, gain = batch.steering[:, None], batch.echo_gain[:, None]
        return scores.echo_snr(steering, gain, beams, network.noise_power)

    echo = echoes(precoders)
    by_target = {
        "snr_db": scores.to_db(echo.sum(axis=-1)),
        "sensing_beam_snr_db": scores.to_db(echoes(precoders[..., network.users :]).sum(axis=-1)),
        "detection_probability": detection_probability(
            echo, batch.sweep_point.scenario.network.false_alarm
        ),
    }
    by_user = {"sinr_db": sinr_db, "rate_bps_hz": rate, "hardening_rate_bps_hz": hardening_rate}
    by_run = {
        "min_sinr_db": sinr_db.min(axis=-1),
        "mean_sinr_db": _mean_of_finite(sinr_db),
        "sensing_snr_db": _weakest(by_target["snr_db"]),
        "detection_probability": _weakest(by_target["detection_probability"]),
        "mean_rate_bps_hz": rate.mean(axis=-1),
        "hardening_rate_bps_hz": hardening_rate.mean(axis=-1),
        "power_scale": validated.power_scale,
        **extra,
    }
    by_run = {name: np.where(is_scored, each, np.nan) for name, each in by_run.items()}
    by_run |= _bounds(batch, variant, channel, validated)
    _judge_floor(validated.verdicts, by_run["min_sinr_db"].ravel(), variant.floor_db)

    def rows(name: str, columns: Mapping[str, Real]) -> Columns:
        mask = np.broadcast_to(is_scored[..., None], next(iter(columns.values())).shape)
        slot, realization, index = np.nonzero(mask)
        keys = {"drop": slot + batch.indices[0], "realization": realization, name: index}
        return keys | {column: values[mask] for column, values in columns.items()}

    runs = {name: each.ravel() for name, each in by_run.items()}
    return runs, rows("user", by_user), rows("target", by_target)


def _weakest(values: Real) -> Real:
    return values.min(axis=-1) if values.shape[-1] else np.full(values.shape[:-1], np.nan)


def _mean_of_finite(decibels: Real) -> Real:
    is_finite = np.isfinite(decibels)
    count = is_finite.sum(axis=-1)
    total = np.where(is_finite, decibels, 0).sum(axis=-1)
    return np.where(count > 0, total / np.maximum(count, 1), -np.inf)


def _judge_floor(verdicts: list[Verdict], min_sinr_db: Real, floor_db: float | None) -> None:
    """The scored SINR decides, whatever the protocol believes."""
    if floor_db is None:
        return
    for run, verdict in enumerate(verdicts):
        is_met = min_sinr_db[run] >= floor_db - FLOOR_TOLERANCE_DB
        if verdict.status == "floor_unmet" and is_met:
            verdicts[run] = Verdict("ok")
        elif verdict.status == "ok" and not is_met:
            verdicts[run] = Verdict(
                "floor_unmet", f"the SINR is under the floor of {floor_db:g} dB"
            )


def _bounds(
    batch: Batch, variant: Variant, channel: Complex, validated: Validated
) -> dict[str, Real]:
    bounds = np.full(channel.shape[:2], np.nan)
    columns = {"sinr_bound_db": bounds.copy(), "sensing_bound_db": bounds.copy()}
    is_binding = batch.sweep_point.network.power_limit == "instantaneous"
    if variant.optimum_mode not in ("max-min", "floor") or not is_binding:
        return columns
    from cfisac_ray.solvers.optimum.certificate import sensing_bound, sinr_bound

    network, floor_db = batch.sweep_point.network, variant.floor_db
    scale = power_gain_scale(network.max_power, network.noise_power)
    known = batch.bounds if channel is batch.channel else {}
    for run, at in enumerate(np.ndindex(bounds.shape)):
        if validated.verdicts[run].status == "inapplicable":
            continue
        if (run, floor_db) not in known:
            scaled, drop = channel[at] * np.sqrt(scale), batch.drops[at[0]]
            known[run, floor_db] = (
                sinr_bound(scaled)
                if floor_db is None
                else sensing_bound(
                    scaled, drop.steering, drop.sensing_gain * scale, 10 ** (floor_db / 10)
                )
            )
        bounds[at] = known[run, floor_db]
    name = "sinr_bound_db" if floor_db is None else "sensing_bound_db"
    return columns | {name: scores.to_db(bounds)}


def _plugin_scores(
    batch: Batch, channel: Complex, validated: Validated, plugins: Sequence[Callable[..., Any]]
) -> dict[str, Real]:
    """A score that raises fails the run that it was scoring."""
    columns: dict[str, Real] = {}
    if not plugins:
        return columns
    taken = _TAKEN_NAMES | set(type(batch.sweep_point.scenario).model_fields)
    for slot, realization in np.argwhere(validated.is_scored).tolist():
        at, drop = (slot, realization), batch.drops[slot]
        arrays = (channel[at], drop.steering, drop.sensing_gain, drop.large_scale_gain)
        truth = Truth(*map(_read_only, arrays), drop.noise_power, drop.max_power)  # type: ignore[call-arg]
        names: set[str] = set()
        for plugin in plugins:
            try:
                values = plugin(truth, _read_only(validated.precoders[at]))
                if not isinstance(values, Mapping):
                    raise TypeError("a score must return a dict of names and numbers")
                for name, value in values.items():
                    is_plain = str(name).isidentifier() and not name.endswith("_ci")
                    if not is_plain or name in taken or name in names:
                        raise ValueError(f"{name!r} is taken, or is not a plain column name")
                    names.add(name)
                    columns.setdefault(name, np.full(channel.shape[:2], np.nan))[at] = real_number(
                        name, value
                    )
            except (Exception, SystemExit) as error:
                where = f"score {getattr(plugin, '__name__', '')}, drop {batch.indices[slot]}"
                validated.verdicts[slot * channel.shape[1] + realization] = verdict_on(error, where)
                break
    return columns


def _read_only(array: Any) -> Any:
    copy = array.copy()
    copy.flags.writeable = False
    return copy
