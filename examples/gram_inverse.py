"""A protocol: the APs report Gram matrices, and the CS tells them how to mix conjugate beams."""

import numpy as np
from pydantic import BaseModel, Field

from cfisac_ray import AccessPoint, CentralServer, Message, Protocol


class Gram(Message):
    matrix: np.ndarray  # (K, K)


class Mixing(Message):
    matrix: np.ndarray  # (K, K)


class Ap(AccessPoint):
    def start(self):
        # (K, M), in units of the noise, so that the numbers suit any number format.
        self.channel = self.local.channel * np.sqrt(self.local.max_power / self.local.noise_power)
        self.precoder = np.zeros_like(self.channel.T)  # silence, in case no answer comes
        return Gram(self.channel @ self.channel.conj().T)

    def receive(self, mixing):
        # (M, K): the users receive channel @ precoder. Further columns would be sensing beams.
        self.precoder = np.sqrt(self.local.max_power) * self.channel.conj().T @ mixing.matrix


class Server(CentralServer):
    def receive(self, reports):
        self.finish()
        grams = [report.matrix for report in reports.values()]
        if not grams:  # all were lost
            return None
        mixing = np.linalg.inv(sum(grams) + self.parameters.loading * np.eye(self.network.users))
        most_power = max(np.trace(mixing.conj().T @ gram @ mixing).real for gram in grams)
        mixing *= np.sqrt(0.99 / most_power)  # room for rounding
        return dict.fromkeys(reports, Mixing(mixing))


class GramInverse(Protocol):
    access_point, server = Ap, Server

    class Parameters(BaseModel):
        loading: float = Field(1.0, gt=0)  # near 0, it is zero forcing
