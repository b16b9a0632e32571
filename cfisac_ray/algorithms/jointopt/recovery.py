"""How JointOpt goes on when messages are lost."""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.jointopt.messages import Consensus, Opening, Repeat, Report, Stop
from cfisac_ray.nodes import Message, Network, Script


def await_consensus(message: Message, opening: Opening) -> Script:
    """Send `message`. Returns the CS's next `Consensus`, or None when it says `Stop`."""
    answer = yield message
    while not isinstance(answer, Consensus):
        if isinstance(answer, Stop):
            return None
        answer = yield opening if isinstance(answer, Repeat) else None
    return answer


class LastReports:
    """At the CS: the last word from each AP, which stands in for a lost report."""

    def __init__(self, network: Network) -> None:
        self.interference = np.zeros((network.aps, network.users))  # ψ_au
        self.proposals: dict[int, float] = {}  # γ_a + ν_a
        self.unheard_factor = 1.0  # all APs over those heard so far: it scales a sum up to all
        self._targets: dict[int, float] = {}  # γ_a
        self._heard: set[int] = set()
        self._settled: set[int] = set()  # APs that have reported since the stop test last failed

    def note(self, reports: dict[int, Any], answered_target: float) -> None:
        """Take a round's reports, at least one, which answer the γ `answered_target`."""
        for ap, report in reports.items():
            self.interference[ap] = report.interference
            if isinstance(report, Report):
                # ν_a is the AP's previous proposal less the γ that it has just answered.
                dual = self.proposals.get(ap, answered_target) - answered_target
                self._targets[ap] = report.proposal - dual
                self.proposals[ap] = report.proposal
        self._heard.update(reports)
        self.unheard_factor = len(self.interference) / len(self._heard)

    def residual(self, target: float) -> float:
        """max |γ_a − γ|"""
        targets = self._targets.values()
        return max(max(targets) - target, target - min(targets))

    def confirm(self, has_converged: bool, reports: dict[int, Any]) -> bool:
        """Whether the stop test has held for so long that every AP heard has reported meanwhile."""
        if not has_converged:
            self._settled.clear()
            return False
        self._settled.update(ap for ap, report in reports.items() if isinstance(report, Report))
        return len(self._settled) == len(self._heard)
