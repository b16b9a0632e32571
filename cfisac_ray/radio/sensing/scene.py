"""What every node knows of a run without being told, and the signal model that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real, sealed
from cfisac_ray.radio import geometry
from cfisac_ray.radio.path_loss import MIN_DISTANCE_M, SPEED_OF_LIGHT_M_S
from cfisac_ray.radio.scores import noise_rise

#: A detector has this many cells along each side of its square, and a search at least as many.
CELLS_PER_SIDE = 21
#: A cube keeps the beams and the Doppler modes that have this share of the strongest one's power.
_WEAKEST_MODE = 1e-4


class Paths(NamedTuple):
    """A target at point g adds `steering[g, r] ⊗ Σ_a α_ar waveforms[g, r, a]` to r's echo."""

    steering: Complex  # (G, R, M), unit norm
    waveforms: Complex  # (G, R, N, T)


class _Sight(NamedTuple):
    """From some APs to G points."""

    distance: Real  # (G, APs)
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
    subbands: int = 1  # n: stream s of subband b is the precoders' column s·n + b
    _share_of_band: float = field(default=1.0, repr=False)  # that the snapshots span
    pulses: int = 1  # L, of a look
    pulse_s: float = 500e-6  # the time between them
    speed_mps: float = 15.0  # the highest that a target has
    clock_m: float = 0.0  # the standard error of a receiver's clock, times the speed of light
    slot_s: float | None = None  # under `track`: the time from one look to the next

    @property
    def antennas(self) -> int:
        """M, the antennas of each AP."""
        return len(self._elements)

    @property
    def cell_m(self) -> float:
        """The side of one of `cells`."""
        return 2 * self.search_m / CELLS_PER_SIDE

    @property
    def range_step_m(self) -> float:
        """The resolution in the length of a path, c/B."""
        return SPEED_OF_LIGHT_M_S / self._span_hz if self._span_hz else inf

    @property
    def rate_step_mps(self) -> float:
        """The resolution in how fast a path grows, λ over the duration of a look."""
        return self._wavelength_m / (self.pulses * self.pulse_s)

    @property
    def search_cells(self) -> int:
        """How many cells along a side are fine enough not to miss a peak in delay."""
        return search_cells(self.search_m, self._span_hz)

    @property
    def state_size(self) -> int:
        """What a look tells of a target: x and y, and with several pulses vx and vy."""
        return 2 if self.pulses == 1 else 4

    @property
    def needs_lists(self) -> bool:
        """Whether the built-in schemes that locate declare lists."""
        return len(self.cues) > 1 or self.pulses > 1 or self.slot_s is not None

    def with_symbols(self, symbols: Complex | None) -> "Scene":
        """A copy, as for a receiver that has been sent the symbols."""
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        copies = {name: sealed(each) for name, each in arrays.items()}
        known = None if symbols is None else sealed(np.asarray(symbols))
        return replace(self, **{**copies, "symbols": known})  # type: ignore[arg-type]

    def on_subbands(self, symbols: Complex) -> Complex:
        """(S·n, T) from (S, T): a subband's columns are sent in its own snapshots alone."""
        if self.subbands == 1:
            return symbols
        from_middle = (
            (np.arange(self.snapshots) + 0.5) / self.snapshots - 0.5
        ) * self._share_of_band
        is_own = np.floor((from_middle + 0.5) * self.subbands) == np.arange(self.subbands)[:, None]
        # A column has its subband's share of the power, and so must be that much louder there.
        return (symbols[:, None] * is_own * np.sqrt(self.subbands)).reshape(-1, self.snapshots)

    def moved(self, cues: Real) -> "Scene":
        """A copy with its cues at these x and y (Q, 2), and the echo gains that they have there."""
        points = np.column_stack([cues, self.cues[:, 2]])

        def loss(places: Real) -> Real:
            out, back = (
                np.maximum(geometry.distances(aps, places, self._period_m), MIN_DISTANCE_M)
                for aps in (self.transmitters, self.receivers)
            )
            return np.square(out[:, :, None] * back.T)

        return replace(self, cues=points, echo_gain=self.echo_gain * loss(self.cues) / loss(points))

    def cells(self, target: int = 0, per_side: int = CELLS_PER_SIDE) -> Real:
        """(G, 3): the centres of the cells of a target's square; at a known position, the cue."""
        count = per_side if self.search_m else 1
        line = (np.arange(count) - (count - 1) / 2) * (2 * self.search_m / count)
        return self.points(self.cues[target, :2] + square_grid(line), target)

    def outline(self, target: int = 0) -> Real:
        """(G, 3): a grid over a target's square that reaches to its edges."""
        count = max(ceil(6 * self.search_m / self.range_step_m), 8) + 1
        line = np.linspace(-self.search_m, self.search_m, count)
        return self.points(self.cues[target, :2] + square_grid(line), target)

    def points(self, states: Real, target: int = 0) -> Real:
        """(G, 3): at a target's height, from rows that begin with x and y."""
        return np.column_stack([states[:, :2], np.full(len(states), self.cues[target, 2])])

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
        lit = _toward(out.steering, self.signals(precoders))
        return Paths(back.steering, self._returned(lit, out, back, target, chosen))

    def sent(self, precoders: Complex, points: Real, target: int = 0) -> Complex:
        """(G, N, T): what leaves each transmitter toward the points (G, 3)."""
        out = self._sight(self.transmitters, points, target)
        return _toward(out.steering, self.signals(precoders))

    def lengths(
        self, points: Real, target: int = 0, receivers: Sequence[int] | None = None
    ) -> tuple[Real, Real]:
        """Of the paths by way of the points (G, 3): their lengths (G, R, N), and the gradients of
        those in x and y (G, R, N, 2). A gradient times a velocity is the rate of growth."""
        count = len(self.transmitters)
        aps = np.concatenate([self.transmitters, self.receivers[_chosen(receivers)]])
        offsets = self._offsets(aps, points, target)
        legs = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-9)
        ways = offsets[..., :2] / legs[..., None]
        return (
            legs[:, None, :count] + legs[:, count:, None],
            ways[:, None, :count] + ways[:, count:, None],
        )

    def doppler(self, rates_mps: Real) -> Complex:
        """(..., L): the phase that each pulse takes on over paths that grow at these rates."""
        return _ramp(-2j * np.pi * self.pulse_s / self._wavelength_m * rates_mps, self.pulses)

    def beams(self, receiver: int) -> Complex:
        """(M, beams): the orthonormal beams of a receiver's cube, which cover all squares."""
        squares = range(len(self.cues))
        rows = [self.steering(self.outline(q), q, [receiver])[:, 0] for q in squares]
        return _modes(np.concatenate(rows))

    def doppler_modes(self) -> Complex:
        """(L, modes): the orthonormal modes of a cube, which hold all speeds and nothing static."""
        if self.pulses == 1:
            return np.ones((1, 1), complex)
        fastest = 2 * max(self.speed_mps, self.rate_step_mps / 100)
        count = max(101, 2 * ceil(2 * fastest / self.rate_step_mps) + 1)
        moving = self.doppler(np.linspace(-fastest, fastest, count))
        return _modes(moving - moving.mean(axis=1, keepdims=True))

    def noise_powers(self, precoders: Complex, receivers: Sequence[int] | None = None) -> Real:
        """(R,): 1, or more at an AP that hears itself transmit."""
        if self._self_interference is None:
            return np.ones(len(self.receivers))[_chosen(receivers)]
        rise = noise_rise(self._self_interference, precoders, 1 / self._transmit_snr)
        return rise[0, _chosen(receivers)]

    def covariance(self, precoders: Complex, receivers: Sequence[int] | None = None) -> Complex:
        """(R, T, T): E[z zᴴ] of one antenna's noise, clutter and residue, z being a column."""
        places = self.receivers[_chosen(receivers)]
        powers = self.noise_powers(precoders, receivers)
        covariance = powers[:, None, None] * np.eye(self.snapshots, dtype=complex)
        if not (self._clutter or self._residue):
            return covariance
        frequencies, signals = self._frequencies(), self.signals(precoders)
        lag = 2j * np.pi * np.subtract.outer(frequencies, frequencies)
        profile = self._residue + self._clutter / (1 + lag * self._spread_s)
        baselines = geometry.distances(places, self.transmitters, self._period_m)
        amplitudes = self._direct_amplitudes(baselines, _chosen(receivers))
        for own, lengths, amplitude in zip(covariance, baselines, amplitudes, strict=True):
            direct = signals * (amplitude[:, None] * self.delays(lengths))[:, None]
            direct = direct.reshape(-1, self.snapshots)
            own += profile * (direct.T @ direct.conj())
        return covariance

    def _direct_amplitudes(self, lengths: Real, chosen: slice | list[int]) -> Real:
        """(R, N). All that an AP hears of itself counts as self-interference, and not here."""
        amplitudes = self._wavelength_m / (4 * np.pi * np.maximum(lengths, MIN_DISTANCE_M))
        if self._self_interference is None:
            return amplitudes
        return amplitudes * (self._self_interference.T[chosen] == 0)

    def _sight(self, aps: Real, points: Real, target: int) -> _Sight:
        return self._along(self._offsets(aps, points, target))

    def _offsets(self, aps: Real, points: Real, target: int) -> Real:
        # On a ground that wraps around, a whole square is seen the way that its cue is.
        cue = self.cues[target]
        to_cue = geometry.offsets(aps, cue[None], self._period_m)[:, 0]
        return to_cue + (np.asarray(points, float) - cue)[:, None]

    def _along(self, offset: Real) -> _Sight:
        """From the offsets (G, APs, 3) of the points."""
        distance = np.maximum(np.sqrt(np.square(offset).sum(axis=-1)), 1e-9)
        direction = offset[..., :2] / distance[..., None]
        # With no matrix product, an AP's values do not depend on which others come with it.
        x, y = self._elements.T
        phase = direction[..., :1] * x + direction[..., 1:] * y
        steering = np.exp(1j * phase) * (1 / np.sqrt(self.antennas))
        return _Sight(distance, steering)

    def _returned(
        self, lit: Complex, out: _Sight, back: _Sight, target: int, chosen: slice | list[int]
    ) -> Complex:
        """(G, R, N, T), from the signals (G, N, T) that leave the transmitters toward points."""
        amplitude = np.sqrt(self.echo_gain[:, target, chosen].T / self.snapshots)
        arriving = lit * self.delays(out.distance)
        waveforms = arriving[:, None] * self.delays(back.distance)[:, :, None]
        waveforms *= amplitude[..., None]
        return waveforms

    def signals(self, precoders: Complex) -> Complex:
        """(N, M, T): what the transmitters send, in every pulse alike."""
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

    def delays(self, lengths: Real) -> Complex:
        """(..., T): the phase that each snapshot takes on over these lengths."""
        step = -2j * np.pi * self._span_hz / self.snapshots / SPEED_OF_LIGHT_M_S
        return _ramp(step * lengths, self.snapshots)


def search_cells(search_m: float, span_hz: float) -> int:
    """Along a side of a square: a cell is at most a third of c/B."""
    return max(CELLS_PER_SIDE, ceil(6 * search_m * span_hz / SPEED_OF_LIGHT_M_S))


def square_grid(line: Real) -> Real:
    """(n², 2): every pair of these n values."""
    return np.column_stack([np.repeat(line, len(line)), np.tile(line, len(line))])


def _ramp(step: Complex, count: int) -> Complex:
    """(..., count): exp(step·k), with k centred on zero. Each is the last times one factor."""
    factors = np.repeat(np.exp(step)[..., None], count, axis=-1)
    factors[..., 0] = np.exp(step * ((1 - count) / 2))
    return np.cumprod(factors, axis=-1, out=factors)


def _modes(rows: Complex) -> Complex:
    """Orthonormal columns that keep the strong modes of these rows, the strongest first."""
    powers, modes = np.linalg.eigh(rows.conj().T @ rows)
    modes = modes[:, powers > _WEAKEST_MODE * powers[-1]][:, ::-1]
    # A receiver and the CS must agree on each mode's phase, whatever their LAPACK chooses.
    return modes * np.exp(-1j * np.angle(np.exp(1j * np.arange(len(modes)) ** 2) @ modes))


def squares_holding(scene: Scene, places: Real) -> Booleans:
    """(..., Q): whether each square holds any of the places (..., n, 2)."""
    offsets = np.abs(places[..., None, :] - scene.cues[:, :2])
    return (offsets <= scene.search_m).all(axis=-1).any(axis=-2)


def cue_steering(scene: Scene) -> Complex:
    """(N, Q, M): the transmitters' unit vectors toward the cues."""
    offsets = geometry.offsets(scene.transmitters, scene.cues, scene._period_m)
    return scene._along(offsets).steering


def direct_paths(scene: Scene, precoders: Complex, receiver: int) -> Complex:
    """(M, T): what a receiver hears straight from the transmitters, if it cancels nothing."""
    place = scene.receivers[receiver][None]
    offset = geometry.offsets(scene.transmitters, place, scene._period_m).swapaxes(0, 1)
    out, back = scene._along(offset), scene._along(-offset)
    lengths = out.distance[0]
    (amplitude,) = scene._direct_amplitudes(lengths[None], [receiver])
    sent = _toward(out.steering, scene.signals(precoders))[0] * scene.delays(lengths)
    return scene.antennas * back.steering[0].T @ (amplitude[:, None] * sent)


def _chosen(receivers: Sequence[int] | None) -> slice | list[int]:
    return slice(None) if receivers is None else list(receivers)


def _toward(steering: Complex, signals: Complex) -> Complex:
    """(G, N, T): aᴴX, from (G, N, M) and (N, M, T)."""
    return (steering.conj().swapaxes(0, 1) @ signals).swapaxes(0, 1)
