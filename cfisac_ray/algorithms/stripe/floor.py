"""`stripe` at a floor: the most sensing SNR at which every user has the SINR γ.

The users' own streams light the targets. Each pass linearises the echoes at the APs' drafts, and
the CS finds candidates that meet the floor, within the APs' power in the mean, weighted by price.
A max-min pass travels along. In the end the APs mix its beams with the candidates, so that each is
within its own power; the mix meets the floor because both its ends do.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import Any

import numpy as np

from cfisac_ray.algorithms.shared.max_min import (
    LEAST_PRICE,
    NO_SUMS,
    NothingHeard,
    Scale,
    max_min_weights,
    within_power,
)
from cfisac_ray.algorithms.shared.relay import covers, hear_downstream, toward_server
from cfisac_ray.algorithms.stripe.floor_messages import (
    FloorWeights,
    Limits,
    Mix,
    Terms,
    tightest,
    total,
    updated,
)
from cfisac_ray.algorithms.units import (
    NOISE_POWER,
    scaled_channel,
    scaled_error_covariance,
    scaled_sensing_gain,
)
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Local, Network, Script
from cfisac_ray.radio.beams import unit


def floor_at_ap(local: Local, parameters: Any, take: Callable[[Complex], None]) -> Script:
    """Calls `take` with each better precoder (M, K)."""
    drafts = Drafts(local, parameters.error_aware)
    latest: dict[int, Terms] = {}

    for _ in range(parameters.passes):
        latest = updated(latest, (yield from hear_downstream(local)))
        answer = yield toward_server(local, total([drafts.terms(), *latest.values()]).message())
        limits = []
        if isinstance(answer, FloorWeights):
            drafts.update(answer)
            own = drafts.limits()
            limits.append(own)
            take(within_power(local, drafts.mix(own.share) if answer.is_usable else drafts.fair))

    limits += (yield from hear_downstream(local)).values()
    answer = yield toward_server(local, tightest(limits))
    if isinstance(answer, Mix) and drafts.has_weights:
        take(within_power(local, drafts.mix(answer.share)))
    elif isinstance(answer, Scale) and drafts.has_weights:
        take(within_power(local, drafts.fair, answer.value))


def floor_at_server(network: Network, parameters: Any) -> Script:
    """Returns the last broadcast, which is yet to be sent, and the run's status and reason."""
    floor = 10 ** (parameters.sinr_floor_db / 10)
    latest: dict[int, Terms] = {}
    weights, is_whole = None, False

    reports = yield
    for _ in range(parameters.passes):
        latest = updated(latest, reports)
        if latest:
            terms = total(latest.values())
            is_whole = covers(terms.aps, network.aps)
            weights = _weights(terms, floor, is_whole)
        reports = yield weights or NothingHeard()

    limits = tightest(reports.values())
    max_min = Scale(max(1.0, limits.peak))
    if weights is None:
        return max_min, NO_SUMS
    if not (is_whole and covers(limits.aps, network.aps)):
        return max_min, ("ok", "max-min beams, since the last pass missed an AP")
    if not weights.is_usable or weights.fair_amplitude * limits.peak > 1:
        return max_min, ("ok", "max-min beams, since the floor is too high or a target has no echo")
    return Mix(limits.share), ("ok", "")


class Drafts:
    """One AP's draft W_a and price ν_a, and those of the max-min pass. Drafts are (M, K)."""

    def __init__(self, local: Local, is_error_aware: bool) -> None:
        self._rows = scaled_channel(local).conj().T  # H_aᴴ
        self._echo_columns = local.steering.T * np.sqrt(scaled_sensing_gain(local))  # each e_aqᴴ
        self._echo_rows = self._echo_columns.conj().T
        self._error_amplitudes = np.empty(0)
        if is_error_aware:
            # No precoder within the power limit leaks more than the largest eigenvalue.
            largest = np.linalg.eigvalsh(scaled_error_covariance(local))[:, -1]
            self._error_amplitudes = np.sqrt(np.maximum(largest, 0))
        self._draft = _first_draft(self._rows, local.steering)
        gradient = self._echo_columns @ (self._echo_rows @ self._draft)
        self._price = float(np.linalg.norm(gradient)) or NOISE_POWER
        self._fair_price = 1.0
        self.has_weights = False

    def terms(self) -> Terms:
        echoes = self._echo_rows @ self._draft
        gradients = self._echo_columns[:, :, None] * echoes  # (M, Q, K): the D_aq
        return Terms(
            aps=1.0,
            fair_price=self._fair_price,
            price=self._price,
            fair_rows=self._rows / sqrt(self._fair_price),
            rows=np.hstack([self._rows, gradients.reshape(len(gradients), -1)]) / sqrt(self._price),
            outside=np.empty((0, len(echoes))),
            echo_amplitudes=np.linalg.norm(echoes, axis=1),
            error_amplitudes=self._error_amplitudes,
        )

    def update(self, weights: FloorWeights) -> None:
        self.has_weights = True
        self.fair = self._rows @ weights.fair_matrix / self._fair_price
        self._fair_price = max(self._fair_price * float(np.linalg.norm(self.fair)), LEAST_PRICE)
        self._at_floor = weights.fair_amplitude * self.fair

        for_users = self._rows @ weights.matrix / self._price
        pull = self._echo_columns * (weights.target_weights / self._price)
        self._candidate = pull @ (self._echo_rows @ self._draft) + for_users
        # One more step with the same weights saves about a pass. More of them would overshoot.
        ahead = pull @ (self._echo_rows @ unit(self._candidate)) + for_users
        self._draft = unit(ahead)
        # A price that may fall makes the APs swing between several targets.
        raised = self._price * max(1.0, float(np.linalg.norm(ahead)))
        self._price = max(raised, weights.least_price * self._fair_price)

    def mix(self, share: float) -> Complex:
        return share * self._candidate + (1 - share) * self._at_floor

    def limits(self) -> Limits:
        """With the largest share of the candidate at which the mix is within this AP's power."""
        way = self._candidate - self._at_floor
        room = 1 - np.vdot(self._at_floor, self._at_floor).real
        along, length = np.vdot(self._at_floor, way).real, np.vdot(way, way).real
        if room <= 0:
            share = 0.0
        elif 2 * along + length <= room:
            share = 1.0
        else:
            share = (sqrt(along**2 + length * room) - along) / length
        return Limits(1.0, share, float(np.linalg.norm(self.fair)))


def _first_draft(rows: Complex, steering: Complex) -> Complex:
    """Each target's beam carries the streams of the users that it reaches, or else all streams."""
    streams = steering.conj() @ rows
    streams[~streams.any(axis=1)] = 1
    return unit(steering.T @ (streams / np.linalg.norm(streams, axis=1, keepdims=True)))


def _weights(terms: Terms, floor: float, is_whole: bool) -> FloorWeights:
    """The CS's step. Its solver is imported here so that no AP loads it."""
    from cfisac_ray.algorithms.stripe.floor_step import FloorProblem, solve_floor_step

    users, targets = len(terms.rows), len(terms.echo_amplitudes)
    # Each user's channel is scaled so that its noise, with the estimation error, is NOISE_POWER.
    gains = np.ones(users)
    if len(terms.error_amplitudes):
        gains /= np.sqrt(1 + terms.error_amplitudes**2 / NOISE_POWER)
    fair_factor, factor = terms.fair_rows * gains, terms.rows[:, :users] * gains

    fair_matrix = max_min_weights(fair_factor, terms.fair_price)
    needed = _amplitude_for(floor, fair_factor.conj().T @ (fair_factor @ fair_matrix))
    inside = terms.rows[:, users:].reshape(users, targets, users).swapaxes(0, 1)
    step = solve_floor_step(
        FloorProblem(
            factor, inside, terms.outside, terms.echo_amplitudes, terms.price, NOISE_POWER, floor
        )
    )
    target_weights, matrix = step or (np.zeros(targets), max_min_weights(factor, terms.price))
    amplitude = min(needed, 1.0)
    return FloorWeights(
        target_weights=target_weights,
        matrix=gains[:, None] * matrix,
        fair_matrix=gains[:, None] * fair_matrix,
        fair_amplitude=amplitude,
        least_price=0.5 * amplitude * terms.price / max(terms.fair_price, LEAST_PRICE),
        is_usable=is_whole and step is not None and needed <= 1,
    )


def _amplitude_for(floor: float, received: Complex) -> float:
    """The factor at which beams that give the users `received` (K, K) just meet the floor."""
    powers: Real = np.abs(received) ** 2
    signal = powers.diagonal().copy()
    np.fill_diagonal(powers, 0)
    surplus = float(np.min(signal - floor * powers.sum(axis=1)))
    return sqrt(floor * NOISE_POWER / surplus) if surplus > 0 else inf
