"""One run's messages as a sequence diagram: the first and last of them, among a few nodes."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.one_run import featured, first_messages, link_bytes, node_number
from cfisac_ray.report.style import GREY, Styles
from cfisac_ray.report.variants import Study

_MOST_NODES = 5
_FIRST_ROWS, _LAST_ROWS = 18, 6
_ROW_IN = 0.135
_DELIVERED: dict[str, Any] = {"color": "#0072B2", "linestyle": "-"}
_LOST: dict[str, Any] = {"color": "#D55E00", "linestyle": (0, (2, 1.5)), "marker": "x"}


def sequence_diagram(study: Study, styles: Styles) -> Iterator[Block]:
    variant = featured(study)
    messages = first_messages(study, variant).sort_values(["round", "sent_s"])
    if not (nodes := _connected_nodes(list(link_bytes(messages)))):
        raise Unsuited("no message was sent in the first drop")
    among = messages[messages.source.isin(nodes) & messages.destination.isin(nodes)]
    rows = among.to_dict("records")
    if (skipped := len(rows) - _FIRST_ROWS - _LAST_ROWS) > 1:
        rows[_FIRST_ROWS:-_LAST_ROWS] = [None]

    figure = canvas.new_figure(height_in=0.45 + _ROW_IN * max(len(rows), 3))
    _draw(figure.subplots(), nodes, rows, skipped)
    drawn = [row for row in rows if row]
    if any(row["outcome"] != "delivered" for row in drawn):
        canvas.legend(figure, [("delivered", _DELIVERED), ("lost or late", _LOST)])
    lost, count = (messages.outcome != "delivered").sum(), words.counted(len(messages), "message")
    caption = f"{variant}, drop 0: {count}, {lost:,} lost or late."
    if len(drawn) < len(messages):
        caption += f" {len(drawn)} are drawn; messages.parquet has them all."
    yield Chart("sequence", "Messages in order", caption, figure)


def _connected_nodes(links: Sequence[tuple[str, str]]) -> list[str]:
    """Grown from the first link, so that every node drawn has a message to show."""
    nodes = set(links[0]) if links else set()
    while len(nodes) < _MOST_NODES:
        joining = next((link for link in links if len(nodes.intersection(link)) == 1), None)
        if joining is None:
            break
        nodes.update(joining)
    return sorted(nodes, key=node_number)


def _draw(axes: Axes, nodes: list[str], rows: list[dict[str, Any] | None], skipped: int) -> None:
    texts, round_starts = [], {}
    for y, row in enumerate(rows):
        if row is None:
            axes.axhspan(y - 0.5, y + 0.5, color="white", zorder=3)
            texts.append(f"… {skipped:,} more")
            continue
        start, end = nodes.index(row["source"]), nodes.index(row["destination"])
        inward = 0.03 * (len(nodes) - 1) * (1 if end > start else -1)
        if row["outcome"] == "delivered":
            head = ">" if end > start else "<"
            axes.plot([start, end - inward], [y, y], marker=head, markevery=[1], **_DELIVERED)
        else:
            axes.plot([start, end - 2 * inward], [y, y], markevery=[1], **_LOST)
        texts.append(f"{words.short(row['type'], 16)}, {row['bytes']:,} B")
        if row["round"] not in round_starts:
            round_starts[row["round"]] = y
            axes.axhline(y - 0.5, color="#cccccc", linewidth=0.5, zorder=1)
    for y, text in enumerate(texts):
        axes.text(1.02, y, text, transform=axes.get_yaxis_transform(), va="center")
    axes.set_xticks(range(len(nodes)), nodes)
    axes.set_yticks(list(round_starts.values()), list(map(str, round_starts)))
    axes.set(xlim=(-0.15, len(nodes) - 0.85), ylim=(len(rows) - 0.5, -0.7), ylabel="Round")
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.grid(axis="x", color=GREY)
    axes.grid(False, axis="y")
    axes.spines[:].set_visible(False)
