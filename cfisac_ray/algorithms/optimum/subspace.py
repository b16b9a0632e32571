"""The optimum at a cost that does not grow with the antenna count.

Only the part of a precoder in the span of [Hᴴ, ζa] reaches anyone. An AP factors that matrix as
basis·R and keeps the basis; the CS solves the same problem on R.
"""

import numpy as np

from cfisac_ray.algorithms.optimum.protocol import (
    Optimum,
    OptimumAccessPoint,
    OptimumServer,
    Precoder,
)
from cfisac_ray.algorithms.shared.triangles import above_diagonal, entries
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message


class Factor(Message):
    """AP → CS: the triangular R, of shape (min(M, K + Q), K + Q). (K + Q)² scalars when square."""

    diagonal: Real
    above: Complex  # the entries above the diagonal, row by row


class SubspaceAccessPoint(OptimumAccessPoint):
    def report(self, channel: Complex, weighted_steering: Complex) -> Factor:
        self.basis, factor = np.linalg.qr(np.vstack((channel.conj(), weighted_steering)).T)
        return Factor(*entries(factor))

    def receive(self, message: Precoder) -> None:
        self.transmit(self.basis @ message.matrix)


class SubspaceServer(OptimumServer):
    def read(self, report: Factor) -> tuple[Complex, Complex]:
        users = self.network.users
        factor = np.zeros((len(report.diagonal), users + self.network.targets), complex)
        np.fill_diagonal(factor, report.diagonal)
        factor[above_diagonal(*factor.shape)] = report.above
        return factor[:, :users].conj().T, factor[:, users:].T


class Subspace(Optimum):
    """The same optimum as centralized, from each channel's triangular factor alone."""

    access_point = SubspaceAccessPoint
    server = SubspaceServer
