"""docs/sensing.md"""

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
def position_vs_bytes() -> None:
    results = studies.run("position-vs-bytes", {"drops": 2, "sensing.looks": 30})
    rows = [
        [
            f"`{row['sensing.scheme']}`, {row['fronthaul.number_format']}",
            *(number(row[f"sensing_{each}_bytes"], 0) for each in ("setup", "look")),
            *(number(row[each], 2) for each in ("measured_detection", "false_targets")),
            *(number(row[each], 3) for each in ("position_rmse_m", "velocity_rmse_mps")),
        ]
        for _, row in results.summary.iterrows()
    ]
    header = ["Scheme", "Set-up bytes", "Look bytes", "Found", "False targets"]
    fill(PAGE, "moving", table([*header, "Position (m)", "Velocity (m/s)"], rows))
    studies.keep_figure(results, "range-doppler", "range-doppler")


@part
def tracking() -> None:
    results = studies.run("tracking", {"drops": 1, "realizations": 20})
    studies.keep_figure(results, "sensing-track", "sensing-track")


@part
def sensing_example() -> None:
    source = (ROOT / "examples" / "whitened_beam.py").read_text("utf-8")
    fill(PAGE, "example", code(source, "python"))
