"""The built-in selectors. Every AP reports its mean SNRs, and the CS orders the changes of role.

An AP whose report is lost keeps its role, and the CS chooses among the others.
"""

from dataclasses import dataclass
from itertools import combinations
from math import comb, inf
from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.nodes import (
    LISTEN,
    TRANSMIT,
    Goal,
    Inapplicable,
    Message,
    Network,
    SelectionAccessPoint,
    SelectionServer,
    Selector,
)
from cfisac_ray.radio.roles import claimed

#: Of choices × APs. A search of this size takes some seconds a drop.
MOST_SEARCHED = 20_000_000
#: Each dB by which the weakest user misses the floor costs this many dB of the echo.
PENALTY = 10

_LEAST_SNR = 1e-20  # stands for no path at all, so that decibels stay finite
_LEAST_GAIN_DB = 1e-9
_ENTRIES_AT_ONCE = 200_000


@dataclass(frozen=True)
class Problem:
    """Of A APs. The SNRs are linear, at full power."""

    gain: Real  # (A, K): of each link, with the array's gain
    echo: Real  # (A, Q, A): of each path, from a transmitter to a listener
    start: Integers  # (A,): the roles that the APs begin in
    transmitters: int
    floor_db: float
    keeps_listeners: bool = False
    self_interference: float = 0.0  # over the noise

    def nearest(self) -> Integers:
        """The listeners stay, and the users take turns to claim their strongest free AP."""
        roles, free = self.start & LISTEN, np.flatnonzero(self.start & TRANSMIT)
        roles[free[claimed(self.gain[free].T, self.transmitters)]] |= TRANSMIT
        return roles

    def greedy(self) -> Integers:
        """From `nearest`, makes the best swap of two APs' roles until none helps."""
        roles = self.nearest()
        merit, pairs = self.merit(roles), np.array(np.triu_indices(len(roles), 1))
        if self.keeps_listeners:
            pairs = pairs[:, np.equal(*roles[pairs] & LISTEN)]
        while (tried := pairs[:, np.not_equal(*roles[pairs])]).size:
            best = tried[:, self._merits_of_swaps(roles, *tried).argmax()]
            swapped = roles.copy()
            swapped[best] = roles[best[::-1]]
            if (new := self.merit(swapped)) <= merit + _LEAST_GAIN_DB:
                break
            roles, merit = swapped, new
        return roles

    def exhaustive(self) -> Integers:
        """The roles of the highest merit, which need not be the best for a given protocol."""
        aps, listeners = len(self.start), np.flatnonzero(self.start & LISTEN)
        ears = listeners[None] if self.keeps_listeners else _subsets(aps, len(listeners))
        picks = _subsets(int(np.count_nonzero(self.start & TRANSMIT)), self.transmitters)
        count, step = len(ears) * len(picks), _ENTRIES_AT_ONCE // aps + 1
        best, highest = self.start, -inf
        for first in range(0, count, step):
            ear, pick = np.divmod(np.arange(first, min(first + step, count)), len(picks))
            roles, rows = np.zeros((len(ear), aps), int), np.arange(len(ear))[:, None]
            roles[rows, ears[ear]] = LISTEN
            free = np.argsort(roles, kind="stable")  # those that do not listen come first
            roles[rows, free[rows, picks[pick]]] |= TRANSMIT
            if (merits := self.merit(roles)).max() > highest:
                best, highest = roles[merits.argmax()], merits.max()
        return best

    def merit(self, roles: Integers) -> Real:
        """(...) in dB, of roles (..., A): the echo SNR if the targets share the power so that all
        have the same, less the penalty. With no echo, it follows the weakest user alone."""
        sends, hears = self._weights(roles)
        reaching = np.tensordot(sends, self.echo, 1)
        return self._merit_of(sends @ self.gain, np.vecdot(reaching, hears[..., None, :]))

    def _merits_of_swaps(self, roles: Integers, one: Integers, other: Integers) -> Real:
        """A swap changes two terms of each sum, so no sum over the APs is made again."""
        (sends, hears), gain, echo = self._weights(roles), self.gain, self.echo
        outward, inward = echo @ hears, np.tensordot(sends, echo, 1).T  # both (A, Q)
        sent, heard = ((each[other] - each[one])[:, None] for each in (sends, hears))
        crossed = echo[one, :, one] + echo[other, :, other]
        crossed -= echo[one, :, other] + echo[other, :, one]
        by_target = sends @ outward + sent * heard * crossed
        by_target += sent * (outward[one] - outward[other]) + heard * (inward[one] - inward[other])
        return self._merit_of(sends @ gain + sent * (gain[one] - gain[other]), by_target)

    def _weights(self, roles: Integers) -> tuple[Real, Real]:
        sends = (roles & TRANSMIT) / TRANSMIT
        return sends, (roles & LISTEN) / (1 + self.self_interference * sends)

    def _merit_of(self, by_user: Real, by_target: Real) -> Real:
        weakest_db = _to_db(by_user.min(axis=-1))
        if not by_target.shape[-1] or not (self.start & LISTEN).any():
            return weakest_db
        echo_db = -10 * np.log10((1 / np.maximum(by_target, _LEAST_SNR)).sum(axis=-1))
        return echo_db - PENALTY * np.maximum(self.floor_db - weakest_db, 0)


def _subsets(count: int, size: int) -> Integers:
    return np.array(list(combinations(range(count), size)), int)


def _to_db(snr: Real) -> Real:
    return 10 * np.log10(np.maximum(snr, _LEAST_SNR))


class MeanSnrs(Message):
    role: int
    users_db: Real  # (K,)
    echoes_db: Real  # (Q, A); empty for `nearest`


class Order(Message):
    role: int


class Reporting(SelectionAccessPoint):
    reports_echoes = True

    def start(self) -> Message:
        local = self.local
        snr = local.max_power / local.noise_power
        echo = local.echo_gain if self.reports_echoes else local.echo_gain[:0]
        gain = local.large_scale_gain * local.antennas
        return MeanSnrs(self.role, _to_db(snr * gain), _to_db(snr * echo))

    def receive(self, order: Order) -> None:
        self.role = order.role


class ReportingGains(Reporting):
    reports_echoes = False


class NearestServer(SelectionServer):
    def solve(self, problem: Problem) -> Integers:
        return problem.nearest()

    def receive(self, reports: dict[int, MeanSnrs]) -> dict[int, Message]:
        self.finish()
        network, goal, aps = self.network, self.goal, list(reports)
        start = np.array([each.role for each in reports.values()], int)
        if not (free := int(np.count_nonzero(start & TRANSMIT))):
            return {}
        # All the APs that began as transmitters, and were not heard, still are.
        unheard = _candidates(network, goal) - free
        problem = Problem(
            gain=10 ** (np.array([each.users_db for each in reports.values()]) / 10),
            echo=10 ** (np.array([each.echoes_db[:, aps] for each in reports.values()]) / 10),
            start=start,
            transmitters=max(goal.transmit_aps - unheard, 1),
            floor_db=goal.snr_floor_db,
            keeps_listeners=goal.keeps_listeners,
            self_interference=(goal.self_interference or 0)
            * network.max_power
            / network.noise_power,
        )
        roles = self.solve(problem)
        return {aps[at]: Order(int(roles[at])) for at in np.flatnonzero(roles != start)}


def _candidates(network: Network, goal: Goal) -> int:
    """How many APs could transmit, once the listeners are chosen."""
    return network.aps - goal.receive_aps or network.aps  # all of them, in full duplex


class GreedyServer(NearestServer):
    def solve(self, problem: Problem) -> Integers:
        return problem.greedy()


class ExhaustiveServer(NearestServer):
    def solve(self, problem: Problem) -> Integers:
        return problem.exhaustive()


class Nearest(Selector):
    """The APs nearest the targets listen, and the users' strongest transmit."""

    access_point, server = ReportingGains, NearestServer


class Greedy(Selector):
    """Swaps pairs of roles while that raises the echo SNR, less a penalty for weak users."""

    access_point, server = Reporting, GreedyServer


class Exhaustive(Selector):
    """Tries every choice of roles, for the merit that `greedy` raises."""

    access_point, server = Reporting, ExhaustiveServer

    @classmethod
    def check(cls, parameters: Any, network: Network, goal: Goal) -> None:
        ears = 1 if goal.keeps_listeners else comb(network.aps, goal.receive_aps)
        choices, most = ears * comb(_candidates(network, goal), goal.transmit_aps), MOST_SEARCHED
        if choices > most // network.aps:
            count = f"{choices:,}" if choices < 10**12 else "over 10¹²"
            raise Inapplicable(
                f"an exhaustive search would try {count} choices in each drop, and the limit for "
                f'{network.aps} APs is {most // network.aps:,}; use "greedy"'
            )
