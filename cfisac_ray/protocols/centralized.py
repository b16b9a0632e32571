"""Every AP sends its whole channel, and the CS answers with the optimal precoder."""

from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import Message
from cfisac_ray.protocols.optimum import Optimum, OptimumAccessPoint, OptimumServer, Precoder


class Channel(Message):
    """AP → CS: 2M(K + Q) scalars."""

    channel: Complex  # (K, M)
    weighted_steering: Complex  # (Q, M): ζ·a


class CentralizedAccessPoint(OptimumAccessPoint):
    def report(self, channel: Complex, weighted_steering: Complex) -> Channel:
        return Channel(channel, weighted_steering)

    def receive(self, message: Precoder) -> None:
        self.transmit(message.matrix)


class CentralizedServer(OptimumServer):
    def read(self, report: Channel) -> tuple[Complex, Complex]:
        return report.channel, report.weighted_steering


class Centralized(Optimum):
    """The certified optimum: APs send their channels, and the CS sends the precoders."""

    access_point = CentralizedAccessPoint
    server = CentralizedServer
