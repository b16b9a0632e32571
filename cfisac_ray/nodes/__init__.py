"""The API that every protocol, built-in or plug-in, is written against."""

from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.base import (
    AccessPoint,
    Answer,
    CentralServer,
    Inapplicable,
    Outgoing,
    Protocol,
    To,
)
from cfisac_ray.nodes.knowledge import Local, Network

__all__ = [
    "AccessPoint",
    "Answer",
    "CentralServer",
    "Inapplicable",
    "Local",
    "Message",
    "Network",
    "Outgoing",
    "Protocol",
    "To",
]
