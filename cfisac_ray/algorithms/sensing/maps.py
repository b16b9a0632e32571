"""The scheme whose receivers send range–Doppler maps. With no phases, it locates one target."""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.sensing.estimator import Found
from cfisac_ray.algorithms.sensing.sharing import BuiltInScheme, GatheringServer, InformedReceiver
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message
from cfisac_ray.radio.sensing.cube import RangeDoppler, toward_cues
from cfisac_ray.radio.sensing.scene import square_grid

#: Along each side of the search's grid of velocities, and along the rates that those can give.
_VELOCITIES, _RATES = 41, 401


class TowardCue(Message):
    signals: Complex  # (1, N, T)


class Map(Message):
    #: (N, ranges, rates): the root of each cell's share of the energy, which rounds better.
    amplitudes: Real


class MapReceiver(InformedReceiver):
    takes = "cube"

    def receive(self, message: Any) -> None:
        self._maps = RangeDoppler(self.scene, self.index, message.signals)
        self.is_informed = True

    def report(self, echo: Complex) -> Message:
        return Map(np.sqrt(self._maps.shares(echo)[0]))


class MapServer(GatheringServer):
    """It correlates the maps with the peak that a target would raise in each of them."""

    locates = True

    def use(self, precoders: Complex) -> None:
        scene, self._sent = self.scene, toward_cues(self.scene, precoders)
        self._maps = [RangeDoppler(scene, each, self._sent) for each in range(len(scene.receivers))]
        self._cells = scene.cells(0, scene.search_cells)
        self._lengths, self._gradients = scene.lengths(self._cells)
        self._in_range = [
            _unit(np.sinc((lengths[..., None] - maps.ranges[0]) / scene.range_step_m) ** 2)
            for lengths, maps in zip(self._lengths.swapaxes(0, 1), self._maps, strict=True)
        ]
        self._velocities = square_grid(np.linspace(-1, 1, _VELOCITIES) * scene.speed_mps)
        self._rates = np.linspace(-3, 3, _RATES) * scene.speed_mps
        turning = scene.doppler(self._rates) @ scene.doppler_modes()
        self._in_rate = _unit(np.square(np.abs(turning @ self._maps[0].bins.T)))

    def forwarded(self, precoders: Complex) -> Message:
        return TowardCue(self._sent)

    def find(self, reports: dict[int, Any]) -> Found:
        scene = self.scene
        shares = {receiver: np.square(each.amplitudes) for receiver, each in reports.items()}
        if not any(
            each.max() > self._maps[receiver].threshold(scene.false_alarm, len(shares))
            for receiver, each in shares.items()
        ):
            return Found.nothing(scene.state_size)

        by_cell = sum(
            np.tensordot(self._in_range[receiver], each.sum(axis=-1), 2)
            for receiver, each in shares.items()
        )
        cell, by_velocity = np.argmax(by_cell), np.zeros(len(self._velocities))
        for receiver, each in shares.items():
            spectra = np.einsum("ak,akj->aj", self._in_range[receiver][cell], each)
            rates = self._gradients[cell, receiver] @ self._velocities.T
            for of_path, by_rate in zip(rates, spectra @ self._in_rate.T, strict=True):
                by_velocity += np.interp(of_path, self._rates, by_rate)
        state = np.append(self._cells[cell, :2], self._velocities[by_velocity.argmax()])
        # A quarter of the resolution is about what it achieves.
        errors = np.repeat([min(scene.range_step_m, 2 * scene.search_m), scene.rate_step_mps], 2)
        return Found(np.zeros(1, int), state[None], np.diag(np.square(errors / 4))[None])


def _unit(rows: Real) -> Real:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


class Maps(BuiltInScheme):
    """A range–Doppler map for each transmitter, with several pulses."""

    receiver, server = MapReceiver, MapServer
