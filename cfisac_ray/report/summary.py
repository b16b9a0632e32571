"""The summary: one list of columns and the sentences around it, for the terminal and the page."""

import re
from collections.abc import Iterator, Sequence
from math import isnan

import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.report import words
from cfisac_ray.report.blocks import Block, Column, Note, Table
from cfisac_ray.report.names import column_name
from cfisac_ray.report.variants import (
    SENSING,
    SINR,
    UPLINK_SE,
    Study,
    Variant,
    by_label,
    has_outages,
)
from cfisac_ray.results.reference_optimum import GAPS, Gap, is_aged, judged_objective
from cfisac_ray.results.registry import HARDENING_CAVEAT, is_hardening_biased, metrics_of
from cfisac_ray.statuses import STATUSES

EXPECTED_SINR = "expected_min_sinr_db"
#: What a run costs, in a summary and in a ranking.
COSTS = ("wire_bytes", "busiest_link_wire_bytes", "rounds")
#: With no target, a variant is shown by the first of these that it has.
_RATES = {
    "se_bps_hz": "Spectral efficiency is the hardening bound, less the share of any pilots.",
    "net_rate_bps_hz": "The net rate is log2(1 + SINR) of each run, less the share of any pilots.",
    "mean_rate_bps_hz": "Rate is log2(1 + SINR) of each run, and pays for no pilots.",
}
_BESIDE_UPLINK_SE = ("uplink_gap_bps_hz", "uplink_bound_bps_hz")
_REASONS_PER_STATUS, _MOST_TROUBLES, _LONGEST_REASON = 3, 12, 500


def main_scores(variants: Sequence[Variant]) -> list[str]:
    """With no target, a rate takes the place of the sensing SNR."""
    of_uplinks = [UPLINK_SE] * any(each.is_uplink for each in variants)
    if of_uplinks and not (variants := [each for each in variants if not each.is_uplink]):
        return of_uplinks
    scores = [SINR]
    # With perfect estimates, the expected SINR is the true one.
    is_aware = any(judged_objective(each.facts).error_aware for each in variants)
    if is_aware and any(abs(v.mean(SINR) - v.mean(EXPECTED_SINR)) > 1e-9 for v in variants):
        scores.append(EXPECTED_SINR)
    if any(variant.facts["targets"] for variant in variants):
        scores.append(SENSING)
    if not all(variant.facts["targets"] for variant in variants):
        firsts = {next((x for x in _RATES if not isnan(v.mean(x))), None) for v in variants}
        scores += [name for name in _RATES if name in firsts]
    return scores + of_uplinks


def summary_columns(study: Study) -> list[Column]:
    """All but those that name the variant."""
    variants, own_scores = study.variants, study.tables.own_scores("runs")
    scores = [name for name in main_scores(variants) if name not in own_scores]
    scores += [name for name in _BESIDE_UPLINK_SE if UPLINK_SE in scores and name not in own_scores]
    columns = []
    for name in scores:
        columns += _score(variants, name)
    for gap in GAPS:
        columns += _gap(variants, gap) if gap.column not in own_scores else []
    if "floor_met" not in own_scores:
        shares = [variant.mean("floor_met") for variant in variants]
        is_missed = any(share < 1 for share in shares)
        columns.append(Column("Floor met", list(map(words.share, shares)), is_main=is_missed))
    if "power_w" not in own_scores and any(each.mean("power_w") > 0 for each in variants):
        selects = any("selection" in variant.facts for variant in variants)
        columns.append(_amounts(variants, "power_w", "Power (W)")._replace(is_main=selects))
    for name in own_scores:
        columns += _own_score(variants, name)
    # In a star every link is alike, and the CS has all the bytes.
    is_star = all(variant.facts["fronthaul"]["topology"] == "star" for variant in variants)
    columns += [_amounts(variants, name) for name in ("rounds", "scalars", "bytes", "wire_bytes")]
    for name in ("busiest_link_wire_bytes", "cs_wire_bytes"):
        columns.append(_amounts(variants, name)._replace(is_main=not is_star))
    statuses = [_statuses(variant.summary.counts) for variant in variants]
    columns.append(Column("Runs", statuses, is_text=True))

    further = [_amounts(variants, "fronthaul_time_s", "Time (ms)", 1e3)]
    for name in ("bits_per_joule", "selection_bytes", "statistics_bytes", "lost", "saturated"):
        if name not in own_scores and any(variant.mean(name) > 0 for variant in variants):
            further.append(_amounts(variants, name))
    for name in metrics_of("run"):
        further += _score(variants, name) if name not in (*scores, *own_scores, "floor_met") else []
    choices = [variant.summary.choices or words.ABSENT for variant in variants]
    further.append(Column("Choices", choices, is_text=True))
    return columns + [column._replace(is_main=False) for column in further]


def main_table(study: Study) -> Table:
    columns = [each for each in summary_columns(study) if each.is_main]
    return _table("Scores", "\n".join(_remarks(study)), study, columns)


def main_tables(study: Study) -> list[Table]:
    of_sensing = [sensing_table(study, only_main=True)] if sensing_variants(study) else []
    return [main_table(study), *of_sensing]


def troubles(study: Study) -> list[str]:
    return [*(sensing_troubles(study) if sensing_variants(study) else ()), *warnings_of(study)]


def trouble_blocks(study: Study, styles: object) -> Iterator[Block]:
    yield from map(Note, troubles(study))
    if rows := reasons(study):
        caption = "Inapplicable and failed runs have no score. Reasons that differ only in their "
        caption += "numbers are counted together, under the first."
        header = ("Protocol", "Status", "Runs", "Reason")
        yield Table("Runs that were not ok", caption, header, rows, text_columns=(0, 1, 3))


def scores_table(study: Study, styles: object) -> Iterator[Block]:
    yield main_table(study)


def detail_tables(study: Study, styles: object) -> Iterator[Block]:
    columns = [each for each in summary_columns(study) if not each.is_main]
    caption = (
        "Means per scored run. Saturated scalars were too large for the number format. Choices "
        "are what a protocol took where the scenario said auto."
    )
    yield _table("Fronthaul and further scores", caption, study, columns)


def _table(title: str, caption: str, study: Study, columns: list[Column]) -> Table:
    is_own = [variant.is_users_own for variant in study.variants]
    return Table.of(title, caption, _naming(study, study.variants) + columns, is_own)


def sensing_variants(study: Study) -> list[Variant]:
    """Those that had precoders to sense with, whatever came of it."""
    return [variant for variant in study.scored if "sensing" in variant.facts]


#: Columns that only schemes which declare lists have.
_OF_LISTS = {
    "velocity_rmse_mps": "RMSE (m/s)",
    "missed_targets": "Missed",
    "false_targets": "False",
    "gospa_m": "GOSPA (m)",
}


def sensing_table(study: Study, only_main: bool = False) -> Table:
    variants = sensing_variants(study)
    bounds = [words.amount(each.statistics("position_bound_m").median) for each in variants]
    columns = [
        *(each for each in _naming(study, variants) if each.heading != "sensing.scheme"),
        Column("Scheme", [variant.scheme for variant in variants], is_text=True),
        Column("SCNR (dB)", [words.fixed(each.mean("scnr_db")) for each in variants]),
        Column("Detection", [words.fixed(each.mean("measured_detection"), 3) for each in variants]),
        _amounts(variants, "measured_false_alarm", "False alarms"),
        _amounts(variants, "position_rmse_m", "RMSE (m)"),
        Column("Median bound (m)", bounds, is_main=False),
        *(
            _amounts(variants, name, heading)
            for name, heading in _OF_LISTS.items()
            if any(not isnan(each.mean(name)) for each in variants)
        ),
        _amounts(variants, "sensing_setup_bytes", "Set-up bytes"),
        _amounts(variants, "sensing_look_bytes", "Look bytes"),
        _amounts(variants, "sensing_setup_wire_bytes", "Set-up, wire")._replace(is_main=False),
        _amounts(variants, "sensing_look_wire_bytes", "Look, wire")._replace(is_main=False),
        Column("Runs", list(map(_sensing_statuses, variants)), is_text=True),
    ]
    caption = "Sensing, pooled over all looks. Its bytes come on top of those of the protocol."
    return Table.of(
        "Sensing in numbers",
        caption,
        [x for x in columns if x.is_main or not only_main],
        [each.is_users_own for each in variants],
    )


def sensing_troubles(study: Study) -> list[str]:
    """A sentence for each variant and status but `ok`, with the first such run's reason."""
    runs, by_number = study.results.sensing_runs, {each.number: each for each in study.scored}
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


def warnings_of(study: Study) -> list[str]:
    """What to know before trusting the numbers: the stored warnings, and what the tables show."""
    found = list(study.results.warnings)
    if any(is_hardening_biased(variant.facts) for variant in study.variants):
        found.append(HARDENING_CAVEAT)
    least_scales = study.results.runs.groupby("protocol", sort=False).power_scale.min()
    is_built_in = "power_scale" not in study.tables.own_scores("runs")
    for label, least in least_scales[(least_scales < 1) & is_built_in].items():
        found.append(f"{label}: power was scaled down to meet the rule, to {least:.3g} at least.")
    for own in by_label(study.variants):
        if any(variant.mean("saturated") > 0 for variant in own):
            found.append(f"{own[0].label}: values too large for the number format were saturated.")
    return list(dict.fromkeys([*found, *_overloads(study)]))


def reasons(study: Study) -> list[tuple[str, ...]]:
    """The protocol, status, count and reason of the runs that were not ok."""
    runs = study.results.runs
    troubled = runs.loc[runs.status != "ok", ["protocol", "status", "reason"]]
    rows: list[tuple[str, ...]] = []
    for (label, status), texts in troubled.groupby(["protocol", "status"], sort=False).reason:
        kinds: dict[str, tuple[str, int]] = {}
        for reason, count in texts.value_counts(sort=False).items():
            kind = re.sub(r"\d+", "", reason)
            first, total = kinds.get(kind, (reason, 0))
            kinds[kind] = first, total + count
        ranked = sorted(kinds.values(), key=lambda each: -each[1])
        if rest := ranked[_REASONS_PER_STATUS:]:
            others = ("other reasons; see runs.csv", sum(count for _, count in rest))
            ranked[_REASONS_PER_STATUS:] = [others]
        rows += [(label, status, f"{count:,}", text[:_LONGEST_REASON]) for text, count in ranked]
    return rows


def _naming(study: Study, variants: Sequence[Variant]) -> list[Column]:
    columns = [Column("Protocol", [variant.label for variant in variants], is_text=True)]
    for key in study.sweep_keys:
        cells = [words.setting(v.point[key]) if key in v.point else words.ABSENT for v in variants]
        columns.append(Column(key, cells, is_text=True))
    return columns


def _amounts(variants: Sequence[Variant], name: str, heading: str = "", scale: float = 1) -> Column:
    cells = [words.amount(variant.mean(name) * scale) for variant in variants]
    return Column(heading or str(column_name(name)), cells)


def _score(variants: Sequence[Variant], name: str) -> list[Column]:
    title, unit = heading = column_name(name)
    if not unit:
        return [_amounts(variants, name)]
    found = [variant.statistics(name) for variant in variants]
    columns = [Column(str(heading), [words.with_interval(x.mean, x.half_width) for x in found])]
    if (metric := metrics_of("run").get(name)) and metric.spread_over:
        columns.append(Column(f"{title}, 5% of users", [words.fixed(x.p5) for x in found]))
    if has_outages(variants, name):
        columns.append(Column(f"{title}, median", [words.fixed(x.median) for x in found]))
    if has_outages(variants, name) and metric:
        columns.append(Column(f"{title}, outages", [words.share(x.infinite_share) for x in found]))
    return columns


def _own_score(variants: Sequence[Variant], name: str) -> list[Column]:
    """Its size is unknown, so it gets three digits rather than two decimals."""
    found = [variant.statistics(name) for variant in variants]
    columns = [Column(name, [words.with_interval(*x[:2], words.amount) for x in found])]
    if has_outages(variants, name):
        columns.append(Column(f"{name}, median", [words.amount(x.median) for x in found]))
        columns.append(Column(f"{name}, infinite", [words.share(x.infinite_share) for x in found]))
    return columns


def _gap(variants: Sequence[Variant], gap: Gap) -> list[Column]:
    optima = [variant.summary.optimum(gap) for variant in variants]
    labels = [each["label"] if each else words.ABSENT for each in optima]
    has_several = len(set(labels) - {words.ABSENT}) > 1
    return _score(variants, gap.column) + [Column(f"{gap.title} to", labels, True)] * has_several


def _statuses(counts: dict[str, int]) -> str:
    """As in "18 ok, 2 failed"."""
    return ", ".join(
        f"{counts[each]} {each}" for each in (*STATUSES, "not tried") if counts.get(each)
    )


def _sensing_statuses(variant: Variant) -> str:
    """A run whose protocol gave no score was not tried."""
    runs, counts = variant.summary.counts["runs"], variant.summary.sensing_counts
    unsensed = runs - variant.summary.sensed_runs
    text = _statuses(counts | {"not tried": runs - sum(counts.values())})
    return text + f" ({unsensed} did not sense)" * bool(unsensed)


def _remarks(study: Study) -> Iterator[str]:
    """The sentences that the main columns need under them."""
    variants, scores = study.variants, main_scores(study.variants)
    yield "Means per run, ± a 95% interval over drops. Counts are totals over all links."
    if any(has_outages(variants, score) for score in scores):
        yield (
            "An outage is a run in which a user or a target gets no signal. Its score is minus "
            "infinity, and so is the mean: compare the medians."
        )
    if UPLINK_SE in scores:
        yield (
            "The uplink SE is what the CS's estimates achieve, less the share of any pilots. The "
            "gap is to level 4 with no fronthaul, on the same samples; its bound is by formula."
        )
    yield from (_RATES[name] for name in scores if name in _RATES)
    for gap in GAPS:
        optima = {v: optimum for v in variants if (optimum := v.summary.optimum(gap))}
        if not optima:
            continue
        names = " or ".join(sorted({each["label"] for each in optima.values()}))
        text = f"{gap.title}: how far below the optimum" + f" ({names})" * (names != "optimum")
        if any(is_aged(variant.facts) for variant in optima):
            yield f"{text}. The channel ages, so only the mean holds, and no single run's gap."
        else:
            yield f"{text}, drop by drop."
        others = [v.label for v, x in optima.items() if judged_objective(x).maximises != gap.score]
        if others:
            labels = ", ".join(dict.fromkeys(others))
            yield f"{gap.title} of {labels}: in {gap.other_score}, which that optimum maximises."
    if any(variant.mean("sensing_gap_db") <= -0.005 for variant in variants):
        yield "A negative sensing gap comes with less SINR than the optimum's floor."
    for own in by_label(variants):
        if choices := sorted({variant.summary.choices for variant in own} - {""}):
            yield f"{own[0].label} chose {'; '.join(choices)}."


def _overloads(study: Study) -> list[str]:
    """A sentence for each protocol that overloads a link, and one on any reserve for data."""
    runs = study.results.runs
    # A user's score may have taken the column's place in the runs, but not in the links.
    may_exceed = "link_load" in study.tables.own_scores("runs") or (runs.link_load > 1).any()
    data = {v.number: v.facts["fronthaul"].get("data") or {} for v in study.variants}
    with_reserve = [
        number
        for number, x in data.items()
        if x.get("split") == "bits" and x.get("reserved_bps_hz")
    ]
    if not may_exceed and not with_reserve:
        return []
    try:
        links = study.results.links
    except InputError as error:
        return [f"The load of the links cannot be checked: {error}"]
    sentences = []
    for label, own in links[links.link_load > 1].groupby("protocol", sort=False):
        worst = own.loc[own.link_load.idxmax()]
        count = len(own.drop_duplicates(["variant", "drop", "realization"]))
        point = study.variants[worst.variant].point
        where = "".join(f", {key} = {value}" for key, value in point.items())
        sentences.append(
            f"{label}: the fronthaul cannot carry {count:,} of its "
            f"{(runs.protocol == label).sum():,} runs. The load is up to {worst.link_load:.3g} "
            f"times a link's rate ({worst.source} to {worst.destination}{where})."
        )
    return sentences + _reserve(links[links.variant.isin(with_reserve) & (links.messages > 0)])


def _reserve(links: pd.DataFrame) -> list[str]:
    """The load shows the users' real rates, which may be far below what was set aside for them."""
    if links.empty:
        return []
    least = links.loc[links.spare_gbps.idxmin()]
    return [
        'Under the split "bits", links set fronthaul.data.reserved_bps_hz aside for each user '
        f"while a protocol runs. That left messages as little as {least.spare_gbps:.3g} Gbit/s "
        f"({least.source} to {least.destination})."
    ]
