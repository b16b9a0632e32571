"""A ranking in words and cells, for the terminal, the report, the manual and ranking.csv."""

import csv
from collections.abc import Callable, Iterable
from math import isnan
from pathlib import Path
from typing import Any

from cfisac_ray.cli.compare.ranking import Edition, Ranking, Standing
from cfisac_ray.errors import InputError
from cfisac_ray.report import words
from cfisac_ray.report.blocks import Column, Table, csv_text
from cfisac_ray.report.names import column_name
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.paired import difference_table
from cfisac_ray.statuses import UNSCORED

RANKING_FILE = "ranking.csv"
UNBEATEN = "*"
_BUSIEST = "busiest_link_wire_bytes"  # ranking.csv has it last
HOW_TO_READ = (
    "Figures are medians over the drops, unless called means. A drop in which a protocol has no "
    "score, or misses a floor that the track sets, counts as infinitely bad in gap, bytes and "
    f"rounds; with half or more of those, it has no rank. {UNBEATEN} marks a protocol that no "
    "other beats on both gap and wire bytes."
)


def ranking_table(ranking: Ranking, only_main: bool = False) -> Table:
    def column(heading: str, cell: Callable[[Standing], str], needs_rank: bool = False) -> Column:
        cells = [cell(x) if x.rank or not needs_rank else words.ABSENT for x in ranking.standings]
        return Column(heading, cells, is_text=heading == "Protocol")

    def interval(standing: Standing) -> str:
        _, low, high = standing.gap_db
        return words.ABSENT if isnan(low) else f"{words.fixed(low)} to {words.fixed(high)}"

    def sinr(standing: Standing) -> str:
        shown = words.fixed if column_name(ranking.sinr_column).unit else words.amount
        return shown(standing.beside) if standing.variant.is_scored else words.ABSENT

    columns = [
        column("Rank", lambda x: f"{UNBEATEN * x.is_unbeaten} {x.rank}".strip(), needs_rank=True),
        column("Protocol", lambda x: str(x.variant)),
        column(f"Gap ({ranking.unit})", lambda x: words.fixed(x.gap_db.value), needs_rank=True),
        column("95% interval", interval, needs_rank=True),
        column("90% point", lambda x: words.fixed(x.gap_p90_db), needs_rank=True),
    ]
    if not ranking.has_gaps:
        heading = str(column_name(ranking.score)) + ", mean"
        columns.append(column(heading, lambda x: words.fixed(-x.shortfall_db), needs_rank=True))
    for name in ranking.costs:
        cells = [words.amount(each.costs[name]) for each in ranking.standings]
        columns.append(Column(str(column_name(name)), cells))
    share = "Floors met" if ranking.has_floor else "Served"
    columns.append(column(share, lambda x: words.share(x.served_share)))
    columns.append(column(str(column_name(ranking.sinr_column)), sinr))
    if only_main:
        further = ("90% point", str(column_name(ranking.costs[1])))
        columns = [each for each in columns if each.heading not in further]
    own = [each.variant.is_users_own for each in ranking.standings]
    return Table.of(f"Track {ranking.edition}", _caption(ranking), columns, own)


def differences_table(ranking: Ranking, label: str) -> Table:
    """Of one plug-in against each other protocol."""
    study = ranking.study
    scores = list(dict.fromkeys([ranking.score, ranking.sinr_column]))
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
    header = [
        "Pair",
        *(str(column_name(score)) for score in scores),
        "Runs" if own[0].is_uplink else "Drops",
    ]
    return Table(f"Paired differences of {label}", caption, header, rows)


def records(rankings: Iterable[Ranking]) -> list[dict[str, Any]]:
    return [_record(ranking, each) for ranking in rankings for each in ranking.standings]


def write_csv(folder: Path, rankings: Iterable[Ranking]) -> None:
    rows = records(rankings)
    header = list(dict.fromkeys(name for each in rows for name in each))
    text = csv_text([header, *([each.get(name) for name in header] for each in rows)])
    with atomically(folder / RANKING_FILE) as draft:
        draft.write_text(text, encoding="utf-8")


def ranked_editions(folder: Path) -> dict[str, Edition]:
    """The tracks that the folder's ranking.csv has, by name."""
    if not (path := folder / RANKING_FILE).exists():
        return {}
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        try:
            return {
                row["track"]: Edition(
                    row["track"], int(row["version"]), tuple(row["changed_by"].split())
                )
                for row in csv.DictReader(file)
            }
        except (KeyError, ValueError, TypeError, AttributeError, csv.Error):
            raise InputError(
                f"{path}: its columns track, version and changed_by cannot be read; was it "
                "edited? Move it away, and name every track that the ranking should have"
            ) from None


def _caption(ranking: Ranking) -> str:
    text = ranking.meaning()
    for variant in ranking.variants:
        counts = variant.summary.counts
        if found := [f"{counts[status]:,} {status}" for status in UNSCORED if counts[status]]:
            text += f" {variant} has {' and '.join(found)} runs."
    return text


def _record(ranking: Ranking, standing: Standing) -> dict[str, Any]:
    unit = {"dB": "db", "bit/s/Hz": "bps_hz"}.get(ranking.unit, "points")
    beside = "min_sinr_db" if unit == "db" else ranking.sinr_column
    return {
        "track": ranking.edition.track,
        "version": ranking.edition.version,
        "changed_by": " ".join(ranking.edition.changes),
        "protocol": str(standing.variant),
        "rank": standing.rank,
        "unbeaten": int(standing.is_unbeaten),
        f"gap_{unit}": standing.gap_db.value,
        f"gap_low_{unit}": standing.gap_db.low,
        f"gap_high_{unit}": standing.gap_db.high,
        f"gap_p90_{unit}": standing.gap_p90_db,
        **{name: cost for name, cost in standing.costs.items() if name != _BUSIEST},
        "floors_met": standing.served_share,
        beside: standing.beside,
        "drops": ranking.counted_runs,
        _BUSIEST: standing.costs.get(_BUSIEST),
    }
