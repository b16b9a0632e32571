"""How what nodes know differs from the truth: estimates and clusters."""

from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers
from cfisac_ray.errors import InputError
from cfisac_ray.radio import assignment
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.estimation import (
    Estimator,
    FirstAntennas,
    FixedErrorEstimator,
    PilotEstimator,
    SuppliedEstimator,
)
from cfisac_ray.radio.fading import complex_normal
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings, PilotSettings
from cfisac_ray.radio.user_antennas import gain_by_user
from cfisac_ray.seeding import generator


class Knowledge(NamedTuple):
    """What the APs of one drop know between them."""

    estimate: Complex  # (R, N, K, M); the drop's own `channel` if it is known perfectly
    serving: Booleans  # (N, K)
    pilots: Integers  # (K,); without pilots, every user has one of its own
    estimator: Estimator

    def of_rows(self, rows: Integers) -> "Knowledge":
        estimate, serving, pilots, whole = self
        estimator = FirstAntennas(whole.antennas, whole.gain.take(rows, 1), None, whole, rows)
        return Knowledge(estimate.take(rows, 2), serving.take(rows, 1), pilots[rows], estimator)


def know(
    drop: Drop, network: NetworkSettings, channel: ChannelSettings, seed: int, index: int
) -> Knowledge:
    """Raises `InputError` if the settings do not fit what the drop supplies."""
    check_fit(drop, network, channel)
    pilots, serving = pilots_and_clusters(drop, network, channel, seed, index)
    estimator = _estimator(drop, channel, pilots)
    if drop.estimate is not None:
        estimate = drop.estimate
    elif type(estimator) is Estimator:
        estimate = drop.channel  # Seeding a generator would cost more than all of the above.
    elif isinstance(estimator, PilotEstimator) and drop.ray_turn is not None:
        # The estimator takes the direct ray as known, so it must follow the ray's phase.
        turned = estimator.mean * (drop.ray_turn[..., None] - 1)
        rng = generator(seed, index, "estimate", 0, *drop.piece)
        estimate = estimator.estimate(drop.channel - turned, rng) + turned
    else:
        rng = generator(seed, index, "estimate", 0, *drop.piece)
        estimate = estimator.estimate(drop.channel, rng)
    return Knowledge(estimate, serving, pilots, estimator)


def pilot_samples(
    drop: Drop, known: Knowledge, channel: ChannelSettings, seed: int, index: int
) -> Complex | None:
    """(R, N, τp, M): the samples that `know` made its estimates of, if one filter made them all."""
    estimator = known.estimator
    if not (channel.pilots and isinstance(estimator, PilotEstimator)) or drop.estimate is not None:
        return None
    if drop.ray_turn is not None and estimator.mean.any():
        return None
    heard = estimator.samples(drop.channel, generator(seed, index, "estimate"))
    if len(in_use := np.unique(known.pilots)) == channel.pilots.length:
        return heard
    shape = (*heard.shape[:2], channel.pilots.length, heard.shape[-1])
    samples = complex_normal(generator(seed, index, "idle pilots"), shape)
    samples[:, :, in_use] = heard
    return samples


def pilots_and_clusters(
    drop: Drop, network: NetworkSettings, channel: ChannelSettings, seed: int, index: int
) -> tuple[Integers, Booleans]:
    """(K,) and (N, K). An AP serves all of a user's antennas, or none."""
    gain, antennas = drop.large_scale_gain, drop.user_antennas
    if drop.pilots is not None:
        pilots = drop.pilots
    elif channel.pilots is None:
        pilots = np.arange(gain.shape[1])
    else:
        rng = generator(seed, index, "pilots")
        pilots = assignment.assign_pilots(gain, channel.pilots, rng, antennas)

    if drop.serving is not None:
        return pilots, drop.serving
    if network.clusters == "pilots":
        serving = assignment.pilot_clusters(gain_by_user(drop), pilots, drop.positions)
    else:
        serving = assignment.serving_mask(gain_by_user(drop), network.serving_aps, drop.positions)
    return pilots, serving.repeat(antennas, axis=1)


def check_fit(drop: Drop, network: NetworkSettings, channel: ChannelSettings) -> None:
    """Refuse settings that the drop overrules, or has too little for."""
    if _has_own_estimator(drop) and (channel.pilots or channel.csi_nmse_db is not None):
        key = "pilots" if channel.pilots else "csi_nmse_db"
        raise InputError(f"channel.{key}: the channel supplies its own estimate, so leave this out")
    if drop.serving is not None and (network.clusters or network.serving_aps):
        key = "clusters" if network.clusters else "serving_aps"
        raise InputError(f"network.{key}: the channel supplies its own clusters, so leave this out")
    if network.clusters == "pilots" and not channel.pilots:
        raise InputError('network.clusters: "pilots" needs the table [channel.pilots]')
    if channel.pilots and drop.pilots is None:
        _check_pilots(channel.pilots, drop.channel.shape[2], drop.user_antennas)
    if channel.pilots and drop.fading is None:
        raise InputError(
            "channel.pilots: estimates from pilots need the channel's statistics, and this channel "
            "has none. Supply its covariance, or use csi_nmse_db"
        )


def _check_pilots(pilots: PilotSettings, rows: int, antennas: int) -> None:
    own_pilot = f"each of a user's {antennas} antennas needs a pilot of its own"
    if pilots.length < antennas:
        raise InputError(f"channel.pilots.length: {own_pilot}")
    if not isinstance(listed := pilots.assignment, tuple):
        return
    if len(listed) != rows:
        senders = "users" if antennas == 1 else f"antennas, {antennas} for each user in turn"
        raise InputError(
            f"channel.pilots.assignment: it lists {len(listed)} pilots, and there are {rows} "
            f"{senders}"
        )
    if any(len(set(own)) < antennas for own in np.reshape(listed, (-1, antennas))):
        raise InputError(f"channel.pilots.assignment: {own_pilot}")


def _has_own_estimator(drop: Drop) -> bool:
    return drop.estimate is not None and drop.pilots is None


def _estimator(drop: Drop, channel: ChannelSettings, pilots: Integers) -> Estimator:
    links = (drop.channel.shape[-1], drop.large_scale_gain, drop.fading)
    if drop.estimate is not None and _has_own_estimator(drop):
        error = drop.error_covariance
        if error is None:
            error = np.mean(np.abs(drop.channel - drop.estimate) ** 2, axis=(0, 3))
        return SuppliedEstimator(*links, error)
    if channel.pilots and (power := channel.pilot_power(drop.max_power, drop.user_antennas)):
        _, in_use = np.unique(pilots, return_inverse=True)
        return PilotEstimator(*links, in_use, drop.noise_power / (power * channel.pilots.length))
    if channel.csi_nmse_db is not None:
        return FixedErrorEstimator(*links, 10 ** (channel.csi_nmse_db / 10))
    return Estimator(*links)
