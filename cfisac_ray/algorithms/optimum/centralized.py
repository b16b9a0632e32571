"""Every AP sends its whole channel, and the CS answers with the optimal precoder.

With `error_aware`, an AP first sends the statistics of its estimation errors. It does so once a
drop, unless they or the CS's receipt are lost.
"""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.optimum.protocol import (
    Optimum,
    OptimumAccessPoint,
    OptimumParameters,
    OptimumServer,
    Precoder,
)
from cfisac_ray.algorithms.units import power_gain_scale
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message
from cfisac_ray.objective import Objective
from cfisac_ray.radio import matrices


class Channel(Message):
    """AP → CS: 2M(K + Q) scalars."""

    channel: Complex  # (K, M)
    weighted_steering: Complex  # (Q, M): ζ·a


class ErrorStatistics(Message, per_drop=True):
    """AP → CS. Square roots have the range of a channel, and square to a valid covariance however
    they are rounded."""

    wideband = True
    roots: Real  # (K, M, M): each Hermitian root's real plus its imaginary part; (K,) if white


class Receipt(Message, per_drop=True):
    """CS → AP: the statistics have arrived."""

    wideband = True


class CentralizedAccessPoint(OptimumAccessPoint):
    has_receipt = False

    def report(self, channel: Complex, weighted_steering: Complex) -> Channel | ErrorStatistics:
        report = Channel(channel, weighted_steering)
        if self.has_receipt or not self.parameters.error_aware:
            return report
        self._held_back = report
        return self._statistics

    def receive(self, message: Precoder | Receipt) -> Channel | None:
        if isinstance(message, Receipt):
            self.has_receipt = True
            return self._held_back
        self.transmit(message.matrix)
        return None

    @cached_property
    def _statistics(self) -> ErrorStatistics:
        local = self.local
        amplitude = sqrt(power_gain_scale(local.max_power, local.noise_power))
        if local.has_white_error:
            return ErrorStatistics(amplitude * np.sqrt(local.error_variance))
        roots = matrices.square_root(local.error_covariance)
        return ErrorStatistics(amplitude * (roots.real + roots.imag))


class CentralizedServer(OptimumServer):
    def start(self) -> None:
        self._channels: dict[int, Channel] = {}

    def receive(self, reports: dict[int, Channel | ErrorStatistics]) -> dict[int, Any] | None:
        receipts = {}
        for ap, report in reports.items():
            if isinstance(report, Channel):
                self._channels[ap] = report
            else:
                self._errors[ap], receipts[ap] = _squared(report.roots), Receipt()
        return receipts or super().receive(dict(sorted(self._channels.items())))

    def read(self, report: Channel) -> tuple[Complex, Complex]:
        return report.channel, report.weighted_steering

    def errors(self, aps: list[int]) -> Complex | None:
        return np.array([self._errors[ap] for ap in aps]) if self.parameters.error_aware else None

    @cached_property
    def _errors(self) -> dict[int, Complex]:
        return {}


def _squared(roots: Real) -> Complex:
    if roots.ndim == 1:
        return roots**2
    # The real part is the symmetric part of what was sent, and the imaginary part the rest.
    hermitian = matrices.hermitian_part((1 + 1j) * roots)
    return matrices.hermitian_part(hermitian @ hermitian)


class Centralized(Optimum):
    """The certified optimum: APs send their channels, and the CS sends the precoders."""

    access_point = CentralizedAccessPoint
    server = CentralizedServer

    class Parameters(OptimumParameters):
        error_aware: bool = Field(
            False, description="optimise the expected SINR, with estimation errors as noise"
        )

        @property
        def objective(self) -> Objective:
            return self._objective(self.error_aware)
