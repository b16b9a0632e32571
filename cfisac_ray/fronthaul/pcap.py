"""Frames as the bytes of eCPRI over tagged Ethernet, and a capture file of them.

The CS has the address 02:00:00:00:00:00, AP n has 02:00:00:01:nn:nn, and switch n has
02:00:00:02:nn:nn. After eCPRI's common header come the round in two bytes, the message's number on
its link, and the frame's number, whose top bit marks the last frame. The rest is the encoded
message, once for each resource block.
"""

import struct
import zlib
from collections.abc import Iterable
from typing import IO, NamedTuple

from cfisac_ray.fronthaul.framing import LEAST_FRAME
from cfisac_ray.fronthaul.topology import CS

_VLAN_TYPE, _ECPRI_TYPE = 0x8100, 0xAEFE
_VLAN_TAG = 7 << 13 | 1  # the highest priority, and VLAN 1
_REVISION_1 = 0x10
#: The first vendor-specific type. Wireshark reads any payload of type 2, real-time control, as
#: O-RAN's, and would call ours malformed. The frames have the sizes of that type.
_MESSAGE_TYPE = 64
_CHECKSUM_BYTES = 4
_NANOSECOND_PCAP = 0xA1B23C4D
#: Plain Ethernet. Flags for the checksum would keep Scapy and dpkt from reading the file.
_LINK_TYPE = 1


class Frame(NamedTuple):
    time_s: float  # when its first bit is sent
    source: int  # the two ends of its link
    destination: int
    round: int
    message: int  # counts the messages of its link
    part: int  # its place within the message
    is_last: bool
    payload: bytes


def write_pcap(file: IO[bytes], frames: Iterable[Frame]) -> None:
    file.write(struct.pack("<IHHiIII", _NANOSECOND_PCAP, 2, 4, 0, 0, 262_144, _LINK_TYPE))
    for frame in frames:
        data = _frame_bytes(frame)
        seconds, nanoseconds = divmod(round(frame.time_s * 1e9), 10**9)
        file.write(struct.pack("<IIII", seconds, nanoseconds, len(data), len(data)) + data)


def _frame_bytes(frame: Frame) -> bytes:
    """Where type 2 has RTC_ID and SEQ_ID, it has the round, the message and the part."""
    ends = _address(frame.destination) + _address(frame.source)
    part = frame.is_last << 7 | frame.part % 128
    ids = struct.pack(">HBB", frame.round % 2**16, frame.message % 256, part)
    size = len(ids) + len(frame.payload)
    headers = struct.pack(
        ">HHHBBH", _VLAN_TYPE, _VLAN_TAG, _ECPRI_TYPE, _REVISION_1, _MESSAGE_TYPE, size
    )
    data = (ends + headers + ids + frame.payload).ljust(LEAST_FRAME - _CHECKSUM_BYTES, b"\0")
    return data + struct.pack("<I", zlib.crc32(data))


def _address(node: int) -> bytes:
    """Locally administered: 02:00:00, then 00 for the CS, 01 for an AP or 02 for a switch."""
    kind, index = (0, 0) if node == CS else (1, node) if node > CS else (2, CS - 1 - node)
    return struct.pack(">BHBH", 2, 0, kind, index)
