"""When one direction of a link is sending. Times are virtual, in seconds."""

from bisect import bisect, insort
from operator import attrgetter
from typing import NamedTuple

_end_of = attrgetter("end")


class Span(NamedTuple):
    """Frames that go out back to back."""

    start: float
    end: float


class Timetable:
    """Resends are booked ahead, and later messages use the gaps between them."""

    __slots__ = ("_booked", "_seconds_per_byte")

    def __init__(self, seconds_per_byte: float) -> None:
        self._seconds_per_byte = seconds_per_byte
        self._booked: list[Span] = []  # in order, and none overlaps another

    def book(self, ready: float, frame_bytes: list[int]) -> list[Span]:
        """Put each frame, in order, in the first gap from `ready` on that holds all of it."""
        booked, seconds_per_byte = self._booked, self._seconds_per_byte
        if not booked:
            booked.append(Span(ready, ready + sum(frame_bytes) * seconds_per_byte))
            return booked.copy()
        following = bisect(booked, ready, key=_end_of)
        spans, start, taken = [], ready, 0
        for size in frame_bytes:
            while (
                following < len(booked)
                and start + (taken + size) * seconds_per_byte > booked[following].start
            ):
                if taken:
                    spans.append(Span(start, start + taken * seconds_per_byte))
                start, taken = booked[following].end, 0
                following += 1
            taken += size
        spans.append(Span(start, start + taken * seconds_per_byte))
        for span in spans:
            insort(booked, span)
        return spans

    def forget_until(self, time: float) -> None:
        """Nothing may be booked before `time` afterwards."""
        del self._booked[: bisect(self._booked, time, key=_end_of)]
