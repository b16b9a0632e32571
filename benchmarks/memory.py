"""Runs studies at the limits, one at a time in 6 GB of address space, and prints their peaks.

    python -m benchmarks.memory [CASE ...]

Linux only. Each line has the estimate of `scenario/memory.py` beside the measured peak.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import record

ADDRESS_SPACE_BYTES = 6_000_000 * 1024
_PILOTS = {"model": "book", "pilots": {"length": 10}}


def _study(protocol: str, aps: int, antennas: int, users: int, **keys: Any) -> dict[str, Any]:
    network = {"aps": aps, "antennas": antennas, "users": users, **keys.pop("network", {})}
    return {"protocols": [protocol], "drops": 1, "network": network, **keys}


CASES = {
    "small": _study("centralized", 4, 10, 6),
    "many-users": _study("mr", 2, 1, 1024, drops=500),
    "users-and-realizations": _study("mr", 4, 10, 1024, realizations=400),
    "most-entries": _study("mr", 5, 4096, 1024),
    "most-aps": _study("mr", 10_000, 1, 1024, network={"targets": 64, "receive_aps": 64}),
    "most-realizations": _study("mr", 2, 1, 150, realizations=100_000),
    "large-optimum": _study("centralized", 1000, 800, 19),
    "1000-aps": _study("centralized", 1000, 10, 100),
    "1000-aps-jointopt": _study("jointopt", 1000, 10, 100),
    "1000-aps-stripe": _study("stripe", 1000, 10, 100, fronthaul={"topology": "chain"}),
    "1000-aps-pilots": _study("mmse", 1000, 10, 100, channel=_PILOTS),
    "1000-realizations": _study("central_rzf", 100, 10, 40, realizations=1000),
    "1000-realizations-pilots": _study("mr", 100, 10, 40, realizations=1000, channel=_PILOTS),
    "saved-precoders": _study("mr", 100, 10, 40, realizations=1000, save_precoders=True),
    "longest-chain": _study("centralized", 2000, 1, 1, fronthaul={"topology": "chain"}),
}


def measure(scenario: dict[str, Any]) -> str:
    """In a process of its own, since the limit and the peak are the process's."""
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE_BYTES, ADDRESS_SPACE_BYTES))
    import cfisac_ray
    from cfisac_ray.study.scenario.memory import Footprint, Load
    from cfisac_ray.study.scenario.plan import make_plan

    try:
        variant = make_plan(scenario).variants[0]
    except cfisac_ray.InputError as error:
        return f"refused after {time.process_time():.1f} s: {error}"
    point = variant.sweep_point
    load = Load("", variant.program, variant.parameters)
    route = point.topology.longest_route
    footprint = Footprint(point.scenario, point.source.sizes, [load], None, route)
    # As after a study's first batch, the libraries for results have taken their share.
    cfisac_ray.run({"protocols": scenario["protocols"], "drops": 1}, backend="inline")
    with tempfile.TemporaryDirectory() as folder:
        statuses = set(cfisac_ray.run(scenario, folder, backend="inline").runs.status)
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    mapped, resident = (int(status[key].split()[0]) * 1024 / 1e9 for key in ("VmPeak", "VmHWM"))
    sizes = scenario["network"]
    case = f"{scenario['protocols'][0]}, {sizes['aps']:,} APs, {sizes['users']:,} users"
    peak = round(resident, 2)
    name = f"{case}, realizations = {scenario.get('realizations', 1):,}"
    record.note(name=name, unit="GB", median=peak, low=peak, high=peak)
    return (
        f"{'/'.join(sorted(statuses))}, {(footprint.bytes + footprint.sample_bytes) / 1e9:.1f} GB "
        f"estimated for a drop, {resident:.1f} GB resident, {mapped:.1f} GB mapped, "
        f"{time.process_time():.0f} s of CPU"
    )


def main(names: list[str]) -> None:
    for name in names or CASES:
        if name.startswith("{"):
            print(measure(json.loads(name)))
        else:
            print(f"{name}: ", end="", flush=True)
            subprocess.run([sys.executable, "-m", "benchmarks.memory", json.dumps(CASES[name])])


if __name__ == "__main__":
    main(sys.argv[1:])
