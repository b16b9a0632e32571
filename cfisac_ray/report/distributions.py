"""CDFs over users and targets."""

from collections.abc import Iterator

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, held_settings

_STEPS = 500
_QUANTITIES = (
    ("sinr", "users.parquet", "sinr_db", "SINR", "dB"),
    ("sensing", "targets.parquet", "snr_db", "Sensing SNR", "dB"),
    ("rate", "users.parquet", "rate_bps_hz", "Spectral efficiency", "bit/s/Hz"),
    ("hardening", "users.parquet", "hardening_rate_bps_hz", "Hardening bound", "bit/s/Hz"),
)


def distributions(study: Study, styles: Styles) -> Iterator[Block]:
    variants = study.shown[:MAX_LINES]
    entries = styles.lines(variants)
    for name, file, column, title, unit in _QUANTITIES:
        steps = [
            thinned_cdf(study.rows(file, variant, [column])[column].to_numpy())
            for variant in variants
        ]
        drawn = [(*step, entry) for step, entry in zip(steps, entries, strict=True) if len(step[0])]
        if not drawn:
            continue
        figure, (axes,) = canvas.panels()
        for index, (values, share, (_, style)) in enumerate(drawn):
            # Staggered, so that lines that coincide still show both markers.
            heights = (np.arange(4) + (index + 0.5) / len(drawn)) / 4
            marks = np.minimum(np.searchsorted(share, heights), len(share) - 1).tolist()
            axes.plot(values, share, drawstyle="steps-post", markevery=marks, **style)
        axes.set(xlabel=f"{title} ({unit})", ylabel="Cumulative probability", ylim=(-0.02, 1.02))
        canvas.at_least_span(axes, "x")
        canvas.legend(figure, [entry for *_, entry in drawn])
        caption = f"Over every {file.removesuffix('s.parquet')} of every scored run."
        if any(share[0] > 0 for _, share, _ in drawn):
            caption += " A line that starts above 0 has that share at −∞ dB."
        caption += held_settings(variants) + words.left_out(len(study.shown) - MAX_LINES)
        yield Chart(f"cdf-{name}", title, caption, figure)


def thinned_cdf(samples: Real) -> tuple[Real, Real]:
    """The corners of the empirical CDF's steps, at most 1/500 apart. −∞ counts but has none."""
    ordered = np.sort(samples[~np.isnan(samples)])
    zeros = int(np.isneginf(ordered).sum())
    if zeros == len(ordered):
        return np.empty(0), np.empty(0)
    ranks = np.unique(np.linspace(zeros, len(ordered) - 1, _STEPS + 1).round().astype(int))
    return np.r_[ordered[zeros], ordered[ranks]], np.r_[zeros, ranks + 1] / len(ordered)
