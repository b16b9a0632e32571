"""Level 3, or large-scale fading decoding: the CS weights the APs' estimates by their statistics.

An AP's estimate of a user's symbol is that of every user times a mean gain, plus a rest that is
uncorrelated between APs. The weights give the least error under that model.
"""

import numpy as np

from cfisac_ray.algorithms.uplink.common import CombiningAccessPoint, CombiningParameters, Symbols
from cfisac_ray.algorithms.uplink.level2 import weighted_sum
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message, Outgoing, Uplink, UplinkServer
from cfisac_ray.radio.combining import LEAST_VARIANCE

#: Of an estimate's power. It keeps a rest that was rounded to 0 from being trusted without limit.
_LEAST_REST = 1e-9


class Moments(Message):
    """Of the AP's estimate for each user that it serves."""

    wideband = True

    gains: Complex  # (served, K): the mean gain of each user's symbol
    rest: Real  # (served,): the amplitude of all else


class MomentsAccessPoint(CombiningAccessPoint):
    def start(self) -> Outgoing:
        if not len(users := self.local.served_users):
            return None
        gains, powers = [], []
        for estimate in self.draws():
            beams = self.beams(estimate, users)
            gains.append(np.tensordot(beams, estimate, ((0, 1), (0, 2))) / len(estimate))
            powers.append(self.output_power(estimate, beams).mean(axis=0))
        mean = np.mean(gains, axis=0)
        rest = np.mean(powers, axis=0) - (abs(mean) ** 2).sum(axis=-1)
        return Moments(mean, np.sqrt(np.maximum(rest, 0)))


class WeightingServer(UplinkServer):
    def prepare(self, reports: dict[int, Moments]) -> None:
        serving = self.network.serving
        self.gains = np.zeros((*serving.shape, serving.shape[1]), complex)
        self.rest = np.zeros(serving.shape)
        for ap, report in reports.items():
            self.gains[ap, serving[ap]], self.rest[ap, serving[ap]] = report.gains, report.rest**2
        power = self.rest + (abs(self.gains) ** 2).sum(axis=-1)
        self.rest += (self.network.rounding_noise[:, None] + _LEAST_REST) * power
        self.heard: list[int] = []

    def receive(self, reports: dict[int, Symbols]) -> None:
        if not reports:
            return
        if list(reports) != self.heard:
            self.heard = list(reports)
            self._weigh()
        symbols = weighted_sum(reports, self.network.serving, self.weights)
        self.declare(symbols, np.broadcast_to(self.variance, symbols.shape[:2]))

    def _weigh(self) -> None:
        """For the APs that were heard. The variance changes only with them."""
        self.weights, self.variance = (
            np.zeros(self.rest.shape, complex),
            np.ones(self.network.users),
        )
        for user, rest in enumerate(self.rest.T):
            aps = [ap for ap in self.heard if rest[ap] > 0]
            gains = self.gains[aps, user]
            white = gains.conj() / rest[aps, None]
            identity = np.eye(gains.shape[1])
            error = np.linalg.solve(gains.T @ white + identity, identity[user])
            self.weights[aps, user] = white @ error
            self.variance[user] = max(error[user].real, LEAST_VARIANCE)


class Level3(Uplink, stacked=True):
    """The CS weights the APs' local estimates by their statistics."""

    access_point, server, Parameters = MomentsAccessPoint, WeightingServer, CombiningParameters
