"""Zero forcing on the stacked channel of all APs. Messages are in the units of `units.py`."""

from math import sqrt

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.baselines.local import SplitParameters
from cfisac_ray.algorithms.shared.local_beams import all_columns, lone_precoder, served_columns
from cfisac_ray.algorithms.units import NOISE_POWER, scaled_channel
from cfisac_ray.arrays import Booleans, Complex
from cfisac_ray.nodes import AccessPoint, CentralServer, Message, Protocol
from cfisac_ray.objective import Objective
from cfisac_ray.radio.beams import ChannelFactors, frobenius_norms, zero_forcing


class Channel(Message):
    """AP → CS: 2M(K + Q) scalars."""

    channel: Complex  # (..., K, M)
    steering: Complex  # (..., Q, M)


class Precoder(Message):
    """CS → AP, at P = 1."""

    matrix: Complex  # (..., M, served users + Q)


class CentralRzfAccessPoint(AccessPoint):
    def start(self) -> Channel:
        local = self.local
        self.precoder = lone_precoder(local, self.parameters.power_split)
        steering = np.empty((*local.channel.shape[:-2], *local.steering.shape), complex)
        steering[...] = local.steering  # it is sent in each realization
        return Channel(scaled_channel(local), steering)

    def receive(self, message: Precoder) -> None:
        # Rounding may have pushed it over its power.
        excess = np.maximum(frobenius_norms(message.matrix), 1.0)
        self.precoder = all_columns(self.local, message.matrix) * (
            sqrt(self.local.max_power) / excess
        )


class CentralRzfServer(CentralServer):
    """Solves over the APs that it heard, and answers those."""

    def receive(self, reports: dict[int, Channel]) -> dict[int, Precoder] | None:
        heard, network = len(reports), self.network
        if not heard:
            self.finish("not_converged", "no AP's channel reached the CS")
            return None
        channel = np.concatenate([each.channel for each in reports.values()], axis=-1)
        factors, serving = ChannelFactors(channel), network.serving[list(reports)]
        steering = np.concatenate([each.steering for each in reports.values()], axis=-1)
        loading = self.parameters.regularisation * network.users * NOISE_POWER / heard
        split = self.parameters.power_split if network.targets else 1.0
        beams = (
            factors.zero_forcing(loading)
            if serving.all()
            else _cluster_beams(channel, serving, loading)
        )
        for_users = sqrt(split) * self._by_ap(beams)
        for_targets = sqrt(1 - split) * self._by_ap(factors.sensing_beams(steering / sqrt(heard)))
        is_whole = heard == network.aps
        self.finish("ok", "" if is_whole else f"solved over {heard} of the {network.aps} APs")
        precoders = np.concatenate((for_users, for_targets), axis=-1)
        return {
            ap: Precoder(served_columns(precoders[..., at, :, :], serving[at]))
            for at, ap in enumerate(reports)
        }

    def _by_ap(self, beams: Complex) -> Complex:
        """(..., N, M, ·) from (..., NM, ·), scaled so that the busiest AP has unit power."""
        *stack, rows, columns = beams.shape
        antennas = self.network.antennas
        blocks = beams.reshape(*stack, rows // antennas, antennas, columns)
        largest = frobenius_norms(blocks).max(axis=-3, keepdims=True)
        return blocks / np.where(largest > 0, largest, 1.0)


def _cluster_beams(channel: Complex, serving: Booleans, loading: float) -> Complex:
    """(..., NM, K): each user's beam spares all others, with the antennas of its own APs alone."""
    beams = np.zeros(channel.mT.shape, complex)
    for user, cluster in enumerate(serving.T):
        antennas = np.repeat(cluster, channel.shape[-1] // len(serving))
        if cluster.any():
            beams[..., antennas, user] = zero_forcing(channel[..., antennas], loading)[..., user]
    return beams


class CentralRzf(Protocol, stacked=True):
    """Zero forcing on the stacked channel: APs send their channels, and the CS the precoders."""

    access_point = CentralRzfAccessPoint
    server = CentralRzfServer
    objective = Objective(maximises="min_sinr_db")

    class Parameters(SplitParameters):
        regularisation: float = Field(
            0.0,
            ge=0,
            le=1e12,
            description="the diagonal loading, in units of Kσ²/(NP); 0 is zero forcing",
        )
