"""One run, as a state machine with no I/O: it says which AP steps are due, and takes the replies.

Invariants:
- APs are stepped in waves. A wave delivers everything that was in flight to an AP.
- With a server, a round ends when no wave is due and the CS is called; what APs send after its
  downlinks belongs to the next round. With no server, each wave is a round.
- Every node has its own virtual clock. A step starts when both the node and its message are ready.
- The CS is called with no reports only after a loss, and never after it has finished.
"""

from math import inf
from operator import itemgetter

from cfisac_ray.engine.host import START, Reply, Step
from cfisac_ray.engine.job import Job, Verdict
from cfisac_ray.engine.server_seat import Downlinks, ServerSeat
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.fronthaul.transport import Arrival, LinkTable, Shipment, Transport
from cfisac_ray.statuses import UNSCORED

_OK = Verdict("ok")
_MESSAGES_PER_LINK_AND_WAVE = 256


class RoundScheduler:
    def __init__(
        self,
        job: Job,
        slot: int,
        realization: int,
        fabric: LinkTable,
        server: ServerSeat | None,
        wants_timeouts: list[bool],
    ) -> None:
        drop, aps = job.drops[slot], job.network.aps
        is_sampled = drop < job.sample_drops and realization == 0
        run = slot * job.realizations + realization
        self.carrier = Transport(fabric, run, (job.seed, drop, realization), is_sampled)
        #: Of a sampled run: when the APs had acted on each round.
        self.times_by_round: dict[int, float] | None = {} if is_sampled else None
        self._job, self._slot, self._fabric, self._server = job, slot, fabric, server
        self._wants_timeouts = wants_timeouts
        self._ending: Verdict | None = None
        self._round = 1
        self._round_start = 0.0
        self._waves = 0
        self._clocks = [0.0] * (aps + 1)  # by node; the CS is last
        self._due: list[Arrival] = [(ap, START, None, 0.0) for ap in range(aps)]
        self._inbox: list[Arrival] = []
        self._reporters: list[int] = []
        self._awaits_missing_until: float | None = None
        self._has_missed = self._has_heard_server = False
        if server is not None:
            self._send_downlinks(server.start(realization))

    @property
    def time_s(self) -> float:
        return max(self._clocks)

    @property
    def verdict(self) -> Verdict:
        """Of a run with no more steps."""
        server, verdict = self._server, self._ending or _OK
        if self._ending is None and server is not None and server.verdict is not None:
            verdict = Verdict(*server.verdict)
        is_cut_off = server is not None and self._has_missed and not self._has_heard_server
        if is_cut_off and verdict.status not in UNSCORED:
            return Verdict("not_converged", "no AP heard the server: messages were lost or late")
        return verdict

    def steps(self) -> list[Step]:
        """The next wave. Empty when the run is over."""
        slot, round_number = self._slot, self._round
        return [(ap, slot, round_number, origin, packet) for ap, origin, packet, _ in self._due]

    def advance(self, replies: list[Reply]) -> None:
        """Carry what the wave's steps sent, and call the CS if that ends the round."""
        fabric, clocks = self._fabric, self._clocks
        shipments: list[Shipment] = []
        for (ap, _, _, time), reply in zip(self._due, replies, strict=True):
            if isinstance(reply, Verdict):
                return self._end(reply)
            clocks[ap] = now = (time if time > clocks[ap] else clocks[ap]) + fabric.compute[ap]
            for to, packet in reply:
                if to == CS:
                    self._reporters.append(ap)
                    latest = self._round_start + fabric.deadline[ap]
                else:
                    latest = now + fabric.links[ap][to].deadline
                shipments.append((now, ap, to, packet, latest))
        self._due = []
        if self.times_by_round is not None:
            self.times_by_round[self._round - 1] = self.time_s

        if shipments:
            if self._is_past_a_cap(len(shipments)):
                return None
            self._take(self.carrier.carry(shipments, self._round))
            self._due.sort(key=itemgetter(0))
        if self._server is None:
            self._round += 1
            self._waves = 0
        while not self._due and self._is_server_due():
            self._close_round()
        return None

    def _end(self, verdict: Verdict) -> None:
        self._ending, self._due = verdict, []

    def _is_past_a_cap(self, messages: int) -> bool:
        cap, aps = self._job.max_rounds, self._job.network.aps
        self._waves += 1
        if self._round > cap:
            reason = f"still sending after max_rounds = {cap}"
        elif self._waves > cap + 4 * aps:
            reason = f"APs never stopped sending to one another in round {self._round}"
        elif messages > _MESSAGES_PER_LINK_AND_WAVE * self._fabric.link_count:
            reason = f"messages multiplied to {messages} at once in round {self._round}"
        else:
            return False
        self._end(Verdict("not_converged", reason))
        return True

    def _take(self, arrivals: list[Arrival]) -> None:
        for arrival in arrivals:
            to, origin, packet, time = arrival
            if packet is None:
                self._miss(to, origin, time)
            elif to == CS:
                self._inbox.append(arrival)
            else:
                self._due.append(arrival)
                if origin == CS:
                    self._has_heard_server = True

    def _miss(self, to: int, origin: int, given_up: float) -> None:
        """Whoever waits does so until the deadline or, with none, until the sender gives up."""
        fabric = self._fabric
        self._has_missed = True
        server_waits = self._round_start + fabric.deadline[origin if to == CS else to]
        server_waits = given_up if server_waits == inf else server_waits
        self._awaits_missing_until = max(server_waits, self._awaits_missing_until or 0.0)
        if to != CS and self._wants_timeouts[to]:
            deadline = inf if origin == CS else fabric.links[origin][to].deadline
            waits = given_up if deadline == inf else self._clocks[origin] + deadline
            self._due.append((to, origin, None, waits))

    def _is_server_due(self) -> bool:
        if self._server is None or self._server.verdict is not None or self._ending is not None:
            return False
        return bool(self._inbox) or self._awaits_missing_until is not None

    def _close_round(self) -> None:
        assert self._server is not None
        if self._round > self._job.max_rounds:
            self._is_past_a_cap(0)
            return
        now = max(self._clocks[CS], self._awaits_missing_until or 0.0)
        reports: dict[int, Packet] = {}
        inbox, self._inbox = self._inbox, []
        for arrival in inbox:
            _, ap, packet, time = arrival
            assert packet is not None
            if ap in reports:
                self._inbox.append(arrival)  # an AP's second report waits for the next round
            else:
                reports[ap] = packet
                now = time if time > now else now
        self._clocks[CS] = now
        self._awaits_missing_until = None

        downlinks = self._server.call(reports, self._round)
        self._send_downlinks(downlinks)
        if isinstance(downlinks, list):
            self._time_out_unanswered({ap for ap, _ in downlinks})
        self._reporters = [ap for _, ap, _, _ in self._inbox]
        self._round += 1
        self._waves = 0

    def _send_downlinks(self, downlinks: Downlinks) -> None:
        if isinstance(downlinks, Verdict):
            return self._end(downlinks)
        self._clocks[CS] = self._round_start = now = self._clocks[CS] + self._fabric.compute[CS]
        if isinstance(downlinks, dict):
            self._take(self.carrier.broadcast(downlinks, now, self._round))
        elif downlinks:
            shipments = [(now, CS, ap, packet, inf) for ap, packet in downlinks]
            self._take(self.carrier.carry(shipments, self._round))
        return None

    def _time_out_unanswered(self, answered: set[int]) -> None:
        fabric = self._fabric
        for ap in sorted(set(self._reporters) - answered):
            if self._wants_timeouts[ap]:
                timeout = fabric.links[ap][fabric.topology.parent[ap]].timeout
                self._due.append((ap, CS, None, self._clocks[CS] + timeout))
