"""The tables that open the report."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from math import isfinite, isnan
from operator import methodcaller

from cfisac_ray.report import quantities, words
from cfisac_ray.report.blocks import Block, Note, Table
from cfisac_ray.report.overload import overloads
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.reference_optimum import GAPS, Gap
from cfisac_ray.results.registry import (
    HARDENING_CAVEAT,
    Metric,
    is_hardening_biased,
    metrics_of,
)
from cfisac_ray.results.statistics import Statistics
from cfisac_ray.statuses import STATUSES

_REASONS_PER_STATUS = 3
_LONGEST_REASON = 500

Column = tuple[str, Callable[[Variant], str]]


def scores_table(study: Study, styles: Styles) -> Iterator[Block]:
    scores, columns = quantities.main_scores(study.variants), []
    for name in scores:
        columns += _score(study, metrics_of("run")[name])
        for gap in GAPS:
            columns += _gap(study, gap) if gap.score == name else []
    columns += [
        ("Floor met", lambda variant: words.share(variant.mean("floor_met"))),
        ("Wire bytes", _amount("wire_bytes")),
        *((status, partial(_count, status)) for status in STATUSES),
    ]
    caption = "Means over the scored runs, with 95% intervals over drops. Decibels are averaged as "
    caption += "decibels."
    if any(variant.summary.optima for variant in study.variants):
        caption += " A gap is the named optimum's certified bound minus the protocol's score, on "
        caption += "the same drops."
    if any(not isnan(variant.mean("floor_met")) for variant in study.variants):
        caption += " Floor met is the share of the scored runs, whatever their status."
    caption = " ".join([caption, *quantities.remarks(study.variants)])
    yield _table(study, "Scores", caption, columns)
    if any(is_hardening_biased(variant.facts) for variant in study.variants):
        yield Note(HARDENING_CAVEAT)
    yield from map(Note, overloads(study.results))


def detail_tables(study: Study, styles: Styles) -> Iterator[Block]:
    shown = [*quantities.main_scores(study.variants), "floor_met"]
    further = [metric for name, metric in metrics_of("run").items() if name not in shown]
    plug_ins = study.variants[0].summary.plug_in
    yield _table(
        study,
        "Fronthaul and further scores",
        "Means per scored run, over all links and both directions. Payload bytes leave out "
        "the framing and retransmissions that wire bytes count. "
        "Saturated scalars were too large for the number format. Choices are "
        "what a protocol took where the scenario said auto.",
        [
            ("Rounds", _amount("rounds")),
            ("Scalars", _amount("scalars")),
            ("Payload bytes", _amount("bytes")),
            ("Bytes of statistics", _statistics_bytes),
            ("Time (ms)", _amount("fronthaul_time_s", 1e3)),
            ("Lost messages", _amount("lost")),
            ("Saturated scalars", _amount("saturated")),
            *(column for metric in further for column in _score(study, metric)),
            *(column for name in plug_ins for column in _plug_in_score(study, name)),
            ("Choices", lambda variant: variant.summary.choices or words.ABSENT),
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


def _statistics_bytes(variant: Variant) -> str:
    size = variant.mean("statistics_bytes")
    return words.amount(size) if size else words.ABSENT


def _swept(key: str) -> Callable[[Variant], str]:
    return lambda v: words.setting(v.point[key]) if key in v.point else words.ABSENT


def _amount(column: str, scale: float = 1) -> Callable[[Variant], str]:
    return lambda variant: words.amount(variant.mean(column) * scale)


def _count(status: str, variant: Variant) -> str:
    return f"{variant.summary.counts[status]:,}"


def _score(study: Study, metric: Metric) -> list[Column]:
    if not metric.unit:
        return [(metric.heading, _amount(metric.name))]
    of: Callable[[Variant], Statistics] = methodcaller("statistics", metric.name)
    columns: list[Column] = [
        (metric.heading, lambda v: words.with_interval(of(v).mean, of(v).half_width))
    ]
    if metric.spread_over:
        columns.append((f"{metric.title}, 5% of users", lambda v: words.fixed(of(v).p5)))
    if quantities.has_outages(study.variants, metric.name):
        columns.append((f"{metric.title}, median", lambda v: words.fixed(of(v).median)))
        columns.append((f"{metric.title}, outages", lambda v: words.share(of(v).infinite_share)))
    return columns


def _plug_in_score(study: Study, name: str) -> list[Column]:
    """Its size is unknown, so it gets three digits rather than two decimals."""

    def of(variant: Variant) -> Statistics:
        return variant.summary.plug_in[name]

    def mean(variant: Variant) -> str:
        half_width = of(variant).half_width
        interval = f" ± {words.amount(half_width)}" if isfinite(half_width) else ""
        return words.amount(of(variant).mean) + interval

    columns: list[Column] = [(name, mean)]
    if any(of(variant).infinite_share > 0 for variant in study.variants):
        columns.append((f"{name}, median", lambda v: words.amount(of(v).median)))
        columns.append((f"{name}, infinite", lambda v: words.share(of(v).infinite_share)))
    return columns


def _gap(study: Study, gap: Gap) -> list[Column]:
    def mean(variant: Variant) -> str:
        found, optimum = variant.statistics(gap.column), variant.summary.optima.get(gap.name)
        text = words.with_interval(found.mean, found.half_width)
        return words.ABSENT if optimum is None else f"{text} to {optimum}"

    def median(variant: Variant) -> str:
        return words.fixed(variant.statistics(gap.column).median)

    columns: list[Column] = [(f"{gap.title} (dB)", mean)]
    if quantities.has_outages(study.variants, gap.column):
        columns.append((f"{gap.title}, median", median))
    return columns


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
