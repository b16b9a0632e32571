"""One direction of one link: how long a message takes on it, and whether it arrives."""

import struct
from hashlib import blake2b
from math import inf
from typing import NamedTuple

from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.framing import capacity_of, frame_sizes
from cfisac_ray.fronthaul.settings import LinkSettings
from cfisac_ray.fronthaul.timetable import Span, Timetable

MICROSECOND = 1e-6
#: Of one message on one link. Each frame is drawn for and timed alone, in some microseconds.
MAX_FRAMES = 1_000_000

# In place of a frame's number: the jitter of a try, and that of its acknowledgement.
_JITTER, _RETURN_JITTER = -1, -2


class Try(NamedTuple):
    frames: list[int]  # by their places in the message
    spans: list[Span]


class Passage(NamedTuple):
    """What became of a message on one link."""

    wire_bytes: int  # of all tries
    start: float
    first_try_end: float
    last_try_end: float
    arrival: float  # of the scored resource block; infinite if that was lost
    completion: float  # when the other blocks have arrived too, or have had their last try
    tries: list[Try]


class Link:
    """Times are in seconds. It keeps nothing of any one run.

    `spare_gbps` is the rate that user data leaves to messages; by default they have all of it.
    """

    def __init__(
        self, source: int, destination: int, settings: LinkSettings, spare_gbps: float | None = None
    ) -> None:
        self.source, self.destination = source, destination
        self.number_format = settings.number_format
        self.latency = settings.latency_us * MICROSECOND
        self.jitter = settings.jitter_us * MICROSECOND
        self.seconds_per_byte = 8 / (spare_gbps * 1e9 if spare_gbps else settings.rate_mbps * 1e6)
        self.deadline = inf if settings.deadline_us is None else settings.deadline_us * MICROSECOND
        round_trip_us = 2 * (settings.latency_us + settings.jitter_us)
        timeout_us = settings.retry_timeout_us
        timeout_us = round_trip_us if timeout_us is None else timeout_us
        self.timeout = timeout_us * MICROSECOND
        self._resends_early = settings.retries > 0 and timeout_us < round_trip_us
        #: Whether every message is sent once, and arrives after just the latency.
        self.is_ideal = not (settings.loss or settings.jitter_us or self._resends_early)
        self.settings = settings
        self._room = capacity_of(settings.framing, settings.mtu)
        self._wire_bytes: dict[int, int] = {}  # by payload bytes

    def frames(self, payload_bytes: int) -> list[int]:
        """Wire bytes per frame. The messages of all resource blocks are one payload."""
        if (count := payload_bytes // self.settings.mtu) > MAX_FRAMES and not self.is_ideal:
            raise InputError(
                f"fronthaul.resource_blocks: one message would be over {count:,} frames, and a "
                f"link with loss or jitter takes {MAX_FRAMES:,}. Lower it or the network's sizes, "
                "or raise fronthaul.mtu"
            )
        return frame_sizes(payload_bytes, self.settings.framing, self.settings.mtu)

    def once_on_wire(self, payload_bytes: int) -> int:
        """The sum of `frames`, however many they are."""
        if payload_bytes not in self._wire_bytes:
            full, rest = divmod(payload_bytes, self._room)
            total = full * sum(self.frames(self._room)) + (sum(self.frames(rest)) if rest else 0)
            self._wire_bytes[payload_bytes] = total
        return self._wire_bytes[payload_bytes]

    def crossing_time(self, payload_bytes: int) -> float:
        """Of one try on an idle link, with the most jitter."""
        return self.once_on_wire(payload_bytes) * self.seconds_per_byte + self.latency + self.jitter

    def send(
        self,
        block_bytes: int,
        total_bytes: int,
        ready: float,
        timetable: Timetable,
        chance: bytes | None,
    ) -> Passage:
        """Send, and after each timeout resend the frames that are not acknowledged by then.

        `chance` names this message among all in the study. With `None`, every frame is lost.
        """
        settings, sizes = self.settings, self.frames(total_bytes)
        loss, last_attempt = settings.loss, settings.retries
        # The scored block comes first, so its frames and their draws are the same with any
        # number of blocks.
        scored = len(self.frames(block_bytes) if total_bytes > block_bytes else sizes)
        arrivals, acknowledgements = [inf] * len(sizes), [inf] * len(sizes)
        pending, sending, wire_bytes = list(range(len(sizes))), sizes, 0
        tries = []
        for attempt in range(last_attempt + 1):
            spans = timetable.book(ready, sending)
            tries.append(Try(pending, spans))
            wire_bytes += sum(sending)
            end = spans[-1].end
            if attempt == 0:
                start, first_try_end = spans[0].start, end
            if chance is not None:
                arrival, acknowledgement = self._round_trip(end, chance, attempt)
                for frame in pending:
                    # After the last try nobody waits for the other blocks, whatever their fate.
                    is_settled = not loss or (frame >= scored and attempt == last_attempt)
                    if is_settled or _uniform(chance, attempt, frame) >= loss:
                        arrivals[frame] = min(arrivals[frame], arrival)
                        acknowledgements[frame] = min(acknowledgements[frame], acknowledgement)
            ready = end + self.timeout
            if attempt == last_attempt or max(acknowledgements) <= ready:
                break
            pending = [frame for frame in pending if acknowledgements[frame] > ready]
            sending = [sizes[frame] for frame in pending]
        timetable.forget_until(first_try_end)
        arrival, completion = max(arrivals[:scored]), max(arrivals)
        return Passage(wire_bytes, start, first_try_end, end, arrival, completion, tries)

    def _round_trip(self, end: float, chance: bytes, attempt: int) -> tuple[float, float]:
        """When a try that ends at `end` arrives, and when its sender may count on that."""
        jitter = self.jitter and self.jitter * _uniform(chance, attempt, _JITTER)
        arrival = end + self.latency + jitter
        if not self._resends_early:
            return arrival, end  # the acknowledgement is sure to beat the timeout
        jitter += self.jitter * _uniform(chance, attempt, _RETURN_JITTER)
        return arrival, end + (2 * self.latency + jitter)


def _uniform(chance: bytes, attempt: int, frame: int) -> float:
    """A draw from [0, 1) that is a function of its key, at a twentieth of a generator's cost."""
    digest = blake2b(chance + struct.pack("<ii", attempt, frame), digest_size=8).digest()
    return (int.from_bytes(digest, "little") >> 11) / 2**53
