"""Schemes whose receivers send samples, or a linear map of them. The CS does the rest."""

from dataclasses import replace
from math import log
from typing import Any

import numpy as np

from cfisac_ray.algorithms.sensing.estimator import Estimator, Found, Reports
from cfisac_ray.algorithms.sensing.sharing import BuiltInScheme, GatheringServer, InformedReceiver
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message, Scene
from cfisac_ray.radio.sensing.cube import locked, projected
from cfisac_ray.radio.sensing.scene import direct_paths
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
        white = self._white(reports)
        log_chance = self._estimator.log_chance(white)
        if not self.scene.search_m:
            return log_chance, None
        is_detected = log_chance < log(self.scene.false_alarm)
        return log_chance, np.array(self._estimator.believe(white, may_refine=is_detected)[:2])

    def find(self, reports: dict[int, Any]) -> Found:
        return self._estimator.locate(self._white(reports))


class RawServer(CubeServer):
    def use(self, precoders: Complex) -> None:
        super().use(precoders)
        receivers = range(len(self.scene.receivers) if self.scene.pulses > 1 else 0)
        self._direct = [direct_paths(self.scene, precoders, each) for each in receivers]

    def rows(self, receiver: int, values: Complex) -> Complex:
        if self.scene.pulses == 1:
            return values
        view = self._estimator.view
        cube = projected(locked(values, self._direct[receiver]), view.beams[receiver], view.modes)
        return cube.reshape(-1, values.shape[-1])


def cue_beams(scene: Scene, receiver: int) -> Complex:
    """(Q, M): bᴴ toward each cue."""
    beams = [scene.steering(cue[None], q, [receiver])[0, 0] for q, cue in enumerate(scene.cues)]
    return np.conj(beams)


class BeamReceiver(InformedReceiver):
    uses_precoders = False

    def start(self) -> None:
        self.beams = cue_beams(self.scene, self.index)

    def report(self, echo: Complex) -> Message:
        return Samples(self.beams @ echo)


class BeamServer(CubeServer):
    def view(self, precoders: Complex) -> View:
        """The beams toward several cues share noise, so they are made orthonormal."""
        whole, self._mixings, beams = super().view(precoders), [], []
        for receiver in whole.receivers:
            toward = cue_beams(self.scene, receiver)
            powers, mixes = np.linalg.eigh(toward @ toward.conj().T)
            powers[powers < _WEAKEST_DIFFERENCE * powers[-1]] = np.inf  # which leaves a zero
            self._mixings.append((mixes.conj() / np.sqrt(powers)).T)
            beams.append((self._mixings[-1] @ toward).T)
        return replace(whole, beams=np.array(beams))

    def rows(self, receiver: int, values: Complex) -> Complex:
        return self._mixings[receiver] @ values


def _cue_filters(scene: Scene, precoders: Complex, receiver: int, covariance: Complex) -> Complex:
    """(T, QN): the filters (C⁻¹x_a)* that are matched to a target at each cue."""
    paths = [scene.paths(precoders, cue[None], q, [receiver]) for q, cue in enumerate(scene.cues)]
    waveforms = np.concatenate([each.waveforms[0, 0] for each in paths])
    return np.linalg.solve(covariance, waveforms.T).conj()


class MatchedReceiver(BeamReceiver):
    """Every beam passes through the filters of every cue. With those of its own cue alone, Q
    targets would have as many unknown amplitudes as there are numbers, and would fit anywhere."""

    uses_precoders = True

    def use(self, precoders: Complex) -> None:
        (covariance,) = self.scene.covariance(precoders, [self.index])
        self._filters = _cue_filters(self.scene, precoders, self.index, covariance)

    def report(self, echo: Complex) -> Message:
        return Samples(self.beams @ echo @ self._filters)


class MatchedServer(BeamServer):
    forwards = True

    def view(self, precoders: Complex) -> View:
        filters, whitenings = [], []
        for receiver, covariance in enumerate(self.scene.covariance(precoders)):
            filters.append(own := _cue_filters(self.scene, precoders, receiver, covariance))
            whitenings.append(whitening(own.T @ covariance @ own.conj()))
        self._whitenings = padded(whitenings)
        return replace(super().view(precoders), filters=np.array(filters) @ self._whitenings)

    def _white(self, reports: dict[int, Any]) -> Reports:
        return {r: self.rows(r, each.values) @ self._whitenings[r] for r, each in reports.items()}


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
    """That beam, through a filter matched to each transmitter: 2NQ² numbers a look."""

    receiver, server = MatchedReceiver, MatchedServer
