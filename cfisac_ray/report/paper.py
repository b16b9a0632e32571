"""The paper's Figs. 1 and 2 and its Table I, with the published values beside ours."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import isclose, nan
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cfisac_ray.report import canvas, published, words
from cfisac_ray.report.blocks import Block, Chart, Table, Unsuited, attempt
from cfisac_ray.report.names import column_name
from cfisac_ray.report.style import DASHES, GREY, Entry, Styles
from cfisac_ray.report.variants import (
    MAX_LINES,
    SENSING,
    SINR,
    Study,
    Variant,
    has_outages,
    typical,
)
from cfisac_ray.results.statistics import Statistics, describe

_CREDIT = "Published values are from the result files of Zafari, Liu and Swindlehurst."
_PAPER_CHANNEL = {"model": "paper", "noise_power": 0.01, "max_power": 1, "sensing_gain": 0.5}
_PAPER_CHANNEL |= {"channel_scale": 1, "csi_nmse_db": None, "doppler_hz": 0}
_MEAN_SINR = "mean_sinr_db"
_LINES = (("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^"))
_OPTIMUM_LINES = (("black", "D"), (GREY, "v"))
_OUR_BAR: dict[str, Any] = {"facecolor": "#0072B2", "edgecolor": "#0072B2", "linewidth": 0.7}
_THEIR_BAR: dict[str, Any] = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.7}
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
        yield _chart("paper-fig1-left", "Fig. 1, left", caption, _bars, study, left)
        rows += [
            _compared(f"{name} at {value:g}, 6 users", *pair, _MEAN_SINR)
            for (name, value), pair in left.items()
            if name != "splitopt"
        ]
    if right:
        drawing = (_lines_figure, right, _MEAN_SINR, "SINR floor (dB)")
        yield _chart("paper-fig1-right", "Fig. 1, right", f"SplitOpt. {_CREDIT}", *drawing)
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
        drawing = (_lines_figure, lines, SINR, "Users")
        yield _chart(f"paper-fig2-{side}", f"Fig. 2, {side}", caption, *drawing)
    yield _comparison("Fig. 2 in numbers", "Min. SINR", rows, "SINR as the paper draws it")


def paper_table1(study: Study, styles: Styles) -> Iterator[Block]:
    variants = [v for v in study.middle_sweep_point if not np.isnan(_papers_count(v))]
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

    figure, (axes,) = canvas.panels(height_in=0.6 + 0.38 * len(variants[:MAX_LINES]))
    metered = [v.mean("scalars") / v.mean("tx_aps") for v in variants[:MAX_LINES]]
    counted = list(map(_papers_count, variants[:MAX_LINES]))
    places = np.arange(len(metered))
    for shift, counts, look in ((-0.2, counted, _THEIR_BAR), (0.2, metered, _OUR_BAR)):
        bars = axes.barh(places + shift, counts, 0.38, **look)
        axes.bar_label(bars, list(map(words.amount, counts)), padding=2)
    axes.set_yticks(
        places, [words.short(name, 24) for name, _ in styles.lines(variants[:MAX_LINES])]
    )
    axes.set(xlabel="Scalars per AP and run", ylim=(len(places) - 0.5, -0.5))
    axes.margins(x=0.15)
    axes.grid(False, axis="y")
    canvas.legend(figure, [("Table I", _swatch(_THEIR_BAR)), ("metered", _swatch(_OUR_BAR))])
    yield Chart("paper-table1", "Table I", "The paper's count beside what was sent.", figure)


def _chart(
    name: str, title: str, caption: str, draw: Callable[..., Figure], *arguments: Any
) -> Block:
    return attempt(name, lambda: Chart(name, title, caption, draw(*arguments)))


def _swatch(bar: Mapping[str, Any]) -> dict[str, Any]:
    colours = {"markerfacecolor": bar["facecolor"], "markeredgecolor": bar["edgecolor"]}
    return {"linestyle": "none", "marker": "s", "markersize": 7, **colours}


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
    figure, panels = canvas.panels(1, 3, height_in=2.2, sharey=True)
    places = np.arange(len(cases))
    titles = {_MEAN_SINR: "Mean SINR", SENSING: "Sensing SNR", "": "Sensing beam\nalone"}
    for index, (axes, (column, title)) in enumerate(zip(panels, titles.items(), strict=True)):
        ours = [v.statistics(column) if column else _beam_snr(study, v) for v, _ in cases.values()]
        heights, intervals = [each.mean for each in ours], [each.half_width for each in ours]
        outages = [each.infinite_share for each in ours]
        if any(outages):
            heights, intervals = [each.median for each in ours], [0.0] * len(ours)
            title += "\n(our median)"
        axes.bar(places - 0.2, [values[index] for _, values in cases.values()], 0.36, **_THEIR_BAR)
        bars = axes.bar(
            places + 0.2,
            np.nan_to_num(heights, neginf=0),
            0.36,
            yerr=np.nan_to_num(intervals),
            error_kw={"lw": 0.8},
            **_OUR_BAR,
        )
        labels = [f"{words.share(share)} out" if share else "" for share in outages]
        axes.bar_label(bars, labels, fontsize=6, padding=2, rotation=90)
        axes.set_xticks(places, ["opt." if name == "splitopt" else f"{x:g}" for name, x in cases])
        axes.set_title(title)
        axes.grid(False, axis="x")
    panels[0].set_ylabel("dB")
    panels[1].set_xlabel("Users' share of the power")
    canvas.legend(figure, [("published", _swatch(_THEIR_BAR)), ("ours", _swatch(_OUR_BAR))])
    return figure


def _beam_snr(study: Study, variant: Variant) -> Statistics:
    rows = study.rows("targets.parquet", variant, ["drop", "sensing_beam_snr_db"]).to_pandas()
    return describe(rows.sensing_beam_snr_db.to_numpy(), rows["drop"].to_numpy())


def _lines_figure(lines: Mapping[str, Line], sinr: str, x_title: str) -> Figure:
    # The optimum's SINR is so far above the rest that it gets a panel of its own.
    has_optimum = any(name.startswith("centralized") for name in lines)
    heights = [0.6] * has_optimum + [1.5, 1.5]
    figure, (*above, sinr_axes, sensing_axes) = canvas.panels(
        len(heights), height_in=0.6 + sum(heights), sharex=True, height_ratios=heights
    )
    panels = [sinr_axes, sensing_axes]
    everyone = [variant for line in lines.values() for variant, _ in line.values()]
    drawn = (sinr, SENSING)
    looks, optimum_looks = iter(_LINES), iter(_OPTIMUM_LINES)
    entries: list[Entry] = []
    for (name, line), dashes in zip(lines.items(), DASHES, strict=False):
        is_optimum = name.startswith("centralized")
        colour, marker = next(optimum_looks if is_optimum else looks)
        ours: dict[str, Any] = {"color": colour, "linestyle": dashes}
        theirs: dict[str, Any] = {"color": colour, "marker": marker, **_PUBLISHED}
        variants = [variant for variant, _ in line.values()]
        for index, (axes, column) in enumerate(zip(panels, drawn, strict=True)):
            dots: dict[str, Any] = {"marker": ".", "markersize": 3}
            own_axes = above[0] if is_optimum and column == sinr else axes
            y, low, high = np.transpose([typical(each, column, everyone) for each in variants])
            own_axes.vlines(list(line), low, high, colour, linewidth=0.7)
            own_axes.plot(list(line), y, **ours | dots)
            canvas.label_outages(own_axes, list(line), y, variants, [column])
            axes.plot(list(line), [values[index] for _, values in line.values()], **theirs)
        entries.append((name, theirs | ours))
    figure.axes[0].set_title("Lines are ours; open marks are published")
    for axes in above:
        axes.set_ylabel("Optimum")
    for axes, column in zip(panels, drawn, strict=True):
        median = ",\nmedian" * has_outages(everyone, column)
        axes.set_ylabel(f"{column_name(column).title}{median} (dB)")
    panels[1].set_xlabel(x_title)
    panels[1].locator_params("x", integer=True, min_n_ticks=1)
    for axes in figure.axes:
        canvas.at_least_span(axes)
    figure.align_ylabels()
    canvas.legend(figure, entries)
    return figure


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
