"""The table and figures of docs/monograph.md."""

from docs_tools.registry import part
from docs_tools.studies import keep_figure, rows, run, summary
from docs_tools.text import fill, number, table


@part
def book_fig6() -> None:
    results, lines = run("book-fig6"), []
    schemes = [(label, "pilots") for label in results.summary.protocol.unique()]
    for label, clusters in [*schemes, ("mmse", "all"), ("l_mmse", "all")]:
        point = {"network.clusters": clusters}
        row, users = summary(results, label, point), rows(results.users, label, point)
        efficiencies = users.se_bps_hz[users.realization == 0]
        once = row.statistics_bytes * users.realization.nunique()
        lines.append(
            [
                f"`{label}`" + (", all APs" if clusters == "all" else ""),
                *(number(each, 2) for each in efficiencies.quantile([0.1, 0.5])),
                number((row.bytes - row.statistics_bytes) / row.tx_aps, 0),
                number(once / row.tx_aps, 0),
            ]
        )
    header = ["Scheme", "10% point", "Median", "Bytes in each realization", "Bytes once a drop"]
    fill("docs/monograph.md", "book-fig6", table(header, lines))
    for name in ("book-fig6-centralized", "book-fig6-distributed"):
        keep_figure(results, name, name)
