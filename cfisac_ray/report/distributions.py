"""CDFs over users and targets, of the built-in scores and of score plug-ins."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, attempt
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant, held_settings
from cfisac_ray.results.layout import SCORE_FILES
from cfisac_ray.results.reader import user_columns
from cfisac_ray.results.registry import Level, metrics_of

_STEPS = 500
_MOST_PLUG_IN_SCORES = 8
_LEVELS: tuple[Level, ...] = ("user", "target")
_NOT_DRAWN = ("sensing_beam_snr_db", "detection_probability")
#: The files of any other score are named after its column.
_SHORT_NAMES = {
    "sinr_db": "sinr",
    "snr_db": "sensing",
    "rate_bps_hz": "rate",
    "hardening_rate_bps_hz": "hardening",
}


class Cdf(NamedTuple):
    """The corners of its steps."""

    values: Real
    share: Real


class _Score(NamedTuple):
    level: Level
    column: str
    name: str  # of its files
    title: str
    heading: str
    has_unit: bool = True


def distributions(study: Study, styles: Styles) -> Iterator[Block]:
    built_in, own = [], []
    for level in _LEVELS:
        mine = user_columns(study.results, SCORE_FILES[level])
        stored = set(study.columns(SCORE_FILES[level])).difference(mine, _NOT_DRAWN)
        built_in += [
            _Score(level, name, _SHORT_NAMES.get(name, name), metric.title, metric.heading)
            for name, metric in metrics_of(level).items()
            if name in stored
        ]
        own += [_Score(level, name, f"score-{name}", name, name, False) for name in mine]
    drawn: list[list[Cdf]] = []
    for score in built_in + own[:_MOST_PLUG_IN_SCORES]:
        cdfs = [_cdf_of(study, variant, score) for variant in study.shown[:MAX_LINES]]
        # With perfect estimates, or with no pilots, a built-in score repeats another.
        is_repeat = score in built_in and any(_are_equal(cdfs, each) for each in drawn)
        if not is_repeat and any(np.isfinite(cdf.values).any() for cdf in cdfs):
            drawn.append(cdfs)
            yield attempt(f"the CDF of {score.column}", _chart, study, styles, score, cdfs)
    if rest := [score.column for score in own[_MOST_PLUG_IN_SCORES:]]:
        yield Note(f"Not drawn, for lack of room: the CDFs of {', '.join(rest)}.")


def thinned_cdf(samples: Real) -> Cdf:
    """The empirical CDF, in steps at most 1/500 apart. An infinite value gives an infinite end."""
    ordered = np.sort(samples[~np.isnan(samples)])
    if not len(ordered):
        return Cdf(np.empty(0), np.empty(0))
    first, stop = np.searchsorted(ordered, -np.inf, "right"), np.searchsorted(ordered, np.inf)
    ranks = np.unique(np.linspace(first, stop - 1, _STEPS + 1).round().astype(int))
    ranks = ranks[(first <= ranks) & (ranks < stop)]
    start = ordered[0] if len(ranks) else -np.inf
    values, counts = np.r_[start, ordered[ranks]], np.r_[first, ranks + 1]
    if stop < len(ordered) or not len(ranks):
        values, counts = np.r_[values, np.inf], np.r_[counts, stop]
    return Cdf(values, counts / len(ordered))


def plot_cdfs(
    axes: Axes, lines: Sequence[tuple[Cdf, dict[str, Any]]], has_unit: bool = True
) -> None:
    """Each in its style. An infinite end runs to the edge of the panel."""
    corners = np.concatenate([cdf.values for cdf, _ in lines])
    axes.update_datalim([(value, 0) for value in corners[np.isfinite(corners)]])
    axes.autoscale_view()
    if has_unit:
        canvas.at_least_span(axes, "x")
    edges = axes.get_xlim()
    for index, ((values, share), style) in enumerate(lines):
        # Staggered, so that lines that coincide still show both markers.
        heights = (np.arange(4) + (index + 0.5) / len(lines)) / 4
        marks = np.minimum(np.searchsorted(share, heights), len(share) - 1).tolist()
        axes.plot(np.clip(values, *edges), share, drawstyle="steps-post", markevery=marks, **style)
    axes.set(xlim=edges, ylim=(-0.02, 1.02), ylabel="Cumulative probability")


def _cdf_of(study: Study, variant: Variant, score: _Score) -> Cdf:
    rows = study.rows(SCORE_FILES[score.level], variant, [score.column])
    return thinned_cdf(rows[score.column].to_numpy())


def _are_equal(one: Sequence[Cdf], other: Sequence[Cdf]) -> bool:
    return all(map(np.array_equal, one, other))


def _chart(study: Study, styles: Styles, score: _Score, cdfs: list[Cdf]) -> Chart:
    variants = study.shown[:MAX_LINES]
    lines = [each for each in zip(cdfs, styles.lines(variants), strict=True) if len(each[0].values)]
    figure, (axes,) = canvas.panels()
    plot_cdfs(axes, [(cdf, style) for cdf, (_, style) in lines], score.has_unit)
    axes.set_xlabel(styles.text(score.heading, 48))
    canvas.legend(figure, [entry for _, entry in lines])
    caption = f"Over every {score.level} of every scored run."
    if any(cdf.share[0] > 0 for cdf, _ in lines):
        caption += " A line that starts above 0 has that share at −∞."
    if any(cdf.share[-1] < 1 for cdf, _ in lines):
        caption += " A line that ends under 1 has the rest at ∞."
    caption += held_settings(variants) + words.left_out(len(study.shown) - MAX_LINES)
    return Chart(f"cdf-{score.name}", score.title, caption, figure)
