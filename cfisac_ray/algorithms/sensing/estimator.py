"""The joint estimator of all targets, at any number of pulses.

While a test fires on what is left of the reports, a search adds a target. Then Gauss–Newton
minimises ‖y − Aα‖² + ‖α‖² over all states and clocks, where A has a column for each path.
"""

from functools import cached_property
from math import ceil, log
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv, erfcinv

from cfisac_ray.algorithms.sensing.detector import Belief, Detector, Search, belief, detectors_of
from cfisac_ray.algorithms.sensing.exponential_sum import log_tail
from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio.sensing.cube import RangeDoppler, split, toward_cues
from cfisac_ray.radio.sensing.scene import CELLS_PER_SIDE, square_grid, squares_holding
from cfisac_ray.radio.sensing.view import NUDGE, Factors, View

_MOST_STEPS = 12
#: Beyond one for each square, a list may try this many more entries.
_SPARE_TRIES = 3
_FIRST = np.zeros(1, int)

#: By receiver: (beams · modes, samples), as a `View` has them.
Reports = dict[int, Complex]


class Found(NamedTuple):
    """A list of n targets."""

    squares: Integers  # (n,): in which each was found
    states: Real  # (n, size)
    covariances: Real  # (n, size, size)

    @classmethod
    def nothing(cls, size: int) -> "Found":
        return cls(np.zeros(0, int), np.zeros((0, size)), np.zeros((0, size, size)))


class Fit(NamedTuple):
    found: Found
    rests: Complex  # (R, beams · modes, samples): what the targets leave unexplained
    echoes: Complex  # (R, n, beams · modes, samples): what each explains
    cost: float
    freedoms: Real  # (n,): how many dimensions of noise each target's paths take up


def fit(view: View, heard: Complex, states: Real, squares: Integers) -> Fit:
    """From the `states` on. `heard` is the stacked reports of the view's receivers."""
    scene, (targets, size), receivers = view.scene, states.shape, len(heard)
    places, late_m = view.unknowns(targets), np.zeros(receivers)
    # The widths of what is possible damp the steps, and only that of the clocks pulls.
    widths = np.tile(np.repeat([scene.search_m, scene.speed_mps], 2)[:size], targets)
    clocks = np.full(places.shape[-1] - states.size, scene.clock_m)
    damping = np.maximum(np.concatenate([widths, clocks]), 1e-9) ** -2.0
    resolution = [min(scene.range_step_m, 2 * scene.search_m) or 1.0, scene.rate_step_mps]
    longest = np.tile(np.repeat(resolution, 2)[:size], targets) / 4

    for _ in range(_MOST_STEPS):
        short, waveforms = view.nudged(states, squares, late_m)
        if scene.pulses > 1:  # or else the notch traps a path at zero Doppler
            short *= np.sqrt(scene.pulses) / (np.linalg.norm(short, axis=-1, keepdims=True) + 1e-9)
        paths = Factors(*(x[0].reshape(receivers, -1, x.shape[-1]) for x in (short, waveforms)))
        inverse = np.linalg.inv(np.eye(paths.short.shape[1]) + paths.gram(paths))
        amplitudes = inverse @ _correlated(paths, heard[:, None])
        echoes = (amplitudes.reshape(receivers, targets, -1, 1) * short).mT @ waveforms
        rests = heard - echoes[0].sum(axis=1)

        slopes = np.moveaxis((echoes[1:] - echoes[0]) * (1 / NUDGE), 0, 2)
        slopes = slopes.reshape(receivers, -1, *heard.shape[1:])
        cross, rows = _correlated(paths, slopes), slopes.reshape(*slopes.shape[:2], -1)
        curvature = 2 * (rows.conj() @ rows.mT - cross.conj().mT @ inverse @ cross).real
        information = np.diag(damping) + (places.mT @ curvature @ places).sum(axis=0)
        pulls = 2 * np.vecdot(rows, rests.reshape(receivers, 1, -1)).real
        pull = np.einsum("rk,rku->u", pulls, places)
        pull[states.size :] -= damping[states.size :] * late_m[: len(clocks)]

        covariance = np.linalg.inv(information)
        step = covariance @ pull
        step /= max(np.abs(step[: states.size] / longest).max(), 1)
        states = states + step[: states.size].reshape(targets, size)
        late_m[: len(clocks)] += step[states.size :]
        if step @ pull < 1:  # it was less than a standard deviation
            break

    blocks = covariance[: states.size, : states.size].reshape(targets, size, targets, size)
    shares = 1 - inverse.diagonal(axis1=1, axis2=2).real.reshape(receivers, targets, -1)
    found = Found(squares, states, np.einsum("qiqk->qik", blocks))
    cost = float(np.vdot(heard, rests).real)
    return Fit(found, rests, echoes[0], cost, shares.sum(axis=(0, 2)))


def _divided(view: View, heard: Complex, found: Found, pick: Real) -> Fit:
    """With the entry nearest to a pick taken for two. One that lies between two close targets
    leaves so little of them nearby that the search picks a ghost."""
    squares, states, _ = found
    nearest = np.linalg.norm((states - pick)[:, :2], axis=1).argmin()
    twin = states[nearest] + (pick - states[nearest]) / 10
    return fit(view, heard, np.vstack([states, twin]), np.append(squares, squares[nearest]))


def _correlated(paths: Factors, reports: Complex) -> Complex:
    """(R, paths, K): the inner products with K reports (R, K, beams · modes, samples)."""
    receivers, count, length, samples = reports.shape
    filtered = paths.waveforms.conj() @ reports.reshape(receivers, -1, samples).mT
    return np.vecdot(paths.short[:, :, None], filtered.reshape(receivers, -1, count, length))


class Estimator:
    """For the reports of a view's receivers, or of any of them. `false_alarm` is that of a list."""

    def __init__(self, view: View, false_alarm: float) -> None:
        self.view, self._false_alarm = view, false_alarm
        self._scene, self._squares = view.scene, range(len(view.scene.cues))
        self._cells = [self._scene.cells(q, self._scene.search_cells) for q in self._squares]
        # These are by square and receiver. Only one pulse has detectors.
        self.detectors: list[dict[int, Detector]] = [{} for _ in self._squares]
        self._searches: list[dict[int, Search]] = [{} for _ in self._squares]
        for square in self._squares:
            self._prepare(square)

    def _prepare(self, square: int) -> None:
        is_one_pulse = self._scene.pulses == 1
        shares_cells = is_one_pulse and self._scene.search_cells == CELLS_PER_SIDE
        for receiver, paths in self.view.paths_by_receiver(self._cells[square], square):
            self._searches[square][receiver] = Search(*paths)
            if shares_cells:
                self.detectors[square][receiver] = Detector.of_cells(*paths)
        if is_one_pulse and not shares_cells:
            self.detectors[square] = detectors_of(self.view, square)

    @cached_property
    def _maps(self) -> dict[int, RangeDoppler]:
        sent = toward_cues(self._scene, self.view.precoders)
        return {each: RangeDoppler(self._scene, each, sent) for each in self.view.receivers}

    def log_chance(self, reports: Reports, square: int = 0) -> float:
        """With one pulse: that noise alone gives as much evidence of a target in the square."""
        detectors = self.detectors[square]
        total = sum(detectors[receiver].statistic(each) for receiver, each in reports.items())
        return log_tail(np.concatenate([detectors[each].means for each in reports]), total)

    def believe(self, reports: Reports, may_refine: bool = True) -> Belief:
        """Where the only target is, with one pulse. The mean of the cells, weighted by their
        likelihood, is best unless that has a peak which is narrower than they are."""
        scene, cells, cue = self._scene, self._cells[0][:, :2], self._scene.cues[0, :2]
        evidence, cell_m = self._evidence(reports, 0), 2 * scene.search_m / scene.search_cells
        mean = belief(evidence, cells - cue, cell_m)
        if not may_refine or mean.variances[0] >= cell_m**2 / 3:
            return mean
        view, heard = self.view.of_some(list(reports)), np.array(list(reports.values()))
        _, (state,), (covariance,) = fit(view, heard, cells[[evidence.argmax()]], _FIRST).found
        x, y = np.clip(state - cue, -scene.search_m, scene.search_m)
        return Belief(x, y, covariance[0, 0], covariance[0, 1], covariance[1, 1])

    def locate(self, reports: Reports) -> Found:
        """The list of all targets."""
        return self._explain(reports).found

    def occupied(self, reports: Reports) -> set[int]:
        """The squares that surely hold a target: no cell outside explains its echo as well."""
        # Noise favours a wrong cell by this much no more often than the false-alarm rate.
        margin = erfcinv(2 * min(self._false_alarm, 0.5)) ** 2
        fitted, squares = self._explain(reports), set[int]()
        is_inside = squares_holding(self._scene, np.concatenate(self._cells)[:, None, :2]).T
        for echoes in fitted.echoes.swapaxes(0, 1):
            alone = dict(zip(reports, fitted.rests + echoes, strict=True))
            evidence = np.concatenate([self._evidence(alone, q) for q in self._squares])
            is_plausible = evidence >= evidence.max() - margin
            squares.update(np.flatnonzero(is_inside[:, is_plausible].all(axis=1)).tolist())
        return squares

    def _explain(self, reports: Reports) -> Fit:
        view, heard = self.view.of_some(list(reports)), np.array(list(reports.values()))
        nothing = Found.nothing(self._scene.state_size)
        energy = float(np.vdot(heard, heard).real)
        best = Fit(nothing, heard, np.zeros((len(heard), 0), complex), energy, np.zeros(0))
        for _ in range(len(self._squares) + _SPARE_TRIES):
            if not (suspects := self._suspects(dict(zip(reports, best.rests, strict=True)))):
                break
            square, state = self._strongest(view, best.rests, suspects)
            squares, states, _ = best.found
            more = fit(view, heard, np.vstack([states, state]), np.append(squares, square))
            if len(states) and self._suspects(dict(zip(reports, more.rests, strict=True))):
                more = min(more, _divided(view, heard, best.found, state), key=attrgetter("cost"))
            if len(states) and self._is_idle(view, more, -1, best):
                break
            best = self._pruned(view, heard, more)
        return best

    def _pruned(self, view: View, heard: Complex, best: Fit) -> Fit:
        """An earlier pick may have been a ghost. So may the last, if it only helped others move."""
        for entry in reversed(range(len(best.found.states))):
            squares, states = (np.delete(each, entry, axis=0) for each in best.found[:2])
            if not len(states):
                break
            if self._is_idle(view, best, entry, fewer := fit(view, heard, states, squares)):
                best = fewer
        return best

    def _suspects(self, rests: Reports) -> list[int]:
        """The squares to search, if there is any sign of another target."""
        if self._scene.pulses == 1:
            level = log(split(self._false_alarm, len(self._squares)))
            return [q for q in self._squares if self.log_chance(rests, q) < level]
        is_suspect = np.zeros(len(self._squares), bool)
        for receiver, rest in rests.items():
            maps, cube = self._maps[receiver], self._as_cube(rest)
            level = maps.threshold(self._false_alarm, len(rests))
            is_suspect |= maps.shares(cube).max(axis=(1, 2, 3)) > level
        return np.flatnonzero(is_suspect).tolist()

    def _is_idle(self, view: View, fitted: Fit, entry: int, without: Fit) -> bool:
        """Whether noise alone could explain what an entry gains. The noise is measured, since
        rounding adds to it."""
        trials = sum(map(len, self._cells)) * len(self._velocities)
        taken = max(fitted.freedoms[entry], 1)
        share = betainccinv(taken, max(view.dimensions - taken, 1), self._false_alarm / trials)
        return bool(fitted.cost > without.cost * (1 - share))

    def _strongest(self, view: View, rests: Complex, squares: list[int]) -> tuple[int, Real]:
        """The square and the state of the one target that explains most."""
        reports = dict(zip(view.receivers, rests, strict=True))
        evidence = np.array([self._evidence(reports, square) for square in squares])
        row, cell = divmod(int(evidence.argmax()), evidence.shape[1])
        square, point = squares[row], self._cells[squares[row]][cell]
        if self._scene.pulses == 1:
            return square, point[:2]

        steering, waveforms = (each[0] for each in view.paths(point[None], square))
        gradients = self._scene.lengths(point[None], square, view.receivers)[1][0]
        rates = np.moveaxis(gradients @ self._velocities.T, -1, 0)
        turning = self._scene.doppler(rates) @ view.modes  # (V, R, N, modes)
        beamed = np.einsum("rb,rbdt->rtd", steering.conj(), self._as_cube(rests))
        matched = np.vecdot(turning, waveforms.conj() @ beamed)
        paths = Factors(turning, waveforms)
        gram = np.eye(waveforms.shape[1]) + paths.gram(paths)
        explained = np.vecdot(matched, np.linalg.solve(gram, matched[..., None])[..., 0]).real
        return square, np.append(point[:2], self._velocities[explained.sum(axis=1).argmax()])

    def _evidence(self, reports: Reports, square: int) -> Real:
        """(G,): the log-likelihood ratio of a target in each cell, at any velocity."""
        searches, total = self._searches[square], np.zeros(len(self._cells[square]))
        modes = self.view.modes.shape[1]
        for receiver, report in reports.items():
            for mode in range(modes):
                total += searches[receiver].log_likelihoods(report[mode::modes])
        return total

    def _as_cube(self, reports: Complex) -> Complex:
        axes = self.view.beams.shape[2], self.view.modes.shape[1]
        return reports.reshape(*reports.shape[:-2], *axes, reports.shape[-1])

    @cached_property
    def _velocities(self) -> Real:
        """(V, 2): those that a search tries."""
        scene = self._scene
        count = 1 if scene.pulses == 1 else ceil(6 * scene.speed_mps / scene.rate_step_mps) + 1
        return square_grid(np.linspace(-scene.speed_mps, scene.speed_mps, count))
