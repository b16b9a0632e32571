"""The table and figures of docs/uplink.md."""

from cfisac_ray.report.uplink import kbit_per_block, overtaking
from cfisac_ray.report.variants import Study, by_label
from docs_tools.registry import part
from docs_tools.studies import keep_figure, run, summary
from docs_tools.text import fill, number, table

PAGE = "docs/uplink.md"


@part
def uplink_fig2b() -> None:
    results, lines = run("uplink-fig2b"), []
    for level in (1, 2, 3, 4):
        row = summary(results, f"uplink_level{level}")
        rates = (row[f"uplink_se_bps_hz{suffix}"] for suffix in ("", "_median", "_p5"))
        kbit = 8e-3 * (row.bytes - row.statistics_bytes) / row.tx_aps
        lines.append([level, *(number(each, 2) for each in rates), number(kbit, 0)])
    header = ["Level", "Mean", "Median", "5% point", "kbit a block and link"]
    fill(PAGE, "uplink-fig2b", table(header, lines))
    keep_figure(results, "uplink-fig2b", "uplink-fig2b")


@part
def uplink_bits() -> None:
    results = run("uplink-bits")
    estimates, samples = (sorted(x, key=kbit_per_block) for x in by_label(Study(results).scored))
    point = overtaking(samples, estimates)
    assert point is not None
    best = (number(line[-1].mean("uplink_se_bps_hz"), 2) for line in (estimates, samples))
    text = "Estimates level off at {} bit/s/Hz and samples at {}.".format(*best)
    fill(PAGE, "uplink-bits", f"{text} Samples overtake at about {point[0]:.0f} kbit.")
    keep_figure(results, "uplink-bits", "uplink-bits")
