"""The tables that open the report."""

import re
from collections.abc import Callable, Iterator
from math import isfinite

from cfisac_ray.metrics.registry import metrics_of
from cfisac_ray.report import words
from cfisac_ray.report.blocks import Block, Table
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.reader import user_columns
from cfisac_ray.statuses import STATUSES

_REASONS_PER_STATUS = 3
_LONGEST_REASON = 500
_SHOWN_ELSEWHERE = ("min_sinr_db", "mean_sinr_db", "sensing_snr_db")

Column = tuple[str, Callable[[Variant], str]]


def scores_table(study: Study, styles: Styles) -> Iterator[Block]:
    yield _table(
        study,
        "Scores",
        "Means over the scored runs, with 95% intervals over drops. Decibels are averaged as "
        "decibels; a run at −∞ dB is counted beside the mean, not in it. A gap is the named "
        "optimum's certified bound, or its score where it has none, minus the protocol's score "
        "on the same drops.",
        [
            ("Min. SINR (dB)", _score("min_sinr_db", "zero_sinr")),
            ("Gap (dB)", _gap("sinr_gap")),
            ("Sensing SNR (dB)", _score("sensing_snr_db", "zero_sensing_snr")),
            ("Gap (dB)", _gap("sensing_gap")),
            ("Bytes", _amount("bytes")),
            *((status, _amount(status)) for status in STATUSES),
        ],
    )


def detail_tables(study: Study, styles: Styles) -> Iterator[Block]:
    plug_in_scores = user_columns(study.results, "runs.csv")
    further = [
        (metric.heading, _score(name) if metric.unit else _amount(name))
        for name, metric in metrics_of("run").items()
        if name not in (*_SHOWN_ELSEWHERE, *plug_in_scores)
    ]
    yield _table(
        study,
        "Fronthaul and further scores",
        "Means per scored run, over all links and both directions. Wire bytes add framing and "
        "retransmissions. Saturated scalars were too large for the number format. Choices are "
        "what a protocol took where the scenario said auto.",
        [
            ("Rounds", _amount("rounds")),
            ("Scalars", _amount("scalars")),
            ("Wire bytes", _amount("wire_bytes")),
            ("Time (ms)", _amount("fronthaul_time_s", 1e3)),
            ("Lost messages", _amount("lost")),
            ("Saturated scalars", _amount("saturated")),
            *further,
            *((column, _plug_in_score(column)) for column in plug_in_scores),
            ("Choices", lambda variant: variant.means["choices"] or words.ABSENT),
        ],
    )
    if reasons := _reasons(study):
        caption = "Inapplicable and failed runs have no score. Reasons that differ only in their "
        caption += "numbers are counted together, under the first."
        header = ("Protocol", "Status", "Runs", "Reason")
        yield Table("Runs that were not ok", caption, header, reasons, text_columns=(0, 1, 3))


def _table(study: Study, title: str, caption: str, columns: list[Column]) -> Table:
    """A column in which no variant has a value is left out."""
    leading: list[Column] = [("Protocol", lambda variant: variant.label)]
    leading += [(key, _swept(key)) for key in study.sweep_keys]
    filled = [(name, list(map(cell, study.variants))) for name, cell in leading + columns]
    kept = [(name, cells) for name, cells in filled if set(cells) != {words.ABSENT}]
    rows = list(zip(*(cells for _, cells in kept), strict=True))
    return Table(title, caption, [name for name, _ in kept], rows)


def _swept(key: str) -> Callable[[Variant], str]:
    return lambda v: words.setting(v.point[key]) if key in v.point else words.ABSENT


def _amount(column: str, scale: float = 1) -> Callable[[Variant], str]:
    return lambda variant: words.amount(variant.means[column] * scale)


def _score(column: str, zeros: str = "") -> Callable[[Variant], str]:
    def cell(variant: Variant) -> str:
        text = words.with_interval(variant.means[column], variant.means[f"{column}_ci"])
        count = variant.means.get(zeros)
        return f"{text} ({count:,} at −∞)" if count else text

    return cell


def _plug_in_score(column: str) -> Callable[[Variant], str]:
    """Its size is unknown, so it gets three digits rather than two decimals."""

    def cell(variant: Variant) -> str:
        half_width = variant.means[f"{column}_ci"]
        interval = f" ± {words.amount(half_width)}" if isfinite(half_width) else ""
        return words.amount(variant.means[column]) + interval

    return cell


def _gap(name: str) -> Callable[[Variant], str]:
    def cell(variant: Variant) -> str:
        gap, optimum = variant.means[f"{name}_db"], variant.means[f"{name}_to"]
        return f"{words.fixed(gap)} to {optimum}" if isfinite(gap) else words.ABSENT

    return cell


def _reasons(study: Study) -> list[tuple[str, ...]]:
    runs = study.results.runs
    troubled = runs.loc[runs.status != "ok", ["protocol", "status", "reason"]]
    rows: list[tuple[str, ...]] = []
    for (label, status), reasons in troubled.groupby(["protocol", "status"], sort=False).reason:
        kinds: dict[str, tuple[str, int]] = {}
        for reason, count in reasons.value_counts(sort=False).items():
            kind = re.sub(r"\d+", "", reason)
            first, total = kinds.get(kind, (reason, 0))
            kinds[kind] = first, total + count
        ranked = sorted(kinds.values(), key=lambda each: -each[1])
        if rest := ranked[_REASONS_PER_STATUS:]:
            others = ("other reasons; see runs.csv", sum(count for _, count in rest))
            ranked[_REASONS_PER_STATUS:] = [others]
        rows += [(label, status, f"{count:,}", text[:_LONGEST_REASON]) for text, count in ranked]
    return rows
