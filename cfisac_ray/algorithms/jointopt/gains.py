"""JointOpt's exchange of gains, from which an AP weighs its users (η) and its targets (κ).

Each AP's gains travel with its opening, and their means come back with a consensus.
"""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.jointopt.messages import (
    Consensus,
    ConsensusWithGains,
    Opening,
    OpeningWithGains,
    Repeat,
)
from cfisac_ray.algorithms.units import scaled_channel, scaled_sensing_gain
from cfisac_ray.arrays import Real
from cfisac_ray.nodes import Answer, Local, Message

_NOT_SENT = np.empty(0)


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
