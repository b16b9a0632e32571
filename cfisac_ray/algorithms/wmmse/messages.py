"""The messages of `wmmse`, how they add up on the way to the CS, and what a lost one means.

Where users have U antennas and d streams, a matrix is (K·U, K·d), and error powers are by antenna.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message


class Proposal(Message):
    """Toward the CS: sums over APs with the beams W_a, which propose to add Δ_a."""

    aps: float  # how many of them answer the CS's last totals
    received: Complex  # (K, K): Σ H_aW_a
    change: Complex  # (K, K): Σ H_aΔ_a
    #: (3, K): the coefficients of 1, s and s² in the users' error powers after the step s.
    #: It has no rows where no AP has an estimation error.
    errors: Real

    def after(self, step: float) -> "Proposal":
        """What these APs would send after the step, if they proposed nothing more."""
        errors = np.zeros_like(self.errors)
        if len(errors):
            errors[0] = np.maximum(step ** np.arange(3) @ self.errors, 0)
        received = self.received + step * self.change
        return Proposal(0.0, received, np.zeros_like(received), errors)


class Step(Message):
    """From the CS: the share of its proposal that an AP takes, and the network's totals then."""

    size: float
    received: Complex  # (K, K)
    error_powers: Real  # (K,), or empty


class LastStep(Message):
    size: float


class Hold(Message):
    """In place of a `Step`, to an AP downstream that must not move."""


class Branches:
    """What an AP or the CS knows of the APs behind each neighbour downstream."""

    def __init__(self) -> None:
        self._latest: dict[int, Proposal] = {}
        self._heard: dict[int, Proposal] = {}
        self._last_step = 0.0

    def add(self, heard: dict[int, Proposal], *own: Proposal) -> Proposal:
        """The sum of all. A branch that was not heard counts as it was last known, at rest."""
        for ap, proposal in self._heard.items():
            if ap not in heard:
                self._latest[ap] = proposal.after(self._last_step)
        self._heard = heard
        return _total([*own, *(self._latest | heard).values()])

    def pass_on(self, answer: Any, neighbours: Iterable[int]) -> dict[int, Message]:
        """`answer` for the branches that were heard, unless it was missed; the others stay."""
        is_step = isinstance(answer, Step | LastStep)
        self._last_step = answer.size if is_step else 0.0
        stay = LastStep(0.0) if isinstance(answer, LastStep) else Hold()
        return {ap: answer if is_step and ap in self._heard else stay for ap in neighbours}


def _total(parts: list[Proposal]) -> Proposal:
    if len(parts) == 1:
        return parts[0]
    errors = [part.errors for part in parts if len(part.errors)] or [parts[0].errors]
    return Proposal(
        aps=sum(part.aps for part in parts),
        received=np.sum([part.received for part in parts], axis=0),
        change=np.sum([part.change for part in parts], axis=0),
        errors=np.sum(errors, axis=0),
    )
