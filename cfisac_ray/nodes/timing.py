"""What a node may return beside its messages, to act in virtual time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

#: A longer span is more likely given in microseconds than meant.
_MAX_SECONDS = 1000.0


@dataclass(frozen=True, slots=True)
class Timer:
    """Asks for a call of `timer(tag)`, `after_s` seconds after this step ends.

    It needs `timing = "events"`. The tag can be any value, and never leaves the node.
    `Timer(None, tag)` cancels the node's timers that have an equal tag.
    """

    after_s: float | None
    tag: Any = None

    def __post_init__(self) -> None:
        if self.after_s is not None:
            object.__setattr__(self, "after_s", _seconds("Timer's after_s", self.after_s))


@dataclass(frozen=True, slots=True)
class Compute:
    """Declares that this step took `seconds` of virtual time, on top of `compute_us`.

    The node is busy for that long, and the step's messages leave at its end.
    """

    seconds: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "seconds", _seconds("Compute's seconds", self.seconds))


def real_number(name: str, value: Any) -> float:
    """`float` alone would drop an imaginary part, and parse text."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be one real number, not {array.dtype} of shape {array.shape}")
    return float(array)


def _seconds(name: str, value: Any) -> float:
    seconds = value if type(value) is float else real_number(name, value)
    if not 0 <= seconds <= _MAX_SECONDS:
        raise ValueError(f"{name} must be from 0 to {_MAX_SECONDS:g} seconds, not {seconds!r}")
    return seconds
