"""The scene of a drop, and all that is random in sensing. Schemes and protocols share the draws."""

from typing import NamedTuple, get_args

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.errors import InputError
from cfisac_ray.radio import geometry
from cfisac_ray.radio.antenna_arrays import ArrayKind, element_positions
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.fading import complex_normal
from cfisac_ray.radio.path_loss import SPEED_OF_LIGHT_M_S, wavelength_m
from cfisac_ray.radio.physical import PhysicalChannel
from cfisac_ray.radio.sensing.cube import projected
from cfisac_ray.radio.sensing.scene import Scene, direct_paths
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.radio.umi import UmiChannel
from cfisac_ray.seeding import generator

#: Echoes are made for several looks at once: at most these, and this many samples in all.
_MOST_LOOKS, _MOST_SAMPLES = 100, 500_000
#: A steering vector that has this share of its power along another is taken to be that one.
_SAME_BEAM = 0.999


def waveform_of(channel: ChannelSettings, settings: SensingSettings) -> PhysicalChannel:
    """What has the carrier, the band and the snapshots, whichever channel it is."""
    if isinstance(channel, PhysicalChannel):
        return channel
    given = settings.model_dump(include={"snapshots", "carrier_ghz"}, exclude_none=True)
    return PhysicalChannel(**given)


def span_hz(channel: ChannelSettings, settings: SensingSettings) -> float:
    if settings.span_mhz is None:
        return waveform_of(channel, settings).bandwidth_mhz * 1e6
    return settings.span_mhz * 1e6


def scene_of(
    drop: Drop,
    channel: ChannelSettings,
    settings: SensingSettings,
    false_alarm: float,
    band_hz: float | None = None,
) -> Scene:
    """It has no symbols yet, since those belong to a realization.

    `band_hz` is the width of all subbands, if it may be more than the snapshots span.
    """
    assert drop.positions is not None
    antennas, period_m = drop.steering.shape[-1], None
    if isinstance(channel, BookChannel):
        # The monograph's arrays point along −y.
        elements, period_m = -element_positions("linear", antennas), channel.area_side_m
    elif isinstance(channel, UmiChannel):
        elements = element_positions(channel.array, antennas)
    else:
        elements = _fitting_elements(drop, settings)
    waveform = waveform_of(channel, settings)
    return Scene(
        transmitters=drop.positions.aps,
        receivers=drop.positions.receivers,
        cues=drop.positions.targets,
        echo_gain=drop.echo_gain,
        symbols=None,
        knows_symbols=settings.symbols == "seeded",
        snapshots=waveform.snapshots,
        search_m=settings.search_m,
        false_alarm=false_alarm,
        _elements=elements,
        _transmit_snr=drop.max_power / drop.noise_power,
        _span_hz=span_hz(channel, settings),
        _wavelength_m=wavelength_m(waveform.carrier_ghz),
        _clutter=_linear(settings.clutter_db),
        _residue=_linear(settings.residue_db),
        _spread_s=settings.clutter_spread_ns * 1e-9,
        _period_m=period_m,
        _self_interference=drop.self_interference,
        subbands=channel.subbands or 1,
        _share_of_band=span_hz(channel, settings) / band_hz if band_hz else 1.0,
        pulses=settings.pulses,
        pulse_s=settings.pulse_us * 1e-6,
        speed_mps=settings.speed_mps,
        clock_m=settings.clock_ns * 1e-9 * SPEED_OF_LIGHT_M_S,
    )


def _fitting_elements(drop: Drop, settings: SensingSettings) -> Real:
    """(M, 2): an array that gives the drop's own steering vectors from its positions."""
    assert drop.positions is not None
    antennas = drop.steering.shape[-1]
    arrays = [element_positions(kind, antennas) for kind in get_args(ArrayKind)]
    if settings.antenna_positions is not None:
        arrays = [2 * np.pi * np.array(settings.antenna_positions)]
    offsets = geometry.offsets(drop.positions.aps, drop.positions.targets)
    distances = np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), 1e-9)
    for elements in (sign * each for each in arrays for sign in (1, -1)):  # either convention
        beams = np.exp(1j * (offsets[..., :2] / distances) @ elements.T)
        if np.abs(np.vecdot(beams, drop.steering)).min() ** 2 >= _SAME_BEAM * antennas:
            return elements
    array = "these antennas" if settings.antenna_positions else "a circular or a linear array"
    raise InputError(
        f"sensing.antenna_positions: the channel's steering vectors are not those of {array} "
        "toward its target_positions. List [x, y] of each antenna, in wavelengths; every AP must "
        "have the same array, facing the same way"
    )


def _linear(decibels: float | None) -> float:
    return 0.0 if decibels is None else 10 ** (decibels / 10)


class Targets(NamedTuple):
    """The truth of some looks, which no node is given. An absent target has a state too."""

    is_present: Booleans  # (looks, Q)
    states: Real  # (looks, Q, 4): x, y, vx and vy in the middle of the look


class RunKey(NamedTuple):
    seed: int
    drop: int
    realization: int

    def generator(self, purpose: str, *numbers: int) -> np.random.Generator:
        return generator(self.seed, self.drop, purpose, self.realization, *numbers)


def draw_symbols(key: RunKey, scene: Scene, streams: int) -> Complex:
    """(S, T), of mean power 1. More streams leave the first ones as they are."""
    normals = complex_normal(key.generator("symbols"), (streams // scene.subbands, scene.snapshots))
    if scene.knows_symbols:
        return scene.on_subbands(np.sqrt(scene.snapshots) * np.linalg.qr(normals.T)[0].T)
    signs = np.copysign(1, normals.real) + 1j * np.copysign(1, normals.imag)
    return scene.on_subbands(signs / np.sqrt(2))


def draw_targets(key: RunKey, scene: Scene, looks: int) -> Targets:
    """More looks leave the first ones as they are."""
    drawn = key.generator("targets of looks").random((looks, len(scene.cues), 3))
    states = np.zeros((looks, len(scene.cues), 4))
    states[..., :2] = scene.cues[:, :2] + (2 * drawn[..., :2] - 1) * scene.search_m
    if scene.pulses > 1 or scene.slot_s is not None:
        turn, pace = key.generator("motion of looks").random((looks, len(scene.cues), 2)).T
        heading = np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
        states[..., 2:] = (heading * (1 + 2 * pace) / 3 * scene.speed_mps).T
    return Targets(drawn[..., 2] < 0.5, states)


class Echoes:
    """What some `receivers` hear in one run, look by look.

    No echo depends on which others are made with it. `precoders` (N, M, S) are over √max_power.
    """

    def __init__(
        self,
        key: RunKey,
        scene: Scene,
        precoders: Complex,
        settings: SensingSettings,
        receivers: list[int],
        truth: Targets,
        as_cubes: bool = False,
    ) -> None:
        self._scene, self._precoders, self._receivers = scene, precoders, receivers
        self._key, self._truth, self._as_cubes = key, truth, as_cubes
        self._steady = None if settings.swerling else steady_amplitudes(key, scene)
        self._rng, self._made = key.generator("echo"), range(0)
        shape = (len(truth.states), len(scene.receivers), 2)
        has_errors = scene.clock_m or settings.offset_hz
        errors = key.generator("clocks").standard_normal(shape) if has_errors else np.zeros(shape)
        self._late_m = errors[..., 0] * scene.clock_m
        self._radians_per_pulse = errors[..., 1] * (2 * np.pi * settings.offset_hz * scene.pulse_s)

        covariance = scene.covariance(precoders, receivers)
        if scene.pulses == 1:
            self._colours = np.linalg.cholesky(covariance).mT
            return
        self._noise_powers = scene.noise_powers(precoders, receivers)
        if as_cubes:
            self._axes = [(scene.beams(each), scene.doppler_modes()) for each in receivers]
        else:
            powers, directions = np.linalg.eigh(covariance)
            clutter = np.maximum(powers - self._noise_powers[:, None], 0)
            self._colours = (directions * np.sqrt(clutter)[:, None]).mT
            self._direct = [direct_paths(scene, precoders, each) for each in receivers]

    def echo(self, look: int, receiver: int) -> Complex:
        """(M, T), (M, L, T) or a cube. With one pulse, the looks must be asked for in order."""
        if self._scene.pulses > 1:
            return self._with_pulses(look, receiver)
        if look == self._made.stop:
            scene = self._scene
            rows = len(scene.receivers) * (scene.antennas + len(scene.transmitters))
            count = min(max(_MOST_SAMPLES // (rows * scene.snapshots), 1), _MOST_LOOKS)
            self._made = range(look, min(look + count, len(self._truth.is_present)))
            self._echoes = self._make(slice(self._made.start, self._made.stop))
        return self._echoes[receiver][self._made.index(look)]

    def _make(self, looks: slice) -> dict[int, Complex]:
        scene, is_present, states = self._scene, *(each[looks] for each in self._truth)
        transmitters, targets, receivers = scene.echo_gain.shape
        count, paths = len(states), targets * transmitters
        per_receiver = paths + scene.antennas * scene.snapshots
        normals = complex_normal(self._rng, (count, receivers, per_receiver))
        amplitudes = normals[..., :paths].reshape(count, receivers, targets, transmitters)
        if self._steady is not None:
            amplitudes = np.broadcast_to(self._steady, amplitudes.shape)

        echoes = {}
        for receiver, colour in zip(self._receivers, self._colours, strict=True):
            white = normals[:, receiver, paths:].reshape(-1, scene.snapshots)
            echoes[receiver] = (white @ colour).reshape(count, scene.antennas, -1)
        for target, is_there in enumerate(is_present.T):
            points = scene.points(states[is_there, target], target)
            steering, waveforms = scene.paths(self._precoders, points, target, self._receivers)
            for at, receiver in enumerate(self._receivers):
                alpha = amplitudes[is_there, receiver, target, :, None]
                summed = (alpha * waveforms[:, at]).sum(axis=1, keepdims=True)
                if scene.clock_m:
                    summed *= scene.delays(self._late_m[looks][is_there, receiver, None])
                echoes[receiver][is_there] += steering[:, at, :, None] * summed
        return echoes

    def _with_pulses(self, look: int, receiver: int) -> Complex:
        scene, at = self._scene, self._receivers.index(receiver)
        rng = self._key.generator("pulses", look, receiver)
        amplitudes = complex_normal(rng, (len(scene.cues), len(scene.transmitters)))
        if self._steady is not None:
            amplitudes = self._steady[receiver]
        echo = complex_normal(rng, (scene.antennas, scene.pulses, scene.snapshots))
        echo *= np.sqrt(self._noise_powers[at])
        late = scene.delays(self._late_m[look, receiver, None])
        for target in np.flatnonzero(self._truth.is_present[look]).tolist():
            state = self._truth.states[look, target]
            point = scene.points(state[None], target)
            steering, waveforms = scene.paths(self._precoders, point, target, [receiver])
            turning = scene.doppler(scene.lengths(point, target, [receiver])[1][0, 0] @ state[2:])
            summed = (amplitudes[target] * turning.T) @ waveforms[0, 0]
            echo += steering[0, 0, :, None, None] * (summed * late)
        if self._as_cubes:  # the receiver is locked, and its modes hold nothing static
            return projected(echo, *self._axes[at])
        clutter = complex_normal(rng, (scene.antennas, scene.snapshots)) @ self._colours[at]
        echo += (self._direct[at] + clutter)[:, None]
        pulses = np.arange(scene.pulses) - (scene.pulses - 1) / 2
        return echo * np.exp(1j * self._radians_per_pulse[look, receiver] * pulses)[:, None]


def steady_amplitudes(key: RunKey, scene: Scene) -> Complex:
    """(R, Q, N): those of Swerling 0, which last a drop."""
    rng = generator(key.seed, key.drop, "echo phases")
    return np.exp(2j * np.pi * rng.random(scene.echo_gain.shape[::-1]))
