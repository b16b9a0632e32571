"""Conjugate beams, and a server that shifts power between users until their SINRs agree."""

import numpy as np
from pydantic import BaseModel, Field

from cfisac_ray import AccessPoint, CentralServer, Message, Protocol


class Coupling(Message):
    matrix: np.ndarray  # what each user receives of each stream from this AP, over σ


class Weights(Message):
    amplitudes: np.ndarray  # by user


class WeightingAccessPoint(AccessPoint):
    def start(self):
        return self.receive(Weights(np.ones(len(self.local.channel))))

    def receive(self, message):
        beams = self.local.channel.conj().T * message.amplitudes
        self.precoder = beams * np.sqrt(self.local.max_power) / (np.linalg.norm(beams) or 1)
        return Coupling(self.local.channel @ self.precoder / np.sqrt(self.local.noise_power))


class BalancingServer(CentralServer):
    def start(self):
        self.amplitudes = np.ones(self.network.users)
        self.couplings = {}
        self.rounds = 0

    def receive(self, reports):
        self.rounds += 1
        # Where a report was lost, that AP's last one stands in for it.
        self.couplings |= {ap: report.matrix for ap, report in reports.items()}
        if len(self.couplings) == self.network.aps:
            power = np.abs(sum(self.couplings.values())) ** 2
            sinr = power.diagonal() / (power.sum(axis=1) - power.diagonal() + 1)
            sinr_db = 10 * np.log10(np.maximum(sinr, 1e-12))
            self.record(min_sinr_db=sinr_db.min())
            if np.ptp(sinr_db) <= self.parameters.tolerance_db:
                return self.finish()
            self.amplitudes *= 10 ** (self.parameters.step * (sinr_db.min() - sinr_db) / 20)
            self.amplitudes /= self.amplitudes.max()
        if self.rounds == self.parameters.max_iterations:
            return self.finish("not_converged", "the SINRs still differ")
        return Weights(self.amplitudes)


class PowerControl(Protocol):
    access_point = WeightingAccessPoint
    server = BalancingServer

    class Parameters(BaseModel):
        step: float = Field(0.5, gt=0, le=1)
        tolerance_db: float = Field(0.1, gt=0)
        max_iterations: int = Field(50, ge=1)
