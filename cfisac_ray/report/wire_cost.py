"""After how many iterations JointOpt has put more bytes on the wire than centralized."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Table, Unsuited
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.plots import swept_scale
from cfisac_ray.report.style import GREY, Styles
from cfisac_ray.report.variants import Study, Variant, by_label, grouped, held_settings

_BLOCKS = "fronthaul.resource_blocks"
_MOST_RIVALS = 4


def wire_cost(study: Study, styles: Styles) -> Iterator[Block]:
    iterating = [variant for variant in study.scored if variant.algorithm == "jointopt"]
    rivals = {
        (variant.label, variant.facts["world"]): variant
        for variant in study.scored
        if variant.algorithm in ("centralized", "subspace")
    }
    # One line of JointOpt's variants, along which only the number of resource blocks changes.
    line = max(grouped(iterating, _apart_from_blocks), key=len, default=[])
    line.sort(key=_blocks)
    pairs = [
        [(own, rivals[key]) for own in line if (key := (first.label, own.facts["world"])) in rivals]
        for first, *_ in by_label(rivals.values())
    ]
    pairs = [each for each in pairs if each][:_MOST_RIVALS]
    if not pairs:
        raise Unsuited("it needs scored runs of jointopt, and of centralized or subspace")
    runs = {own: _scored_runs(study, own) for own in line}
    if any(each.iterations.nunique() < 2 for each in runs.values()):
        raise Unsuited("it needs jointopt runs of different lengths; raise drops")

    costs, crossings, rows = [_cost_curve(line, styles)], [], []
    for each in pairs:
        costs.append(cost := _cost_curve([rival for _, rival in each], styles))
        points = [break_even(runs[own], rival.mean("wire_bytes")) for own, rival in each]
        crossings.append(cost._replace(y=points))
        rows += [_row(*pair, runs[pair[0]], x) for pair, x in zip(each, points, strict=True)]
    taken = [runs[own].iterations.mean() for own in line]
    look = {"color": GREY, "linestyle": ":", "marker": "."}
    crossings.append(Curve("iterations taken", look, costs[0].x, taken))
    x = swept_scale("Resource blocks that share frames", costs[0].x)
    panels = [
        Panel(x, Scale("Wire bytes\nper AP and block"), costs),
        Panel(x, Scale("Break-even\niterations"), crossings),
    ]
    caption = (
        f"Above, the mean cost of a run. Below, the iterations after which {line[0].label} has "
        "cost as much as the other protocol, from a straight line through its runs' wire bytes."
    )
    yield canvas.chart("wire-cost", "Cost on the wire", caption + held_settings(line), panels)
    header = ["Against", "Resource blocks", "Its wire bytes", f"Wire bytes of {line[0].label}"]
    header += ["Break-even iterations", f"Runs in which {line[0].label} is cheaper"]
    yield Table("Break-even", "Wire bytes are means per AP, for all blocks.", header, rows)


def break_even(runs: pd.DataFrame, wire_bytes: float) -> float:
    """With no loss every iteration costs the same, and the line is exact."""
    slope, start = np.polyfit(runs.iterations, runs.wire_bytes, 1)
    return float((wire_bytes - start) / slope)


def _cost_curve(line: list[Variant], styles: Styles) -> Curve:
    per_block = [each.mean("wire_bytes") / each.mean("tx_aps") / _blocks(each) for each in line]
    return Curve(words.short(line[0].label), styles.of(line[0]), [*map(_blocks, line)], per_block)


def _scored_runs(study: Study, variant: Variant) -> pd.DataFrame:
    runs = study.tables.of("runs", variant.facts, ["rounds", "wire_bytes"])
    return runs.assign(iterations=runs.rounds - 1)


def _row(own: Variant, rival: Variant, runs: pd.DataFrame, iterations: float) -> list[str]:
    per_ap = [words.amount(v.mean("wire_bytes") / v.mean("tx_aps")) for v in (rival, own)]
    cheaper = (runs.wire_bytes < rival.mean("wire_bytes")).mean()
    return [rival.label, f"{_blocks(own):,}", *per_ap, words.fixed(iterations, 1), f"{cheaper:.0%}"]


def _blocks(variant: Variant) -> int:
    return int(variant.facts["fronthaul"]["resource_blocks"])


def _apart_from_blocks(variant: Variant) -> Any:
    return variant.label, {key: each for key, each in variant.point.items() if key != _BLOCKS}
