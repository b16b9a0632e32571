"""The variants that sense, and how each is named and drawn. A scheme has one look everywhere."""

from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from cfisac_ray.report import words
from cfisac_ray.report.variants import Study, Variant, by_label, varying_keys

if TYPE_CHECKING:  # The table that a run ends with needs no Matplotlib.
    from cfisac_ray.report.style import Styles

#: What the figures of sensing show, from top to bottom.
COLUMNS = ("measured_detection", "measured_false_alarm", "position_rmse_m")

_SCHEMES = {
    "raw": ("#000000", "o"),
    "beam": ("#0072B2", "s"),
    "energy": ("#E69F00", "v"),
    "matched": ("#009E73", "D"),
    "statistic": ("#D55E00", "^"),
    "bit": ("#CC79A7", "X"),
}
_PLUG_INS = (("#332288", "*"), ("#117733", "P"), ("#882255", "h"), ("#44AA99", "<"))
_DASHES = ("-", "--", ":", "-.")
_FILLS = ("full", "none", "left", "top", "right")
_MOST_TROUBLES, _LONGEST_REASON = 12, 500


def sensing_variants(study: Study) -> list[Variant]:
    """Those that had precoders to sense with, whatever came of it."""
    return [variant for variant in study.scored if "sensing" in variant.facts]


def sensing_statuses(variant: Variant) -> str:
    """As in "18 ok, 2 failed". A run whose protocol gave no score was not tried."""
    counts = variant.summary.sensing_counts
    counts = {**counts, "not tried": variant.summary.counts["runs"] - sum(counts.values())}
    text = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
    unsensed = variant.summary.counts["runs"] - variant.summary.sensed_runs
    return text + f" ({unsensed} did not sense)" * bool(unsensed)


def sensing_troubles(study: Study, variants: Sequence[Variant]) -> list[str]:
    """A sentence for each variant and status but `ok`, with the first such run's reason."""
    runs, by_number = study.results.sensing_runs, {each.number: each for each in variants}
    troubled = runs[(runs.status != "ok") & runs.variant.isin(by_number)]
    notes = []
    for run in troubled.drop_duplicates(["variant", "status"]).itertuples():
        variant = by_number[run.variant]
        count, total = variant.summary.sensing_counts[run.status], variant.summary.counts["runs"]
        notes.append(
            f"{variant}: sensing {run.status} in {count} of {total} runs, first in drop "
            f"{run.drop}: {run.reason[:_LONGEST_REASON]}"
        )
    if len(notes) > _MOST_TROUBLES:
        notes[_MOST_TROUBLES:] = ["Results.sensing_runs has the other statuses and reasons."]
    return notes


def scheme_name(variant: Variant) -> str:
    """A plug-in's without the folder of its file."""
    source, _, name = variant.facts["sensing"]["scheme"].rpartition(":")
    return f"{PurePath(source).name}:{name}" if source.lower().endswith(".py") else name


def lines_of(
    variants: Sequence[Variant], styles: "Styles", along: str = ""
) -> list[tuple[str, dict[str, Any]]]:
    """A legend entry for each. It names the swept settings that set it apart."""
    keys = [key for key in varying_keys(variants) if key not in ("sensing.scheme", along)]
    looks, spare, seen = dict(_SCHEMES), cycle(_PLUG_INS), Counter[str]()
    has_protocols, entries = len(by_label(variants)) > 1, []
    for variant in variants:
        scheme = scheme_name(variant)
        if scheme not in looks:
            looks[scheme] = next(spare)
        (colour, marker), turn = looks[scheme], seen[scheme]
        seen[scheme] += 1
        point = {key: variant.point[key] for key in keys if key in variant.point}
        if along == "" and turn == 0 and _is_usual(point, variants):
            point = {}
        parts = [styles.name(variant)] * has_protocols + [styles.text(scheme)]
        parts += [styles.text(words.brief_settings(point), 200)] * bool(point)
        style = {"color": colour, "marker": marker, "linestyle": _DASHES[turn % len(_DASHES)]}
        entries.append((", ".join(parts), {**style, "fillstyle": _FILLS[turn % len(_FILLS)]}))
    return entries


def _is_usual(point: dict[str, object], variants: Sequence[Variant]) -> bool:
    """Whether most variants have these settings, which then need no mention."""
    alike = sum(all(each.point.get(k) == v for k, v in point.items()) for each in variants)
    return alike > len(variants) / 2
