"""The consensus method, started in each slot from where it stopped in the last one.

A node lives for a whole drop, so whatever it keeps on itself is still there in the next slot.
"""

from consensus import Consensus, ConsensusAccessPoint, ConsensusServer


class WarmAccessPoint(ConsensusAccessPoint):
    def first_target(self):
        return self.target if hasattr(self, "target") else super().first_target()


class WarmServer(ConsensusServer):
    def first_guess(self):
        return (self.gain, self.dual) if hasattr(self, "dual") else super().first_guess()


class WarmStart(Consensus):
    access_point, server = WarmAccessPoint, WarmServer
