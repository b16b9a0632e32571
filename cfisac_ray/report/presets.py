"""The standard figures of lines. Each chooses variants and panels, and the plotter draws them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Table, Unsuited, attempt
from cfisac_ray.report.names import column_name
from cfisac_ray.report.plot_lines import NoValues, PlotData
from cfisac_ray.report.plots import Naming, chart, figure_of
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
    identity,
    middle,
    missed_floors,
    typical,
    values_of,
    varying_keys,
)
from cfisac_ray.results.manifest import objective_of
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.registry import Level, metrics_of

_MOST_KEYS = _MOST_OWN_CDFS = 8
_LEAST_CHANGE = 0.05  # relative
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
    # Points from different networks would not be comparable.
    radios = [variant.radio for variant in study.middle_sweep_point[:1]]
    variants = _in_order([variant for variant in study.scored if variant.radio in radios])
    keys = {"x": "wire_bytes", "log_x": True, "x_label": "Wire bytes per run, on all links"}
    plots = _score_plots(variants, main_scores(variants), keys)
    if not (panels := panels_of(study, variants, plots, along=study.sweep_keys)):
        raise Unsuited("no run has a score")
    caption = f"A higher score, further left, is better. {_meaning(panels)}"
    if varying_keys(variants):
        caption += f" A point for each value of {', '.join(varying_keys(variants))}."
    naming = _by_protocol(variants, styles)
    wide = figure_of(panels, naming, 2 if len(panels) == 4 else min(len(panels), 3), WIDE_IN)
    yield replace(
        chart("quality", "Quality against wire bytes", caption, panels, naming), wide=wide
    )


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
    for key, variants, rest in _against_sizes(study):
        plots = _score_plots(variants, [_BUSIEST, _AT_CS, *main_scores(variants)], {"x": key})
        panels = panels_of(study, variants, plots)
        name, text = (
            f"overhead-{key.removeprefix('network.')}",
            f"{caption} {_meaning(panels)}{rest}",
        )
        across = 1 if len(panels) % 2 else 2
        yield chart(name, f"Overhead against {key}", text, panels, styles.lines, across)


def busiest_link(study: Study, styles: Styles) -> Iterator[Block]:
    caption = (
        "Wire bytes of one run on the link that carries most, and the virtual time of the run."
    )
    for key, variants, rest in _against_sizes(study):
        plots = _score_plots(variants, [_BUSIEST, SINR, "fronthaul_time_s"], {"x": key})
        panels = panels_of(study, variants, plots)
        name, text = (
            f"busiest-link-{key.removeprefix('network.')}",
            f"{caption} {_meaning(panels)}{rest}",
        )
        yield chart(name, f"Busiest link against {key}", text, panels, styles.lines)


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
    lines = by_label(
        _in_order([each for each in study.middle_sweep_point if each.facts["targets"]])
    )
    variants = [variant for line in lines[:MAX_LINES] for variant in line]
    median_x = has_outages(variants, SINR)
    keys = {"x": SINR, "x_label": "Min. SINR, median (dB)" if median_x else None}
    plots = _score_plots(variants, [SENSING], keys)[:1]
    panels = panels_of(study, variants, plots, along=study.sweep_keys, median_x=median_x)
    if not panels:
        raise Unsuited("it needs runs with both a SINR and a sensing SNR")
    frontier = next(filter(_is_frontier, lines[:MAX_LINES]), [])
    caption = f"A point for each value of the protocol's swept parameter. {_meaning(panels)}"
    if frontier:
        caption += " The shading lies under the optimum's curve."
    else:
        caption += " For the optimal frontier, add centralized and sweep its sinr_floor_db."
    caption += words.left_out(len(lines) - MAX_LINES)
    x, low, high = np.transpose([typical(each, SINR, variants) for each in variants])
    y = np.array([typical(each, SENSING, variants).value for each in variants])
    is_drawn = np.isfinite(x) & np.isfinite(y)
    outages = Counter(each.label for each in compress(variants, ~is_drawn))

    def naming(firsts: Sequence[Variant]) -> list[Entry]:
        entries = []
        for first, (name, look) in zip(firsts, _by_protocol(variants, styles)(firsts), strict=True):
            if frontier and first.label == frontier[0].label and "optim" not in name:
                name += " (optimum)"
            if count := outages[first.label]:
                name += f", {words.counted(count, 'point')} in outage"
            entries.append((name, look))
        return entries

    drawn = chart("tradeoff", "SINR against sensing SNR", caption, panels, naming)
    (axes,) = drawn.figure.axes
    drawn.figure.set_figheight(drawn.figure.get_figheight() + 0.6)
    axes.hlines(y, low, high, [styles.of(each)["color"] for each in variants], linewidth=0.7)
    canvas.label_outages(axes, x, y, variants, (SINR, SENSING))
    is_shaded = is_drawn & [each in frontier for each in variants]
    if corners := sorted(zip(x[is_shaded], y[is_shaded], strict=True)):
        (left, _), (bottom, _) = axes.get_xlim(), axes.get_ylim()
        x, y = np.transpose([(left, corners[0][1]), *corners])
        axes.fill_between(x, y, bottom, color="#000000", alpha=0.06, linewidth=0)
        axes.set(xlim=(left, None))
    yield drawn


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
            steps = np.concatenate([line.cdf.values for line in data.lines if line.cdf])
            # With perfect estimates, or with no pilots, a built-in score repeats another.
            is_repeat = any(np.array_equal(steps, each) for each in seen)
            if np.isfinite(steps).any() and (data.is_users_own(y) or not is_repeat):
                seen.append(steps)
                title = y if data.is_users_own(y) else column_name(y).title
                caption = f"Over every {level} of every scored run.{rest}"
                yield attempt(
                    f"the CDF of {y}", chart, f"cdf-{name}", title, caption, [data], styles.lines
                )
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
    return "Means, or medians where some runs are outages (−∞ dB), with 95% intervals over drops."


def _in_order(variants: Sequence[Variant]) -> list[Variant]:
    return [variant for own in by_label(variants) for variant in along_their_key(own)]


def _by_protocol(variants: Sequence[Variant], styles: Styles) -> Naming:
    """A protocol's points are joined only if they differ in one key."""
    joined = {own[0].label for own in by_label(variants) if len(varying_keys(own)) == 1}

    def entry(variant: Variant) -> Entry:
        look = {"markersize": 4.5, "linewidth": 0.9} | styles.of(variant)
        return styles.name(variant), look if variant.label in joined else look | {
            "linestyle": "none"
        }

    return lambda lines: list(map(entry, lines))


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
    has_cost = _cost_changes(_lines_along(variants, key))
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


def _cost_changes(lines: list[list[Variant]]) -> bool:
    """Whether some line would rise or fall visibly, in a logarithmic panel that holds them all."""
    costs = [[v.mean("wire_bytes") for v in line if v.is_scored] for line in lines]
    if any(0 in line and any(line) for line in costs):
        return True
    logs = [np.log(line) for line in costs if any(line)]
    if not logs:
        return False
    # A line at 0 takes about a decade of the panel.
    height = np.ptp(np.concatenate(logs)) + np.log(10) * (len(logs) < len(costs))
    return any(np.ptp(line) > max(_LEAST_CHANGE, height / 6) for line in logs)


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


def _against_sizes(study: Study) -> list[tuple[str, list[Variant], str]]:
    keys = [key for key in _SIZES if _lines_along(study.distinct, key)]
    if not keys:
        raise Unsuited(f"it needs scored runs from a sweep over one of {', '.join(_SIZES)}")
    return [(key, *held_along(study.distinct, key)) for key in keys]


def _is_frontier(line: list[Variant]) -> bool:
    """An optimum whose one swept key moves its objective between SINR and sensing."""
    objectives = {objective_of(variant.facts) for variant in line}
    floors_and_weights = {(each.sinr_floor_db, each.tradeoff) for each in objectives}
    is_optimum = all(variant.facts["optimum"] for variant in line)
    return is_optimum and len(varying_keys(line)) == 1 and len(floors_and_weights) > 1
