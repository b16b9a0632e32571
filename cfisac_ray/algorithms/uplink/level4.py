"""Level 4: the APs send their samples, 2·M·τc real scalars a block, and the CS does all the rest.

Where the channel estimates do not come from pilot samples, the APs send those estimates instead.
"""

import numpy as np

from cfisac_ray.algorithms.uplink.common import CombiningParameters, PairingServer
from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import Message, Outgoing, Uplink, UplinkAccessPoint
from cfisac_ray.radio import combining
from cfisac_ray.radio.matrices import adjoint, square_root, transform


class Statistics(Message):
    wideband = True

    errors: Complex  # (M, M): a root of the errors' covariance, which rounding cannot spoil
    offset: Complex  # these two are `local.pilot_filter()`, or empty
    matrix: Complex


class Pilots(Message):
    rows: Complex  # (τp, M)


class Channel(Message):
    rows: Complex  # (K, M)


class Samples(Message, data=True):
    samples: Complex  # (M, T)


class ForwardingAccessPoint(UplinkAccessPoint):
    def start(self) -> Outgoing:
        local = self.local
        if not len(local.served_users):
            return None
        errors = square_root(local.error_covariance.sum(axis=0))
        if local.pilot_samples is None:
            return Statistics(errors, np.empty(0), np.empty(0))
        return Statistics(errors, *local.pilot_filter())

    def listen(self, samples: Complex) -> Outgoing:
        local = self.local
        if not len(local.served_users):
            return None
        if local.pilot_samples is None:
            return [Channel(local.channel), Samples(samples)]
        return [Pilots(local.pilot_samples.mT), Samples(samples)]


class CombiningServer(PairingServer):
    def prepare(self, reports: dict[int, Statistics]) -> None:
        """An AP whose statistics are lost is of no use in this drop."""
        self.statistics, identity = reports, np.eye(self.network.antennas)
        self.noise = {ap: adjoint(x.errors) @ x.errors + identity for ap, x in reports.items()}

    def combine(self, pairs: dict[int, tuple[Pilots | Channel, Samples]]) -> None:
        network = self.network
        if not (aps := [ap for ap in pairs if ap in self.statistics]):
            return
        estimate = np.stack([self._estimate(ap, pairs[ap][0]) for ap in aps], axis=1)
        noise = np.array([self.noise[ap] for ap in aps])
        if (rounding := network.rounding_noise[aps, None]).any():
            power = np.vecdot(estimate.mT, estimate.mT) + noise.diagonal(axis1=1, axis2=2)
            noise = noise + (rounding * power.real)[..., None] * np.eye(network.antennas)
        is_mmse = self.parameters.combining == "mmse"
        receiver = combining.central_mmse if is_mmse else combining.central_mr
        beams, variance = receiver(estimate, noise, network.serving[aps])
        self.declare(beams.mT @ np.concatenate([pairs[ap][1].samples for ap in aps], 1), variance)

    def _estimate(self, ap: int, report: Pilots | Channel) -> Complex:
        """(S, K, M)"""
        if isinstance(report, Channel):
            return report.rows
        known = self.statistics[ap]
        return known.offset + transform(report.rows[:, self.network.pilots], known.matrix)


class Level4(Uplink, stacked=True):
    """The APs send their samples, and the CS combines them."""

    access_point, server, Parameters = ForwardingAccessPoint, CombiningServer, CombiningParameters
