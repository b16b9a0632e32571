"""From a unit's drops to the networks that its protocols run on.

Without a selection, the drops are one part. With one, each is cut down to the chosen APs, users and
targets, and consecutive drops that are left alike form a part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Integers
from cfisac_ray.fronthaul.meter import EMPTY_LOG, MessageLog
from cfisac_ray.nodes import BOTH
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.emulation import Emulation
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.selection import Decision, Selection
from cfisac_ray.phases.uplink.nature import UplinkInputs
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.knowledge import pilots_and_clusters
from cfisac_ray.radio.roles import Choice, cut, usual_roles
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.radio.spectrum import spectrum_of
from cfisac_ray.radio.user_antennas import rows_of
from cfisac_ray.radio.world import BandWorld, World
from cfisac_ray.statuses import UNSCORED, Verdict
from cfisac_ray.study.scenario.band import band_hz
from cfisac_ray.study.scenario.sweep_point import SweepPoint


class Chosen(NamedTuple):
    """One drop, after its selection."""

    number: int
    whole: Drop
    choice: Choice
    verdict: Verdict
    sent_bytes: int | None  # None if the selection broke off, and so left no roles


@dataclass
class Part:
    point: SweepPoint
    drops: range
    whole: Sequence[Drop]
    chosen: Sequence[Chosen] = field(default=())  # empty where nothing is cut
    selection: Emulation | None = None  # of the unit

    @property
    def verdict(self) -> Verdict:
        """Of its selection. With no score, the part has no world either."""
        return self.chosen[0].verdict if self.chosen else Verdict("ok")

    @cached_property
    def selection_log(self) -> MessageLog:
        """Of its own drops, in each one's first run."""
        if self.selection is None:
            return EMPTY_LOG
        log, job = self.selection.log, self.selection.job
        rows = log.rows.copy()
        rows["run"] -= (self.drops.start - job.drops.start) * job.realizations
        is_own = (rows["run"] >= 0) & (rows["run"] < len(self.drops) * job.realizations)
        return log._replace(rows=rows[is_own])

    @cached_property
    def world(self) -> World:
        scenario, drops = self.point.scenario, self.whole
        network = scenario.network
        channel: ChannelSettings = scenario.channel
        if self.chosen:
            share = network.self_interference or 0.0
            drops = [cut(each.whole, each.choice, share) for each in self.chosen]
            # The drops now hold their clusters.
            network = network.model_copy(update={"clusters": None, "serving_aps": None})
            channel = _for_users(channel, self.chosen[0].choice.served, drops[0].user_antennas)
        if not channel.subbands:
            return World(drops, self.drops, scenario.seed, network, channel)
        spectra = [
            spectrum_of(drop, channel, band_hz(scenario), scenario.seed, number)
            for drop, number in zip(drops, self.drops, strict=True)
        ]
        return BandWorld(spectra, self.drops, scenario.seed, network, channel)

    @cached_property
    def job(self) -> Job:
        point, world = self.point, self.world
        job = replace(_job(point, self.drops), serving=world.serving, pilots=world.pilots)
        if not self.chosen:
            return job
        choices = [each.choice for each in self.chosen]
        aps, users, targets = *world.serving.shape[1:], world.steering.shape[2]
        return replace(
            job,
            network=replace(job.network, aps=aps, users=users, targets=targets),
            receivers=len(choices[0].listeners) if point.scheme and targets else 0,
            homes=np.array([[*each.transmitters, *each.listeners] for each in choices]),
        )

    @cached_property
    def known(self) -> ApInputs:
        return ApInputs.of_world(self.world)

    @cached_property
    def known_by_subband(self) -> list[ApInputs]:
        assert isinstance(self.world, BandWorld)
        return list(map(ApInputs.of_world, self.world.centres))

    @cached_property
    def heard(self) -> UplinkInputs:
        return UplinkInputs.beside(self.known, self.world)


def selection_of(point: SweepPoint, numbers: range, drops: Sequence[Drop]) -> Emulation | None:
    """Ready to run, if the scenario has a selector."""
    if point.selector is None or point.goal is None:
        return None
    job = replace(_job(point, numbers), network=point.network_by_user, receivers=0)
    phase = Selection(job, point.selector, point.goal)
    known = phase.inputs(drops, [_usual_roles(point, drop) for drop in drops])
    return Emulation(phase.job, known, [phase])


def parts_of(
    point: SweepPoint, numbers: range, drops: Sequence[Drop], selection: Emulation | None
) -> list[Part]:
    """`selection` has been run."""
    if point.goal is None:
        return [Part(point, numbers, drops)]
    chosen = [
        Chosen(
            number,
            drop,
            *_choice(point, number, drop, decision),
            None if decision.verdict.status in UNSCORED else sent,
        )
        for number, drop, (decision, sent) in zip(
            numbers, drops, _decisions(point, drops, selection), strict=True
        )
    ]
    runs = [list(each) for _, each in groupby(chosen, key=lambda each: _likeness(point, each))]
    return [
        Part(
            point, range(own[0].number, own[-1].number + 1), [x.whole for x in own], own, selection
        )
        for own in runs
    ]


def _job(point: SweepPoint, drops: range) -> Job:
    """Of the whole network, and with no clusters yet."""
    scenario, unknown = point.scenario, np.zeros((len(drops), 0), int)
    return Job(
        network=point.network,
        receivers=point.receivers if point.scheme else 0,
        fronthaul=scenario.fronthaul,
        seed=scenario.seed,
        drops=drops,
        realizations=scenario.realizations,
        sample_drops=point.sample_drops,
        max_rounds=scenario.max_rounds,
        time_limit_s=scenario.time_limit_s,
        slot_s=scenario.time.slot_s,
        serving=unknown,
        pilots=unknown,
        named_aps=point.network.aps,
        subbands=scenario.channel.subbands,
    )


def _usual_roles(point: SweepPoint, drop: Drop) -> Integers:
    scenario = point.scenario
    return usual_roles(drop, scenario.network, getattr(scenario.channel, "area_side_m", None))


def _decisions(
    point: SweepPoint, drops: Sequence[Drop], selection: Emulation | None
) -> Iterator[tuple[Decision, int]]:
    """Each with the bytes that it took."""
    if selection is None:
        return ((Decision(Verdict("ok"), _usual_roles(point, x), {}, None), 0) for x in drops)
    phase, rows = selection.phases[0], selection.log.rows
    assert isinstance(phase, Selection)
    sent = np.bincount(rows["run"] // selection.job.realizations, rows["bytes"], len(drops))
    return zip(phase.decisions, sent.astype(int).tolist(), strict=True)


def _choice(
    point: SweepPoint, number: int, drop: Drop, decision: Decision
) -> tuple[Choice, Verdict]:
    """The transmitters that chose no users of their own follow the network's rule for clusters."""
    scenario, network, antennas = point.scenario, point.network_by_user, drop.user_antennas
    users, targets = decision.schedule or (np.arange(network.users), np.arange(network.targets))
    choice = Choice(decision.roles, np.zeros((network.aps, network.users), bool), users, targets)
    aps, lack = choice.transmitters, None
    if decision.verdict.status in UNSCORED:
        return choice, decision.verdict
    if len(aps) and len(users):
        links = np.ix_(aps, users)
        choice.serving[links] = True
        supplied = (
            None if drop.serving is None else drop.serving[np.ix_(aps, rows_of(users, antennas))]
        )
        # One realization shows the clusters.
        scheduled = cut(replace(drop, channel=drop.channel[:1], estimate=None), choice, 0.0)
        channel = _for_users(scenario.channel, users, antennas)
        settings = (scenario.network, channel, scenario.seed, number)
        _, serving = pilots_and_clusters(replace(scheduled, serving=supplied), *settings)
        choice.serving[links] = serving[:, ::antennas]
        for ap in decision.served_users.keys() & set(aps.tolist()):
            choice.serving[ap, users] = np.isin(users, decision.served_users[ap])
    if not len(aps):
        lack = "no AP transmits"
    elif len(targets) and not len(choice.listeners):
        lack = f"no AP listens for target {targets[0]}, which is scheduled"
    elif not choice.serving.any():
        lack = "no AP serves any scheduled user" if len(users) else "no user is scheduled"
    if lack:
        return choice, Verdict("failed", f"selection: drop {number}: {lack}")
    return choice, decision.verdict


def _for_users(channel: ChannelSettings, users: Integers, antennas: int) -> ChannelSettings:
    """They keep the pilots that a list gives them."""
    if not channel.pilots or not isinstance(listed := channel.pilots.assignment, tuple):
        return channel
    kept = tuple(listed[row] for row in rows_of(users, antennas))
    pilots = channel.pilots.model_copy(update={"assignment": kept})
    return channel.model_copy(update={"pilots": pilots})


def _likeness(point: SweepPoint, chosen: Chosen) -> Any:
    """Equal for drops that can advance in step: their nodes meet the same sizes and links."""
    choice, fronthaul = chosen.choice, point.scenario.fronthaul
    aps = [choice.roles]
    # Loss and jitter are drawn for each link.
    is_chancy = fronthaul.loss or fronthaul.jitter_us
    if fronthaul.topology in ("star", "switch") and not (fronthaul.links or is_chancy):
        aps = [choice.roles[each] == BOTH for each in (choice.transmitters, choice.listeners)]
        aps.append(
            np.where(np.isin(choice.transmitters, point.special_aps), choice.transmitters, -1)
        )
    return chosen.verdict, [x.tolist() for x in (*aps, choice.served, choice.users, choice.targets)]
