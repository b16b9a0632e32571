"""Schemes whose receivers send samples, or a linear map of them. The CS does the rest."""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.sensing import hypotheses
from cfisac_ray.algorithms.sensing.detector import Detector, belief
from cfisac_ray.algorithms.sensing.exponential_sum import log_tail
from cfisac_ray.algorithms.sensing.sharing import BuiltInScheme, GatheringServer, InformedReceiver
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message


class Samples(Message):
    values: Complex  # (M, T) of the antennas, or a row for each target


class RawReceiver(InformedReceiver):
    uses_precoders = False

    def report(self, echo: Complex) -> Message:
        return Samples(echo)


class RawServer(GatheringServer):
    def use(self, precoders: Complex) -> None:
        self._offsets = hypotheses.cell_offsets(self.scene)
        self._detectors = self.detectors(precoders)

    def detectors(self, precoders: Complex) -> list[list[Detector]]:
        """By target and receiver."""
        return hypotheses.echo_detectors(self.scene, precoders, range(len(self.scene.receivers)))

    def rows_for(self, target: int) -> slice:
        """The part of a report in which a target is sought."""
        return slice(None)

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, Real | None]:
        rows, detectors = self.rows_for(target), self._detectors[target]
        heard = [(detectors[receiver], each.values[rows]) for receiver, each in reports.items()]
        total = sum(detector.statistic(values) for detector, values in heard)
        log_chance = log_tail(np.concatenate([detector.means for detector, _ in heard]), total)
        if not self.scene.search_m:
            return log_chance, None
        evidence: Any = sum(detector.log_likelihoods(values) for detector, values in heard)
        return log_chance, np.array(belief(evidence, self._offsets, self.scene.cell_m)[:2])


class BeamReceiver(InformedReceiver):
    uses_precoders = False

    def start(self) -> None:
        self.beams = hypotheses.cue_beams(self.scene, self.index)

    def report(self, echo: Complex) -> Message:
        return Samples(self.beams @ echo)


class BeamServer(RawServer):
    def detectors(self, precoders: Complex) -> list[list[Detector]]:
        scene, receivers = self.scene, range(len(self.scene.receivers))
        beams = [hypotheses.cue_beams(scene, receiver) for receiver in receivers]
        detectors: list[list[Detector]] = []
        by_target = hypotheses.beam_disturbances(scene, precoders, receivers)
        for target, covariances in enumerate(by_target):
            steering, waveforms = scene.paths(precoders, scene.cells(target), target)
            detectors.append([])
            for receiver, covariance in enumerate(covariances):
                gains = steering[:, receiver] @ beams[receiver][target, :, None]
                own = waveforms[:, receiver]
                if self.forwards:
                    filters = hypotheses.cue_filters(scene, precoders, receiver, target, covariance)
                    own, covariance = own @ filters, filters.T @ covariance @ filters.conj()
                detectors[-1].append(Detector(gains, own, covariance))
        return detectors

    def rows_for(self, target: int) -> slice:
        return slice(target, target + 1)


class MatchedReceiver(InformedReceiver):
    def use(self, precoders: Complex) -> None:
        scene, index = self.scene, self.index
        covariances = hypotheses.beam_disturbances(scene, precoders, [index])[:, 0]
        self._beams = hypotheses.cue_beams(scene, index)[:, None]
        self._filters = np.array(
            [
                hypotheses.cue_filters(scene, precoders, index, target, covariance)
                for target, covariance in enumerate(covariances)
            ]
        )

    def report(self, echo: Complex) -> Message:
        return Samples((self._beams @ echo @ self._filters)[:, 0])


class MatchedServer(BeamServer):
    """Its receivers have the precoders, and filter their beams."""

    forwards = True


class Raw(BuiltInScheme):
    """Every sample of every antenna: 2MT numbers a look."""

    receiver, server = RawReceiver, RawServer


class Beam(BuiltInScheme):
    """The samples of a beam toward the cue: 2T numbers a look."""

    receiver, server = BeamReceiver, BeamServer


class Matched(BuiltInScheme):
    """That beam, through a filter matched to each transmitter: 2N numbers a look."""

    receiver, server = MatchedReceiver, MatchedServer
