"""Unidirectional team MMSE on a stripe, for the users alone. Run it on a chain.

From Miretti, Björnson and Gesbert, "Team MMSE Precoding with Applications to Cell-free Massive
MIMO". Each AP knows its own channel, what those before it left undone, and the statistics of those
after it. Every user gets the same mean power.
"""

import numpy as np
from pydantic import BaseModel, Field

from cfisac_ray import AccessPoint, Inapplicable, Message, To


class Statistics(Message, per_drop=True):
    """Toward the head, once a drop: what the rest of the stripe makes of a residual s."""

    cost: np.ndarray  # its mean squared error is sᴴ·cost·s
    power: np.ndarray  # its mean power is sᴴ·power·s
    aps: int


class Residual(Message):
    matrix: np.ndarray  # from the head, in each realization: what the users have yet to receive


class TeamMmse(AccessPoint):
    class Parameters(BaseModel):
        draws: int = Field(200, ge=1, description="for the expectations")

    rest = None  # the statistics of the APs after this one

    def start(self):
        local, users = self.local, len(self.local.channel)
        if local.power_limit != "total":
            raise Inapplicable('team MMSE needs network.power_limit = "total"')
        if len(local.downstream) > 1 or len(local.served_users) < users:
            raise Inapplicable("team MMSE needs a stripe with no branches and no clusters")
        self.precoder = np.zeros(local.channel.T.shape)
        self.gain = np.sqrt(local.aps * local.max_power / (users * local.noise_power))
        if self.rest is not None:
            return self.lead() if local.upstream is None else None
        return None if local.downstream else self.timeout()

    def receive_from(self, index, message):
        return self.learn(message) if isinstance(message, Statistics) else self.send(message.matrix)

    def timeout(self):
        """Where a message is lost, the stripe is cut: this AP becomes a tail, or a head."""
        eye = np.eye(len(self.local.channel))
        return self.learn(Statistics(eye, 0 * eye, 0)) if self.rest is None else self.lead()

    def response(self, channel):
        """The beams that minimise the expected error, for each unit of residual."""
        weighted = adjoint(channel) @ self.rest.cost
        loading = 1 + self.gain**2 * self.local.error_variance.sum()
        return np.linalg.solve(weighted @ channel + loading * np.eye(channel.shape[-1]), weighted)

    def learn(self, rest):
        self.rest, channels = rest, self.gain * self.local.draw(self.parameters.draws)
        beams = self.response(channels)
        left = np.eye(len(rest.cost)) - channels @ beams
        power = adjoint(beams) @ beams + adjoint(left) @ rest.power @ left
        self.own = Statistics(rest.cost @ left.mean(axis=0), power.mean(axis=0), rest.aps + 1)
        return self.lead() if self.local.upstream is None else To(self.local.upstream, self.own)

    def lead(self):
        powers = np.maximum(self.own.power.diagonal().real, 1e-30)
        return self.send(np.diag(np.sqrt(self.own.aps / len(powers) / powers)))

    def send(self, residual):
        channel = self.gain * self.local.channel
        beams = self.response(channel) @ residual
        self.precoder = np.sqrt(self.local.max_power) * beams
        return [To(ap, Residual(residual - channel @ beams)) for ap in self.local.downstream]


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)
