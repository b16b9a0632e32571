"""What a payload costs on the wire: eCPRI message type 2, over VLAN-tagged Ethernet."""

import numpy as np

from cfisac_ray.arrays import Real

ECPRI_HEADER = 4 + 4  # common header, then RTC_ID and SEQ_ID; counts against the MTU
ETHERNET_OVERHEAD = 14 + 4 + 4  # header, VLAN tag, frame check sequence
LEAST_FRAME = 64
PREAMBLE_AND_GAP = 20


def capacity_of(framing: str, mtu: int) -> int:
    """The payload bytes of a full frame."""
    return mtu - ECPRI_HEADER if framing == "ecpri" else mtu


def frame_sizes(payload_bytes: int, framing: str, mtu: int) -> list[int]:
    """The wire bytes of each frame that carries the payload."""
    capacity = capacity_of(framing, mtu)
    full, rest = divmod(payload_bytes, capacity)
    parts = [capacity] * full + ([rest] if rest or not full else [])
    if framing == "none":
        return parts
    overhead = ETHERNET_OVERHEAD + ECPRI_HEADER
    return [PREAMBLE_AND_GAP + max(LEAST_FRAME, overhead + part) for part in parts]


def wire_bytes(payload_bytes: Real, framing: str, mtu: int) -> Real:
    """The sum of `frame_sizes` for an array of whole numbers. An empty payload takes no frame."""
    if framing == "none":
        return payload_bytes
    capacity = capacity_of(framing, mtu)
    (least,), (fullest,) = frame_sizes(0, framing, mtu), frame_sizes(capacity, framing, mtu)
    full, rest = np.divmod(payload_bytes, capacity)
    return full * fullest + np.where(rest, np.maximum(least, fullest - capacity + rest), 0)
