"""Round timing within a slot: the same run as without one, as far as it gets by the slot's end.

A step that would start later is not taken, so nobody knows what it would have sent. Whoever may
have been waiting for that is taken to wait past the end too, or until a deadline.
"""

from collections import defaultdict
from math import inf
from typing import Any

from cfisac_ray.engine.node_runner import Reply
from cfisac_ray.engine.round_scheduler import RoundScheduler
from cfisac_ray.engine.timed_runner import NOT_TAKEN
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MISSED, Miss
from cfisac_ray.fronthaul.topology import CS


class SlotScheduler(RoundScheduler):
    def __init__(self, *arguments: Any, **named: Any) -> None:
        self._listeners: dict[int, set[int]] = defaultdict(set)  # the APs that each has sent to
        self._held_up: set[int] = set()
        super().__init__(*arguments, **named)

    def advance(self, replies: list[Reply]) -> None:
        for event, reply in zip(self.due, replies, strict=True):
            if event.source > CS:
                self._listeners[event.source].add(event.node)
            if reply == NOT_TAKEN:
                self._hold_up(event.node)
        super().advance(replies)
        for event in self.due:
            if event.node in self._held_up:
                event.time = inf

    def _hold_up(self, ap: int) -> None:
        for listener in self._listeners[ap] - {ap}:
            if self._table.first_link(ap, listener).deadline == inf:
                self._held_up.add(listener)
        self._miss(Miss(inf, MISSED, ap, CS, expected=inf))

    def _call_server(self, reports: dict[int, Packet] | None) -> None:
        if self._clocks[CS] <= self._job.slot_s:
            super()._call_server(reports)
        else:
            self._inbox = []
