"""The table that `cfisac run` ends with."""

from collections.abc import Sequence
from math import isfinite, isnan

from rich import box
from rich.console import Console
from rich.table import Table

from cfisac_ray.report import quantities, words
from cfisac_ray.report.overload import overloads
from cfisac_ray.report.sensing_lines import (
    scheme_name,
    sensing_statuses,
    sensing_troubles,
    sensing_variants,
)
from cfisac_ray.report.variants import Study, Variant, by_label
from cfisac_ray.results.layout import FAILURES_FILE
from cfisac_ray.results.reader import Results, first_failure
from cfisac_ray.results.reference_optimum import GAPS
from cfisac_ray.results.registry import HARDENING_CAVEAT, is_hardening_biased, metrics_of
from cfisac_ray.results.statistics import Statistics
from cfisac_ray.statuses import STATUSES, UNSCORED

_REASONS_SHOWN = 8
_TRACEBACK_LINES = 30
_SENSING_NOTE = "Sensing, pooled over all looks. Its bytes come on top of those of the protocol."

#: A heading, and a cell for each variant.
Column = tuple[str, list[str]]


def print_summary(results: Results) -> None:
    study = Study(results)
    lines = [*_table_lines(_columns(study)), "", *_notes(study.variants)]
    if sensed := sensing_variants(study):
        lines += ["", *_table_lines(_sensing_columns(study, sensed)), "", _SENSING_NOTE]
        lines += sensing_troubles(study, sensed)
    print("\n".join([*lines, *_troubles(results)]))


def _table_lines(columns: list[Column]) -> list[str]:
    # Wide enough never to cut a number; users' text is never read as markup.
    console = Console(width=1000, markup=False, emoji=False, highlight=False)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading, _ in columns:
        table.add_column(heading, justify="left" if heading in ("protocol", "runs") else "right")
    for row in zip(*(cells for _, cells in columns), strict=True):
        table.add_row(*row)
    with console.capture() as capture:
        console.print(table)
    return [line.rstrip() for line in capture.get().splitlines()]


def _naming_columns(study: Study, variants: Sequence[Variant]) -> list[Column]:
    summary = study.results.summary.iloc[[variant.number for variant in variants]]
    columns = [("protocol", [variant.label for variant in variants])]
    for key in study.sweep_keys:
        cells = summary[key].map(str, na_action="ignore").fillna("")
        columns.append(
            (
                key.removeprefix("*.").replace(".", ".\n", 1),
                [cell.removesuffix(".0") for cell in cells],
            )
        )
    return columns


def _sensing_columns(study: Study, variants: Sequence[Variant]) -> list[Column]:
    columns = [each for each in _naming_columns(study, variants) if each[0] != "sensing.\nscheme"]
    columns.append(("scheme", list(map(scheme_name, variants))))
    for heading, name, style in (
        ("SCNR\ndB", "scnr_db", "z.2f"),
        ("detection", "measured_detection", ".3f"),
        ("false\nalarms", "measured_false_alarm", ".3g"),
        ("RMSE\nm", "position_rmse_m", ".2f"),
        ("set-up\nbytes", "sensing_setup_bytes", ",.0f"),
        ("look\nbytes", "sensing_look_bytes", ",.0f"),
    ):
        columns.append((heading, [_number(variant.mean(name), style) for variant in variants]))
    return [*columns, ("runs", list(map(sensing_statuses, variants)))]


def _columns(study: Study) -> list[Column]:
    variants = study.variants
    columns = _naming_columns(study, variants)
    for name in quantities.main_scores(variants):
        columns += _score_columns(variants, name)
    for gap in GAPS:
        found = [variant.statistics(gap.column) for variant in variants]
        if any(not isnan(each.mean) for each in found):
            columns.append((f"{_lowered(gap.title)}\ndB", list(map(_mean, found))))
        if quantities.has_outages(variants, gap.column):
            columns.append(("median\ndB", [_number(each.median) for each in found]))
    shares = [variant.mean("floor_met") for variant in variants]
    if any(share < 1 for share in shares):
        columns.append(("floor\nmet", list(map(_share, shares))))
    for name in variants[0].summary.plug_in:
        columns += _own_score_columns(variants, name)
    for name in ("rounds", "scalars", "bytes", "wire_bytes"):
        means = [_number(variant.mean(name), ",.1f").removesuffix(".0") for variant in variants]
        columns.append((name.replace("_", "\n"), means))
    counts = [variant.summary.counts for variant in variants]
    statuses = [
        ", ".join(f"{own[each]} {each}" for each in STATUSES if own[each]) for own in counts
    ]
    return [*columns, ("runs", statuses)]


def _score_columns(variants: Sequence[Variant], name: str) -> list[Column]:
    metric, found = metrics_of("run")[name], [variant.statistics(name) for variant in variants]
    columns = [(f"{_lowered(metric.title)}\n{metric.unit}", list(map(_mean, found)))]
    if metric.spread_over:
        columns.append(("5% of\nusers", [_number(each.p5) for each in found]))
    if quantities.has_outages(variants, name):
        columns.append((f"median\n{metric.unit}", [_number(each.median) for each in found]))
        columns.append(("outages", [_share(each.infinite_share) for each in found]))
    return columns


def _own_score_columns(variants: Sequence[Variant], name: str) -> list[Column]:
    """The size of a user's score is unknown, so it gets four digits rather than two decimals."""
    found = [variant.summary.plug_in[name] for variant in variants]
    means = [
        _number(each.mean, "z.4g") + (f" ±{each.half_width:.2g}" * isfinite(each.half_width))
        for each in found
    ]
    columns = [(name, means)]
    if any(each.infinite_share > 0 for each in found):
        columns.append(("median", [_number(each.median, "z.4g") for each in found]))
        columns.append(("infinite", [_share(each.infinite_share) for each in found]))
    return columns


def _lowered(title: str) -> str:
    """The table's headings have no capitals but those of an abbreviation."""
    return words.lowered(title).replace(".", "")


def _number(value: float, style: str = "z.2f") -> str:
    return "-" if isnan(value) else format(value, style)


def _mean(found: Statistics) -> str:
    interval = f" ±{found.half_width:.2f}" if isfinite(found.half_width) else ""
    return _number(found.mean) + interval


def _share(value: float) -> str:
    return "-" if isnan(value) else words.share(value)


def _notes(variants: Sequence[Variant]) -> list[str]:
    notes = ["Means per run, ± a 95% interval over drops. Counts are totals over all links."]
    notes += quantities.remarks(variants)
    is_biased = any(is_hardening_biased(variant.facts) for variant in variants)
    if is_biased and quantities.EFFICIENCY in quantities.main_scores(variants):
        notes.append(HARDENING_CAVEAT)
    for gap in GAPS:
        if optima := sorted({each.summary.optima.get(gap.name, "") for each in variants} - {""}):
            names = " or ".join(optima)
            named = "" if names == "optimum" else f" ({names})"
            notes.append(f"{gap.title}: how far below the optimum{named}, drop by drop.")
    if any(variant.mean("sensing_gap_db") <= -0.005 for variant in variants):
        notes.append("A negative sensing gap comes with less SINR than the optimum's floor.")
    for own in by_label(variants):
        if choices := sorted({variant.summary.choices for variant in own} - {""}):
            notes.append(f"{own[0].label} chose {'; '.join(choices)}.")
        if any(variant.mean("saturated") > 0 for variant in own):
            notes.append(f"{own[0].label}: values too large for the number format were saturated.")
    return notes


def _troubles(results: Results) -> list[str]:
    runs = results.runs
    least_scales = runs.groupby("protocol", sort=False).power_scale.min()
    notes = [
        f"{label}: power was scaled down to meet the rule, to {least:.3g} at least."
        for label, least in least_scales[least_scales < 1].items()
    ]
    notes += overloads(results)
    unscored = runs[runs.status.isin(UNSCORED)]
    for run in unscored.drop_duplicates(["protocol", "status"]).head(_REASONS_SHOWN).itertuples():
        notes.append(f"{run.protocol} {run.status}: {run.reason}")
    if failure := first_failure(results):
        traceback = failure.splitlines()[1:][-_TRACEBACK_LINES:]
        notes += ["", *traceback, f"More tracebacks: {results.path / FAILURES_FILE}", ""]
    return notes
