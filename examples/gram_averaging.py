"""Regularised zero forcing with no server, for the users alone. It needs links between APs.

Neighbours average their Gram matrices for `rounds` rounds, and each AP forms its beams from its own
average. In N − 1 more rounds the largest norm of those beams reaches everyone, as a common scale.
"""

import numpy as np
from pydantic import BaseModel, Field

from cfisac_ray import AccessPoint, Inapplicable, Message, To


class Gram(Message):
    matrix: np.ndarray
    degree: int  # the sender's count of neighbours


class Peak(Message):
    value: float


class GramAveraging(AccessPoint):
    class Parameters(BaseModel):
        rounds: int = Field(50, ge=0, description="of averaging")
        regularisation: float = Field(1.0, gt=0, description="in units of Kσ²/(NP)")

    def start(self):
        local = self.local
        if local.aps > 1 and not local.neighbours:
            raise Inapplicable("this AP has no neighbour: set fronthaul.topology")
        if len(local.served_users) < len(local.channel):
            raise Inapplicable("every AP must serve every user")
        self.channel = local.channel * np.sqrt(local.max_power / local.noise_power)
        self.gram = self.channel @ self.channel.conj().T
        self.round, self.inbox = 0, []
        return self.step()

    def receive_from(self, index, message):
        self.inbox.append(message)
        if len(self.inbox) < len(self.local.neighbours):
            return None
        inbox, self.inbox = self.inbox, []
        # Metropolis weights are the same both ways, which keeps the network's mean.
        self.gram = self.gram + sum(
            (each.matrix - self.gram) / (1 + max(each.degree, len(inbox)))
            for each in inbox
            if isinstance(each, Gram)
        )
        self.peak = max([self.peak, *(each.value for each in inbox if isinstance(each, Peak))])
        self.round += 1
        return self.step()

    def timeout(self):
        """A lost message counts toward the round, and changes nothing."""
        return self.receive_from(None, None)

    def step(self):
        local, rounds, users = self.local, self.parameters.rounds, len(self.gram)
        if self.round <= rounds:
            loading = self.parameters.regularisation * users / local.aps
            total = local.aps * self.gram + loading * np.eye(users)
            self.beams = np.linalg.solve(total, self.channel).conj().T
            self.peak = float(np.linalg.norm(self.beams))
        self.precoder = self.beams * np.sqrt(local.max_power) / (self.peak or 1)
        if self.round >= rounds + local.aps - 1:
            return None
        message = Gram(self.gram, len(local.neighbours)) if self.round < rounds else Peak(self.peak)
        return [To(ap, message) for ap in local.neighbours]
