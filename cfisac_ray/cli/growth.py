"""How each protocol's bytes grow with the number of APs: the table, its files and the figure."""

from dataclasses import replace
from math import nan

import numpy as np
import pandas as pd
from matplotlib import ticker

from cfisac_ray.analysis import Results
from cfisac_ray.cli.compare.other_rankings import UplinkRanking
from cfisac_ray.cli.compare.ranking import Edition, Ranking
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Column, Table, attempt, csv_text
from cfisac_ray.report.build import extent_of, write_page
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.style import Styles, report_style
from cfisac_ray.report.summary import trouble_blocks
from cfisac_ray.report.variants import Study, Variant, grouped
from cfisac_ray.results.atomic import atomically

CSV_FILE, LATEX_FILE = "overhead.csv", "overhead.tex"
_TOTAL, _AT_CS = "wire_bytes", "cs_wire_bytes"
_BYTES = {_AT_CS: "At the CS", "busiest_link_wire_bytes": "Busiest link", _TOTAL: "In all"}
_IN_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},  # or after \\ they would be its arguments
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
        "∞": r"$\infty$",
        words.ABSENT: "--",
    }
)


class Growth:
    """Of a study that sweeps `network.aps`, and whose first protocol is the optimum."""

    def __init__(self, results: Results) -> None:
        self.study = study = Study(results)
        kind = UplinkRanking if study.variants[0].is_uplink else Ranking
        points = grouped(study.distinct, lambda variant: variant.facts["world"])
        self.rankings = [kind(Edition("overhead", 1), study, variants) for variants in points]
        standings = {x.variant.number: x for each in self.rankings for x in each.standings}
        #: Each protocol's variants, from the fewest APs up.
        self._lines = grouped(map(_unsized, study.distinct), str)
        gap = "gap_db" if kind is Ranking else "gap_bps_hz"
        rows = []
        for line in self._lines:
            exponents = {f"{name}_exponent": _exponent(line, name) for name in _BYTES}
            for variant in line:
                standing = standings[variant.number]
                rows.append(
                    {"protocol": str(variant), "tx_aps": variant.facts["tx_aps"]}
                    | {name: variant.mean(name) for name in _BYTES}
                    | exponents
                    | {gap: standing.gap_db.value if standing.rank else nan}
                    | {"floors_met": standing.served_share}
                )
        self.rows = pd.DataFrame(rows)
        self._counts = sorted(set(self.rows.tx_aps))
        silent = [str(x[0]) for x in self._lines if all(each.mean(_TOTAL) == 0 for each in x)]
        self._silence = f" Sending nothing: {', '.join(silent)}." * bool(silent)
        self.table = self._table(gap)

    def write(self, report: bool) -> None:
        results = self.study.results
        csv = csv_text([list(self.rows), *self.rows.to_numpy(object).tolist()])
        for name, text in ((CSV_FILE, csv), (LATEX_FILE, _latex(self.table))):
            with atomically(results.path / name) as draft:
                draft.write_text(text, encoding="utf-8")
        if not report:
            return
        with report_style():
            blocks: list[Block] = [attempt("the figure", self.chart), self.table]
            write_page(
                results.path,
                [("Warnings", each) for each in trouble_blocks(self.study, None)]
                + [("Overhead", each) for each in blocks],
                description=results.scenario["description"],
                extent=extent_of(self.study),
                packages=results.scenario["provenance"]["packages"],
                settings={key: x for key, x in results.scenario.items() if key != "provenance"},
            )

    def chart(self) -> Chart:
        """The bytes at the CS get a panel too, unless they are all there are, as in a star."""
        lines = [line for line in self._lines if any(each.mean(_TOTAL) > 0 for each in line)]
        entries = Styles(self.study.variants).lines([line[0] for line in lines])
        labels = {_TOTAL: "Wire bytes, all links"}
        if not self.rows[_AT_CS].equals(self.rows[_TOTAL]):
            labels[_AT_CS] = "Wire bytes at the CS"
        panels = []
        for column, label in labels.items():
            curves = [
                Curve(name, look, self._counts, _positive(line, column))
                for line, (name, look) in zip(lines, entries, strict=True)
            ]
            scales = (Scale(each, is_log=True) for each in ("Transmit APs", label))
            panels.append(Panel(next(scales), next(scales), curves))
        figure = canvas.figure_of(panels, height_in=0.8 + 1.4 * len(panels))
        figure.axes[-1].set_xticks(self._counts, map(str, self._counts))
        for axes in figure.axes:
            axes.yaxis.set_minor_locator(ticker.LogLocator(subs="auto"))
            axes.yaxis.set_minor_formatter(ticker.NullFormatter())
        caption = f"Mean wire bytes of a run, in both directions.{self._silence}"
        title = "Overhead against the number of APs"
        return Chart("overhead", title, caption, figure, is_stretched=True)

    def _table(self, gap: str) -> Table:
        fewest, most, ranking = self._counts[0], self._counts[-1], self.rankings[-1]
        rows = self.rows[self.rows.tx_aps == most]
        columns = [Column("Protocol", list(rows.protocol), is_text=True)]
        for name, heading in _BYTES.items():
            columns.append(Column(heading, list(map(words.amount, rows[name]))))
            columns.append(Column("Exp.", list(map(words.fixed, rows[f"{name}_exponent"]))))
        columns.append(Column(f"Gap ({ranking.unit})", list(map(words.fixed, rows[gap]))))
        served = "Floors met" if ranking.has_floor else "Served"
        columns.append(Column(served, list(map(words.share, rows.floors_met))))
        caption = (
            f"Mean wire bytes of a run with {most} transmit APs, each with the exponent of its "
            f"growth, fitted from {fewest} to {most} APs.{self._silence} {ranking.meaning()}"
        )
        caption += " It is their median." * (not ranking.is_by_mean)
        return Table.of("Overhead", caption, columns, [x[0].is_users_own for x in self._lines])


def _unsized(variant: Variant) -> Variant:
    return replace(variant, point={k: v for k, v in variant.point.items() if k != "network.aps"})


def _positive(line: list[Variant], column: str) -> list[float]:
    return [each.mean(column) if each.mean(column) > 0 else nan for each in line]


def _exponent(line: list[Variant], column: str) -> float:
    """The least-squares slope on logarithmic axes, through the sizes at which it sends."""
    x, y = np.log([each.facts["tx_aps"] for each in line]), np.log(_positive(line, column))
    sends = np.isfinite(y)
    return float(np.polyfit(x[sends], y[sends], 1)[0]) if sends.sum() > 1 else nan


def _latex(table: Table) -> str:
    """It needs no package."""
    header, *rows = (
        " & ".join(cell.translate(_IN_LATEX) for cell in row) + r" \\"
        for row in (table.header, *table.rows)
    )
    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{table.caption.translate(_IN_LATEX)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"\hline", header, r"\hline", *rows, r"\hline"),
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
