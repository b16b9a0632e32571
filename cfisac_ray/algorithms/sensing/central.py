"""Schemes whose receivers send samples, or a linear map of them. The CS does the rest."""

from dataclasses import replace
from math import log
from typing import Any

import numpy as np

from cfisac_ray.algorithms.sensing import hypotheses
from cfisac_ray.algorithms.sensing.estimator import Estimator, Found, Reports
from cfisac_ray.algorithms.sensing.sharing import BuiltInScheme, GatheringServer, InformedReceiver
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message
from cfisac_ray.radio.sensing.cube import locked, projected
from cfisac_ray.radio.sensing.view import View, padded, whitening

#: Of the strongest. Beams toward close cues differ by so little that rounding would swamp that.
_WEAKEST_DIFFERENCE = 1e-3


class Samples(Message):
    values: Complex  # what the receiver heard, or a row for each target


class RawReceiver(InformedReceiver):
    uses_precoders = False

    def report(self, echo: Complex) -> Message:
        return Samples(echo)


class CubeReceiver(RawReceiver):
    takes = "cube"


class CubeServer(GatheringServer):
    locates = True

    def use(self, precoders: Complex) -> None:
        self._estimator = Estimator(self.view(precoders), self.scene.false_alarm)

    def view(self, precoders: Complex) -> View:
        return View.of_echoes(self.scene, precoders)

    def rows(self, receiver: int, values: Complex) -> Complex:
        """Of a report: one for each of the view's beams and Doppler modes."""
        lacking = self._estimator.view.beams.shape[2] - len(values)
        return np.pad(values, [(0, lacking), (0, 0), (0, 0)]).reshape(-1, values.shape[-1])

    def _white(self, reports: dict[int, Any]) -> Reports:
        filters = self._estimator.view.filters
        return {r: self.rows(r, each.values) @ filters[r] for r, each in reports.items()}

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, Real | None]:
        return _decision(self._estimator, self._white(reports))

    def find(self, reports: dict[int, Any]) -> Found:
        return self._estimator.locate(self._white(reports))


def _decision(estimator: Estimator, reports: Reports) -> tuple[float, Real | None]:
    scene, log_chance = estimator.view.scene, estimator.log_chance(reports)
    if not scene.search_m:
        return log_chance, None
    is_detected = log_chance < log(scene.false_alarm)
    return log_chance, np.array(estimator.believe(reports, may_refine=is_detected)[:2])


class RawServer(CubeServer):
    def rows(self, receiver: int, values: Complex) -> Complex:
        if self.scene.pulses == 1:
            return values
        view = self._estimator.view
        cube = projected(locked(values), view.beams[receiver], view.modes)
        return cube.reshape(-1, values.shape[-1])


class BeamReceiver(InformedReceiver):
    uses_precoders = False

    def start(self) -> None:
        self.beams = hypotheses.cue_beams(self.scene, self.index)

    def report(self, echo: Complex) -> Message:
        return Samples(self.beams @ echo)


class BeamServer(CubeServer):
    def view(self, precoders: Complex) -> View:
        """The beams toward several cues share noise, so they are made orthonormal."""
        whole, self._mixings, beams = super().view(precoders), [], []
        for receiver in whole.receivers:
            toward = hypotheses.cue_beams(self.scene, receiver)
            powers, mixes = np.linalg.eigh(toward @ toward.conj().T)
            powers[powers < _WEAKEST_DIFFERENCE * powers[-1]] = np.inf  # which leaves a zero
            self._mixings.append((mixes.conj() / np.sqrt(powers)).T)
            beams.append((self._mixings[-1] @ toward).T)
        return replace(whole, beams=np.array(beams))

    def rows(self, receiver: int, values: Complex) -> Complex:
        return self._mixings[receiver] @ values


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


class MatchedServer(GatheringServer):
    """N numbers cannot tell targets apart, so each is sought by itself, in its own row."""

    forwards = locates = True
    lists = False

    def use(self, precoders: Complex) -> None:
        scene, receivers = self.scene, list(range(len(self.scene.receivers)))
        beams = np.array([hypotheses.cue_beams(scene, each) for each in receivers])
        self._estimators, self._whitenings = [], []
        for q, covariances in enumerate(hypotheses.beam_disturbances(scene, precoders, receivers)):
            filters = np.array(
                [hypotheses.cue_filters(scene, precoders, r, q, covariances[r]) for r in receivers]
            )
            whitenings = padded([*map(whitening, filters.mT @ covariances @ filters.conj())])
            alone = replace(scene, cues=scene.cues[[q]], echo_gain=scene.echo_gain[:, [q]])
            view = View(alone, precoders, receivers, beams[:, q, :, None], filters @ whitenings)
            self._estimators.append(Estimator(view, scene.false_alarm))
            self._whitenings.append(whitenings)

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, Real | None]:
        rows, whitenings = slice(target, target + 1), self._whitenings[target]
        white = {r: each.values[rows] @ whitenings[r] for r, each in reports.items()}
        return _decision(self._estimators[target], white)


class Raw(BuiltInScheme):
    """Every sample of every antenna: 2MT numbers a pulse."""

    receiver, server = RawReceiver, RawServer


class Cube(BuiltInScheme):
    """Several pulses, projected onto a few beams and Doppler modes."""

    receiver, server = CubeReceiver, CubeServer


class Beam(BuiltInScheme):
    """The samples of a beam toward the cue: 2T numbers a look."""

    receiver, server = BeamReceiver, BeamServer


class Matched(BuiltInScheme):
    """That beam, through a filter matched to each transmitter: 2N numbers a look."""

    receiver, server = MatchedReceiver, MatchedServer
