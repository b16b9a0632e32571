"""How figures look: one column wide, in 8 pt type, with one fixed style per algorithm.

Colours are from Okabe and Ito's and Paul Tol's palettes for colour-blind readers. Each algorithm
has its own marker too, so a print in grey loses nothing.
"""

import atexit
import shutil
import string
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib.style
from fontTools import subset
from matplotlib import font_manager
from matplotlib.figure import Figure

from cfisac_ray.report.variants import Variant, by_label, varying_keys
from cfisac_ray.report.words import brief_settings, short

#: One column of an IEEE page, and both.
WIDTH_IN, WIDE_IN = 3.5, 7.16
DPI = 300
GREY = "#666666"
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
#: The look of a line that is no result.
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "linestyle": (0, (3, 2))}

#: A line's name in the legend, and its keywords for `plot`.
Entry = tuple[str, dict[str, Any]]

_FONT = "DejaVu Sans"
_COMMON_CHARACTERS = string.printable + "\N{NO-BREAK SPACE}−–…·±∞µλ²⁻⁰¹³⁴⁵⁶⁷⁸⁹"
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
_SCHEMES = {
    "raw": ("#000000", "o"),
    "beam": ("#0072B2", "s"),
    "energy": ("#E69F00", "v"),
    "matched": ("#009E73", "D"),
    "statistic": ("#D55E00", "^"),
    "bit": ("#CC79A7", "X"),
}
_OTHER_SCHEMES = (("#332288", "*"), ("#117733", "P"), ("#882255", "h"), ("#44AA99", "<"))
_PLUG_IN_MARKERS = ("*", (4, 1, 0), (6, 1, 0), (3, 1, 0), "s", "^", "v", "o")
#: For plug-ins, and for further lines of one algorithm.
SPARE_COLOURS = (
    *("#EE3377", "#332288", "#117733", "#33BBEE", "#EE7733", "#AA4499"),
    *("#DDAA33", "#009988", "#CC3311", "#0077BB", "#882255", "#555555"),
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
    "text.hinting": "no_hinting",  # it is for screens, and slow
    "text.parse_math": False,  # a label's dollar signs are its own
}


@contextmanager
def report_style() -> Iterator[None]:
    """The user's rcParams have no effect inside, and are as they were afterwards."""
    with matplotlib.style.context(["default", {**_RC, "font.family": [_small_font(), _FONT]}]):
        yield


@cache
def _small_font() -> str:
    """Registers the common characters of our font as a font of their own, and returns its name.

    Matplotlib cuts each font down anew for every PDF, which for the whole one is half of a report.
    """
    options = subset.Options(layout_features=[], legacy_kern=True, glyph_names=True)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    cutter = subset.Subsetter(options)
    cutter.populate(text=_COMMON_CHARACTERS)
    folder = tempfile.mkdtemp(prefix="cfisac-font-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    entry = font_manager.FontEntry(
        fname=str(Path(folder, "small.ttf")), name=f"{_FONT} for cfisac", size="scalable"
    )
    with subset.load_font(font_manager.findfont(_FONT), options) as font:
        cutter.subset(font)
        font.save(entry.fname)
    font_manager.fontManager.ttflist.append(entry)
    return entry.name


class StyledFigure(Figure):
    """Is saved as the report's figures are, though the user calls `savefig` outside our style."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": DPI}):
            super().savefig(*arguments, **options)


class Styles:
    """A protocol looks the same in every figure of a report."""

    def __init__(self, variants: Sequence[Variant]) -> None:
        firsts = [first for first, *_ in by_label(variants)]
        self._looks: dict[str, tuple[str, Any]] = {
            v.label: _ALGORITHMS[v.algorithm] for v in firsts if v.algorithm in _ALGORITHMS
        }
        markers = cycle(_PLUG_IN_MARKERS)
        self._labels: Counter[tuple[str, str]] = Counter()
        self._ranks: dict[str, int] = {}
        for first in firsts:
            if first.label not in self._looks:
                taken = [colour for colour, _ in self._looks.values()]
                self._looks[first.label] = _spare_colour(taken), next(markers)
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

    def lines(self, variants: Sequence[Variant], along: Sequence[str] = ()) -> list[Entry]:
        """A legend entry and a style for each variant. Keys `along` a line do not name it."""
        keys = [key for key in varying_keys(variants) if key not in along]
        seen: Counter[str] = Counter()
        lines: list[Entry] = []
        taken = [self._looks[variant.label][0] for variant in variants]
        is_one_algorithm = len({variant.algorithm for variant in variants}) == 1
        for variant in variants:
            point = brief_settings(
                {key: variant.point[key] for key in keys if key in variant.point}
            )
            name = short(variant.label) + (f", {point}" if point else "")
            style = self.of(variant, seen[variant.label])
            # Among other algorithms, a built-in one keeps its colour, and only its dashes differ.
            is_repeat = any(style["color"] == other["color"] for _, other in lines)
            if is_repeat and (is_one_algorithm or variant.algorithm not in _ALGORITHMS):
                style["color"] = _spare_colour(taken)
                taken.append(style["color"])
            lines.append((name, style))
            seen[variant.label] += 1
        return lines

    def schemes(self, variants: Sequence[Variant]) -> list[Entry]:
        """As `lines`, for variants that sense. A scheme has one look everywhere."""
        keys = [key for key in varying_keys(variants) if key != "sensing.scheme"]
        looks, spare, seen = dict(_SCHEMES), cycle(_OTHER_SCHEMES), Counter[str]()
        has_protocols, entries = len(by_label(variants)) > 1, []
        for variant in variants:
            scheme = variant.scheme
            if scheme not in looks:
                looks[scheme] = next(spare)
            (colour, marker), turn = looks[scheme], seen[scheme]
            seen[scheme] += 1
            point = {key: variant.point[key] for key in keys if key in variant.point}
            # The settings that most of them have need no mention.
            alike = sum(point.items() <= each.point.items() for each in variants)
            is_usual = turn == 0 and alike > len(variants) / 2
            parts = [short(variant.label)] * has_protocols + [short(scheme)]
            parts += [brief_settings(point)] * bool(point and not is_usual)
            style = {"color": colour, "marker": marker, "linestyle": DASHES[turn % len(DASHES)]}
            entries.append((", ".join(parts), style | _FILLS[turn % len(_FILLS)]))
        return entries


def _spare_colour(taken: list[str]) -> str:
    return min(SPARE_COLOURS, key=taken.count)
