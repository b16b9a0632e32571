"""One direction of one link: how long a message takes on it, and whether it arrives."""

import struct
from hashlib import blake2b
from math import inf

from cfisac_ray.fronthaul.framing import frame_sizes
from cfisac_ray.fronthaul.settings import LinkSettings

MICROSECOND = 1e-6

_JITTER = -1  # in place of a frame's number


class Link:
    """Times are in seconds. It keeps nothing of any one run."""

    def __init__(self, source: int, destination: int, settings: LinkSettings, blocks: int) -> None:
        self.source, self.destination = source, destination
        self.number_format = settings.number_format
        self.latency = settings.latency_us * MICROSECOND
        self.seconds_per_byte = 8 / (settings.rate_mbps * 1e6)
        self.deadline = inf if settings.deadline_us is None else settings.deadline_us * MICROSECOND
        self.is_random = settings.loss > 0 or settings.jitter_us > 0
        round_trip_us = 2 * (settings.latency_us + settings.jitter_us)
        timeout_us = settings.retry_timeout_us
        self.timeout = (round_trip_us if timeout_us is None else timeout_us) * MICROSECOND
        self._settings, self._blocks = settings, blocks
        self.wire_bytes: dict[int, int] = {}

    def frames(self, payload_bytes: int) -> list[int]:
        """Wire bytes per frame, with every resource block's message in the same frames."""
        return frame_sizes(payload_bytes * self._blocks, self._settings.framing, self._settings.mtu)

    def send_at_random(
        self, payload_bytes: int, start: float, chance: bytes, is_dead: bool
    ) -> tuple[bool, int, float]:
        """Send, and resend the lost frames. `chance` names this message among all in the study.

        Returns whether it arrived, the wire bytes of all tries, and when it arrived or the sender
        gave up.
        """
        settings = self._settings
        frames = list(enumerate(self.frames(payload_bytes)))
        wire_bytes, now = 0, start
        for attempt in range(settings.retries + 1):
            size = sum(size for _, size in frames)
            wire_bytes += size
            now += size * self.seconds_per_byte
            if not is_dead:
                frames = [f for f in frames if _uniform(chance, attempt, f[0]) < settings.loss]
            if not frames:
                jitter = settings.jitter_us * MICROSECOND * _uniform(chance, attempt, _JITTER)
                return True, wire_bytes, now + self.latency + jitter
            now += self.timeout
        return False, wire_bytes, now


def _uniform(chance: bytes, attempt: int, frame: int) -> float:
    """A draw from [0, 1) that is a function of its key, at a twentieth of a generator's cost."""
    digest = blake2b(chance + struct.pack("<ii", attempt, frame), digest_size=8).digest()
    return (int.from_bytes(digest, "little") >> 11) / 2**53
