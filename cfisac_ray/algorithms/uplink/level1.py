"""Level 1, or small cells: each user is decoded from one AP, the one with its best mean rate."""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.uplink.common import (
    CombiningAccessPoint,
    CombiningParameters,
    PairingServer,
    Symbols,
)
from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.nodes import Message, Outgoing, Uplink
from cfisac_ray.radio.combining import Receiver, best_scaled


class MeanRates(Message):
    wideband = True

    rates: Real  # of the users that the AP serves


class Cell(Message):
    wideband = True

    users: Integers


class Rates(Message):
    """−log₂ of the error variances, which stay positive however this is rounded."""

    rates: Real  # of the cell's users


class CellAccessPoint(CombiningAccessPoint):
    users: Any = ()

    def start(self) -> Outgoing:
        if not len(served := self.local.served_users):
            return None
        variances = [self._receiver(each, served).variance for each in self.draws()]
        return MeanRates(-np.log2(variances).mean(axis=(0, 1)))

    def receive(self, message: Cell) -> None:
        self.users = message.users

    def listen(self, samples: Complex) -> Outgoing:
        if not len(self.users):
            return None
        beams, variance = self._receiver(self.local.channel, self.users)
        return [Rates(-np.log2(variance)), Symbols(beams.mT @ samples)]

    def _receiver(self, estimate: Complex, users: Integers) -> Receiver:
        beams = self.beams(estimate, users)
        gain = (estimate[:, users] * beams.mT).sum(axis=-1)
        return best_scaled(beams, gain, self.output_power(estimate, beams))


class CellServer(PairingServer):
    def prepare(self, reports: dict[int, MeanRates]) -> dict[int, Cell]:
        if not reports:  # also after an answer was lost
            return {}
        serving = self.network.serving
        rates = np.full(serving.shape, -np.inf)
        for ap, report in reports.items():
            rates[ap, serving[ap]] = report.rates
        best = np.where(np.isfinite(rates).any(axis=0), rates.argmax(axis=0), -1)
        self.cells = {ap: np.flatnonzero(best == ap) for ap in reports if ap in best}
        return {ap: Cell(users) for ap, users in self.cells.items()}

    def combine(self, pairs: dict[int, tuple[Rates, Symbols]]) -> None:
        """A user whose AP was not heard has the estimate 0, whose error has the variance 1."""
        network, count = self.network, len(next(iter(pairs.values()))[0].rates)
        symbols = np.zeros((count, network.users, network.data_samples), complex)
        variance = np.ones(symbols.shape[:2])
        for ap, (quality, report) in pairs.items():
            own, users = 2.0**-quality.rates, self.cells[ap]
            symbols[:, users] = report.symbols
            variance[:, users] = own + network.rounding_noise[ap] * (1 - own)
        self.declare(symbols, variance)


class Level1(Uplink, stacked=True):
    """Each user is decoded from its best AP alone."""

    access_point, server, Parameters = CellAccessPoint, CellServer, CombiningParameters
