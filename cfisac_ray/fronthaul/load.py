"""The users' data: a steady flow down the tree of routes from the CS, computed and not sent."""

import numpy as np

from cfisac_ray.arrays import Booleans, Real
from cfisac_ray.fronthaul.framing import wire_bytes
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import CS, Topology

SUBCARRIERS_PER_BLOCK = 12
#: However much data there is, messages keep this share of a link.
LEAST_SPARE_SHARE = 0.01


def occupied_hz(blocks: int, subcarrier_khz: float) -> float:
    return blocks * SUBCARRIERS_PER_BLOCK * subcarrier_khz * 1e3


class DataFlow:
    """Of B drops, on the L links that lead down to `nodes`. `serving` is (B, N, K)."""

    def __init__(
        self, topology: Topology, settings: FronthaulSettings, serving: Booleans, antennas: int
    ) -> None:
        assert settings.data is not None
        self._data, self._blocks, self._antennas = settings.data, settings.resource_blocks, antennas
        self._symbols_per_s = 14 * self._data.subcarrier_khz / 15 * 1e3
        self.nodes = sorted(topology.parent, key=topology.rank, reverse=True)
        self._links = [topology.link_settings(topology.parent[each], each) for each in self.nodes]
        self.rate_gbps = np.array([link.rate_mbps for link in self._links]) / 1e3

        drops, aps, users = serving.shape
        #: Below each link: the users that are served (B, L, K), and the APs that serve any (B, L).
        self._users = np.zeros((drops, len(self.nodes), users), bool)
        self._serving_aps = np.zeros((drops, len(self.nodes)))
        place = {node: at for at, node in enumerate(self.nodes)}
        for at, node in enumerate(self.nodes):  # the farthest come first
            if 0 <= node < aps:
                self._users[:, at] |= serving[:, node]
                self._serving_aps[:, at] += serving[:, node].any(axis=-1)
            if (parent := topology.parent[node]) != CS:
                self._users[:, place[parent]] |= self._users[:, at]
                self._serving_aps[:, place[parent]] += self._serving_aps[:, at]

    def gbps(self, efficiency: Real) -> tuple[Real, Real]:
        """Without and with framing, (B, R, L), from the users' rates in bit/s/Hz, (B, R, K)."""
        payload = self._bytes_per_symbol(efficiency)
        whole = np.ceil(payload)
        framed = [
            wire_bytes(whole[..., at], link.framing, link.mtu)
            for at, link in enumerate(self._links)
        ]
        gbps_per_byte = 8 * self._symbols_per_s / 1e9
        return payload * gbps_per_byte, np.stack(framed, axis=-1) * gbps_per_byte

    def spare_gbps(self) -> Real:
        """(B, L): the rate that is left to the messages."""
        drops, _, users = self._users.shape
        _, framed = self.gbps(np.full((drops, 1, users), self._data.reserved_bps_hz))
        return np.maximum(self.rate_gbps - framed[:, 0], LEAST_SPARE_SHARE * self.rate_gbps)

    def _bytes_per_symbol(self, efficiency: Real) -> Real:
        data = self._data
        if data.split == "bits":
            total = np.einsum("brk,blk->brl", efficiency, self._users)
            return total * occupied_hz(self._blocks, data.subcarrier_khz) / self._symbols_per_s / 8
        if data.split == "symbols":
            streams = self._users.sum(axis=-1)
        else:
            streams = self._serving_aps * self._antennas
        block_bytes = NUMBER_FORMATS[data.number_format][1].size(2 * SUBCARRIERS_PER_BLOCK)
        by_drop = streams[:, None] * float(self._blocks * block_bytes)
        return np.repeat(by_drop, efficiency.shape[1], axis=1)


def tables_beside_data(
    table: LinkTable, settings: FronthaulSettings, serving: Booleans, antennas: int
) -> list[LinkTable]:
    """By drop, the links as the messages find them. Drops with equal clusters share a table."""
    if settings.data is None:
        return [table] * len(serving)
    flow = DataFlow(table.topology, settings, serving, antennas)
    distinct, by_drop = np.unique(flow.spare_gbps(), axis=0, return_inverse=True)
    rates = (dict(zip(flow.nodes, each, strict=True)) for each in distinct.tolist())
    tables = list(map(table.beside_data, rates))
    return [tables[each] for each in by_drop.ravel()]
