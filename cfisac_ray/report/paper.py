"""The paper's Figs. 1 and 2 and its Table I, with the published values beside ours."""

from collections.abc import Iterator, Mapping, Sequence
from math import isclose, isnan, nan
from typing import Any

from matplotlib.figure import Figure

from cfisac_ray.report import canvas, published, words
from cfisac_ray.report.blocks import Block, Chart, Table, Unsuited
from cfisac_ray.report.canvas import Bars, Curve, Panel, Scale
from cfisac_ray.report.presets import typical_scale
from cfisac_ray.report.style import DASHES, GREY, Styles
from cfisac_ray.report.variants import (
    MAX_LINES,
    SENSING,
    SINR,
    Study,
    Variant,
    outage_tags,
    typical,
)
from cfisac_ray.results.statistics import Statistics, describe

_CREDIT = "Published values are from the result files of Zafari, Liu and Swindlehurst."
_PAPER_CHANNEL = {"model": "paper", "noise_power": 0.01, "max_power": 1, "sensing_gain": 0.5}
_PAPER_CHANNEL |= {"channel_scale": 1, "csi_nmse_db": None, "doppler_hz": 0}
_MEAN_SINR = "mean_sinr_db"
_LINES = (("#0072B2", "o"), ("#D55E00", "s"), ("black", "D"), (GREY, "v"))
_OURS, _THEIRS = "#0072B2", "#BBBBBB"
_PUBLISHED = {"linestyle": "none", "markerfacecolor": "none", "markersize": 5.5}

#: Ours, and the published values, by place on the x axis.
Line = dict[float, tuple[Variant, Sequence[float]]]


def paper_fig1(study: Study, styles: Styles) -> Iterator[Block]:
    left = {
        (name, value): (variant, values)
        for (name, value), values in published.FIG1_LEFT.items()
        for key in ["power_split" if name == "fixed_split" else "sinr_floor_db"]
        if (variant := _matching(study, name, 4, 10, 6, {key: value}))
    }
    right: dict[str, Line] = {}
    for (users, floor), values in published.FIG1_RIGHT.items():
        if variant := _matching(study, "splitopt", 4, 10, users, {"sinr_floor_db": floor}):
            right.setdefault(f"{users} users", {})[floor] = variant, values
    if not left and not right:
        raise Unsuited(
            "it needs splitopt or fixed_split on the paper's channels, with 4 APs of 10 antennas "
            "and a published setting"
        )
    rows = []
    if left:
        caption = f"6 users, under two fixed power splits and SplitOpt's. {_CREDIT}"
        yield Chart("paper-fig1-left", "Fig. 1, left", caption, _bars(study, left))
        rows += [
            _compared(f"{name} at {value:g}, 6 users", *pair, _MEAN_SINR)
            for (name, value), pair in left.items()
            if name != "splitopt"
        ]
    if right:
        panels = _panels(right, _MEAN_SINR, "SINR floor (dB)")
        yield canvas.chart("paper-fig1-right", "Fig. 1, right", f"SplitOpt. {_CREDIT}", panels)
        rows += [
            _compared(f"splitopt at {floor} dB, {name}", *pair, _MEAN_SINR)
            for name, line in right.items()
            for floor, pair in line.items()
        ]
    yield _comparison("Fig. 1 in numbers", "Mean SINR", rows)


def paper_fig2(study: Study, styles: Styles) -> Iterator[Block]:
    sides: dict[tuple[int, int], dict[str, Line]] = {}
    rows = []
    tables = {"jointopt": published.FIG2_JOINTOPT, "centralized": published.FIG2_CENTRALIZED}
    for name, table in tables.items():
        for (aps, antennas, users, tradeoff), values in table.items():
            variant = _matching(study, name, aps, antennas, users, {"tradeoff": tradeoff})
            if variant is None:
                continue
            line = f"λ = {tradeoff}" if aps == 4 else f"{name}, λ = {tradeoff}"
            sides.setdefault((aps, antennas), {}).setdefault(line, {})[users] = variant, values
            point = f"{name}, {aps} APs, {words.counted(users, 'user')}, λ = {tradeoff}"
            rows.append([*_compared(point, variant, values, SINR), words.fixed(values[2])])
    if not rows:
        raise Unsuited(
            "it needs jointopt on the paper's channels, with 4 APs of 10 antennas or 11 of 3, "
            "and a published setting"
        )
    for (aps, antennas), lines in sides.items():
        side = "left" if aps == 4 else "right"
        caption = (
            f"JointOpt with {aps} APs of {antennas} antennas. {_CREDIT} Their SINR is the true "
            "minimum in those files; the paper draws a mean over users."
        )
        if any(name.startswith("centralized") for name in lines):
            caption += " Our centralized is the optimum, which the published one does not reach."
        panels = _panels(lines, SINR, "Users")
        yield canvas.chart(f"paper-fig2-{side}", f"Fig. 2, {side}", caption, panels)
    yield _comparison("Fig. 2 in numbers", "Min. SINR", rows, "SINR as the paper draws it")


def paper_table1(study: Study, styles: Styles) -> Iterator[Block]:
    variants = [v for v in study.middle_sweep_point if not isnan(_papers_count(v))][:MAX_LINES]
    if not variants:
        raise Unsuited("it needs scored runs of splitopt, jointopt or centralized")
    rows = []
    for variant in study.middle_sweep_point:
        columns = ("scalars_up", "scalars_down", "scalars", "bytes", "wire_bytes")
        counts = [variant.mean(column) / variant.mean("tx_aps") for column in columns]
        numbers = (_papers_count(variant), *counts, variant.mean("rounds"))
        rows.append([str(variant), *map(words.amount, numbers)])
    header = ("Protocol", "Table I", "Scalars up", "Scalars down", "Scalars", "Bytes", "Wire bytes")
    caption = (
        "Means per transmit AP and run. Table I has 4 scalars for SplitOpt, 4M(K + Q) for "
        "centralized, and K + 1 for each of JointOpt's iterations, taken here as its rounds less "
        "one. The meter also counts SplitOpt's sum of metrics, and both of JointOpt's directions "
        "and its start."
    )
    yield Table("Table I and the meter", caption, (*header, "Rounds"), rows)

    counted = list(map(_papers_count, variants))
    metered = [each.mean("scalars") / each.mean("tx_aps") for each in variants]
    bars = [
        Bars("Table I", _THEIRS, counted, list(map(words.amount, counted))),
        Bars("metered", _OURS, metered, list(map(words.amount, metered))),
    ]
    names = [name for name, _ in styles.lines(variants)]
    figure = canvas.bar_figure(names, {"Scalars per AP and run": bars})
    yield Chart("paper-table1", "Table I", "The paper's count beside what was sent.", figure)


def _papers_count(variant: Variant) -> float:
    users = variant.facts["users"] * variant.facts.get("streams", 1)
    targets = variant.facts["targets"]
    return {
        "splitopt": 4.0,
        "jointopt": (users + 1) * (variant.mean("rounds") - 1),
        "centralized": 4.0 * variant.facts["antennas"] * (users + targets),
    }.get(variant.algorithm, nan)


def _matching(
    study: Study, algorithm: str, aps: int, antennas: int, users: int, wanted: Mapping[str, float]
) -> Variant | None:
    """The first scored variant with these sizes and parameters, on the paper's channels."""
    sizes = {"tx_aps": aps - 1, "antennas": antennas, "users": users, "targets": 1}
    for variant in study.scored:
        facts = variant.facts
        receivers = variant.point.get(
            "network.receive_aps", study.results.scenario["network"].get("receive_aps", 1)
        )
        if (
            variant.algorithm == algorithm
            and receivers == 1
            and sizes.items() <= facts.items()
            and "user_antennas" not in facts
            and _PAPER_CHANNEL.items() <= facts["channel"].items()
            and not facts["channel"].get("pilots")
            and all(isclose(facts["parameters"][key] or 0, each) for key, each in wanted.items())
        ):
            return variant
    return None


def _bars(study: Study, cases: Mapping[tuple[str, float], tuple[Variant, Any]]) -> Figure:
    panels = {}
    titles = {_MEAN_SINR: "Mean\nSINR", SENSING: "Sensing\nSNR", "": "Sensing beam\nalone"}
    for index, (column, title) in enumerate(titles.items()):
        ours = [v.statistics(column) if column else _beam_snr(study, v) for v, _ in cases.values()]
        lengths, half_widths = [each.mean for each in ours], [each.half_width for each in ours]
        tags = [words.fixed(each, 1) for each in lengths]
        if any(each.infinite_share for each in ours):
            lengths, half_widths = [each.median for each in ours], [0.0] * len(ours)
            tags = [f"{words.share(each.infinite_share)} out" for each in ours]
            title += ",\nour median"
        theirs = [values[index] for _, values in cases.values()]
        panels[f"{title} (dB)"] = [
            Bars("published", _THEIRS, theirs, [words.fixed(each, 1) for each in theirs]),
            Bars("ours", _OURS, lengths, tags, half_widths),
        ]
    names = ["SplitOpt" if name == "splitopt" else f"split {value:g}" for name, value in cases]
    return canvas.bar_figure(names, panels)


def _beam_snr(study: Study, variant: Variant) -> Statistics:
    rows = study.tables.of("targets", variant.facts, ["sensing_beam_snr_db"])
    return describe(rows.sensing_beam_snr_db.to_numpy(), rows["drop"].to_numpy())


def _panels(lines: Mapping[str, Line], sinr: str, x_label: str) -> list[Panel]:
    everyone = [variant for line in lines.values() for variant, _ in line.values()]
    columns = (sinr, SENSING)
    panels = [Panel(Scale(x_label), typical_scale(everyone, each), []) for each in columns]
    # The optimum's SINR is so far above the rest that it gets a panel of its own.
    above = Panel(Scale(x_label), Scale(f"{panels[0].y.label},\nour optimum"), [])
    for (name, line), (colour, marker), dashes in zip(lines.items(), _LINES, DASHES, strict=False):
        x, variants = list(line), [variant for variant, _ in line.values()]
        ours = {"color": colour, "linestyle": dashes, "marker": ".", "markersize": 3}
        theirs = {"color": colour, "marker": marker, **_PUBLISHED}
        for index, (panel, column) in enumerate(zip(panels, columns, strict=True)):
            own = above if name.startswith("centralized") and column == sinr else panel
            y, low, high = typical(variants, column, everyone)
            own.curves.append(Curve(name, ours, x, y, low, high, outage_tags(variants, column)))
            values = [each[index] for _, each in line.values()]
            panel.curves.append(Curve(f"{name}, published", theirs, x, values))
    return [above, *panels] if above.curves else panels


def _compared(point: str, variant: Variant, values: Sequence[float], sinr: str) -> list[str]:
    cells = [point]
    for column, value in zip((sinr, SENSING), values, strict=False):
        ours = variant.statistics(column)
        text = words.with_interval(ours.mean, ours.half_width)
        if ours.infinite_share > 0:
            text += f" (median {words.fixed(ours.median)}, {words.share(ours.infinite_share)} out)"
        cells += [text, words.fixed(value), words.fixed(ours.mean - value, sign="+")]
    return cells


def _comparison(title: str, sinr: str, rows: list[list[str]], *more: str) -> Table:
    header = ["Point", sinr, "Published", "Difference", "Sensing SNR", "Published", "Difference"]
    return Table(title, f"In dB, with 95% intervals. {_CREDIT}", [*header, *more], rows)
