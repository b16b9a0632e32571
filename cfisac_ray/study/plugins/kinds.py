"""The kinds of plug-in that have nodes. The loader and `cfisac check` go by this table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from cfisac_ray import nodes
from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES
from cfisac_ray.algorithms.uplink import BUILT_IN_POWER_RULES, BUILT_IN_UPLINKS
from cfisac_ray.phases.selection_settings import SelectionSettings
from cfisac_ray.phases.uplink.settings import UplinkSettings
from cfisac_ray.radio.sensing.settings import SensingSettings


@dataclass(frozen=True, eq=False)
class Kind:
    noun: str
    base: type
    #: The attributes that name its node classes, each with its base. The first is that of the
    #: ordinary APs, and "server" is that of the CS.
    nodes: Mapping[str, type]
    built_in: Mapping[str, str]
    #: The keys that stand beside its parameters in a scenario.
    other_keys: Collection[str]
    needs_server: bool = True
    entry_point_group: str | None = None

    @property
    def ap_attribute(self) -> str:
        return next(iter(self.nodes))


PROTOCOL = Kind(
    noun="protocol",
    base=nodes.Protocol,
    nodes={"access_point": nodes.AccessPoint, "server": nodes.CentralServer},
    built_in=BUILT_IN,
    other_keys=("name", "label", "access_points"),
    needs_server=False,
    entry_point_group="cfisac_ray.protocols",
)
SENSING = Kind(
    noun="scheme",
    base=nodes.Sensing,
    nodes={
        "transmitter": nodes.SensingTransmitter,
        "receiver": nodes.ReceiveAccessPoint,
        "server": nodes.SensingServer,
    },
    built_in=BUILT_IN_SCHEMES,
    other_keys=tuple(SensingSettings.model_fields),
)
UPLINK = Kind(
    noun="uplink scheme",
    base=nodes.Uplink,
    nodes={"access_point": nodes.UplinkAccessPoint, "server": nodes.UplinkServer},
    built_in=BUILT_IN_UPLINKS,
    other_keys=PROTOCOL.other_keys,
)
POWER_RULE = replace(
    UPLINK,
    noun="rule of power control",
    built_in=BUILT_IN_POWER_RULES,
    other_keys=UplinkSettings.model_fields.keys() - {"exponent"},
)
SELECTOR = Kind(
    noun="selector",
    base=nodes.Selector,
    nodes={"access_point": nodes.SelectionAccessPoint, "server": nodes.SelectionServer},
    built_in={
        name: f"cfisac_ray.algorithms.selection:{name.title()}"
        for name in ("nearest", "greedy", "exhaustive")
    },
    other_keys=tuple(SelectionSettings.model_fields),
    needs_server=False,
)
#: What a scenario may list under `protocols`.
LISTED = (PROTOCOL, UPLINK)
KINDS = (*LISTED, SENSING, POWER_RULE, SELECTOR)
