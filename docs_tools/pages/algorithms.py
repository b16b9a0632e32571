"""The table of docs/algorithms.md, and the README's figures that come from it."""

from docs_tools.registry import part
from docs_tools.studies import run, summary
from docs_tools.text import fill, number, table


@part
def all_protocols() -> None:
    results, lines = run("docs_tools/scenarios/all_protocols.toml"), []
    for row in results.summary.itertuples():
        # Only the protocol's own name is set as code, so that a label cannot be taken for one.
        name, *settings = str(row.protocol).split("-")
        scores = (number(each, 2) for each in (row.min_sinr_db, row.sensing_snr_db))
        costs = number(row.rounds), number(row.wire_bytes, 0)
        lines.append([", ".join([f"`{name}`", *settings]), *scores, *costs])
    header = ["Protocol", "Minimum SINR (dB)", "Sensing SNR (dB)", "Rounds", "Wire bytes"]
    fill("docs/algorithms.md", "all-protocols", table(header, lines))

    stripe, optimum = summary(results, "stripe-floor"), summary(results, "centralized-floor")
    fill("README.md", "splitopt-gap", number(summary(results, "splitopt-floor").sensing_gap_db))
    fill("README.md", "jointopt-gap", number(summary(results, "jointopt").sinr_gap_db, 0))
    fill("README.md", "stripe-gap", number(stripe.sensing_gap_db, 2))
    fill("README.md", "stripe-bytes", number(stripe.wire_bytes / optimum.wire_bytes))
