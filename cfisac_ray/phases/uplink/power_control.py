"""Power control: a rule's nodes settle the users' powers, and the CS then tells the APs.

The users obey at no cost. An AP that misses the message takes all powers to be full.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange
from cfisac_ray.engine.program import NoParameters, Program
from cfisac_ray.nodes import Message, UplinkAccessPoint, UplinkServer
from cfisac_ray.phases.emulation import Emulation
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.uplink.nature import Air, UplinkInputs, UplinkNature
from cfisac_ray.phases.uplink.set_up import SetUpPhase, SoFar
from cfisac_ray.statuses import Verdict

#: Two bytes reach down to −300 dB, which stands for no power at all.
_LEAST_SHARE = 1e-30


class PowerControl(SetUpPhase):
    """`so_far` is shared by the phases of an uplink, and each brings it up to date."""

    name = "power control"

    def __init__(self, job: Job, program: Program, air: Air, so_far: list[SoFar]) -> None:
        super().__init__(job, program)
        self.air, self.so_far = air, so_far
        self.casts, self.sizes = len(so_far), [1] * len(so_far)

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome = hosts.run(self, emulation.known)
        self.so_far[:] = outcome.transcript.results
        return outcome

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, SoFar]:
        so_far, shares = yield from self.set_up(cast)
        if so_far.has_failed:
            return so_far
        if shares is None:
            reason = f"cs, drop {self.drop_of(cast)}: power control never called set_powers()"
            return replace(so_far, verdict=Verdict("failed", reason))
        return replace(so_far, shares=shares)


class Powers(Message):
    """Whole numbers, which no number format rounds."""

    wideband = True

    hundredths_of_db: Integers  # (K,)


class _Announcer(UplinkServer):
    def start(self) -> Powers:
        shares = np.maximum(self.network.power_shares, _LEAST_SHARE)
        return Powers(np.rint(1000 * np.log10(shares)).astype(int))


class _Audience(UplinkAccessPoint):
    shares: Real | None = None

    def receive(self, message: Powers) -> None:
        self.shares = 10 ** (message.hundredths_of_db / 1000)


class _AudienceNature(UplinkNature):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._heard: dict[tuple[int, int], Real] = {}

    def take(self, cast: int, node: int, exchange: int, instance: Any) -> None:
        if instance.shares is not None:
            self._heard[cast, node] = instance.shares

    def outputs(self) -> dict[tuple[int, int], Real]:
        return self._heard


class Announcement(PowerControl):
    name = "powers"
    nature_class = _AudienceNature

    def __init__(self, job: Job, air: Air, so_far: list[SoFar]) -> None:
        super().__init__(job, Program(_Audience, {}, _Announcer, NoParameters, {}), air, so_far)

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome, known = super().run(emulation, hosts), emulation.known
        assert isinstance(known, UplinkInputs)
        believed = known.believed_shares.copy()
        for harvest in outcome.harvests:
            for at, shares in harvest.outputs.items():
                believed[at] = shares
        emulation.known = replace(known, believed_shares=believed)
        return outcome

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, SoFar]:
        so_far, _ = yield from self.set_up(cast)
        return so_far
