"""A cast is the nodes of one run. It has one exchange for the set-up, and one for each look.

A slot holds the protocol, the set-up and one look. The looks are repeated trials of that one.
"""

from collections.abc import Generator, Hashable, Sequence
from dataclasses import replace

import numpy as np

from cfisac_ray.arrays import Booleans
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange, Nature
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.phases.emulation import Emulation, RadioPhase, Tables
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.sensing.nature import SET_UP, Precoders, Run, SensingNature
from cfisac_ray.phases.sensing.tables import LABELS, Sensed, sensing_tables
from cfisac_ray.radio.sensing.draws import RunKey
from cfisac_ray.radio.sensing.scene import Scene
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.radio.world import World
from cfisac_ray.statuses import Verdict

#: The log has a row for each message of the set-up and of this many looks, and totals of the rest.
ITEMISED_LOOKS = 3


class SensingPhase(RadioPhase):
    """Of all APs, with a cast for each of some runs."""

    name = "sensing"
    must_decide = True
    _runs: list[Run]

    @property
    def aps(self) -> range:
        return range(self.job.network.aps + self.job.receivers)

    def links(self) -> LinkTable:
        """The snapshots and the precoders span the band, so each message is sent once."""
        job = self.job
        settings = job.fronthaul.model_copy(update={"resource_blocks": 1})
        aps, topology = job.network.aps, job.topology(job.receivers)
        return LinkTable(settings, aps, job.receivers, self.aps[aps:], topology=topology)

    def drop_of(self, cast: int) -> int:
        return self._runs[cast].key.drop

    def realizations_of(self, cast: int, exchange: int, stack: int | None) -> range:
        return super().realizations_of(cast, self._runs[cast].key.realization, None)

    def where(self, cast: int, exchange: int, round_number: int) -> str:
        part = "sensing set-up" if exchange == SET_UP else f"look {exchange}"
        return f"drop {self.drop_of(cast)}, {part}"


class Sensing(SensingPhase):
    most_casts = (1, 32)  # each holds its filters

    def __init__(
        self, job: Job, program: Program, settings: SensingSettings, scenes: Sequence[Scene]
    ) -> None:
        """`scenes` are by drop. The receivers are the exceptions among the program's APs."""
        receivers = range(job.network.aps, job.network.aps + job.receivers)
        (receiver,) = set(program.access_points.values())
        super().__init__(job, replace(program, access_points=dict.fromkeys(receivers, receiver)))
        self._settings, self._scenes = settings, scenes
        self.trials = {LABELS[1]: settings.looks}
        self._verdicts: dict[int, Verdict] = {}
        self.sensed: list[tuple[Run, Sensed]] = []  # of all turns

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome = hosts.run(self, self._inputs(emulation))
        for run, (verdict, sensed) in zip(self._runs, outcome.transcript.results, strict=True):
            if verdict.status != "ok":
                self._verdicts[run.number] = verdict
            if sensed is not None:
                self.sensed.append((run, sensed))
        return outcome

    def _inputs(self, emulation: Emulation) -> Precoders:
        """It senses with what is scored: the valid precoders, after the power rule."""
        job, precoded, rows = self.job, emulation.precoded, emulation.log.rows
        last_rounds = np.zeros(job.runs, int)
        np.maximum.at(last_rounds, rows["run"], rows["round"])
        self._runs, by_cast = [], []
        for offset, in_turn in np.argwhere(precoded.is_valid[:, self.turn.start :]).tolist():
            _, realization = at = (offset, self.turn[in_turn])
            number = offset * job.realizations + realization
            scene, streams = self._scenes[offset], int(precoded.streams[at])
            if (needed := streams // scene.subbands) > scene.snapshots:
                reason = f"sensing needs channel.snapshots of at least its {needed} streams"
                self._verdicts[number] = Verdict("inapplicable", reason)
                continue
            key = RunKey(job.seed, job.drops[offset], realization)
            first_round, left_s = int(last_rounds[number]) + 1, job.slot_s - precoded.time_s[at]
            run = Run(number, key, scene, streams, first_round, float(left_s), job.is_sampled(*at))
            if aims := emulation.aims:
                held = aims.held[offset].copy()
                run = run._replace(scene=aims.scene(*at), origin=scene, held=held)
            self._runs.append(run)
            used = precoded.precoders[at][..., :streams] / np.sqrt(job.network.max_power)
            by_cast.append(dict(enumerate(used)))
        self.casts = len(self._runs)
        return Precoders(self.aps, job.network.aps, by_cast)

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, tuple[Verdict, Sensed | None]]:
        run, receivers = self._runs[cast], self.aps[self.job.network.aps :]
        samples = SampleBudget() if run.is_sampled else None
        first_round, until, endings = run.first_round, run.time_left_s, []
        listening_s = run.scene.pulses * run.scene.pulse_s if run.scene.pulses > 1 else 0.0
        for look in range(SET_UP, self._settings.looks):
            is_set_up, is_itemised = look == SET_UP, look < ITEMISED_LOOKS
            ending = yield Exchange(
                label=LABELS[not is_set_up],
                run=run.number,
                number=look,
                key=run.key,
                starters=self.aps if is_set_up else receivers,
                first_round=first_round,
                until=until,
                samples=samples if is_itemised else None,
                is_itemised=is_itemised,
                start_s=0.0 if is_set_up else listening_s,
            )
            if fault := self._fault(cast, look, ending):
                return fault, None
            endings.append(ending)
            first_round = ending.next_round
            until = max(run.time_left_s - endings[0].time_s - listening_s, 0.0)

        set_up, *looks = endings
        declared = [each.declaration for each in looks]
        look_time_s = listening_s + float(np.mean([each.time_s for each in looks]))
        return self._verdict(cast, endings), Sensed(
            declared, set_up.time_s, look_time_s, first_round
        )

    def _fault(self, cast: int, look: int, ending: Ending) -> Verdict | None:
        if (stop := ending.interruption) and stop.status == "not_converged":
            # Nothing is sent after the slot's end, however often the nodes ask again.
            if look == SET_UP and ending.time_s >= self._runs[cast].time_left_s:
                return None
            return stop._replace(reason=f"{self.where(cast, look, 0)}: {stop.reason}")
        if not stop and (ending.declaration is None) != (look == SET_UP):
            did = "called declare() too soon" if look == SET_UP else "never called declare()"
            rule = "each look, and not the set-up, ends with self.declare(), even if no report came"
            return Verdict("failed", f"cs, {self.where(cast, look, 0)}: the server {did}; {rule}")
        return stop

    def _verdict(self, cast: int, endings: list[Ending]) -> Verdict:
        """Of a run that went through all its looks."""
        status, reason, *_ = endings[-1].status or Verdict("ok")
        causes = []
        if any(each.is_out_of_time for each in endings):
            causes.append(f"the CS decided on what it had at {self.job.end_of_slot}")
        if unreached := sorted(endings[0].unreached - set(range(self.job.network.aps))):
            names = ", ".join(self.job.name(self.home(cast, node)) for node in unreached)
            causes.append(f"nothing that the CS sent in the set-up reached {names}")
        if status == "ok":
            return Verdict("not_converged" if causes else "ok", "; ".join(causes))
        return Verdict(status, "; ".join([reason, *causes]))

    def nature(self, table: LinkTable, inputs: Precoders | None) -> Nature:
        return SensingNature(self._runs, self._settings, self.program, inputs)

    def lives_on(self, cast: int, node: int) -> Hashable | None:
        return (self.drop_of(cast), node) if node == CS else None

    def tables(self, world: World, emulation: Emulation, is_scored: Booleans) -> Tables:
        in_order = sorted(self.sensed, key=lambda each: each[0].number)
        return sensing_tables(emulation, self._settings, in_order, self._verdicts, is_scored)

    def verdicts(self) -> dict[int, Verdict]:
        return self._verdicts
