"""The scene of a drop, and all that is random in sensing. Schemes and protocols share the draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.radio.antenna_arrays import element_positions
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.fading import complex_normal
from cfisac_ray.radio.path_loss import wavelength_m
from cfisac_ray.radio.umi import UmiChannel
from cfisac_ray.seeding import generator
from cfisac_ray.sensing.scene import Scene
from cfisac_ray.sensing.settings import SensingSettings

#: Echoes are made for several looks at once: at most these, and this many samples in all.
_MOST_LOOKS, _MOST_SAMPLES = 100, 500_000


def scene_of(
    drop: Drop, channel: UmiChannel | BookChannel, settings: SensingSettings, false_alarm: float
) -> Scene:
    """It has no symbols yet, since those belong to a realization."""
    assert drop.positions is not None
    antennas, period_m = drop.steering.shape[-1], None
    if isinstance(channel, BookChannel):
        # The monograph's arrays point along −y.
        elements, period_m = -element_positions("linear", antennas), channel.area_side_m
    else:
        elements = element_positions(channel.array, antennas)
    span_mhz = channel.bandwidth_mhz if settings.span_mhz is None else settings.span_mhz
    return Scene(
        transmitters=drop.positions.aps,
        receivers=drop.positions.receivers,
        cues=drop.positions.targets,
        echo_gain=drop.echo_gain,
        symbols=None,
        knows_symbols=settings.symbols == "seeded",
        snapshots=channel.snapshots,
        search_m=settings.search_m,
        false_alarm=false_alarm,
        _elements=elements,
        _transmit_snr=drop.max_power / drop.noise_power,
        _span_hz=span_mhz * 1e6,
        _wavelength_m=wavelength_m(channel.carrier_ghz),
        _clutter=_linear(settings.clutter_db),
        _residue=_linear(settings.residue_db),
        _spread_s=settings.clutter_spread_ns * 1e-9,
        _period_m=period_m,
    )


def _linear(decibels: float | None) -> float:
    return 0.0 if decibels is None else 10 ** (decibels / 10)


class Targets(NamedTuple):
    """The truth of L looks, which no node is given."""

    is_present: Booleans  # (L, Q)
    positions: Real  # (L, Q, 3); drawn for an absent target too


class RunKey(NamedTuple):
    seed: int
    drop: int
    realization: int

    def generator(self, purpose: str, *more: int) -> np.random.Generator:
        return generator(self.seed, self.drop, purpose, self.realization, *more)


def draw_symbols(key: RunKey, scene: Scene, streams: int) -> Complex:
    """(S, T), of mean power 1. More streams leave the first ones as they are."""
    normals = complex_normal(key.generator("symbols"), (streams, scene.snapshots))
    if not scene.knows_symbols:
        return (np.copysign(1, normals.real) + 1j * np.copysign(1, normals.imag)) / np.sqrt(2)
    return np.sqrt(scene.snapshots) * np.linalg.qr(normals.T)[0].T


def draw_targets(key: RunKey, scene: Scene, looks: int) -> Targets:
    count = len(scene.cues)
    return _targets(
        scene, [key.generator("echo", look).random((count, 3)) for look in range(looks)]
    )


def _targets(scene: Scene, uniforms: list[Real]) -> Targets:
    """From the first draws of each look's stream, (Q, 3)."""
    drawn = np.array(uniforms)
    offsets = (2 * drawn - 1) * (scene.search_m, scene.search_m, 0)
    return Targets(drawn[..., 2] < 0.5, scene.cues + offsets)


@dataclass
class Echoes:
    """What some `receivers` hear in one run. No echo depends on which others are made with it."""

    key: RunKey
    scene: Scene
    precoders: Complex  # (N, M, S), over √max_power
    settings: SensingSettings
    receivers: list[int]
    _looks: range = range(0)

    def echo(self, look: int, receiver: int) -> Complex:
        """(M, T)"""
        if look not in self._looks:
            scene = self.scene
            rows = len(scene.receivers) * (scene.antennas + len(scene.transmitters))
            count = min(max(_MOST_SAMPLES // (rows * scene.snapshots), 1), _MOST_LOOKS)
            first = look - look % count
            self._looks = range(first, min(first + count, self.settings.looks))
            self._echoes = self._make(self._looks)
        return self._echoes[receiver][look - self._looks.start]

    @cached_property
    def steady_amplitudes(self) -> Complex:
        """(Q, R, N): those of Swerling 0, which last a drop."""
        transmitters, targets, receivers = self.scene.echo_gain.shape
        rng = generator(self.key.seed, self.key.drop, "echo phases")
        return np.exp(2j * np.pi * rng.random((targets, receivers, transmitters)))

    @cached_property
    def _colours(self) -> Complex:
        covariance = self.scene.covariance(self.precoders, self.receivers)
        return np.linalg.cholesky(covariance).swapaxes(1, 2)

    def _make(self, looks: range) -> dict[int, Complex]:
        scene = self.scene
        transmitters, targets, receivers = scene.echo_gain.shape
        uniforms, fading, noise = [], [], []
        for look in looks:
            rng = self.key.generator("echo", look)
            uniforms.append(rng.random((targets, 3)))
            fading.append(complex_normal(rng, (targets, receivers, transmitters)))
            noise.append(complex_normal(rng, (receivers, scene.antennas, scene.snapshots)))
        truth, amplitudes, white = _targets(scene, uniforms), np.array(fading), np.array(noise)
        if self.settings.swerling == 0:
            amplitudes[:] = self.steady_amplitudes

        echoes = {}
        for receiver, colour in zip(self.receivers, self._colours, strict=True):
            echoes[receiver] = white[:, receiver] @ colour
            for target in range(targets):
                is_present = truth.is_present[:, target]
                points = truth.positions[is_present, target]
                steering, waveforms = scene.paths(self.precoders, points, target, [receiver])
                summed = amplitudes[is_present, target, receiver, None] @ waveforms[:, 0]
                echoes[receiver][is_present] += steering[:, 0, :, None] * summed
        return echoes
