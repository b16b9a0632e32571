"""The table of docs/wmmse.md."""

from docs_tools.networks import FULL_RANK, LOW_RANK, URBAN_GRID
from docs_tools.registry import part
from docs_tools.studies import run
from docs_tools.text import fill, number, table

PROTOCOLS = [
    {"name": "local_mmse", "power_split": 1},
    {"name": "stripe"},
    {"name": "wmmse"},
    {"name": "wmmse", "label": "plain", "stripe_passes": 0},
]


@part
def sum_rates() -> None:
    lines = []
    for case, change in (
        (FULL_RANK, {}),
        (LOW_RANK, {}),
        (URBAN_GRID, {}),
        (URBAN_GRID, {"channel.csi_nmse_db": -10}),
        (URBAN_GRID, {"network.serving_aps": 3}),
    ):
        results = run(case.scenario(PROTOCOLS), {"drops": 10, **change})
        cells = [
            f"{number(row.sum_rate_bps_hz)} ({number(row.rounds, 0)})"
            if row.inapplicable < row.runs
            else "inapplicable"
            for row in results.summary.itertuples()
        ]
        changes = [f"`{key.partition('.')[2]} = {value}`" for key, value in change.items()]
        lines.append([", ".join([case.channels, *changes]), case.sizes, *cells])
    header = ["Channels", "N, M, K", "The start", "`stripe`", "`wmmse`", "`stripe_passes = 0`"]
    fill("docs/wmmse.md", "sum-rates", table(header, lines))
