"""Schemes whose receivers reduce an echo to its energy, or to a decision, themselves."""

from math import expm1, log, log1p
from typing import Any

import numpy as np
from scipy.special import bdtrc, betaincinv

from cfisac_ray.algorithms.sensing.central import BeamReceiver, cue_beams
from cfisac_ray.algorithms.sensing.detector import detectors_of
from cfisac_ray.algorithms.sensing.estimator import Estimator
from cfisac_ray.algorithms.sensing.exponential_sum import log_tail, threshold
from cfisac_ray.algorithms.sensing.sharing import BuiltInScheme, GatheringServer, InformedReceiver
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Inapplicable, Message
from cfisac_ray.radio.sensing.view import View

# An array has a header, so what is sent of one target goes as plain numbers.


class BeamEnergy(Message):
    energy: float


class BeamEnergies(Message):
    energy: Real  # (Q,)


class Decisions(Message):
    bits: int  # bit q is set where target q was detected


class EnergyReceiver(BeamReceiver):
    def report(self, echo: Complex) -> Message:
        beamed = self.beams @ echo
        energies = np.vecdot(beamed, beamed).real
        return BeamEnergy(energies[0]) if len(energies) == 1 else BeamEnergies(energies)


class EnergyServer(GatheringServer):
    """An energy has no delay and no phase, so nothing says whose echo it is. To keep the
    false-alarm rate, each beam is tested against the most that it can hear of the other targets."""

    def use(self, precoders: Complex) -> None:
        scene, targets = self.scene, len(self.scene.cues)
        background = scene.covariance(precoders)
        disturbances = np.repeat(background[None], targets, axis=0)  # (Q, receivers, T, T)
        beams = [cue_beams(scene, receiver) for receiver in range(len(background))]
        for other in range(targets) if targets > 1 else ():
            steering, waveforms = scene.paths(precoders, scene.cells(other), other)
            for at, own in enumerate(background):
                shares = np.abs(steering[:, at] @ beams[at].T).max(axis=0) ** 2
                shares[other] = 0
                disturbances[:, at] += shares[:, None, None] * _covering(waveforms[:, at], own)
        self._means = np.linalg.eigvalsh(disturbances)

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, None]:
        total = np.ravel(sum(report.energy for report in reports.values()))[target]
        means = self._means[target].take(list(reports), axis=0)
        return log_tail(means.ravel(), float(total)), None


def _covering(waveforms: Complex, background: Complex) -> Complex:
    """(T, T): the mean covariance of the cells' echoes (G, N, T), raised to cover each cell.

    From a single cell, a strong echo fills fewer dimensions than the mean does, and stands out in
    those. So the mean is multiplied by the most that any echo stands over it and the background.
    """
    mean = (waveforms.mT @ waveforms.conj()).mean(axis=0)
    grams = waveforms.conj() @ np.linalg.inv(background + mean) @ waveforms.mT
    return mean * max(float(np.linalg.eigvalsh(grams)[:, -1].max()), 1.0)


def local_false_alarm(false_alarm: float, votes: int, receivers: int) -> float:
    """The rate at each receiver at which `votes` of them or more have the rate `false_alarm`."""
    return float(betaincinv(votes, receivers - votes + 1, false_alarm))


class BitReceiver(InformedReceiver):
    """It has the whole echo, so it fits several targets jointly, and says in which squares."""

    def use(self, precoders: Complex) -> None:
        scene, squares = self.scene, len(self.scene.cues)
        rate = local_false_alarm(scene.false_alarm, self.parameters.votes, len(scene.receivers))
        view = View.of_echoes(scene, precoders, [self.index])
        self._filters = view.filters[0]
        if squares > 1:  # that rate is each square's, and an estimator's is that of any
            self._estimator = Estimator(view, -expm1(squares * log1p(-rate)))
        else:
            self._detector = detectors_of(view)[self.index]
            self._threshold = threshold(self._detector.means, rate)

    def report(self, echo: Complex) -> Message:
        white = echo.dot(self._filters)
        if len(self.scene.cues) == 1:
            return Decisions(int(self._detector.statistic(white) > self._threshold))
        squares = self._estimator.occupied({self.index: white})
        return Decisions(sum(1 << square for square in squares))


class BitServer(GatheringServer):
    forwards = True

    def __init__(self) -> None:
        super().__init__()
        if (votes := self.parameters.votes) > (receivers := len(self.scene.receivers)):
            raise Inapplicable(f"{votes} votes are asked for, but only {receivers} APs listen")

    def use(self, precoders: Complex) -> None:
        scene, votes = self.scene, self.parameters.votes
        self._rate = local_false_alarm(scene.false_alarm, votes, len(scene.receivers))

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, None]:
        """The randomised Neyman–Pearson test. With every report, the draw never decides: `votes`
        votes are a detection. With fewer, it fills the gap that whole votes leave under P_fa."""
        votes = sum(report.bits >> target & 1 for report in reports.values())
        as_many, more = bdtrc((votes - 1, votes), len(reports), self._rate)
        return log(max(more + self.rng.random() * (as_many - more), 1e-300)), None


class Energy(BuiltInScheme):
    """The energy in a beam toward the cue: one number a look."""

    receiver, server = EnergyReceiver, EnergyServer


class Bit(BuiltInScheme):
    """The receiver's own decision: one bit a look."""

    receiver, server = BitReceiver, BitServer
