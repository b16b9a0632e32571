"""The figures of docs/fronthaul.md."""

from docs_tools.registry import part
from docs_tools.studies import run, summary
from docs_tools.text import fill, number

PAGE = "docs/fronthaul.md"


@part
def saving() -> None:
    scenario = {
        "drops": 20,
        "protocols": ["splitopt", {"name": "centralized", "sinr_floor_db": 15}],
        "time": {"slot_us": 1000},
        "fronthaul": {"resource_blocks": 273, "rate_mbps": 25_000, "data": {"split": "symbols"}},
    }
    central, split = (summary(run(scenario), name) for name in ("centralized", "splitopt"))
    fill(PAGE, "control-ratio", number(central.control_gbps / split.control_gbps, 0))
    fill(PAGE, "load-ratio", number(central.link_load / split.link_load, 2))
