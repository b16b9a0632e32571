"""Local beams, with one share of the power for the users that the server searches for."""

import numpy as np
from pydantic import BaseModel, Field

import cfisac_ray
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol


class Split(Message):
    share: float  # of each AP's power, for the users


class Received(Message):
    matrix: np.ndarray  # what each user receives of each stream from this AP, over σ


class SplittingAccessPoint(AccessPoint):
    def run(self):
        local = self.local
        for_users = cfisac_ray.zero_forcing(local.channel)
        for_targets = cfisac_ray.sensing_beams(local.channel, local.steering)
        split = Split(1.0)
        while True:
            beams = cfisac_ray.split_power(for_users, for_targets, split.share)
            self.precoder = np.sqrt(local.max_power) * beams
            split = yield Received(local.channel @ self.precoder / np.sqrt(local.noise_power))


class BisectingServer(CentralServer):
    def run(self):
        low, share, high = 0.0, 1.0, 1.0
        reports = yield
        for _ in range(self.parameters.steps):
            if len(reports) == self.network.aps:  # otherwise ask again
                power = np.abs(sum(report.matrix for report in reports.values())) ** 2
                sinr = power.diagonal() / (power.sum(axis=1) - power.diagonal() + 1)
                is_enough = sinr.min() >= 10 ** (self.parameters.sinr_floor_db / 10)
                low, high = (low, share) if is_enough else (share, high)
                share = (low + high) / 2
            reports = yield Split(share)
        return Split(high)


class Bisection(Protocol):
    access_point = SplittingAccessPoint
    server = BisectingServer

    class Parameters(BaseModel):
        sinr_floor_db: float = 10.0
        steps: int = Field(10, ge=1)
