"""Gives each node of an uplink its view, and deals each AP its samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real, sealed
from cfisac_ray.engine.phase import Nature, Opening
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.nodes.base import first_step
from cfisac_ray.nodes.uplink import UplinkLocal, UplinkNetwork
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.local_view import LocalViews, network_view
from cfisac_ray.phases.stacks import stack_at
from cfisac_ray.radio.knowledge import pilot_samples
from cfisac_ray.radio.uplink import Block, Draws, ScaledEstimator
from cfisac_ray.radio.world import World

#: In place of a realization's number.
SET_UP = -1


class Air(NamedTuple):
    """What holds for every uplink of a sweep point."""

    block: Block
    max_power: float  # of a stream
    data_format: str | None
    bandwidth_hz: float | None


@dataclass(frozen=True)
class UplinkInputs(ApInputs):
    """With what nature needs to deal the samples."""

    true_channel: Complex  # (B, n, R, K, M)
    pilot_fields: Sequence[Mapping[str, Complex]]  # `pilot_samples` (n, R, τp, M), if it has any
    believed_shares: Real  # (B, n, K): the users' powers, as each AP has been told them

    @classmethod
    def beside(cls, known: ApInputs, world: World) -> "UplinkInputs":
        given = zip(world.drops, world.antenna_knowledge, world.indices, strict=True)
        by_drop = [
            pilot_samples(drop, knowledge, world.channel_settings, world.seed, index)
            for drop, knowledge, index in given
        ]
        fields = [{} if x is None else {"pilot_samples": x.swapaxes(0, 1)} for x in by_drop]
        shared = vars(known).copy()
        shared["antenna_estimate"] = None  # antennas with no stream are silent
        return cls(
            **shared,
            true_channel=world.channel.swapaxes(1, 2),
            pilot_fields=fields,
            believed_shares=np.ones(known.serving.shape),
        )


class UplinkNature(Nature):
    """`shares` (B, K) are the users' real powers, and `sizes` those of each drop's stacks."""

    def __init__(
        self,
        job: Job,
        air: Air,
        program: Program,
        purpose: str,
        shares: Real,
        sizes: list[int],
        table: LinkTable,
        inputs: UplinkInputs | None,
    ) -> None:
        self._job, self._air, self._program, self._purpose = job, air, program, purpose
        self._shares, self._sizes, self._table = shares, sizes, table
        self._full_amplitude = sqrt(air.max_power / job.network.noise_power)
        self._symbols: dict[int, tuple[Draws, range, Complex | None]] = {}  # the latest, by cast
        self._noises: dict[tuple[int, int], Draws] = {}
        self._lasting: dict[tuple[int, int], dict[str, Any]] = {}
        if inputs:
            self._inputs, self._views = inputs, LocalViews(job, inputs, table.topology)

    def opening(self, cast: int, node: int, exchange: int) -> Opening:
        if exchange == SET_UP:
            return self._set_up(cast, node)
        job, first = self._job, exchange
        is_sampled = job.is_sampled(cast, first)
        key = (job.seed, job.drops[cast], self._purpose, first, node + 1)
        realizations = stack_at(first, self._sizes[cast], job.realizations)
        is_stacked = self._program.is_stacked and node not in self._program.unstacked_aps
        stack = len(realizations) if is_stacked else None
        if node == CS:
            return Opening({"block": first}, key, None, (), is_sampled, inf, stack, True)
        samples = self._samples(cast, node, realizations)
        heard = (samples if is_stacked else samples[0],)
        given = {"local": self._local(cast, node, first, stack)}
        return Opening(given, key, "listen", heard, is_sampled, inf, stack, True)

    def serve(self, cast: int, exchange: int, server: Any, reports: dict[int, Any]) -> Any:
        return server.prepare(reports) if exchange == SET_UP else server.receive(reports)

    def release(self, cast: int) -> None:
        self._symbols.pop(cast, None)
        for at in [each for each in self._lasting if each[0] == cast]:
            del self._lasting[at]
            self._noises.pop(at, None)
            self._views.forget(*at)

    def _set_up(self, cast: int, node: int) -> Opening:
        job, is_sampled = self._job, self._job.is_sampled(cast, 0)
        key = (job.seed, job.drops[cast], f"{self._purpose} set-up", 0, node + 1)
        if node == CS:
            step = first_step(self._program.server)
            return Opening({"network": self._network(cast)}, key, step, (), is_sampled)
        return Opening({"local": self._local(cast, node, 0, None)}, key, "start", (), is_sampled)

    def _samples(self, cast: int, ap: int, realizations: range) -> Complex:
        """(S, M, T). They lead to nothing that nature holds."""
        job, block, at = self._job, self._air.block, (cast, self._inputs.aps.index(ap))
        key = (job.seed, job.drops[cast])
        if cast not in self._symbols:
            self._symbols[cast] = Draws.of_symbols(*key, job.network.users, block), range(0), None
        draws, drawn, sent = self._symbols[cast]
        if drawn != realizations:
            amplitude = self._full_amplitude * np.sqrt(self._shares[cast])
            sent = draws.take(realizations) * amplitude[:, None]
            self._symbols[cast] = draws, realizations, sent
        if at not in self._noises:
            self._noises[at] = Draws.of_noise(*key, ap, job.network.antennas, block)
        channel = self._inputs.true_channel[at][realizations.start : realizations.stop]
        samples = np.ascontiguousarray(channel).mT @ sent
        samples += self._noises[at].take(realizations)
        samples.flags.writeable = False
        return samples

    def _local(self, cast: int, ap: int, first: int, stack: int | None) -> UplinkLocal:
        inputs, at = self._inputs, (cast, self._inputs.aps.index(ap))
        if at not in self._lasting:
            self._lasting[at] = self._scaled(self._views.view(*at, 0, None), at, ap)
        lasting = self._lasting[at]
        plain = self._views.view(*at, first, stack, lasting["_estimator"])
        local = object.__new__(UplinkLocal)
        vars(local).update(vars(plain), **lasting)
        vars(local)["channel"] = sealed(plain.channel * lasting["_estimator"].amplitude[:, None])
        rows = first if stack is None else slice(first, first + stack)
        for name, by_ap in inputs.pilot_fields[cast].items():
            vars(local)[name] = sealed(by_ap[at[1], rows]).mT
        return local

    def _scaled(self, plain: Any, at: tuple[int, int], ap: int) -> dict[str, Any]:
        """The fields that last for a drop, and differ from those of a downlink."""
        amplitude = self._full_amplitude * np.sqrt(self._inputs.believed_shares[at])
        return {
            "noise_power": 1.0,
            "large_scale_gain": sealed(plain.large_scale_gain * amplitude**2),
            "error_variance": sealed(plain.error_variance * amplitude**2),
            "rounding_noise": self._rounding_noise(self._table.route(ap, CS)[:1]),
            "_estimator": ScaledEstimator(plain._estimator, amplitude),
        }

    def _network(self, cast: int) -> UplinkNetwork:
        routes = (self._table.route(ap, CS) for ap in range(self._job.network.aps))
        return UplinkNetwork(
            **vars(replace(network_view(self._job, cast), noise_power=1.0)),
            data_samples=self._air.block.data,
            power_shares=sealed(self._shares[cast]),
            rounding_noise=sealed(np.array([*map(self._rounding_noise, routes)])),
        )

    def _rounding_noise(self, route: list[Any]) -> float:
        """To round again in the same format changes nothing."""
        formats = sorted({self._air.data_format or link.number_format for link in route})
        return sum(NUMBER_FORMATS[each][1].rounding_noise for each in formats)
