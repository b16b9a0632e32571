"""The tables of docs/stripe-baselines.md."""

from typing import Any

from docs_tools.networks import FULL_RANK, LOW_RANK, URBAN_GRID, Case
from docs_tools.registry import part
from docs_tools.studies import run, summary
from docs_tools.text import fill, number, percent, table

PAGE = "docs/stripe-baselines.md"
CHAIN = {"fronthaul.topology": "chain"}
PASSES = (1, 2, 3, 6)
BASELINES = ("central_rzf", "local_rzf", "local_mmse", "mr")
MAX_MIN_CASES = (
    FULL_RANK,
    LOW_RANK,
    Case("`paper`", 1000, 8, 16, drops=3),
    Case("`umi`", 3, 10, 6, drops=50),
    Case("`umi`", 30, 4, 8, drops=50),
)
FLOOR_CASES = (
    (FULL_RANK, 15),
    (LOW_RANK, 15),
    (LOW_RANK, 27),
    (Case("`paper`", 100, 4, 12, drops=6), 35),
    (Case("`paper`", 3, 10, 5, drops=20, targets=2), 15),
    (URBAN_GRID, 15),
    (URBAN_GRID, 45),
    (Case("`umi` grid, 10 dBm", 30, 4, 8, drops=20), 20),
    (Case("`umi` grid, 10 dBm", 30, 4, 8, drops=20, targets=3, receivers=2), 20),
)


def bound_db(case: Case) -> float:
    return summary(run(case.scenario(["centralized"])), "centralized").sinr_bound_db


def sinr_gap(case: Case, protocol: dict[str, Any], overrides: dict[str, Any]) -> str:
    """The bound comes from a study of its own, so that its messages need not cross the chain."""
    reached = run(case.scenario([protocol]), overrides).summary.min_sinr_db.item()
    return number(bound_db(case) - reached, 2)


@part
def stripe_max_min() -> None:
    lines = [
        [
            *(case.channels, case.sizes, case.drops, number(bound_db(case), 2)),
            *(sinr_gap(case, {"name": "stripe", "passes": passes}, CHAIN) for passes in PASSES),
            *(sinr_gap(case, {"name": name, "power_split": 1}, {}) for name in BASELINES),
        ]
        for case in MAX_MIN_CASES
    ]
    header = ["Channels", "N, M, K", "Drops", "Bound (dB)", "`stripe`, 1 pass", *PASSES[1:]]
    fill(PAGE, "max-min", table([*header, *(f"`{name}`" for name in BASELINES)], lines))


@part
def stripe_formats() -> None:
    formats, lines = ("float32", "float16", "bfp16", "bfp9"), []
    for case in MAX_MIN_CASES:
        links = [CHAIN | {"fronthaul.number_format": name} for name in formats]
        gaps = [sinr_gap(case, {"name": "stripe"}, each) for each in links]
        lines.append([case.channels, case.sizes, *gaps])
    fill(PAGE, "formats", table(["Channels", "N, M, K", *formats], lines))


@part
def stripe_loss() -> None:
    lines = []
    for case in (FULL_RANK, LOW_RANK):
        for topology in ("star", "chain"):
            links = {"fronthaul.topology": topology, "fronthaul.loss": 0.3}
            gaps = [sinr_gap(case, {"name": "stripe", "passes": n}, links) for n in (1, 3, 6, 20)]
            silence = sinr_gap(case, {"name": "stripe"}, links | {"fronthaul.loss": 1})
            lines.append([case.sizes, topology, *gaps, silence])
    header = ["N, M, K", "Topology", "1 pass", 3, 6, 20, "With every message lost"]
    fill(PAGE, "loss", table(header, lines))


@part
def stripe_at_a_floor() -> None:
    lines = []
    for case, floor in FLOOR_CASES:
        protocols = [{"name": name, "sinr_floor_db": floor} for name in ("centralized", "stripe")]
        results = run(case.scenario(protocols), CHAIN | {"sweep": {"stripe.passes": list(PASSES)}})
        own = [summary(results, "stripe", {"stripe.passes": passes}) for passes in PASSES]
        lines.append(
            [
                *(case.channels, f"{case.sizes}, {case.targets}", case.drops, floor),
                *(number(row.sensing_gap_db, 2) for row in own),
                percent(summary(results, "centralized").floor_met),
                percent(summary(results, "stripe", {"stripe.passes": 3}).floor_met),
            ]
        )
    header = ["Channels", "N, M, K, Q", "Drops", "Floor (dB)", "1 pass", *PASSES[1:]]
    fill(PAGE, "floor", table([*header, "Floor feasible", "Met in 3 passes"], lines))


@part
def stripe_floor_faults() -> None:
    links: dict[str, dict[str, Any]] = {
        "No fault": {},
        "float16": {"number_format": "float16"},
        "bfp9": {"number_format": "bfp9"},
        "1% loss": {"loss": 0.01},
        "10% loss": {"loss": 0.1},
        "30% loss": {"loss": 0.3},
        "10% loss, 2 retries": {"loss": 0.1, "retries": 2},
    }
    protocols = [{"name": "stripe", "sinr_floor_db": 15}]
    own = [run({"protocols": protocols, "fronthaul": keys}).summary for keys in links.values()]
    lines = [
        ["Minimum SINR (dB)", *(number(each.min_sinr_db.item(), 2) for each in own)],
        ["Sensing SNR (dB)", *(number(each.sensing_snr_db.item()) for each in own)],
        ["Floor met", *(percent(each.floor_met.item()) for each in own)],
    ]
    fill(PAGE, "floor-faults", table(["Fronthaul", *links], lines))
