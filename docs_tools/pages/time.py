"""The measured parts of docs/time.md."""

from docs_tools.registry import part
from docs_tools.studies import keep_figure, rows, run, summary
from docs_tools.text import ROOT, fill, number, table

PAGE = "docs/time.md"
FORMS = ("all 8", "first 7")


@part
def stragglers() -> None:
    results, slow = run("stragglers"), {"fronthaul.links.ap7.compute_us": 5000}
    for name in ("stragglers-time", "stragglers-sinr"):
        keep_figure(results, name, name)
    cases: dict[str, dict[str, float]] = {
        "As in the scenario": {},
        "`step` = 0.3, not 0.1": {f"{form}.step": 0.3 for form in FORMS},
        "4 antennas, not 10": {"network.antennas": 4},
        "2 antennas": {"network.antennas": 2},
    }
    lines = []
    for name, overrides in cases.items():
        own = run("stragglers", slow | overrides)
        forms = [summary(own, form) for form in FORMS]
        sinrs = [number(each.min_sinr_db, 2) for each in forms]
        lines.append([name, *sinrs, *(number(each.fronthaul_time_s * 1e3) for each in forms)])
    header = [f"{title}, {form}" for title in ("Min. SINR (dB)", "Time (ms)") for form in FORMS]
    fill(PAGE, "stragglers", table(["Setting", *header], lines))


@part
def slots_and_load() -> None:
    for scenario, endings in (
        ("slot-length", ("sinr", "rate")),
        ("total-load", ("all", "clusters")),
    ):
        for name in (f"{scenario}-{ending}" for ending in endings):
            keep_figure(run(scenario), name, name)


@part
def warm_start() -> None:
    shifts = [3, 10, 30]
    scenario = {
        "drops": 20,
        "realizations": 10,
        "network": {"aps": 9},
        "time": {"slot_us": 4000},
        "protocols": [
            {"name": f"{ROOT}/examples/consensus.py:Consensus", "label": "cold"},
            {"name": f"{ROOT}/examples/warm_start.py:WarmStart", "label": "warm"},
        ],
        "sweep": {"channel.doppler_hz": shifts},
    }
    later, lines = run(scenario).runs.query("realization > 0"), []
    for shift in shifts:
        starts = [rows(later, label, {"channel.doppler_hz": shift}) for label in ("cold", "warm")]
        cells = [number(each[name].mean()) for name in ("rounds", "min_sinr_db") for each in starts]
        lines.append([shift, *cells])
    header = ["Rounds, cold", "Rounds, warm", "Min. SINR (dB), cold", "Min. SINR (dB), warm"]
    fill(PAGE, "warm-start", table(["Doppler shift (Hz)", *header], lines))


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
