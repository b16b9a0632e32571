"""Steps nodes for which the virtual time matters: under event timing, or within a slot.

It keeps each AP's clock just as the scheduler does, since one wave may hold several of its steps.
"""

from math import inf
from typing import Any

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.addressing import Sent, Step
from cfisac_ray.engine.ap_inputs import ApInputs
from cfisac_ray.engine.ap_outputs import NEVER_SET, precoder_of
from cfisac_ray.engine.job import Job
from cfisac_ray.engine.node_runner import Downlinks, NodeRunner, Reply
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import START
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.nodes import Timer
from cfisac_ray.nodes.state import state_of
from cfisac_ray.statuses import Verdict

#: The reply of an AP whose step would start after the slot's end.
NOT_TAKEN: Reply = Step([], inf, [])


def make_runner(job: Job, table: LinkTable, inputs: ApInputs | None = None) -> NodeRunner:
    is_timed = job.program.has_events or job.slot_s < inf
    return (TimedRunner if is_timed else NodeRunner)(job, table, inputs)


class TimedRunner(NodeRunner):
    def __init__(self, job: Job, table: LinkTable, inputs: ApInputs | None = None) -> None:
        super().__init__(job, table, inputs)
        self._compute, self._has_events = table.compute, job.program.has_events
        self._clocks = [dict.fromkeys(self._aps, 0.0) for _ in job.drops]
        #: By drop offset and AP: its precoder after the last step that ended within its slot.
        self._held: dict[tuple[int, int], Complex | str] = {}
        self._timers_set = 0

    def step_access_point(
        self,
        drop_offset: int,
        round_number: int,
        ap: int,
        kind: str,
        source: int,
        packet: Packet | None,
        time: float = 0.0,
    ) -> Reply:
        clocks, slot_s = self._clocks[drop_offset], self._job.slot_s
        now = time if kind == START or time > clocks[ap] else clocks[ap]
        if now > slot_s:
            clocks[ap] = inf
            return NOT_TAKEN
        if self._has_events and kind != START:
            state_of(self._nodes[drop_offset][ap]).now_s = now
        reply = super().step_access_point(drop_offset, round_number, ap, kind, source, packet)
        clocks[ap] = now + self._compute[ap]
        if type(reply) is Step:
            clocks[ap] += reply.compute_s
            reply = self._without_tags(reply, drop_offset, ap, round_number)
        if slot_s == inf or isinstance(reply, Verdict):
            return reply
        try:
            if clocks[ap] <= slot_s:
                node, network = self._nodes[drop_offset][ap], self._job.network
                self._held[drop_offset, ap] = self.watchdog.call(precoder_of, node, network)
            else:
                self._take_back_precoder(drop_offset, ap, round_number)
        except BaseException as error:
            return self._failure(error, drop_offset, ap, round_number)
        return reply

    def step_server(
        self,
        drop_offset: int,
        round_number: int,
        reports: dict[int, Packet] | None,
        timer: int | None = None,
    ) -> Downlinks:
        downlinks = super().step_server(drop_offset, round_number, reports, timer)
        if type(downlinks) is Step:
            return self._without_tags(downlinks, drop_offset, CS, round_number)
        return downlinks

    def _without_tags(
        self, step: Step[Sent], drop_offset: int, node: int, round_number: int
    ) -> Step[Sent] | Verdict:
        """The timers' tags stay with the node, and the scheduler gets numbers in their place."""
        tags, timers = state_of(self._nodes[drop_offset][node]).timer_tags, []
        for timer in step.timers:
            if timer.after_s is not None:
                self._timers_set += 1
                tags[self._timers_set] = timer.tag
                timers.append(Timer(timer.after_s, self._timers_set))
                continue
            try:  # comparing tags may run the plug-in's code
                cancelled = self.watchdog.call(_take_equal, tags, timer.tag)
            except BaseException as error:
                return self._failure(error, drop_offset, node, round_number)
            timers += [Timer(None, number) for number in cancelled]
        return Step(step.sent, step.compute_s, timers)

    def _take_back_precoder(self, drop_offset: int, ap: int, round_number: int) -> None:
        """Of a step that ends after the slot does. The next slot must not find it either."""
        attributes, held = vars(self._nodes[drop_offset][ap]), self._precoder(drop_offset, ap)
        if attributes.pop("precoder", None) is not None and not isinstance(held, str):
            attributes["precoder"] = held.copy()
        key = (self._job.drops[drop_offset], round_number - 1, ap)
        was_sampled = drop_offset < self._sampled_offsets and key in self._outputs.snapshots
        if was_sampled and isinstance(held, str):
            del self._outputs.snapshots[key]
        elif was_sampled and not isinstance(held, str):
            self._outputs.snapshots[key] = held

    def _precoder(self, drop_offset: int, ap: int) -> Complex | str:
        if self._job.slot_s == inf:
            return super()._precoder(drop_offset, ap)
        return self._held.get((drop_offset, ap), NEVER_SET)


def _take_equal(tags: dict[int, Any], tag: Any) -> list[int]:
    numbers = [number for number, each in tags.items() if each is tag or each == tag]
    for number in numbers:
        del tags[number]
    return numbers
