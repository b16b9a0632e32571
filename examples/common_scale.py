import numpy as np

from cfisac_ray import AccessPoint, CentralServer, Message, Protocol


class Norm(Message):
    value: np.ndarray  # (S,)


class ScaledAp(AccessPoint):
    def run(self):
        channel = self.local.channel / np.sqrt(self.local.noise_power)  # (S, K, M)
        largest = yield Norm(np.linalg.norm(channel, axis=(1, 2)))
        scale = np.sqrt(0.99 * self.local.max_power) / largest.value  # room for rounding
        self.precoder = scale[:, None, None] * channel.conj().mT  # (S, M, K)


class Largest(CentralServer):
    def run(self):
        reports = yield
        return Norm(np.max([report.value for report in reports.values()], axis=0))


class CommonScale(Protocol, stacked=True):
    """Conjugate beams, under one scale that brings the strongest AP near its power limit."""

    access_point, server = ScaledAp, Largest
