"""The tables of docs/splitopt-jointopt.md."""

from typing import Any

import pandas as pd

from docs_tools.registry import part
from docs_tools.studies import both_scores, run
from docs_tools.text import fill, number, percent, table

PAGE = "docs/splitopt-jointopt.md"
NETWORKS: dict[str, dict[str, Any]] = {
    "4 APs × 10 antennas": {},
    "11 APs × 3 antennas": {"network.aps": 11, "network.antennas": 3},
    '4 × 10, `model = "umi"`': {"channel.model": "umi"},
}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "SplitOpt, 15 dB floor": ("splitopt", {}),
    "SplitOpt, 30% loss": ("splitopt", {"fronthaul.loss": 0.3}),
    "JointOpt, λ = 0.3": ("jointopt", {"jointopt.tradeoff": 0.3}),
    "JointOpt, λ = 0.6": ("jointopt", {}),
    "JointOpt, λ = 0.9": ("jointopt", {"jointopt.tradeoff": 0.9}),
    "JointOpt, its starting precoder": ("jointopt", {"fronthaul.loss": 1}),
    'JointOpt, `variant = "printed"`': ("jointopt", {"jointopt.variant": "printed"}),
    "JointOpt, 30% loss": ("jointopt", {"fronthaul.loss": 0.3}),
}
LARGE = {"network.users": 16, "network.antennas": 8}
URBAN = {"channel.model": "umi"}
JOINTOPT_CASES: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "One user": {"network.users": 1},
    "Two users": {"network.users": 2},
    "No target": {"network.targets": 0},
    "λ = 1": {"jointopt.tradeoff": 1},
    "100 transmit APs of 8 antennas, 16 users (30 drops)": LARGE
    | {"network.aps": 101, "drops": 30},
    "1,000 such APs (3 drops)": LARGE | {"network.aps": 1001, "drops": 3},
    "bfp4": {"fronthaul.number_format": "bfp4"},
    "`umi`": URBAN,
    '`umi`, `share = "equal"`': URBAN | {"jointopt.share": "equal"},
    "`umi`, float16": URBAN | {"fronthaul.number_format": "float16"},
    "`umi`, bfp8": URBAN | {"fronthaul.number_format": "bfp8"},
    "`umi`, bfp4": URBAN | {"fronthaul.number_format": "bfp4"},
}


def measured(protocol: str, overrides: dict[str, Any]) -> pd.Series:
    return run({"protocols": [protocol], "drops": 300}, overrides).summary.iloc[0]


@part
def splitopt_and_jointopt() -> None:
    lines = []
    for case, (protocol, overrides) in CASES.items():
        cells = []
        for network in NETWORKS.values():
            row = measured(protocol, network | overrides)
            iterates = protocol == "jointopt" and overrides.get("fronthaul.loss") != 1
            capped = percent(row.not_converged / row.runs)
            effort = f" ({number(row.rounds)}; {capped})" if iterates else ""
            cells.append(both_scores(row) + effort)
        lines.append([case, *cells])
    fill(PAGE, "networks", table(["Protocol", *NETWORKS], lines))


@part
def jointopt_cases() -> None:
    lines = []
    for case, overrides in JOINTOPT_CASES.items():
        row = measured("jointopt", overrides)
        capped = percent(row.not_converged / row.runs)
        lines.append([case, number(row.min_sinr_db), number(row.rounds - 1), capped])
    header = ["Change from the defaults", "Minimum SINR (dB)", "Iterations", "Runs at the cap"]
    fill(PAGE, "jointopt-cases", table(header, lines))
