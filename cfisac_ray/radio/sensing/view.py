"""The paths of targets as some receivers' reports show them, which the estimator and bounds share.

A target's *state* is x and y, and with several pulses vx and vy too. A path adds the outer product
of a short vector, over beams and Doppler modes, and a waveform. That product is never formed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio.sensing.scene import Paths, Scene
from cfisac_ray.slicing import in_slices

#: Of the finite differences, in metres and in metres a second.
NUDGE = 1e-6
#: Of a covariance's largest eigenvalue. A report has no part in weaker directions.
_NULL = 1e-10
#: Of the waveforms that are made at once for a search.
_MOST_SAMPLES = 2_000_000


class Factors(NamedTuple):
    """Of some paths, which are on the last axis but one."""

    short: Complex  # (..., beams · modes)
    waveforms: Complex  # (..., samples)

    def gram(self, other: "Factors") -> Complex:
        """The inner product of each of these paths with each of the others."""
        return (self.short.conj() @ other.short.mT) * (self.waveforms.conj() @ other.waveforms.mT)


@dataclass(frozen=True)
class View:
    """The linear maps that take each receiver's echo to a report with white noise of power 1.

    Receivers with fewer beams or samples than the others have columns of zeros.
    """

    scene: Scene
    precoders: Complex  # (N, M, S)
    receivers: list[int]
    beams: Complex  # (R, M, beams)
    filters: Complex  # (R, T, samples)

    @classmethod
    def of_echoes(
        cls, scene: Scene, precoders: Complex, receivers: Sequence[int] | None = None
    ) -> "View":
        """Of whole echoes or, with several pulses, of cubes."""
        chosen = list(range(len(scene.receivers)) if receivers is None else receivers)
        if scene.pulses == 1:
            beams = [np.eye(scene.antennas, dtype=complex)] * len(chosen)
            filters = [whitening(each) for each in scene.covariance(precoders, chosen)]
        else:
            beams = [scene.beams(each) for each in chosen]
            powers = scene.noise_powers(precoders, chosen)
            filters = [np.eye(scene.snapshots, dtype=complex) / np.sqrt(each) for each in powers]
        return cls(scene, precoders, chosen, padded(beams), padded(filters))

    def of_some(self, receivers: list[int]) -> "View":
        if receivers == self.receivers:
            return self
        rows = [self.receivers.index(each) for each in receivers]
        return replace(
            self, receivers=receivers, beams=self.beams[rows], filters=self.filters[rows]
        )

    @cached_property
    def modes(self) -> Complex:
        return self.scene.doppler_modes()

    @cached_property
    def dimensions(self) -> int:
        """Of all reports together."""
        beams, samples = (each.any(axis=1).sum(axis=1) for each in (self.beams, self.filters))
        return int(beams @ samples) * self.modes.shape[1]

    @cached_property
    def _scales(self) -> Complex | None:
        """(R, 1, 1), if that is all that the filters do, as where there is no clutter."""
        scales = self.filters[:, :1, :1]
        identity = np.eye(self.scene.snapshots)
        is_plain = scales.size and np.array_equal(self.filters, scales * identity)
        return scales if is_plain else None

    def paths(self, points: Real, square: int, late_m: Real | None = None) -> Paths:
        """As `Scene.paths`, with clocks that are (G, R) `late_m`, and after the maps."""
        steering, waveforms = self.scene.paths(self.precoders, points, square, self.receivers)
        if late_m is not None:
            waveforms *= self.scene.delays(late_m)[:, :, None]
        if self._scales is None:
            rows = waveforms.swapaxes(0, 1).reshape(len(self.receivers), -1, waveforms.shape[-1])
            shape = (len(rows), len(points), waveforms.shape[2], self.filters.shape[2])
            waveforms = (rows @ self.filters).reshape(shape).swapaxes(0, 1)
        else:
            waveforms *= self._scales
        return Paths((steering.swapaxes(0, 1) @ self.beams).swapaxes(0, 1), waveforms)

    def paths_by_receiver(self, points: Real, square: int) -> Iterator[tuple[int, Paths]]:
        """Without that axis. Receivers share the way out, as many at once as memory allows."""
        samples = len(points) * len(self.scene.transmitters) * self.scene.snapshots
        for some in in_slices(self.receivers, max(_MOST_SAMPLES // samples, 1)):
            steering, waveforms = self.of_some(some).paths(points, square)
            for at, receiver in enumerate(some):
                yield receiver, Paths(steering[:, at], waveforms[:, at])

    def factors(self, states: Real, square: int, late_m: Real | None = None) -> Factors:
        """(G, R, N, ·), for G states of one target."""
        scene = self.scene
        points = scene.points(states, square)
        steering, waveforms = self.paths(points, square, late_m)
        if scene.pulses == 1:
            return Factors(steering[:, :, None].repeat(waveforms.shape[2], axis=2), waveforms)
        gradients = scene.lengths(points, square, self.receivers)[1]
        turning = scene.doppler(np.vecdot(gradients, states[:, None, None, 2:])) @ self.modes
        short = steering[:, :, None, :, None] * turning[:, :, :, None]
        return Factors(short.reshape(*waveforms.shape[:3], -1), waveforms)

    def nudged(self, states: Real, squares: Integers, late_m: Real) -> Factors:
        """(1 + K, R, Q, N, ·): of Q targets as they are, and with each of K unknowns nudged. Those
        are a target's state, and then the receiver's clock if it errs."""
        size, has_clocks = states.shape[1], bool(self.scene.clock_m)
        steps = NUDGE * np.eye(1 + size + has_clocks, size + 1, -1)
        clocks = late_m + steps[:, size:] if has_clocks else None
        by_target = [
            self.factors(state + steps[:, :size], square, clocks)
            for state, square in zip(states, squares, strict=True)
        ]
        return Factors(*(np.stack(each, axis=2) for each in zip(*by_target, strict=True)))

    def unknowns(self, targets: int) -> Real:
        """(R, Q·K, ·): where each receiver's unknowns are among all states, and then all clocks."""
        size, count = self.scene.state_size, len(self.receivers)
        has_clocks = bool(self.scene.clock_m)
        places = np.empty((count, targets, size + has_clocks), int)
        places[..., :size] = np.arange(targets * size).reshape(targets, size)
        places[..., size:] = targets * size + np.arange(count)[:, None, None]
        return np.eye(targets * size + count * has_clocks)[places.reshape(count, -1)]


def whitening(covariance: Complex) -> Complex:
    """(T, rank): it makes rows of this covariance white."""
    # Noise is the floor of an echo's covariance, however strong the clutter. Only a report that
    # repeats itself has less, and then next to nothing.
    powers, directions = np.linalg.eigh(covariance)
    is_kept = powers > min(_NULL * powers[-1], 0.5)
    return directions[:, is_kept].conj() / np.sqrt(powers[is_kept])


def padded(matrices: Sequence[Complex]) -> Complex:
    """Stacked, with columns of zeros where one has fewer."""
    stack = np.zeros((len(matrices), len(matrices[0]), max(x.shape[1] for x in matrices)), complex)
    for own, matrix in zip(stack, matrices, strict=True):
        own[:, : matrix.shape[1]] = matrix
    return stack
