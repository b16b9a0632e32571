"""The table of docs/fronthaul.md."""

from docs_tools.registry import part
from docs_tools.studies import run, summary
from docs_tools.text import fill, number, table

PAGE = "docs/fronthaul.md"


@part
def saving() -> None:
    scenario = {
        "drops": 20,
        "protocols": ["splitopt", {"name": "centralized", "sinr_floor_db": 15}],
        "time": {"slot_us": 1000},
        "fronthaul": {"resource_blocks": 273, "rate_mbps": 25_000, "data": {"split": "symbols"}},
    }
    columns = ["control_gbps", "data_gbps", "link_load"]
    central, split = (summary(run(scenario), name)[columns] for name in ("centralized", "splitopt"))
    lines = [
        ["`centralized`", *(number(each, 3) for each in central)],
        ["`splitopt`", *(number(each, 3) for each in split)],
        ["Their ratio", *(number(each, 2) for each in central / split)],
    ]
    fill(PAGE, "saving", table(["Protocol", *(f"`{name}`" for name in columns)], lines))
