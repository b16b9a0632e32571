"""An uplink scheme in which each AP sends its estimates only for the users that it hears best."""

import numpy as np
from pydantic import BaseModel, Field

from cfisac_ray import Message, Uplink, UplinkAccessPoint, UplinkServer


class Soft(Message, data=True):
    users: np.ndarray
    symbols: np.ndarray  # users × T


class Combining(UplinkAccessPoint):
    def listen(self, samples):  # M × T
        local = self.local
        served = local.served_users
        users = served[np.argsort(-local.large_scale_gain[served])][: self.parameters.users]
        h, noise = local.channel, local.error_covariance.sum(0) + np.eye(len(samples))
        beams = np.linalg.solve(h.conj().T @ h + noise, h[users].conj().T)
        return Soft(users, beams.T @ samples)


class Adding(UplinkServer):
    def receive(self, reports):
        symbols = np.zeros((self.network.users, self.network.data_samples), complex)
        for report in reports.values():
            symbols[report.users] += report.symbols
        self.declare(symbols)


class Strongest(Uplink):
    access_point, server = Combining, Adding

    class Parameters(BaseModel):
        users: int = Field(3, ge=1)
