"""The figure and the table of docs/roles.md."""

from docs_tools.registry import part
from docs_tools.studies import keep_figure, run, summary
from docs_tools.text import fill, number, table

SELECTORS = ("nearest", "greedy", "exhaustive")


@part
def selectors() -> None:
    results, lines = run("roles"), []
    keep_figure(results, "energy", "roles")
    for count in (3, 5, 10):
        points = ({"selection.selector": x, "selection.transmit_aps": count} for x in SELECTORS)
        rows = [summary(results, "centralized", point) for point in points]
        scores = [number(row.sensing_snr_db) for row in rows]
        lines.append([str(count), number(rows[0].power_w), *scores])
    header = ["Transmitters", "Power (W)", *(f"`{each}` (dB)" for each in SELECTORS)]
    fill("docs/roles.md", "selectors", table(header, lines))
