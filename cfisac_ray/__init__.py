"""An actor-based emulator of cell-free ISAC networks.

The names in ``__all__`` are the whole public API; submodules may change in any release.
They load on first use, because every actor imports this package.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cfisac_ray.version import __version__ as __version__

if TYPE_CHECKING:
    from cfisac_ray.algorithms.jointopt.protocol import JointOpt
    from cfisac_ray.algorithms.splitopt.protocol import SplitOpt
    from cfisac_ray.analysis import Results
    from cfisac_ray.api import load, run
    from cfisac_ray.cli.check import check
    from cfisac_ray.cli.comparison import compare
    from cfisac_ray.cli.overhead import overhead
    from cfisac_ray.errors import InputError
    from cfisac_ray.nodes import (
        BOTH,
        LISTEN,
        SLEEP,
        TRANSMIT,
        AccessPoint,
        CentralServer,
        Compute,
        From,
        Goal,
        Inapplicable,
        LargeScale,
        Local,
        Message,
        Missed,
        Network,
        Protocol,
        ReceiveAccessPoint,
        Scene,
        SelectionAccessPoint,
        SelectionServer,
        Selector,
        Sensing,
        SensingServer,
        SensingTransmitter,
        Timer,
        To,
        Uplink,
        UplinkAccessPoint,
        UplinkLocal,
        UplinkNetwork,
        UplinkServer,
    )
    from cfisac_ray.objective import Objective
    from cfisac_ray.radio.beams import sensing_beams, split_power, zero_forcing
    from cfisac_ray.radio.formulas import sensing_snr, sinr
    from cfisac_ray.study.draws import draw
    from cfisac_ray.study.scenario.schema import Scenario

__all__ = [
    "BOTH",
    "LISTEN",
    "SLEEP",
    "TRANSMIT",
    "AccessPoint",
    "CentralServer",
    "Compute",
    "From",
    "Goal",
    "Inapplicable",
    "InputError",
    "JointOpt",
    "LargeScale",
    "Local",
    "Message",
    "Missed",
    "Network",
    "Objective",
    "Protocol",
    "ReceiveAccessPoint",
    "Results",
    "Scenario",
    "Scene",
    "SelectionAccessPoint",
    "SelectionServer",
    "Selector",
    "Sensing",
    "SensingServer",
    "SensingTransmitter",
    "SplitOpt",
    "Timer",
    "To",
    "Uplink",
    "UplinkAccessPoint",
    "UplinkLocal",
    "UplinkNetwork",
    "UplinkServer",
    "check",
    "compare",
    "draw",
    "load",
    "overhead",
    "run",
    "sensing_beams",
    "sensing_snr",
    "sinr",
    "split_power",
    "zero_forcing",
]

_HOMES = {
    "InputError": "errors",
    "JointOpt": "algorithms.jointopt.protocol",
    "Objective": "objective",
    "Results": "analysis",
    "Scenario": "study.scenario.schema",
    "SplitOpt": "algorithms.splitopt.protocol",
    "check": "cli.check",
    "compare": "cli.comparison",
    "draw": "study.draws",
    "load": "api",
    "overhead": "cli.overhead",
    "run": "api",
    "sensing_beams": "radio.beams",
    "sensing_snr": "radio.formulas",
    "sinr": "radio.formulas",
    "split_power": "radio.beams",
    "zero_forcing": "radio.beams",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'nodes')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
