"""Schemes whose receivers locate the targets themselves. The CS merges what they have found."""

from typing import Any

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.sensing.detector import Belief, detectors_of, fused
from cfisac_ray.algorithms.sensing.estimator import Estimator, Found
from cfisac_ray.algorithms.sensing.exponential_sum import log_tail
from cfisac_ray.algorithms.sensing.sharing import BuiltInScheme, GatheringServer, InformedReceiver
from cfisac_ray.algorithms.sensing.tracker import updated
from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.nodes import Inapplicable, Message
from cfisac_ray.radio.sensing.cube import split
from cfisac_ray.radio.sensing.view import View
from cfisac_ray.settings import Settings

#: Two entries are of one target if their squared Mahalanobis distance is under this.
_GATE = 40
#: For that test, an entry may also be off by this share of the resolution, as rounding makes it.
_SLACK = 1 / 20


class Estimate(Message):
    """Of the only target: the statistic, the offset from the cue in metres, and its covariance."""

    statistic: float
    x: float
    y: float
    xx: float
    xy: float
    yy: float


class Entries(Message):
    squares: Integers  # (n,)
    states: Real  # (n, size), with positions from the cues, so that they round well
    roots: Real  # the lower triangles of the covariances' Cholesky factors, which stay positive


class ListReceiver(InformedReceiver):
    takes = "cube"

    def use(self, precoders: Complex) -> None:
        scene = self.scene
        view = View.of_echoes(scene, precoders, [self.index])
        self._estimator = Estimator(view, split(scene.false_alarm, len(scene.receivers)))

    def report(self, echo: Complex) -> Message:
        scene, estimator = self.scene, self._estimator
        reports = {self.index: echo.reshape(-1, scene.snapshots) @ estimator.view.filters[0]}
        if not scene.needs_lists:
            statistic = estimator.detectors[0][self.index].statistic(reports[self.index])
            return Estimate(statistic, *estimator.believe(reports))
        squares, states, covariances = estimator.locate(reports)
        states[:, :2] -= scene.cues[squares, :2]
        rows, columns = np.tril_indices(scene.state_size)
        return Entries(squares, states, np.linalg.cholesky(covariances)[:, rows, columns])


class ListServer(GatheringServer):
    forwards = locates = True

    def __init__(self) -> None:
        super().__init__()
        self._votes = self.parameters.votes
        if self._votes > (receivers := len(self.scene.receivers)):
            if self.lists and "votes" in self.parameters.model_fields_set:
                raise Inapplicable(f"{self._votes} votes are asked for, but {receivers} APs listen")
            self._votes = receivers

    def use(self, precoders: Complex) -> None:
        if not self.lists:
            detectors = detectors_of(View.of_echoes(self.scene, precoders))
            self._means = {receiver: each.means for receiver, each in detectors.items()}

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, Real | None]:
        means = np.concatenate([self._means[receiver] for receiver in reports])
        log_chance = log_tail(means, float(sum(each.statistic for each in reports.values())))
        if not self.scene.search_m:
            return log_chance, None
        beliefs = (Belief(e.x, e.y, e.xx, e.xy, e.yy) for e in reports.values())
        return log_chance, fused(beliefs, self.scene.cell_m)

    def find(self, reports: dict[int, Any]) -> Found:
        """All transmitters send the same streams, so one receiver alone finds ghosts."""
        scene, size = self.scene, self.scene.state_size
        resolution = [min(scene.range_step_m, 2 * scene.search_m) or 1.0, scene.rate_step_mps]
        slack = np.diag(np.square(_SLACK * np.repeat(resolution, 2)[:size]))
        entries = [
            (receiver, *entry)
            for receiver, report in reports.items()
            for entry in zip(*self._unpacked(report), strict=True)
        ]
        voters: list[set[int]] = []
        merged: list[tuple[int, Real, Real]] = []
        for receiver, square, state, covariance in sorted(entries, key=_position_variance):
            for at, (own_square, mean, spread) in enumerate(merged):
                gap = state - mean
                distance = gap @ np.linalg.solve(spread + covariance + slack, gap)
                if receiver not in voters[at] and distance < _GATE:
                    merged[at] = own_square, *updated(mean, spread, state, covariance)
                    voters[at].add(receiver)
                    break
            else:
                merged.append((square, state, covariance))
                voters.append({receiver})
        kept = [x for x, own in zip(merged, voters, strict=True) if len(own) >= self._votes]
        return Found(*map(np.array, zip(*kept, strict=True))) if kept else Found.nothing(size)

    def _unpacked(self, report: Entries) -> Found:
        size, states = self.scene.state_size, report.states.copy()
        states[:, :2] += self.scene.cues[report.squares, :2]
        roots = np.zeros((len(states), size, size))
        roots[:, *np.tril_indices(size)] = report.roots
        return Found(report.squares, states, roots @ roots.mT + 1e-12 * np.eye(size))


def _position_variance(entry: tuple[Any, ...]) -> float:
    return float(entry[-1][:2, :2].trace())


class Lists(BuiltInScheme):
    """The receiver's own list of targets, with their covariances, from several pulses."""

    receiver, server = ListReceiver, ListServer

    class Parameters(Settings):
        votes: int = Field(2, ge=1, description="how many receivers must agree on an entry")


class Statistic(Lists):
    """The receiver's own test statistic, position and covariance: six numbers a look."""
