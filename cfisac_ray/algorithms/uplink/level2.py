"""Level 2: each AP estimates its users' symbols, and the CS adds the estimates up."""

from typing import Any

import numpy as np

from cfisac_ray.algorithms.uplink.common import CombiningAccessPoint, CombiningParameters, Symbols
from cfisac_ray.arrays import Booleans, Complex
from cfisac_ray.nodes import Uplink, UplinkServer


def weighted_sum(reports: dict[int, Symbols], serving: Booleans, weights: Any = None) -> Complex:
    """(S, K, T). `serving` and any `weights` are (N, K)."""
    count, _, samples = next(iter(reports.values())).symbols.shape
    total = np.zeros((count, serving.shape[1], samples), complex)
    for ap, report in reports.items():
        users = slice(None) if serving[ap].all() else serving[ap]
        own = report.symbols
        total[:, users] += own if weights is None else weights[ap, users, None] * own
    return total


class AddingServer(UplinkServer):
    def receive(self, reports: dict[int, Symbols]) -> None:
        if reports:
            self.declare(weighted_sum(reports, self.network.serving))


class Level2(Uplink, stacked=True):
    """The CS adds up the APs' local estimates."""

    access_point, server, Parameters = CombiningAccessPoint, AddingServer, CombiningParameters
