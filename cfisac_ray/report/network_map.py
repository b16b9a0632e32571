"""Where everything stands in one drop, and what each link carried."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.one_run import (
    by_role,
    featured,
    first_messages,
    first_roles,
    link_bytes,
    places,
)
from cfisac_ray.report.style import GREY, Entry, Styles
from cfisac_ray.report.variants import Study

_MOST_NAMED = 12  # APs or links that get a text of their own
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}
_LINK_COLOUR = "#9db4c4"
KINDS: dict[str, Entry] = {
    "user": ("User", {"marker": "o", "color": GREY, "markersize": 3}),
    "ap": ("Transmit AP", {"marker": "^", "color": "#0072B2", "markersize": 6}),
    "receiver": ("Receive AP", {"marker": "v", "color": "#009E73", "mfc": "white", "ms": 6}),
    "both": ("Full-duplex AP", {"marker": "h", "color": "#009E73", "mfc": "#0072B2", "ms": 7}),
    "asleep": ("Sleeping AP", {"marker": "x", "color": GREY, "markersize": 4}),
    "target": ("Target", {"marker": "*", "color": "#D55E00", "markersize": 8}),
    "switch": ("Switch", {"marker": "D", "color": "black", "mfc": "white", "ms": 5}),
    "cs": ("CS", {"marker": "s", "color": "black", "markersize": 6}),
}


def network_map(study: Study, styles: Styles) -> Iterator[Block]:
    variant = featured(study)
    links, found = link_bytes(first_messages(study, variant)), places(study, variant)
    if not links and not found:
        raise Unsuited("there are no positions and no messages")
    ground = {kind: each[:, :2] for kind, each in found.items()}
    if not found:
        angle = np.linspace(0, 2 * np.pi, variant.facts["tx_aps"], endpoint=False)
        ground = {"ap": np.column_stack([np.cos(angle), np.sin(angle)])}
    aps = ground["ap"]
    centre = np.vstack([aps, *ground.get("receiver", ())]).mean(axis=0) if found else np.zeros(2)
    if any("cs" in link for link in links):
        ground["cs"] = centre[None]
    nodes = {"cs": centre} | {f"ap{index}": place for index, place in enumerate(aps)}
    nodes |= {f"rx{index}": place for index, place in enumerate(ground.get("receiver", ()))}
    if switches := _switch_places(links, nodes):
        nodes |= switches
        ground["switch"] = np.array(list(switches.values()))

    figure = canvas.new_figure(height_in=3.3)
    axes = figure.subplots()
    entries = draw_places(axes, by_role(ground, first_roles(study, variant)))
    for index, place in enumerate(aps if len(aps) <= _MOST_NAMED else ()):
        outward = (place - centre) / (np.linalg.norm(place - centre) or 1)
        offset = tuple(outward * (13, 9))
        axes.annotate(f"ap{index}", place, offset, textcoords="offset points", **_CENTRED)
    entries += _draw_links(axes, links, nodes)
    (x, y), reach = axes.dataLim.get_points().mean(axis=0), 0.64 * max(axes.dataLim.size) or 1.0
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.locator_params(nbins=5)
    caption = f"{variant}, drop 0. "
    caption += "A link's width follows its wire bytes, both ways." if links else "No messages."
    if not found:
        axes.set_axis_off()
        caption += " No positions were recorded, so the APs are drawn on a ring."
    elif "cs" in ground:
        caption += " The CS has no position in the model, and is drawn in the middle."
    if switches:
        caption += " Each switch is drawn among the nodes that it links."
    canvas.legend(figure, entries)
    yield Chart("map", "The network and its traffic", caption, figure)


def draw_places(axes: Axes, found: dict[str, Real]) -> list[Entry]:
    """Returns the legend's entries. `found` has rows that start with (x, y), by kind of thing."""
    entries = []
    for kind in filter(found.__contains__, KINDS):
        name, look = KINDS[kind]
        entries.append((name, look := look | {"linestyle": "none"}))
        (points,) = axes.plot(*found[kind][:, :2].T, zorder=3, **look)
        if len(found[kind]) > 50:
            points.set(markersize=2, markeredgewidth=0)
    return entries


def _switch_places(links: Iterable[tuple[str, str]], nodes: dict[str, Real]) -> dict[str, Real]:
    """Each at the mean of its neighbours, and a little aside, so that none hides the CS."""
    around: dict[str, list[Real]] = {}
    for link in links:
        for switch, other in (link, link[::-1]):
            if switch.startswith("sw"):
                around.setdefault(switch, []).append(nodes.get(other, nodes["cs"]))
    aside = 0.15 * np.ptp(list(nodes.values()), axis=0).max() * np.array([0.0, 1.0])
    return {switch: np.mean(each, axis=0) + aside for switch, each in around.items()}


def _draw_links(
    axes: Axes, links: dict[tuple[str, str], int], nodes: dict[str, Real]
) -> list[Entry]:
    """Returns legend entries for the least and the most bytes."""
    if not links:
        return []
    segments = [np.array([nodes[one], nodes[other]]) for one, other in links]
    widest, most = float(np.clip(50 / len(links), 1.0, 4.0)), max(*links.values(), 1)
    widths = {count: widest * (0.1 + 0.9 * count / most) for count in links.values()}
    linewidths = [widths[count] for count in links.values()]
    axes.add_collection(LineCollection(segments, linewidths=linewidths, colors=_LINK_COLOUR))
    if len(links) <= _MOST_NAMED:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85}
        for (start, end), count in zip(segments, links.values(), strict=True):
            x, y = 0.45 * start + 0.55 * end
            axes.text(x, y, f"{count:,}", bbox=box, zorder=4, **_CENTRED)
    return [
        (words.counted(count, "wire byte"), {"color": _LINK_COLOUR, "linewidth": widths[count]})
        for count in sorted({min(widths), max(widths)})
    ]
