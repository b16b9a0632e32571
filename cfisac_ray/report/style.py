"""How figures look: one column wide, in 8 pt type, with one fixed style per algorithm.

Colours are from Okabe and Ito's and Paul Tol's palettes for colour-blind readers. Each algorithm
has its own marker too, so a print in grey loses nothing.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from cfisac_ray.report.fonts import Fonts
from cfisac_ray.report.variants import Study, Variant, by_label, varying_keys
from cfisac_ray.report.words import brief_settings, settings

#: One column of an IEEE page, and both.
WIDTH_IN, WIDE_IN = 3.5, 7.16
DPI = 300
GREY = "#666666"
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))

_ALGORITHMS = {
    "splitopt": ("#0072B2", "o"),
    "jointopt": ("#D55E00", "s"),
    "cordis_split": ("#332288", "P"),
    "cordis_admm": ("#994455", "X"),
    "centralized": ("#000000", "D"),
    "subspace": ("#56B4E9", "d"),
    "stripe": ("#009E73", "^"),
    "wmmse": ("#997700", "H"),
    "central_rzf": ("#CC79A7", "v"),
    "fixed_split": ("#E69F00", "p"),
    "mr": ("#888888", "<"),
    "local_rzf": ("#999933", ">"),
    "local_mmse": ("#882255", "h"),
    "mmse": ("#004488", "8"),
    "p_mmse": ("#CC3311", "x"),
    "p_rzf": ("#DDAA33", "+"),
    "l_mmse": ("#228833", "s"),
    "lp_mmse": ("#44AA99", "."),
}
_PLUG_IN_MARKERS = ("*", (4, 1, 0), (6, 1, 0), (3, 1, 0), "s", "^", "v", "o")
#: For plug-ins, and for further lines of one algorithm.
_SPARE_COLOURS = (
    *("#EE3377", "#332288", "#117733", "#EE7733", "#33BBEE", "#AA4499"),
    *("#CC3311", "#009988", "#0077BB", "#DDAA33", "#882255", "#555555"),
)
# Five fills against four dashes, so that twenty lines of one algorithm all differ.
_FILLS: tuple[dict[str, Any], ...] = (
    {},
    {"markerfacecolor": "white"},
    *({"fillstyle": half, "markerfacecoloralt": "white"} for half in ("left", "top", "right")),
)
# Other protocols often coincide with the optimum, and must not hide it or be hidden.
_BENEATH = {"markersize": 5.2, "zorder": 1.9}
_RC = {
    "font.size": 8,
    **dict.fromkeys(("axes.titlesize", "axes.labelsize", "legend.fontsize"), 8),
    **dict.fromkeys(("axes.spines.top", "axes.spines.right", "legend.frameon"), False),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width"), 0.6),
    **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 2.5),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titley": 1.0,
    "grid.color": "#e3e3e3",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    "legend.borderpad": 0.1,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a label's dollar signs are its own
}


@contextmanager
def report_style(fonts: Fonts) -> Iterator[None]:
    """The user's rcParams have no effect inside, and are as they were afterwards."""
    with matplotlib.style.context(["default", {**_RC, "font.family": fonts.families}]):
        yield


class StyledFigure(Figure):
    """Is saved as the report's figures are, though the user calls `savefig` outside our style."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": DPI}):
            super().savefig(*arguments, **options)


def styles_for(study: Study, other_texts: Iterable[str] = ()) -> "Styles":
    labels = [first.label for first, *_ in by_label(study.variants)]
    texts = [*(settings(variant.point) for variant in study.variants), *other_texts]
    return Styles(study.variants, Fonts(labels, ["".join(texts).replace("\n", "")]))


class Styles:
    """A protocol looks the same in every figure of a report."""

    def __init__(self, variants: Sequence[Variant], fonts: Fonts) -> None:
        self.fonts = fonts
        firsts = [first for first, *_ in by_label(variants)]
        self._looks: dict[str, tuple[str, Any]] = {
            v.label: _ALGORITHMS[v.algorithm] for v in firsts if _is_built_in(v)
        }
        markers = cycle(_PLUG_IN_MARKERS)
        self._labels: Counter[tuple[str, str]] = Counter()
        self._ranks: dict[str, int] = {}
        for first in firsts:
            if first.label not in self._looks:
                # The first plug-in looks the same in every study.
                taken = [colour for colour, _ in self._looks.values()]
                is_free = _SPARE_COLOURS[0] not in taken
                colour = _SPARE_COLOURS[0] if is_free else _most_distinct(taken)
                self._looks[first.label] = colour, next(markers)
            look = self._looks[first.label]
            self._ranks[first.label] = self._labels[look]
            self._labels[look] += 1

    def of(self, variant: Variant, nth: int = 0) -> dict[str, Any]:
        """Keywords for `plot`, for the protocol's `nth` line in a figure."""
        colour, marker = look = self._looks[variant.label]
        turn = self._ranks[variant.label] + nth * self._labels[look]
        return {
            "color": colour,
            "marker": marker,
            "linestyle": DASHES[turn % len(DASHES)],
            **_FILLS[turn % len(_FILLS)],
            **(_BENEATH if variant.algorithm == "centralized" else {}),
        }

    def lines(
        self, variants: Sequence[Variant], along: Sequence[str] = ()
    ) -> list[tuple[str, dict[str, Any]]]:
        """A legend entry and a style for each variant. Keys `along` a line do not name it."""
        keys = [key for key in varying_keys(variants) if key not in along]
        seen: Counter[str] = Counter()
        lines: list[tuple[str, dict[str, Any]]] = []
        taken = [self._looks[variant.label][0] for variant in variants]
        is_one_algorithm = len({variant.algorithm for variant in variants}) == 1
        for variant in variants:
            point = brief_settings(
                {key: variant.point[key] for key in keys if key in variant.point}
            )
            name = self.name(variant) + (f", {self.text(point, 200)}" if point else "")
            style = self.of(variant, seen[variant.label])
            # Among other algorithms, a built-in one keeps its colour, and only its dashes differ.
            is_repeat = any(style["color"] == other["color"] for _, other in lines)
            if is_repeat and (is_one_algorithm or not _is_built_in(variant)):
                style["color"] = _most_distinct(taken)
                taken.append(style["color"])
            lines.append((name, style))
            seen[variant.label] += 1
        return lines

    def name(self, variant: Variant) -> str:
        return self.fonts.aliases.get(variant.label) or self.text(variant.label)

    def text(self, text: str, longest: int = 36) -> str:
        """A user's text as a figure can draw it."""
        text = self.fonts.drawable(text)
        half = longest // 2
        return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def _is_built_in(variant: Variant) -> bool:
    return variant.algorithm in _ALGORITHMS


def _most_distinct(taken: Sequence[str]) -> str:
    """The spare colour that lies furthest from its nearest among those taken."""

    def distance(colour: str) -> float:
        # The eye tells greens apart best, and reds worst.
        steps = (np.subtract(to_rgb(colour), to_rgb(each)) for each in taken)
        return min((float(np.square(step) @ (2, 4, 3)) for step in steps), default=0)

    return max(_SPARE_COLOURS, key=lambda colour: (distance(colour), -taken.count(colour)))
