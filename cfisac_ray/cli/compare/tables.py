"""A ranking in words and cells, for the terminal, the report, the manual and ranking.csv."""

from collections.abc import Iterable, Sequence
from math import isnan
from pathlib import Path
from typing import Any

from cfisac_ray.cli.compare.entries import TrackPlan
from cfisac_ray.cli.compare.ranking import Ranking, Standing
from cfisac_ray.report import words
from cfisac_ray.report.blocks import Table
from cfisac_ray.report.names import column_name
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import csv_cell
from cfisac_ray.results.paired import difference_table
from cfisac_ray.results.registry import sinr_column
from cfisac_ray.statuses import UNSCORED

RANKING_FILE = "ranking.csv"
UNBEATEN = "*"
HOW_TO_READ = (
    "Figures are medians over the drops. A drop in which a protocol misses the floor, or has no "
    "score, counts as infinitely bad in gap, bytes and rounds; with half or more of those, it has "
    f"no rank. {UNBEATEN} marks a protocol that no other beats on both gap and wire bytes."
)


def ranking_table(ranking: Ranking) -> Table:
    share = "Floors met" if ranking.has_floor else "Scored"
    sinr = "Min. expected SINR" if ranking.objective.error_aware else "Min. SINR"
    header = ["Rank", "Protocol", "Gap (dB)", "95% interval", "90% point", "Wire bytes", "Rounds"]
    header += [share, f"{sinr} (dB)"]
    rows = list(map(_cells, ranking.standings))
    return Table(f"Track {ranking.title}", _caption(ranking), header, rows, text_columns=(1,))


def differences_table(ranking: Ranking, label: str) -> Table:
    """Of one plug-in against each other protocol."""
    study, objective = ranking.study, ranking.objective
    sinr = sinr_column(objective)
    scores = list(dict.fromkeys([objective.maximises, sinr]))
    own = [each for each in study.variants if each.label == label]
    others = dict.fromkeys(each.variant.label for each in ranking.standings)
    rows = []
    for other in (each for each in others if each != label):
        tables = [difference_table(study.tables, label, other, score) for score in scores]
        theirs = [each for each in study.variants if each.label == other]
        for row, (one, two) in enumerate((one, two) for one in own for two in theirs):
            cells = [words.with_interval(t.difference[row], t.difference_ci[row]) for t in tables]
            rows.append([f"{one} − {two}", *cells, f"{tables[0].paired_runs[row]:,}"])
    caption = "Mean differences on the drops where both have a score, with 95% intervals."
    if ranking.has_floor:
        caption += " Floors play no part here, so read both columns together."
    header = ["Pair", *(str(column_name(score)) for score in scores), "Drops"]
    return Table(f"Paired differences of {label}", caption, header, rows)


def write_csv(folder: Path, plans: Sequence[TrackPlan], rankings: Iterable[Ranking]) -> None:
    records = [
        _record(plan, ranking, each)
        for plan, ranking in zip(plans, rankings, strict=True)
        for each in ranking.standings
    ]
    lines = [list(records[0]), *(list(each.values()) for each in records)]
    text = "".join(",".join(map(csv_cell, line)) + "\n" for line in lines)
    with atomically(folder / RANKING_FILE) as draft:
        draft.write_text(text, encoding="utf-8")


def _cells(standing: Standing) -> list[str]:
    gap, is_ranked = standing.gap_db, standing.rank is not None
    has_interval = is_ranked and not isnan(gap.low)
    return [
        f"{UNBEATEN * standing.is_unbeaten} {standing.rank}".strip() if is_ranked else words.ABSENT,
        str(standing.variant),
        words.fixed(gap.value) if is_ranked else words.ABSENT,
        f"{words.fixed(gap.low)} to {words.fixed(gap.high)}" if has_interval else words.ABSENT,
        words.fixed(standing.gap_p90_db) if is_ranked else words.ABSENT,
        words.amount(standing.wire_bytes),
        words.amount(standing.rounds),
        words.share(standing.served_share),
        words.fixed(standing.min_sinr_db) if standing.variant.is_scored else words.ABSENT,
    ]


def _caption(ranking: Ranking) -> str:
    objective = ranking.objective
    score = words.lowered(column_name(objective.maximises).title)
    text = f"The gap is the certified bound on the {score}"
    if ranking.has_floor:
        text += f" at an SINR floor of {objective.sinr_floor_db:g} dB"
    noun = "drop" if ranking.study.variants[0].facts["realizations"] == 1 else "run"
    text += f", minus the protocol's own, over {words.counted(ranking.certified_runs, noun)}."
    if left_out := ranking.runs - ranking.certified_runs:
        text += f" Another {left_out:,} have no certificate, and are left out for every protocol."
    for variant in ranking.study.distinct:
        counts = variant.summary.counts
        if found := [f"{counts[status]:,} {status}" for status in UNSCORED if counts[status]]:
            text += f" {variant} has {' and '.join(found)} runs."
    return text


def _record(plan: TrackPlan, ranking: Ranking, standing: Standing) -> dict[str, Any]:
    record = {
        "track": plan.track.name,
        "version": plan.track.version,
        "changed_by": " ".join(plan.changes),
        "protocol": str(standing.variant),
        "rank": standing.rank,
        "unbeaten": int(standing.is_unbeaten),
        "gap_db": standing.gap_db.value,
        "gap_low_db": standing.gap_db.low,
        "gap_high_db": standing.gap_db.high,
        "gap_p90_db": standing.gap_p90_db,
        "wire_bytes": standing.wire_bytes,
        "rounds": standing.rounds,
        "floors_met": standing.served_share,
        "min_sinr_db": standing.min_sinr_db,
        "drops": ranking.certified_runs,
    }
    return {key: None if isinstance(x, float) and isnan(x) else x for key, x in record.items()}
