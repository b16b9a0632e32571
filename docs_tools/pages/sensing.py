"""docs/sensing.md"""

from typing import Any

from cfisac_ray.study.scenario.loading import load_scenario
from docs_tools import studies
from docs_tools.registry import part
from docs_tools.text import ROOT, code, fill, number, table

PAGE = "docs/sensing.md"


@part
def sensing_vs_bytes() -> None:
    results = studies.run("sensing-vs-bytes")
    rows = []
    for _, row in results.summary.iterrows():
        number_format = row["fronthaul.number_format"]
        rows.append(
            [
                f"`{row['sensing.scheme']}`" + f", {number_format}" * (number_format != "float32"),
                *(number(row[f"sensing_{each}_bytes"], 0) for each in ("setup", "look")),
                number(row.sensing_look_wire_bytes, 0),
                number(row.measured_detection, 2),
                number(row.measured_false_alarm, 3),
                number(row.position_rmse_m, 1),
            ]
        )
    header = ["Scheme", "Set-up bytes", "Look bytes", "Look, on the wire"]
    fill(PAGE, "schemes", table([*header, "Detection", "False alarms", "RMSE (m)"], rows))
    for figure in ("sensing-bytes", "sensing-roc", "sensing-map"):
        studies.keep_figure(results, figure, figure)


@part
def sensing_at_high_snr() -> None:
    """Each drop has a bound of its own, so each is a study with a square of its own."""
    rows = []
    for seed in (1, 2, 3, 4):
        bound = studies.run(_strong_target(seed, looks=1)).runs.position_bound_m[0]
        run = studies.run(_strong_target(seed, looks=2000, search_m=6 * bound)).runs.iloc[0]
        error = run.position_rmse_m
        millimetres = (number(1e3 * each) for each in (bound, error))
        rows.append([seed, number(run.scnr_db), *millimetres, number(error / bound, 2)])
    header = ["Seed", "SCNR (dB)", "Bound (mm)", "RMSE (mm)", "RMSE over the bound"]
    fill(PAGE, "high-snr", table(header, rows))


def _strong_target(seed: int, **sensing: Any) -> dict[str, Any]:
    scenario = load_scenario("sensing-vs-bytes").document
    scenario["channel"]["radar_cross_section_m2"] = 1000
    return scenario | {
        "seed": seed,
        "drops": 1,
        "sweep": {},
        "sensing": {"scheme": "raw"} | sensing,
    }


@part
def several_targets() -> None:
    spread = [[-120, 60], [120, -60], [110, 110], [-100, -120]]
    cases = [
        ("Four, at least 170 m apart", spread, 100),
        ("The same", spread, 10_000),
        ("Two, 36 m apart", [[20, 10], [55, 20]], 1000),
        ("Two, 10 m apart, so that their squares overlap", [[20, 10], [30, 10]], 1000),
    ]
    network = {"aps": 6, "receive_aps": 2, "antennas": 4, "users": 3, "false_alarm": 0.01}
    rows = []
    for name, places, cross_section in cases:
        targets = {"target_positions_m": places, "radar_cross_section_m2": cross_section}
        scenario = {
            "drops": 1,
            "protocols": ["local_rzf"],
            "network": network | {"targets": len(places)},
            "channel": {"model": "umi", **targets},
            "sensing": {"looks": 500},
            "sweep": {"sensing.scheme": ["raw", "beam"]},
        }
        runs = studies.run(scenario).runs
        rates = [number(each, 2) for each in runs.measured_detection]
        false_alarms = number(runs.measured_false_alarm.max(), 3)
        rows.append([name, number(cross_section, 0), *rates, false_alarms])
    header = ["Targets", "Cross-section (m²)", "Detection, `raw`", "Detection, `beam`"]
    fill(PAGE, "several-targets", table([*header, "False alarms, the higher"], rows))


@part
def sensing_example() -> None:
    source = (ROOT / "examples" / "whitened_beam.py").read_text("utf-8")
    fill(PAGE, "example", code(source, "python"))
