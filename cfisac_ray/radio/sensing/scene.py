"""What every node knows of a run without being told, and the signal model that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real, sealed
from cfisac_ray.radio import geometry
from cfisac_ray.radio.path_loss import MIN_DISTANCE_M, SPEED_OF_LIGHT_M_S
from cfisac_ray.radio.scores import noise_rise

#: A search has this many cells along each side of its square.
CELLS_PER_SIDE = 21


class Paths(NamedTuple):
    """A target at point g adds `steering[g, r] ⊗ Σ_a α_ar waveforms[g, r, a]` to r's echo."""

    steering: Complex  # (G, R, M), unit norm
    waveforms: Complex  # (G, R, N, T)


class _Sight(NamedTuple):
    """From some APs to G points."""

    distance: Real  # (G, APs)
    direction: Real  # (G, APs, 2): the horizontal part of the unit vector
    steering: Complex  # (G, APs, M)


@dataclass(frozen=True)
class Scene:
    """What all sensing nodes know. It is read-only, and holds no precoder and nothing of a look.

    Its methods take precoders (N, M, S) that are divided by √max_power, as transmitters have them.
    With `receivers`, a list of indices, they compute the part of those receivers alone.
    """

    transmitters: Real  # (N, 3): the positions of the transmit APs, in metres
    receivers: Real  # (R, 3): the positions of the receive APs
    cues: Real  # (Q, 3): the centres of the squares in which the targets may be
    echo_gain: Real  # (N, Q, R): ζ², at the cues
    symbols: Complex | None  # (S, T): each stream's symbols, or None at a node that lacks them
    knows_symbols: bool  # whether the receivers know the symbols without being sent them
    snapshots: int  # T, the samples of an echo in one look
    search_m: float  # half the side of a target's square
    false_alarm: float  # the probability that the detector should be set for
    _elements: Real = field(repr=False)  # (M, 2): x and y of the antennas, in radians of phase
    _transmit_snr: float = field(repr=False)  # max_power over noise_power
    _span_hz: float = field(repr=False)
    _wavelength_m: float = field(repr=False)
    _clutter: float = field(repr=False)  # κ
    _residue: float = field(repr=False)  # η
    _spread_s: float = field(repr=False)  # τ
    _period_m: float | None = field(repr=False)  # of a ground whose opposite edges meet
    _self_interference: Real | None = field(default=None, repr=False)  # (N, R), as in a `Drop`

    @property
    def antennas(self) -> int:
        """M, the antennas of each AP."""
        return len(self._elements)

    @property
    def cell_m(self) -> float:
        """The side of one of `cells`."""
        return 2 * self.search_m / CELLS_PER_SIDE

    def with_symbols(self, symbols: Complex | None) -> "Scene":
        """A copy, as for a receiver that has been sent the symbols."""
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        copies = {name: sealed(each) for name, each in arrays.items()}
        known = None if symbols is None else sealed(np.asarray(symbols))
        return replace(self, **{**copies, "symbols": known})  # type: ignore[arg-type]

    def cells(self, target: int = 0) -> Real:
        """(G, 3): the centres of the cells of a target's square; at a known position, the cue."""
        count = CELLS_PER_SIDE if self.search_m else 1
        line = (np.arange(count) - (count - 1) / 2) * self.cell_m
        x, y = np.repeat(line, count), np.tile(line, count)
        return self.cues[target] + np.column_stack([x, y, np.zeros_like(x)])

    def steering(
        self, points: Real, target: int = 0, receivers: Sequence[int] | None = None
    ) -> Complex:
        """(G, R, M): the receivers' unit vectors toward the points (G, 3). It needs no symbols."""
        return self._sight(self.receivers[_chosen(receivers)], points, target).steering

    def paths(
        self,
        precoders: Complex,
        points: Real,
        target: int = 0,
        receivers: Sequence[int] | None = None,
    ) -> Paths:
        """The echo of a target at each of the points (G, 3), as strong as it is at its cue."""
        chosen = _chosen(receivers)
        out = self._sight(self.transmitters, points, target)
        back = self._sight(self.receivers[chosen], points, target)
        lit = _toward(out.steering, self._signals(precoders))
        return Paths(back.steering, self._returned(lit, out, back, target, chosen))

    def covariance(self, precoders: Complex, receivers: Sequence[int] | None = None) -> Complex:
        """(R, T, T): E[z zᴴ] of one antenna's noise, clutter and residue, z being a column."""
        places = self.receivers[_chosen(receivers)]
        covariance = np.tile(np.eye(self.snapshots, dtype=complex), (len(places), 1, 1))
        if self._self_interference is not None:
            rise = noise_rise(self._self_interference, precoders, 1 / self._transmit_snr)
            covariance *= rise[0, _chosen(receivers), None, None]
        if not (self._clutter or self._residue):
            return covariance
        frequencies, signals = self._frequencies(), self._signals(precoders)
        lag = 2j * np.pi * np.subtract.outer(frequencies, frequencies)
        profile = self._residue + self._clutter / (1 + lag * self._spread_s)
        baselines = geometry.distances(places, self.transmitters, self._period_m)
        amplitudes = self._direct_amplitudes(baselines, _chosen(receivers))
        for own, lengths, amplitude in zip(covariance, baselines, amplitudes, strict=True):
            direct = signals * (amplitude[:, None] * self._delays(lengths))[:, None]
            direct = direct.reshape(-1, self.snapshots)
            own += profile * (direct.T @ direct.conj())
        return covariance

    def _direct_amplitudes(self, lengths: Real, chosen: slice | list[int]) -> Real:
        """(R, N). All that an AP hears of itself counts as self-interference, and not here."""
        amplitudes = self._wavelength_m / (4 * np.pi * np.maximum(lengths, MIN_DISTANCE_M))
        if self._self_interference is None:
            return amplitudes
        return amplitudes * (self._self_interference.T[chosen] == 0)

    def _slopes(self, precoders: Complex, point: Real, target: int) -> Paths:
        """The derivatives of `paths` at one point: in x and in y, in place of G."""
        out = self._sight(self.transmitters, point[None], target)
        back = self._sight(self.receivers, point[None], target)
        signals, everyone = self._signals(precoders), slice(None)
        turned = self._returned(_toward(self._turning(out), signals), out, back, target, everyone)
        plain = self._returned(_toward(out.steering, signals), out, back, target, everyone)
        lengthening = out.direction[0].T[:, None, :] + back.direction[0].T[:, :, None]
        wavenumbers = -2j * np.pi * self._frequencies() / SPEED_OF_LIGHT_M_S
        return Paths(self._turning(back), turned + plain * lengthening[..., None] * wavenumbers)

    def _turning(self, sight: _Sight) -> Complex:
        """(2, APs, M): the derivatives of the steering vectors toward one point."""
        distance, direction, steering = (each[0] for each in sight)
        along = (direction @ self._elements.T) * direction.T[:, :, None]
        return 1j * steering * (self._elements.T[:, None] - along) / distance[:, None]

    def _sight(self, aps: Real, points: Real, target: int) -> _Sight:
        # On a ground that wraps around, a whole square is seen the way that its cue is.
        cue = self.cues[target]
        to_cue = geometry.offsets(aps, cue[None], self._period_m)[:, 0]
        return self._along(to_cue + (np.asarray(points, float) - cue)[:, None])

    def _along(self, offset: Real) -> _Sight:
        """From the offsets (G, APs, 3) of the points."""
        distance = np.maximum(np.sqrt(np.square(offset).sum(axis=-1)), 1e-9)
        direction = offset[..., :2] / distance[..., None]
        # With no matrix product, an AP's values do not depend on which others come with it.
        x, y = self._elements.T
        phase = direction[..., :1] * x + direction[..., 1:] * y
        steering = np.exp(1j * phase) * (1 / np.sqrt(self.antennas))
        return _Sight(distance, direction, steering)

    def _returned(
        self, lit: Complex, out: _Sight, back: _Sight, target: int, chosen: slice | list[int]
    ) -> Complex:
        """(G, R, N, T), from the signals (G, N, T) that leave the transmitters toward points."""
        amplitude = np.sqrt(self.echo_gain[:, target, chosen].T / self.snapshots)
        arriving = lit * self._delays(out.distance)
        waveforms = arriving[:, None] * self._delays(back.distance)[:, :, None]
        waveforms *= amplitude[..., None]
        return waveforms

    def _signals(self, precoders: Complex) -> Complex:
        """(N, M, T)"""
        if self.symbols is None:
            raise ValueError(
                'under symbols = "data" a receiver must be sent the symbols, and then use '
                "scene.with_symbols(symbols)"
            )
        shape = (len(self.transmitters), self.antennas, len(self.symbols))
        if np.shape(precoders) != shape:
            raise ValueError(
                f"the precoders must have the shape {shape}, transmitters × antennas × streams, "
                f"and not {np.shape(precoders)}"
            )
        return np.sqrt(self._transmit_snr) * (np.asarray(precoders) @ self.symbols)

    def _frequencies(self) -> Real:
        count = self.snapshots
        return (np.arange(count) - (count - 1) / 2) * (self._span_hz / count)

    def _delays(self, lengths: Real) -> Complex:
        """(..., T): the phase that each snapshot takes on over these lengths."""
        # The snapshots are evenly spaced, so each is the one before times one factor.
        step = (-2j * np.pi * self._span_hz / self.snapshots / SPEED_OF_LIGHT_M_S) * lengths
        factors = np.repeat(np.exp(step)[..., None], self.snapshots, axis=-1)
        factors[..., 0] = np.exp(step * ((1 - self.snapshots) / 2))
        return np.cumprod(factors, axis=-1, out=factors)


def path_slopes(scene: Scene, precoders: Complex, point: Real, target: int) -> Paths:
    """The derivatives of `Scene.paths` at one point (3,): in x and in y, in place of G."""
    return scene._slopes(precoders, point, target)


def direct_paths(scene: Scene, precoders: Complex, receiver: int) -> Complex:
    """(M, T): what a receiver hears straight from the transmitters, if it cancels nothing."""
    place = scene.receivers[receiver][None]
    offset = geometry.offsets(scene.transmitters, place, scene._period_m).swapaxes(0, 1)
    out, back = scene._along(offset), scene._along(-offset)
    lengths = out.distance[0]
    (amplitude,) = scene._direct_amplitudes(lengths[None], [receiver])
    sent = _toward(out.steering, scene._signals(precoders))[0] * scene._delays(lengths)
    return scene.antennas * back.steering[0].T @ (amplitude[:, None] * sent)


def _chosen(receivers: Sequence[int] | None) -> slice | list[int]:
    return slice(None) if receivers is None else list(receivers)


def _toward(steering: Complex, signals: Complex) -> Complex:
    """(G, N, T): aᴴX, from (G, N, M) and (N, M, T)."""
    return (steering.conj().swapaxes(0, 1) @ signals).swapaxes(0, 1)
