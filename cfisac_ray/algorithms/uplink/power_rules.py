"""Rules of power control. They run on `local` channels at full power."""

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.uplink.common import DRAWS
from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.nodes import Message, Outgoing, Uplink, UplinkAccessPoint, UplinkServer
from cfisac_ray.radio.combining import central_rate, noise_with_errors
from cfisac_ray.radio.estimation import EstimateModel
from cfisac_ray.radio.fading import pieces
from cfisac_ray.radio.matrices import adjoint, square_root
from cfisac_ray.settings import Settings

_RATE_TOLERANCE, _MOST_STEPS = 1e-3, 200
#: Most steps are taken on this many of the draws, which bring the powers close.
_FIRST_DRAWS = 50


class Amplitudes(Message):
    """The roots of the gains, which fit a short number format better."""

    wideband = True

    amplitudes: Real  # of the users that the AP serves


class GainAccessPoint(UplinkAccessPoint):
    def start(self) -> Outgoing:
        served = self.local.served_users
        return Amplitudes(np.sqrt(self.local.large_scale_gain[served])) if len(served) else None


class FractionalServer(UplinkServer):
    def prepare(self, reports: dict[int, Amplitudes]) -> None:
        """A user of whom nothing is heard sends at full power."""
        gain, shares = np.zeros(self.network.users), np.ones(self.network.users)
        for ap, report in reports.items():
            gain[self.network.serving[ap]] += report.amplitudes**2
        wanted = gain[gain > 0] ** self.parameters.exponent
        shares[gain > 0] = wanted / wanted.max(initial=0)
        self.set_powers(shares)


class Fractional(Uplink):
    """Each user's power follows the sum of its serving APs' gains, to the power `exponent`."""

    access_point, server = GainAccessPoint, FractionalServer

    class Parameters(Settings):
        exponent: float = Field(-0.5, ge=-2, le=2)


class Distribution(Message):
    wideband = True

    mean: Complex  # these two are `local.estimate_model()`
    factor: Complex
    errors: Complex  # (K, M, M): a root of each error's covariance


class DistributionAccessPoint(UplinkAccessPoint):
    def start(self) -> Outgoing:
        local = self.local
        if not len(local.served_users):
            return None
        return Distribution(*local.estimate_model(), square_root(local.error_covariance))


class MaxMinServer(UplinkServer):
    def prepare(self, reports: dict[int, Distribution]) -> None:
        shares = np.ones(self.network.users)
        if reports:
            fields = zip(*((x.mean, x.factor, x.errors) for x in reports.values()), strict=True)
            mean, factor, roots = map(np.array, fields)
            draws = EstimateModel(mean, factor).draw(self.network.pilots, self.rng, DRAWS)
            given = adjoint(roots) @ roots, self.network.serving[list(reports)]
            shares = level_powers(draws[:_FIRST_DRAWS], *given, shares)
            shares = level_powers(draws, *given, shares)
        self.set_powers(shares)


def level_powers(estimates: Complex, errors: Complex, serving: Booleans, shares: Real) -> Real:
    """(K,), from `shares` on, so that level 4 gives all users one rate on `estimates` (S, N, K, M).

    The errors' covariances are (N, K, M, M). A user with no rate at all keeps its power.
    """
    for _ in range(_MOST_STEPS):
        noise = noise_with_errors(errors * shares[:, None, None])
        scaled = (
            estimates[piece] * np.sqrt(shares)[:, None]
            for piece in pieces(len(estimates), estimates[0].size)
        )
        rate = np.concatenate([central_rate(each, noise, serving) for each in scaled]).mean(axis=0)
        rate, is_heard = rate[rate > 0], rate > 0
        if not rate.size or np.ptp(rate) < _RATE_TOLERANCE * min(rate.max(), 1):
            break
        wanted, shares = shares[is_heard] / np.sqrt(rate * (2**rate - 1)), shares.copy()
        shares[is_heard] = wanted / wanted.max()
    return shares


class MaxMin(Uplink):
    """The powers that give the weakest user the best rate under level 4."""

    access_point, server = DistributionAccessPoint, MaxMinServer
