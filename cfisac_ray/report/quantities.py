"""Which statistics the tables and figures show, and what they call them. The terminal does too."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isclose, isfinite, isnan, nan
from typing import Literal

from cfisac_ray.report import words
from cfisac_ray.report.variants import Variant
from cfisac_ray.results.manifest import objective_of
from cfisac_ray.results.reference_optimum import GAPS
from cfisac_ray.results.registry import metrics_of

SINR, SENSING = "min_sinr_db", "sensing_snr_db"
EXPECTED_SINR = "expected_min_sinr_db"
EFFICIENCY, RATE = "se_bps_hz", "mean_rate_bps_hz"

#: Columns that figures draw, and that are no scores.
_COSTS = {
    "wire_bytes": "Wire bytes per run",
    "cs_wire_bytes": "Wire bytes\nat the CS",
    "busiest_link_wire_bytes": "Wire bytes,\nbusiest link",
    "fronthaul_time_s": "Fronthaul time",
}


@dataclass(frozen=True)
class Quantity:
    """One statistic of a built-in column of the summary: what an axis shows."""

    column: str
    statistic: Literal["mean", "median", "outages"] = "mean"

    @property
    def is_cost(self) -> bool:
        return self.column in _COSTS

    @property
    def title(self) -> str:
        if self.is_cost:
            return _COSTS[self.column]
        metric = metrics_of("run")[self.column]
        if self.statistic == "outages":
            return f"{metric.title},\noutages (%)"
        if self.statistic == "median":
            return f"{metric.title},\nmedian ({metric.unit})"
        return metric.heading if len(metric.heading) < 22 else f"{metric.title}\n({metric.unit})"

    def of(self, variant: Variant) -> float:
        found = variant.statistics(self.column)
        if self.statistic == "outages":
            return 100 * found.infinite_share
        return found.median if self.statistic == "median" else found.mean

    def half_width(self, variant: Variant) -> float:
        return variant.statistics(self.column).half_width if self.statistic == "mean" else nan


def main_scores(variants: Sequence[Variant]) -> list[str]:
    """With no target, spectral efficiency takes the place of the sensing SNR.

    That needs several realizations. Where it is lacking, the rate of each run stands in.
    """
    scores = [SINR]
    if any(objective_of(variant.facts).error_aware for variant in variants):
        scores.append(EXPECTED_SINR)
    if any(variant.facts["targets"] for variant in variants):
        scores.append(SENSING)
    if not all(variant.facts["targets"] for variant in variants):
        is_known = [not isnan(each.mean(EFFICIENCY)) for each in variants if each.is_scored]
        scores += [EFFICIENCY] * any(is_known) + [RATE] * (not all(is_known))
    return scores


def has_outages(variants: Sequence[Variant], column: str) -> bool:
    return any(variant.statistics(column).infinite_share > 0 for variant in variants)


def typical(variants: Sequence[Variant], column: str) -> Quantity:
    """One outage turns all to medians: beside the others' means, a median could look better."""
    return Quantity(column, "median" if has_outages(variants, column) else "mean")


def to_draw(variants: Sequence[Variant], columns: Sequence[str]) -> list[Quantity]:
    """One for each panel that would not be empty. A median is followed by its share of outages."""
    wanted = []
    for column in columns:
        if column == EXPECTED_SINR and SINR in columns and _has_perfect_estimates(variants):
            continue
        wanted.append(typical(variants, column))
        if has_outages(variants, column):
            wanted.append(Quantity(column, "outages"))
    return [each for each in wanted if any(isfinite(each.of(variant)) for variant in variants)]


def _has_perfect_estimates(variants: Sequence[Variant]) -> bool:
    scored = [variant for variant in variants if variant.is_scored]
    return all(isclose(each.mean(SINR), each.mean(EXPECTED_SINR)) for each in scored)


def caption(variants: Sequence[Variant], columns: Sequence[str]) -> str:
    """What the points of a figure are, and what a reader must know before reusing them."""
    text = "Means with 95% intervals over drops."
    if troubled := [column for column in columns if has_outages(variants, column)]:
        titles = " and ".join(metrics_of("run")[column].title for column in troubled)
        text += f" Some runs are outages (−∞ dB), so {titles} is shown as the median."
        if any(v.statistics(column).median == -inf for v in variants for column in troubled):
            text += " With half or more of them, the median is −∞ too and has no point."
    return text + _unscored_runs(variants) + missed_floors(variants)


def remarks(variants: Sequence[Variant]) -> list[str]:
    """The sentences that a table of the main scores needs under it."""
    scores, sentences = main_scores(variants), []
    if any(has_outages(variants, score) for score in scores):
        sentences.append(
            "An outage is a run in which a user or a target gets no signal. Its score is minus "
            "infinity, and so is the mean: compare the medians."
        )
    for gap in GAPS:
        others = [
            v.label for v in variants if v.summary.gap_scores.get(gap.name) == gap.other_score
        ]
        if others:
            sentences.append(
                f"{gap.title} of {', '.join(dict.fromkeys(others))}: in {gap.other_score}, "
                "which that optimum maximises."
            )
    if EFFICIENCY in scores:
        sentences.append(
            "Spectral efficiency is the hardening bound, less the share of any pilots."
        )
    if RATE in scores:
        sentences.append(
            "Rate is log2(1 + SINR) of each run, which needs the instantaneous gain and pays for "
            "no pilots. Spectral efficiency (se_bps_hz) needs several independent realizations."
        )
    return sentences


def _unscored_runs(variants: Sequence[Variant]) -> str:
    def scored_share(variant: Variant) -> float:
        return variant.summary.scored_runs / variant.summary.counts["runs"]

    if not (partial := [variant for variant in variants if 0 < scored_share(variant) < 1]):
        return ""
    worst = min(partial, key=scored_share)
    runs = worst.summary.counts["runs"]
    return (
        " Runs that have no score are left out: as many as "
        f"{runs - worst.summary.scored_runs:,} of {runs:,}, for {worst}."
    )


def missed_floors(variants: Sequence[Variant]) -> str:
    if not (missing := [variant for variant in variants if variant.mean("floor_met") < 1]):
        return ""
    worst = min(missing, key=lambda variant: variant.mean("floor_met"))
    share = words.share(1 - worst.mean("floor_met"))
    return f" Runs under their SINR floor count: as many as {share}, for {worst}."
