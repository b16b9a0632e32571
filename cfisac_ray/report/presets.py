"""The standard figures of lines. Each chooses variants and panels, and the plotter draws them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil, isnan
from typing import Any

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Table, Unsuited, attempt
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.names import column_name
from cfisac_ray.report.plot_lines import NoValues, PlotData
from cfisac_ray.report.plots import chart, to_panels
from cfisac_ray.report.style import WIDE_IN, Entry, Styles
from cfisac_ray.report.summary import main_scores
from cfisac_ray.report.variants import (
    MAX_LINES,
    SENSING,
    SINR,
    Study,
    Variant,
    along_their_key,
    by_label,
    grouped,
    has_outages,
    held_settings,
    identity,
    middle,
    missed_floors,
    outage_tags,
    typical,
    values_of,
    varying_keys,
)
from cfisac_ray.results.manifest import objective_of
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.registry import Level, metrics_of

_MOST_KEYS = _MOST_OWN_CDFS = 8
_LEAST_GROWTH = 1.5  # less is hard to see on a logarithmic axis
_MEANS_OR_MEDIANS = "Means with 95% intervals over drops, or medians where there are outages."
_NUMBERED = "sweep point"
_POWER = "power_w"
_SIZES = ("network.aps", "network.antennas", "network.users")
_BUSIEST, _AT_CS = "busiest_link_wire_bytes", "cs_wire_bytes"
_COSTS = ("wire_bytes", _BUSIEST, _AT_CS, "fronthaul_time_s")
_OUTAGE: dict[str, Any] = {"statistic": "share_under", "threshold": -1e300}
_LEVELS: dict[Level, str] = {"user": "users", "target": "targets"}
_NO_CDF = (
    *("sensing_beam_snr_db", "detection_probability"),
    *("uplink_bound_bps_hz", "perfect_csi_bound_bps_hz", "uplink_power_dbm"),  # of no one scheme
)
#: The CDF of any other score is named after its column.
_CDF_NAMES = {
    "sinr_db": "sinr",
    "snr_db": "sensing",
    "rate_bps_hz": "rate",
    "hardening_rate_bps_hz": "hardening",
    "uplink_se_bps_hz": "uplink",
    "uplink_gap_bps_hz": "uplink-gap",
}


def panels_of(
    study: Study, variants: Sequence[Variant], plots: Sequence[dict[str, Any]], **options: Any
) -> list[PlotData]:
    """One for each table of plot keys, unless it would be empty."""
    panels = []
    for keys in plots:
        plot = PlotSettings(**{"table": "runs", **keys})
        if plot.y in study.tables.names(str(plot.table)):
            with suppress(NoValues):
                panels.append(PlotData(study, plot, variants, **options))
    return panels


def held_along(variants: Sequence[Variant], key: str) -> tuple[list[Variant], str]:
    """Those that form lines along a swept key, and a sentence on any that are left out.

    Other keys are held at their middle value where they would give too many lines.
    """
    lines = _lines_along(variants, key)
    own_keys = {name for line in lines if len(line) > 1 for name in line[0].point}
    while True:
        firsts = [line[0] for line in lines]
        others = [name for name in varying_keys(firsts) if name != key]
        if len(lines) <= MAX_LINES:
            others = [name for name in others if name not in own_keys]
        if not others:
            kept = [variant for line in lines[:MAX_LINES] for variant in line]
            return kept, words.left_out(len(lines) - MAX_LINES)
        held = max(others, key=lambda name: len(values_of(firsts, name)))
        value = middle(values_of(firsts, held))
        lines = [
            line for line in lines if identity(line[0].point.get(held, value)) == identity(value)
        ]


def quality_against_bytes(study: Study, styles: Styles) -> Iterator[Block]:
    variants = in_order(study.comparable)
    keys = {"x": "wire_bytes", "log_x": True, "x_label": "Wire bytes per run, on all links"}
    plots = _score_plots(variants, main_scores(variants), keys)
    if not (panels := panels_of(study, variants, plots, along=study.sweep_keys)):
        raise Unsuited("no run has a score")
    caption = f"A higher score, further left, is better. {_meaning(panels)}"
    if varying_keys(variants):
        caption += f" A point for each value of {', '.join(varying_keys(variants))}."
    naming = partial(protocol_entries, styles=styles, among=variants)
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    height_in = 0.4 + 1.8 * ceil(len(panels) / across)
    wide = canvas.figure_of(to_panels(panels, naming), across, height_in, WIDE_IN)
    narrow = chart("quality", "Quality against wire bytes", caption, panels, naming)
    yield replace(narrow, wide=wide)


def sweep_curves(study: Study, styles: Styles) -> Iterator[Block]:
    lines = {key: _lines_along(study.distinct, key) for key in study.sweep_keys}
    keys = [key for key in study.sweep_keys if lines[key] and not _is_of_sensing(study, key)]
    for key in keys[:_MOST_KEYS]:
        name = f"sweep-{key}".replace("*", "all")
        yield attempt(name, _sweep, study, styles, name, key, *held_along(study.distinct, key))
    if keys[_MOST_KEYS:]:
        yield Note(f"Not drawn, for lack of room: the curves of {', '.join(keys[_MOST_KEYS:])}.")
    on_a_line = {variant for each in lines.values() for line in each for variant in line}
    if not on_a_line.issuperset(study.scored):
        yield from _numbered_points(study, styles)


def overhead(study: Study, styles: Styles) -> Iterator[Block]:
    caption = "Wire bytes of one run in both directions, and the scores that they buy."
    columns = [_BUSIEST, _AT_CS, *main_scores(study.scored)]
    yield from _against_sizes(study, styles, "overhead", caption, columns)


def busiest_link(study: Study, styles: Styles) -> Iterator[Block]:
    caption = "Wire bytes of one run on the link that carries most, and the run's virtual time."
    columns = [_BUSIEST, SINR, "fronthaul_time_s"]
    yield from _against_sizes(study, styles, "busiest-link", caption, columns)


def energy(study: Study, styles: Styles) -> Iterator[Block]:
    """A line for each protocol and selector."""
    along = [key for key in study.sweep_keys if key != "selection.selector"]
    lines = grouped(study.scored, lambda each: (each.label, each.point.get("selection.selector")))
    variants = [x for line in lines[:MAX_LINES] for x in sorted(line, key=lambda v: v.mean(_POWER))]
    plots = _score_plots(variants, main_scores(variants)[::-1], {"x": _POWER})
    if not (panels := panels_of(study, variants, plots, along=along)):
        raise Unsuited("it needs a downlink on channels whose powers are in watts")
    caption = f"A higher score, further left, is better. {_meaning(panels)}"
    if varying := [key for key in varying_keys(variants) if key in along]:
        caption += f" A point for each value of {', '.join(varying)}."
    caption += missed_floors(variants) + words.left_out(len(lines) - MAX_LINES)
    naming = partial(styles.lines, along=along)
    yield chart("energy", "Scores against the network's power", caption, panels, naming)


def tradeoff(study: Study, styles: Styles) -> Iterator[Block]:
    sensed = [each for each in study.middle_sweep_point if not isnan(each.mean(SENSING))]
    if not (lines := by_label(in_order(sensed))):
        raise Unsuited("it needs runs with both a SINR and a sensing SNR")
    frontier, curves = next(filter(_is_frontier, lines[:MAX_LINES]), None), []
    entries = protocol_entries([line[0] for line in lines[:MAX_LINES]], styles, sensed)
    for line, (name, look) in zip(lines, entries, strict=False):
        (x, _, _), (y, low, high) = typical(line, SINR, sensed), typical(line, SENSING, sensed)
        name += " (optimum)" * (line is frontier and "optim" not in name)
        if outages := int((~np.isfinite(x + y)).sum()):
            name += f", {words.counted(outages, 'point')} in outage"
        if missing := max(each.summary.unscored_share for each in line):
            name += f" (up to {words.share(missing)} missing)"
        curves.append(Curve(name, look, x, y, low, high, outage_tags(line, SINR, SENSING)))
    caption = f"A point for each value of the protocol's swept parameter. {_MEANS_OR_MEDIANS}"
    if not frontier:
        caption += " For the optimal frontier, add centralized and sweep its sinr_floor_db."
    caption += held_settings(sensed) + missed_floors(sensed)
    caption += words.left_out(len(lines) - MAX_LINES)
    panel = Panel(typical_scale(sensed, SINR), typical_scale(sensed, SENSING), curves)
    yield canvas.chart("tradeoff", "SINR against sensing SNR", caption, [panel], height_in=2.7)


def typical_scale(variants: Sequence[Variant], column: str) -> Scale:
    """For the values of `typical`."""
    return Scale(column_name(column).title + ", median" * has_outages(variants, column) + " (dB)")


def distributions(study: Study, styles: Styles) -> Iterator[Block]:
    built_in, own = [], []
    for level, table in _LEVELS.items():
        mine = study.tables.own_scores(table)
        names = [name for name in metrics_of(level) if name not in (*mine, *_NO_CDF)]
        built_in += [(level, name, _CDF_NAMES.get(name, name)) for name in names]
        own += [(level, name, f"score-{name}") for name in mine]
    rest = words.left_out(len(study.shown) - MAX_LINES)
    seen: list[Real] = []
    for level, y, name in built_in + own[:_MOST_OWN_CDFS]:
        plot = {"y": y, "kind": "cdf", "table": _LEVELS[level]}
        for data in panels_of(study, study.shown[:MAX_LINES], [plot]):
            steps = np.concatenate([line.x for line in data.lines])
            # With perfect estimates, or with no pilots, a built-in score repeats another.
            is_repeat = any(np.array_equal(steps, each) for each in seen)
            if np.isfinite(steps).any() and (data.is_users_own(y) or not is_repeat):
                seen.append(steps)
                title = y if data.is_users_own(y) else column_name(y).title
                caption = f"Over every {level} of every scored run.{rest}"
                yield chart(f"cdf-{name}", title, caption, [data], styles.lines)
    if undrawn := [y for _, y, _ in own[_MOST_OWN_CDFS:]]:
        yield Note(f"Not drawn, for lack of room: the CDFs of {', '.join(undrawn)}.")


def quality_by_round(study: Study, styles: Styles) -> Iterator[Block]:
    if not (iterative := [x for x in study.shown if x.mean("rounds") > 1 and not x.is_uplink]):
        return
    variants, plots = iterative[:MAX_LINES], []
    for y in (SINR, SENSING):
        courses = (study.tables.of("rounds", each.facts, [y])[y] for each in variants)
        for keys in _with_outages(y) if any(np.isinf(x).any() for x in courses) else [{"y": y}]:
            keys |= {"table": "rounds", "error_bars": False}
            plots += [
                keys | {"x": "round"},
                keys | {"x": "wire_bytes", "log_x": True, "x_label": "Wire bytes so far"},
            ]
    if not (panels := panels_of(study, variants, plots)):
        raise Unsuited("no sampled drop has a score, or sample_drops is 0")
    caption = (
        "The scores had the protocol stopped after each round; round 0 is its start. They are over "
        "the sampled drops only, in which a run that has ended keeps its last score."
    ) + words.left_out(len(iterative) - MAX_LINES)
    yield chart("rounds", "Quality by round and by wire bytes", caption, panels, styles.lines, 2)


def _score_plots(
    variants: Sequence[Variant], columns: Sequence[str], keys: dict[str, Any]
) -> list[dict[str, Any]]:
    """The keys of a panel for each column. Costs have a logarithmic axis."""
    plots: list[dict[str, Any]] = []
    for y in columns:
        plots += _with_outages(y) if has_outages(variants, y) else [{"y": y, "log_y": y in _COSTS}]
    return [plot | keys for plot in plots]


def _with_outages(y: str) -> list[dict[str, Any]]:
    """One outage turns all to medians: beside the others' means, a median could look better."""
    label = f"{column_name(y).title},\nshare of outages"
    return [{"y": y, "statistic": "median"}, {"y": y, "y_label": label, **_OUTAGE}]


def _meaning(panels: Sequence[PlotData]) -> str:
    if all(each.statistic == "mean" for each in panels):
        return "Means with 95% intervals over drops."
    return _MEANS_OR_MEDIANS


def in_order(variants: Sequence[Variant]) -> list[Variant]:
    return [variant for own in by_label(variants) for variant in along_their_key(own)]


def protocol_entries(
    firsts: Sequence[Variant], styles: Styles, among: Sequence[Variant]
) -> list[Entry]:
    """For a line of each protocol's variants, which are joined only if they differ in one key."""
    joined = {own[0].label for own in by_label(among) if len(varying_keys(own)) == 1}
    entries = []
    for first in firsts:
        look = {"markersize": 4.5, "linewidth": 0.9} | styles.of(first)
        look |= {} if first.label in joined else {"linestyle": "none"}
        entries.append((words.short(first.label), look))
    return entries


def _lines_along(variants: Sequence[Variant], key: str) -> list[list[Variant]]:
    """Each line's variants differ only in `key`. A line of one is a protocol that ignores it."""

    def rest(variant: Variant) -> Any:
        return variant.label, {name: each for name, each in variant.point.items() if name != key}

    groups = [each for each in grouped(variants, rest) if any(v.is_scored for v in each)]
    points = {variant.facts["world"] for line in groups if len(line) > 1 for variant in line}
    return [
        line
        for line in groups
        if len(line) > 1 or (key not in line[0].point and line[0].facts["world"] in points)
    ]


def _is_of_sensing(study: Study, key: str) -> bool:
    """Such a key changes no precoder, and the section on sensing draws it."""
    return key.startswith("sensing.") and all(each.label != "sensing" for each in study.variants)


def _sweep(
    study: Study, styles: Styles, name: str, key: str, variants: list[Variant], rest: str
) -> Chart:
    costs = [[v.mean("wire_bytes") for v in x if v.is_scored] for x in _lines_along(variants, key)]
    has_cost = any(max(line) > _LEAST_GROWTH * min(line) for line in costs)
    columns = main_scores(variants) + ["wire_bytes"] * has_cost
    panels = panels_of(study, variants, _score_plots(variants, columns, {"x": key}))
    if not panels:
        raise Unsuited("no run has a score")
    caption = _meaning(panels) + rest
    if any(key not in variant.point for variant in variants):
        caption += " A protocol that this key does not concern has its one result at every value."
    if not has_cost:
        caption += " The wire bytes change little along each line; the summary has them."
    return chart(name, f"Against {key}", caption, panels, styles.lines)


def _numbered_points(study: Study, styles: Styles) -> Iterator[Block]:
    """A `[[sweep]]` list may change several keys at once, so that no key has a curve."""
    numbers: dict[str, int] = {}
    lines = []
    for variants in by_label(study.distinct):
        keys, line = varying_keys(variants), []
        for variant in variants if keys else ():
            point = words.settings({key: variant.point[key] for key in keys})
            line.append(
                replace(variant, point={_NUMBERED: numbers.setdefault(point, len(numbers) + 1)})
            )
        lines.append(line or [replace(variants[0], point={})])
    if numbers:
        shown = [variant for line in lines[:MAX_LINES] for variant in line]
        rest = words.left_out(len(lines) - MAX_LINES)
        yield attempt("sweep-points", _sweep, study, styles, "sweep-points", _NUMBERED, shown, rest)
        rows = [(str(number), point) for point, number in numbers.items()]
        yield Table("Sweep points", "", ("Point", "Settings"), rows, text_columns=(1,))


def _against_sizes(
    study: Study, styles: Styles, name: str, caption: str, columns: Sequence[str]
) -> Iterator[Chart]:
    if not (keys := [key for key in _SIZES if _lines_along(study.distinct, key)]):
        raise Unsuited(f"it needs scored runs from a sweep over one of {', '.join(_SIZES)}")
    for key in keys:
        variants, rest = held_along(study.distinct, key)
        panels = panels_of(study, variants, _score_plots(variants, columns, {"x": key}))
        stem, title = f"{name}-{key.removeprefix('network.')}", name.replace("-", " ").capitalize()
        text, across = f"{caption} {_meaning(panels)}{rest}", 1 if len(panels) % 2 else 2
        yield chart(stem, f"{title} against {key}", text, panels, styles.lines, across)


def _is_frontier(line: list[Variant]) -> bool:
    """An optimum whose one swept key moves its objective between SINR and sensing."""
    objectives = {objective_of(variant.facts) for variant in line}
    floors_and_weights = {(each.sinr_floor_db, each.tradeoff) for each in objectives}
    is_optimum = all(variant.facts["optimum"] for variant in line)
    return is_optimum and len(varying_keys(line)) == 1 and len(floors_and_weights) > 1
