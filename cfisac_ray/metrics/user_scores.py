"""Score plug-ins: `score(truth, precoders)` returns a dict of names and numbers for one run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.engine.failures import verdict_on
from cfisac_ray.engine.watchdog import Watchdog
from cfisac_ray.metrics.reserved import RESERVED_SCORE_NAMES
from cfisac_ray.nodes.base import real_number
from cfisac_ray.radio.batch import Batch
from cfisac_ray.statuses import Verdict

Score = Callable[..., Any]


@dataclass(frozen=True)
class Truth:
    """What a score plug-in is told of one run. Read-only, in the scenario's own units."""

    channel: Complex  # (N, K, M)
    steering: Complex  # (N, Q, M)
    sensing_gain: Real  # (N, Q)
    large_scale_gain: Real  # (N, K)
    noise_power: float
    max_power: float


def user_scores(
    plugins: Sequence[Score],
    batch: Batch,
    drop_offset: int,
    channel: Complex,
    precoders: Complex,
    time_limit_s: float,
) -> dict[str, float] | Verdict:
    """Of one run, with its channel (N, K, M) and precoders (N, M, S); or how a score failed."""
    drop = batch.drops[drop_offset]
    truth = Truth(
        channel=_read_only(channel),
        steering=_read_only(drop.steering),
        sensing_gain=_read_only(drop.sensing_gain),
        large_scale_gain=_read_only(drop.large_scale_gain),
        noise_power=drop.noise_power,
        max_power=drop.max_power,
    )
    values: dict[str, float] = {}
    for plugin in plugins:
        try:
            watchdog = Watchdog(time_limit_s, [plugin])
            with watchdog:
                _add(values, watchdog.call(plugin, truth, _read_only(precoders)))
        except Exception as error:
            name = getattr(plugin, "__name__", "")
            return verdict_on(error, f"score {name}, drop {batch.indices[drop_offset]}")
    return values


def _add(values: dict[str, float], returned: Any) -> None:
    if not isinstance(returned, Mapping):
        raise TypeError("a score must return a dict of names and numbers")
    for name, value in returned.items():
        is_plain = str(name).isidentifier() and not name.endswith("_ci")
        if not is_plain or name in RESERVED_SCORE_NAMES or name in values:
            raise ValueError(f"{name!r} is taken, or is not a plain column name")
        values[name] = real_number(name, value)


def _read_only(array: Any) -> Any:
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy
