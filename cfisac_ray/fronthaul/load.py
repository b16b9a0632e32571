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
    """On the L links that lead down to `nodes`."""

    def __init__(self, topology: Topology, settings: FronthaulSettings, antennas: int) -> None:
        assert settings.data is not None
        self._data, self._blocks, self._antennas = settings.data, settings.resource_blocks, antennas
        self._symbols_per_s = 14 * self._data.subcarrier_khz / 15 * 1e3
        self._parent = topology.parent
        self.nodes = sorted(topology.parent, key=topology.rank, reverse=True)
        self._links = [topology.link_settings(topology.parent[each], each) for each in self.nodes]

    def gbps(self, serving: Booleans, efficiency: Real) -> tuple[Real, Real]:
        """Without and with framing, (..., L). `serving` (..., N, K) says whose data each AP needs,
        and `efficiency` (..., K) holds the users' rates in bit/s/Hz."""
        payload = self._bytes_per_symbol(serving, efficiency)
        whole = np.ceil(payload)
        framed = [
            wire_bytes(whole[..., at], link.framing, link.mtu)
            for at, link in enumerate(self._links)
        ]
        gbps_per_byte = 8 * self._symbols_per_s / 1e9
        return payload * gbps_per_byte, np.stack(framed, axis=-1) * gbps_per_byte

    def spare_gbps(self, serving: Booleans) -> Real:
        """(B, L): the rate that is left to the messages, given the clusters (B, N, K)."""
        drops, _, users = serving.shape
        _, framed = self.gbps(serving, np.full((drops, users), self._data.reserved_bps_hz))
        rate_gbps = np.array([link.rate_mbps for link in self._links]) / 1e3
        return np.maximum(rate_gbps - framed, LEAST_SPARE_SHARE * rate_gbps)

    def _bytes_per_symbol(self, serving: Booleans, efficiency: Real) -> Real:
        data, (users, serving_aps) = self._data, self._below(serving)
        if data.split == "bits":
            bits = np.einsum("...k,...lk->...l", efficiency, users)
            return bits * self._blocks * SUBCARRIERS_PER_BLOCK / 8
        streams = users.sum(axis=-1) if data.split == "symbols" else serving_aps * self._antennas
        block_bytes = NUMBER_FORMATS[data.number_format][1].size(2 * SUBCARRIERS_PER_BLOCK)
        return streams * float(self._blocks * block_bytes)

    def _below(self, serving: Booleans) -> tuple[Booleans, Real]:
        """Below each link: the users that are served (..., L, K), and the APs that serve any."""
        *leading, aps, user_count = serving.shape
        users = np.zeros((*leading, len(self.nodes), user_count), bool)
        serving_aps = np.zeros((*leading, len(self.nodes)))
        place = {node: at for at, node in enumerate(self.nodes)}
        for at, node in enumerate(self.nodes):  # the farthest come first
            if 0 <= node < aps:
                users[..., at, :] |= serving[..., node, :]
                serving_aps[..., at] += serving[..., node, :].any(axis=-1)
            if (parent := self._parent[node]) != CS:
                users[..., place[parent], :] |= users[..., at, :]
                serving_aps[..., place[parent]] += serving_aps[..., at]
        return users, serving_aps


def tables_beside_data(
    table: LinkTable, settings: FronthaulSettings, serving: Booleans, antennas: int
) -> list[LinkTable]:
    """By drop, the links as the messages find them. Drops with equal clusters share a table."""
    if settings.data is None:
        return [table] * len(serving)
    flow = DataFlow(table.topology, settings, antennas)
    distinct, by_drop = np.unique(flow.spare_gbps(serving), axis=0, return_inverse=True)
    rates = (dict(zip(flow.nodes, each, strict=True)) for each in distinct.tolist())
    tables = list(map(table.beside_data, rates))
    return [tables[each] for each in by_drop.ravel()]
