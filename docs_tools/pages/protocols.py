"""The table of docs/protocols.md, and the README's figures that come from it."""

from docs_tools.registry import part
from docs_tools.studies import run, summary
from docs_tools.text import fill, number, percent, table


@part
def all_protocols() -> None:
    results = run("docs_tools/scenarios/all_protocols.toml")
    lines = [
        [
            f"`{row.protocol}`",
            *(number(each, 2) for each in (row.min_sinr_db, row.sensing_snr_db)),
            *(number(each, 2) for each in (row.sinr_gap_db, row.sensing_gap_db)),
            percent(row.floor_met),
            number(row.rounds),
            number(row.wire_bytes, 0),
        ]
        for row in results.summary.itertuples()
    ]
    header = ["Protocol", "Minimum SINR (dB)", "Sensing SNR (dB)", "SINR gap (dB)"]
    header += ["Sensing gap (dB)", "Floor met", "Rounds", "Wire bytes"]
    fill("docs/protocols.md", "all-protocols", table(header, lines))
    fill("README.md", "splitopt-gap", number(summary(results, "splitopt").sensing_gap_db))
    fill("README.md", "jointopt-gap", number(summary(results, "jointopt").sinr_gap_db, 0))
    fill("README.md", "stripe-gap", number(summary(results, "stripe-floor").sensing_gap_db, 2))
