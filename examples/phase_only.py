"""Beams from phase shifters alone: every antenna sends the same power."""

import numpy as np

from cfisac_ray import AccessPoint


class PhaseOnly(AccessPoint):
    def start(self):
        directions = np.hstack([self.local.channel.conj().T, self.local.steering.T])
        amplitude = np.sqrt(self.local.max_power / directions.size)
        self.precoder = amplitude * np.exp(1j * np.angle(directions))
