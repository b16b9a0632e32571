"""The nodes of a protocol, which sets the APs' precoders.

They live for one drop, and `start` is called once for each realization of that drop.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

from cfisac_ray.arrays import Complex
from cfisac_ray.nodes.base import AccessPointNode, ServerNode, set_status
from cfisac_ray.nodes.knowledge import Local, Network
from cfisac_ray.nodes.state import state_of


class AccessPoint(AccessPointNode):
    """A transmit AP. Each method returns what to send: a message for the CS, `To`, or a list.

    A script `run` yields the same, and is given a message from the CS, `From` or `Missed`.
    """

    #: All that this AP knows without being told.
    local: Local
    #: (M, K + sensing columns), in the scenario's own units. Keep it current: it is what is scored.
    precoder: Complex


class CentralServer(ServerNode):
    """The CS. Each method returns one message for all APs, a dict by AP index, or `None`.

    It may return that in a list, together with `Timer` and `Compute`.
    A script `run` yields the same, and is given each round's reports. Its return finishes the run.
    """

    #: All that the CS knows without being told.
    network: Network

    def finish(self, status: str = "ok", reason: str = "") -> None:
        """Set the run's status. What is returned next is still sent; the CS is called no more."""
        set_status(self, status, reason)
        state_of(self).is_finished = True


class Algorithm:
    """What a scenario can list under `protocols`."""

    __stacked__: ClassVar[bool] = False

    #: With "events", every message is handled when it arrives, and nodes have clocks and timers.
    timing: ClassVar[str] = "rounds"

    def __init_subclass__(cls, stacked: bool = False, **others: Any) -> None:
        super().__init_subclass__(**others)
        cls.__stacked__ = stacked

    @classmethod
    def choose(cls, parameters: Any, network: Network) -> dict[str, Any]:
        """Values for parameters that the scenario left to the protocol. The results name them."""
        return {}


class Protocol(Algorithm):
    """An AP class, an optional server class and an optional Pydantic `Parameters` model.

    It, or its parameters, may have an `Objective` as `objective`. Without one, a parameter called
    `sinr_floor_db` is its floor. A run scored below the floor is `floor_unmet`.

    With `class Mine(Protocol, stacked=True)`, channels, precoders and the arrays of messages have a
    first axis of realizations. A subclass has that only if it says so too.
    """

    #: The class of the APs.
    access_point: ClassVar[type[AccessPoint]]
    #: The class of the CS, if the protocol has one.
    server: ClassVar[type[CentralServer] | None] = None
    #: Other classes for single APs, by AP index.
    access_points: ClassVar[Mapping[int, type[AccessPoint]]] = {}
