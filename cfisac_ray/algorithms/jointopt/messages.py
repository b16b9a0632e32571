"""JointOpt's messages, in the units of `units.py`, and what each end keeps of them.

The paper has neither lost messages nor path loss. Here an AP's last report stands in for a lost
one. Its gains travel with its opening, and their means come back with a consensus: from those it
weighs its users (η) and its targets (κ).
"""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.units import scaled_channel, scaled_sensing_gain
from cfisac_ray.arrays import Real
from cfisac_ray.nodes import Answer, Local, Message, Network, Script

_NOT_SENT = np.empty(0)


class Opening(Message):
    interference: Real  # (K,): ψ_au of the starting precoder


class OpeningWithGains(Opening):
    """Gains travel as amplitudes, whose range suits the narrow number formats."""

    wideband = ("echo_amplitudes",)
    channel_norms: Real  # (K,): ‖h_au‖; empty with equal shares
    echo_amplitudes: Real  # (Q,): ζ_aq; empty with equal target weights


class Report(Message):
    proposal: float  # γ_a + ν_a
    interference: Real  # (K,): ψ_au


class Consensus(Message):
    target: float  # γ
    interference: Real  # (K,): ψ_u


class ConsensusWithGains(Consensus):
    wideband = ("echo_amplitudes",)
    channel_norms: Real  # the root mean square of the APs' values
    echo_amplitudes: Real  # likewise


class Repeat(Message):
    """Asks for an opening that was lost."""


class Stop(Message):
    pass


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


class OwnGains:
    """At an AP."""

    def __init__(self, local: Local, parameters: Any) -> None:
        self._local = local
        self._is_exchanged = "gain" in (parameters.share, parameters.target_weights)
        self._norms = self._echoes = _NOT_SENT
        if parameters.share == "gain":
            self._norms = np.linalg.norm(scaled_channel(local), axis=1)
        if parameters.target_weights == "gain":
            self._echoes = np.sqrt(scaled_sensing_gain(local))

    def opening(self, interference: Real) -> Opening:
        if self._is_exchanged:
            return OpeningWithGains(interference, self._norms, self._echoes)
        return Opening(interference)

    def weights(self, means: ConsensusWithGains) -> tuple[Real, Real]:
        """η (K,) and κ (Q,)."""
        users, targets = len(self._local.channel), len(self._local.steering)
        shares = self._over_mean(self._norms, means.channel_norms, users) / self._local.aps
        return shares, self._over_mean(self._echoes, means.echo_amplitudes, targets)

    def _over_mean(self, own: Real, typical: Real, count: int) -> Real:
        """(count,): this AP's gains over the APs' mean; 1 where that is zero or was not sent."""
        ratios = np.ones(count)
        if len(own):
            np.divide(own, typical, out=ratios, where=typical > 0)
        # Only rounding on the link can make one AP's gain exceed the sum.
        return np.minimum(ratios**2, self._local.aps)


class MeanGains:
    """At the CS. Where no gains are exchanged, it adds nothing to a consensus."""

    def __init__(self, aps: int) -> None:
        self._aps = aps
        self._openings: dict[int, OpeningWithGains] = {}
        self._uninformed: set[int] = set()  # APs not known to hold the present means

    def note(self, reports: dict[int, Any]) -> None:
        known = len(self._openings)
        for ap, report in reports.items():
            if isinstance(report, OpeningWithGains):
                self._openings[ap] = report
        if len(self._openings) > known:
            self._uninformed = set(range(self._aps))
        elif self._uninformed:
            self._uninformed.difference_update(reports)

    def added_to(self, consensus: Consensus) -> Answer:
        """One broadcast once every AP holds the means, and until then a message for each AP."""
        if not self._uninformed:
            return consensus
        openings = self._openings.values()
        with_gains = ConsensusWithGains(
            consensus.target,
            consensus.interference,
            _root_mean_square([opening.channel_norms for opening in openings]),
            _root_mean_square([opening.echo_amplitudes for opening in openings]),
        )
        answers: dict[int, Message] = {}
        for ap in range(self._aps):
            if ap not in self._openings:
                answers[ap] = Repeat()
            elif ap in self._uninformed:
                answers[ap] = with_gains
            else:
                answers[ap] = consensus
        return answers


def _root_mean_square(rows: list[Real]) -> Real:
    return np.sqrt(np.square(rows).mean(axis=0))
