"""MMSE, P-MMSE and P-RZF, the centralized precoders of the cell-free monograph.

Once a drop, each AP sends its statistics and the CS answers with the users that it wants to hear
of. In each realization the AP then sends those users' estimates, and gets its own users' beams.
Messages are in the units of `units.py`.
"""

from contextlib import suppress
from functools import cached_property
from math import sqrt
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.monograph.cluster_mmse import ClusterBeams, fractional_amplitudes
from cfisac_ray.algorithms.monograph.distributed import (
    LpMmseAccessPoint,
    MmseParameters,
    require_room_for_covariances,
)
from cfisac_ray.algorithms.units import power_gain_scale
from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.nodes import CentralServer, Inapplicable, Message, Protocol
from cfisac_ray.objective import Objective
from cfisac_ray.radio import matrices
from cfisac_ray.radio.beams import frobenius_norms
from cfisac_ray.radio.estimation import EstimateModel

_NOTHING = np.empty(0)
_DRAWS_AT_ONCE = 24


class Statistics(Message, per_drop=True):
    """AP → CS. An array that the CS has no use for, or that is all zero, is empty."""

    wideband = True
    gain: Real  # (K,)
    error: Real  # (K, M, M): each covariance's real plus its imaginary part; (K,) if it is white
    mean: Complex  # (K, M): with `factor`, the distribution of the estimates
    factor: Complex  # (K, M, M)


class Request(Message, per_drop=True):
    """CS → AP."""

    wideband = True
    users: Integers


class Estimates(Message):
    """AP → CS."""

    rows: Complex  # (..., requested users, M)


class Beams(Message):
    """CS → AP."""

    rows: Complex  # (..., served users, M)


class PRzfAccessPoint(LpMmseAccessPoint):
    """With no answer from the CS, it falls back on LP-MMSE."""

    gain_exponent = 0.5
    _requested: Integers | None = None

    def start(self) -> Statistics | Estimates | None:  # type: ignore[override]
        if not len(self.local.served_users):
            return super().start()
        self.precoder = np.zeros(self.local.channel.mT.shape, complex)
        return self._statistics() if self._requested is None else self._estimates(self._requested)

    def receive(self, message: Request | Beams) -> Estimates | None:
        if isinstance(message, Request):
            self._requested = message.users
            return self._estimates(message.users)
        excess: Real | float = 1.0
        if self.local.power_limit == "instantaneous":
            # Rounding may have pushed it over its power.
            excess = np.maximum(frobenius_norms(message.rows), 1.0)
        self.set_precoder(message.rows.mT, 1 / excess)
        return None

    def timeout(self) -> None:
        super().start()

    def packed_error(self) -> Real:
        return _NOTHING

    def _estimates(self, users: Integers) -> Estimates:
        rows = self.local.channel
        if len(users) < rows.shape[-2]:
            rows = rows.take(users, axis=-2)
        return Estimates(rows * self._amplitude)

    def _statistics(self) -> Statistics:
        local, amplitude = self.local, self._amplitude
        require_room_for_covariances(local)
        mean = factor = _NOTHING
        if local.power_limit != "instantaneous":
            with suppress(Inapplicable):
                mean, factor = local.estimate_model()
        return Statistics(
            gain=local.large_scale_gain * amplitude**2,
            error=self.packed_error() * amplitude**2,
            mean=mean * amplitude if mean.any() else _NOTHING,
            factor=factor * amplitude,
        )

    @cached_property
    def _amplitude(self) -> float:
        return sqrt(power_gain_scale(self.local.max_power, self.local.noise_power))


class MmseAccessPoint(PRzfAccessPoint):
    def packed_error(self) -> Real:
        local = self.local
        if local.has_white_error:
            return local.error_variance if local.error_variance.any() else _NOTHING
        covariance = local.error_covariance
        return covariance.real + covariance.imag


class _Plan(NamedTuple):
    """What the statistics that have arrived settle for the rest of the drop."""

    serving: Booleans  # (N, K), without the APs whose statistics are missing
    gain: Real  # (N, K)
    beams: ClusterBeams
    amplitudes: Real | None  # (K,); None where each realization is normalised on its own


class MmseServer(CentralServer):
    """Solves over the APs that it heard, and answers those."""

    is_partial: ClassVar[bool] = False

    def start(self) -> None:
        self._heard: dict[int, Estimates] = {}

    def receive(
        self, reports: dict[int, Statistics | Estimates]
    ) -> dict[int, Request] | dict[int, Beams] | None:
        requests = {}
        for ap, report in reports.items():
            if isinstance(report, Estimates):
                self._heard[ap] = report
            else:
                if ap not in self._statistics:
                    self._statistics[ap] = report
                    vars(self).pop("_plan", None)
                requests[ap] = Request(self._requested[ap])
        if requests:
            return requests
        heard, needed = len(self._heard), int(self.network.serving.any(axis=1).sum())
        if not heard:
            self.finish("not_converged", "no AP's channel reached the CS")
            return None
        self.finish("ok", "" if heard == needed else f"solved over {heard} of the {needed} APs")
        return self._answers()

    def _answers(self) -> dict[int, Beams]:
        plan, network = self._plan, self.network
        stack = next(iter(self._heard.values())).rows.shape[:-2]
        estimates = np.zeros((network.aps, *stack, network.users, network.antennas), complex)
        for ap, report in self._heard.items():
            is_whole = len(self._requested[ap]) == network.users
            estimates[ap][..., slice(None) if is_whole else self._requested[ap], :] = report.rows
        beams, amplitudes = plan.beams(estimates), plan.amplitudes
        if amplitudes is None:
            amplitudes = self._amplitudes(plan, np.moveaxis(_powers(beams), 0, -2))
        # Along whole rows of the channel, NumPy multiplies several times faster.
        factors = amplitudes[..., None].repeat(network.antennas, axis=-1)
        if network.serving.all():
            beams *= factors
            return {ap: Beams(beams[ap]) for ap in self._heard}
        return {
            ap: Beams(beams[ap].take(served, axis=-2) * factors.take(served, axis=-2))
            for ap, served in enumerate(self._served)
            if ap in self._heard
        }

    def _amplitudes(self, plan: _Plan, beam_powers: Real) -> Real:
        exponents = self.parameters.gain_exponent, self.parameters.share_exponent
        return fractional_amplitudes(beam_powers, plan.gain, plan.serving, *exponents)

    @cached_property
    def _plan(self) -> _Plan:
        network = self.network
        links, antennas = (network.aps, network.users), network.antennas
        serving, gain = np.zeros(links, bool), np.zeros(links)
        size = antennas if any(each.error.ndim > 1 for each in self._statistics.values()) else 1
        error = np.zeros((*links, size, size), complex)
        factor = np.zeros((*links, antennas, antennas), complex)
        mean = np.zeros((*links, antennas), complex)
        for ap, report in self._statistics.items():
            serving[ap], gain[ap] = network.serving[ap], report.gain
            if report.error.size:
                error[ap] = _unpacked(report.error, size)
            if report.mean.size:
                mean[ap] = report.mean
            if report.factor.size:
                factor[ap] = report.factor
        scale = power_gain_scale(network.max_power, network.noise_power)
        loading = scale * self.parameters.noise_loading(network)
        beams = ClusterBeams(serving, self._spares, error, loading, antennas)
        plan = _Plan(serving, gain, beams, None)
        if not all(report.factor.size for report in self._statistics.values()):
            return plan
        powers = self._mean_powers(beams, EstimateModel(mean, factor))
        return plan._replace(amplitudes=self._amplitudes(plan, powers))

    def _mean_powers(self, beams: ClusterBeams, model: EstimateModel) -> Real:
        """(N, K): each AP's part of each beam's squared norm, over independent draws."""
        draws, total = self.parameters.draws, np.zeros(model.mean.shape[:2])
        for first in range(0, draws, _DRAWS_AT_ONCE):
            count = min(_DRAWS_AT_ONCE, draws - first)
            estimates = model.draw(self.network.pilots, self.rngs[0], count)
            total += _powers(beams(estimates.swapaxes(0, 1))).sum(axis=1)
        return total / draws

    @cached_property
    def _statistics(self) -> dict[int, Statistics]:
        return {}

    @cached_property
    def _spares(self) -> Booleans:
        """(K, K): whether user k's beam spares user i."""
        serving = self.network.serving
        return serving.T @ serving | (not self.is_partial)

    @cached_property
    def _requested(self) -> list[Integers]:
        """By AP: the users that any of its beams spares."""
        return [row.nonzero()[0] for row in self.network.serving @ self._spares]

    @cached_property
    def _served(self) -> list[Integers]:
        return [row.nonzero()[0] for row in self.network.serving]


class PartialServer(MmseServer):
    is_partial = True


def _powers(beams: Complex) -> Real:
    reals = beams.view(float)
    return np.einsum("...i,...i", reals, reals)


def _unpacked(error: Real, antennas: int) -> Complex:
    if error.ndim == 1:
        return matrices.scaled_identity(error, antennas)
    return matrices.hermitian_part((1 + 1j) * error)


class Mmse(Protocol, stacked=True):
    """The monograph's MMSE: the CS forms each cluster's beam so that it spares every user."""

    access_point = MmseAccessPoint
    server = MmseServer
    objective = Objective(maximises="min_sinr_db")

    class Parameters(MmseParameters):
        gain_exponent: float = Field(
            -0.5, ge=-2, le=2, description="υ: a user's weight is its APs' total gain to this power"
        )
        share_exponent: float = Field(
            0.5,
            ge=0,
            le=1,
            description="κ: that weight is divided by its busiest AP's share to this power",
        )


class PMmse(Protocol, stacked=True):
    """The monograph's P-MMSE: as mmse, but a beam spares only users who share an AP with it."""

    access_point = MmseAccessPoint
    server = PartialServer
    objective = Objective(maximises="min_sinr_db")
    Parameters = Mmse.Parameters


class PRzf(Protocol, stacked=True):
    """The monograph's P-RZF: as p_mmse, but with no account of the estimation errors."""

    access_point = PRzfAccessPoint
    server = PartialServer
    objective = Objective(maximises="min_sinr_db")
    Parameters = Mmse.Parameters
