"""Zero forcing by consensus ADMM, with a CS that does not wait for slow APs.

The APs agree on beams W_a that make Σ H_a W_a = t·I, with the largest t that their power limits
allow. That is a sharing problem, as in Boyd et al., "Distributed Optimization and Statistical
Learning via the Alternating Direction Method of Multipliers". Each AP reports its part H_a W_a, and
the CS answers with a correction.

The CS iterates as soon as `first` APs have reported, and answers only those. For the others it uses
their last reports, and a late one joins the next iteration. That is the partial barrier of Zhang
and Kwok, "Asynchronous Distributed ADMM for Consensus Optimization".
"""

import numpy as np
from pydantic import BaseModel, Field

from cfisac_ray import AccessPoint, CentralServer, Inapplicable, Message, Protocol, Timer


class Part(Message):
    matrix: np.ndarray  # (K, K): H_a W_a over σ


class Correction(Message):
    matrix: np.ndarray  # (K, K): what each AP should take off its part


class ConsensusAccessPoint(AccessPoint):
    def start(self):
        local = self.local
        if len(local.served_users) < len(local.channel):
            raise Inapplicable("every AP must serve every user")
        self.channel = local.channel / np.sqrt(local.noise_power)
        self.factors = np.linalg.svd(self.channel, full_matrices=False)
        return self.aim_at(self.first_target())

    def first_target(self):
        gain = np.linalg.norm(self.channel) * np.sqrt(self.local.max_power) / len(self.channel)
        return gain * np.eye(len(self.channel))

    def receive(self, message):
        return self.aim_at(self.channel @ self.precoder - message.matrix)

    def aim_at(self, target):
        """The beams that bring H_a W_a nearest to `target`, within the power limit."""
        self.target = target
        left, values, right = self.factors
        projected = values[:, None] * (left.conj().T @ target)
        weights = np.sum(np.abs(projected) ** 2, axis=1) / self.local.max_power
        loaded = values**2 + 1e-9 * values[0] ** 2
        # Newton's method finds the multiplier of the power limit from below.
        while (load := weights @ loaded**-2) > 1 + 1e-7:
            loaded += load * (np.sqrt(load) - 1) / (weights @ loaded**-3)
        self.precoder = right.conj().T @ (projected / loaded[:, None])
        return Part(self.channel @ self.precoder)


class ConsensusServer(CentralServer):
    def start(self):
        self.parts, self.waiting = {}, set()
        self.gain, self.dual = self.first_guess()
        return self.reset_timer()

    def first_guess(self):
        return 0.0, np.zeros((self.network.users, self.network.users))

    def receive(self, reports):
        self.parts |= {ap: part.matrix for ap, part in reports.items()}
        self.waiting |= reports.keys()
        needed = min(self.parameters.first or np.inf, self.network.aps)
        return self.iterate() if len(self.waiting) >= needed else None

    def iterate(self):
        aps, identity = self.network.aps, np.eye(self.network.users)
        mean = sum(self.parts.values()) / len(self.parts)
        last_gain, self.gain = self.gain, mean.diagonal().real.mean()
        error = mean - self.gain * identity
        residual = np.linalg.norm(error) / np.linalg.norm(mean)
        self.record(residual=residual)
        change = abs(1 - last_gain / self.gain)
        if len(self.parts) == aps and max(residual, change) <= self.parameters.tolerance:
            return self.finish()

        self.dual = self.dual + error
        correction = error + self.dual - self.parameters.step * self.gain * identity
        answers = dict.fromkeys(self.waiting, Correction(correction))
        self.waiting = set()
        return [answers, *self.reset_timer()]

    def reset_timer(self):
        return [Timer(None), Timer(self.parameters.patience_us * 1e-6)]

    def timer(self, tag):
        """Loss is silent, so only a timer can tell that the reports have stopped."""
        self.finish("not_converged", "too few APs reported")


class Consensus(Protocol):
    access_point, server, timing = ConsensusAccessPoint, ConsensusServer, "events"

    class Parameters(BaseModel):
        first: int | None = Field(None, ge=1, description="the reports to wait for; by default all")
        tolerance: float = Field(0.003, gt=0, description="of the residual and of t's change")
        step: float = Field(0.1, gt=0, description="how much more gain each iteration asks for")
        patience_us: float = Field(1e5, gt=0, description="the CS's longest wait for an iteration")
