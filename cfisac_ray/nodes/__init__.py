"""The API that every protocol, built-in or plug-in, is written against."""

from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.base import Answer, Outgoing, To
from cfisac_ray.nodes.knowledge import Inapplicable, Local, Network
from cfisac_ray.nodes.precoding import AccessPoint, CentralServer, Protocol
from cfisac_ray.nodes.script import From, Missed, Script
from cfisac_ray.nodes.selection import (
    Goal,
    LargeScale,
    SelectionAccessPoint,
    SelectionServer,
    Selector,
)
from cfisac_ray.nodes.sensing import (
    ReceiveAccessPoint,
    Sensing,
    SensingAnswer,
    SensingServer,
    SensingTransmitter,
)
from cfisac_ray.nodes.timing import Compute, Timer
from cfisac_ray.nodes.uplink import (
    Uplink,
    UplinkAccessPoint,
    UplinkLocal,
    UplinkNetwork,
    UplinkServer,
)
from cfisac_ray.radio.roles import BOTH, LISTEN, SLEEP, TRANSMIT
from cfisac_ray.radio.sensing.scene import Scene

__all__ = [
    "BOTH",
    "LISTEN",
    "SLEEP",
    "TRANSMIT",
    "AccessPoint",
    "Answer",
    "CentralServer",
    "Compute",
    "From",
    "Goal",
    "Inapplicable",
    "LargeScale",
    "Local",
    "Message",
    "Missed",
    "Network",
    "Outgoing",
    "Protocol",
    "ReceiveAccessPoint",
    "Scene",
    "Script",
    "SelectionAccessPoint",
    "SelectionServer",
    "Selector",
    "Sensing",
    "SensingAnswer",
    "SensingServer",
    "SensingTransmitter",
    "Timer",
    "To",
    "Uplink",
    "UplinkAccessPoint",
    "UplinkLocal",
    "UplinkNetwork",
    "UplinkServer",
]
