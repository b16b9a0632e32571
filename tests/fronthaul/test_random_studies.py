"""What must hold in any study, checked on the tables of random ones."""

import csv
from collections import Counter, defaultdict
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from random_studies import RandomStudy

import cfisac_ray
from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.fronthaul.timetable import Timetable
from cfisac_ray.results.reader import read_table
from cfisac_ray.results.shards import Shard

ROUNDING_S = 1e-10
# An AP of wmmse sends these on as messages of its own, in the round after the one that it heard.
SENT_ANEW = {"Step", "LastStep", "Hold"}


@pytest.fixture(scope="module", params=range(len(BUILT_IN)))
def study(request):
    """A study that has run, with the rows that were handed to the files and the frames booked."""
    study = RandomStudy(request.param)
    study.written, study.booked = defaultdict(list), defaultdict(list)
    from_columns, book = Shard.from_columns, Timetable.book

    def write(tables, *arguments, **options):
        for name, columns in tables.items():
            own = dict(columns)
            if "reason" in own:  # its lines end alike, whatever the plug-in wrote
                own["reason"] = ["\n".join(each.splitlines()) for each in own["reason"]]
            study.written[name].append(own)
        return from_columns(tables, *arguments, **options)

    def send(timetable, ready, frame_bytes):
        spans = book(timetable, ready, frame_bytes)
        study.booked[timetable] += spans
        return spans

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Shard, "from_columns", write)
        patch.setattr(Timetable, "book", send)
        study.results = cfisac_ray.run(study.scenario, backend="inline")
    study.runs = list(hops_by_run(study))
    return study


def hops_by_run(study):
    """Each run's time, and its rows of messages.parquet in order."""
    results, hops = study.results, defaultdict(list)
    for row in results.messages.to_dict("records"):
        hop = SimpleNamespace(**row)
        hop.source, hop.destination = map(study.names.index, (hop.source, hop.destination))
        hop.wire = study.wires[hop.source, hop.destination]
        hop.soonest = hop.sent_s + hop.wire.crossing(hop.bytes)
        hop.is_up = study.parent.get(hop.source) == hop.destination
        hop.is_down = study.parent.get(hop.destination) == hop.source
        hops[hop.variant, hop.drop, hop.realization].append(hop)
    for run in results.runs.itertuples():
        yield run.fronthaul_time_s, hops[run.variant, run.drop, run.realization]


def assert_not_sooner(time, least, hop):
    assert time >= least - ROUNDING_S, hop


def test_no_message_arrives_sooner_than_its_path_allows(study):
    assert any(hops for _, hops in study.runs)
    for time_s, hops in study.runs:
        of_server = {hop.type for hop in hops if 0 in (hop.source, hop.destination)}
        sent, heard = defaultdict(list), defaultdict(list)
        for hop in hops:
            if hop.outcome != "lost":
                assert_not_sooner(hop.arrived_s, hop.soonest, hop)
            if hop.type in of_server and (hop.is_up or hop.is_down):
                sent[hop.source, hop.round, hop.type, hop.is_up].append(hop.sent_s)
                if hop.outcome == "delivered":
                    heard[hop.destination, hop.round, hop.type, hop.is_up].append(hop.arrived_s)
            if hop.outcome == "delivered" and hop.is_down and hop.type in of_server:
                assert_not_sooner(time_s, hop.arrived_s, hop)
        # What an AP passes on has reached it first. Upward it adds messages of its own.
        for key in sent.keys() & heard.keys():
            if key[2] in SENT_ANEW:
                continue
            pick = max if key[-1] else min
            assert_not_sooner(pick(sent[key]), pick(heard[key]), key)


def test_without_a_deadline_no_message_is_given_up_on_sooner(study):
    for time_s, hops in study.runs:
        downlinks = [(n, hop) for n, hop in enumerate(hops) if hop.source == 0]
        for number, hop in enumerate(hops):
            if hop.outcome == "lost":
                assert_not_sooner(hop.arrived_s, hop.soonest, hop)
            if study.has_deadline:
                continue
            assert hop.outcome != "late"
            if hop.outcome == "lost":
                # The CS goes on only when the message, or an answer to it, could have come.
                later = [
                    each.sent_s
                    for n, each in downlinks
                    if n > number and (hop.is_up or each.round > hop.round)
                ]
                if later or (hop.is_up and not downlinks):
                    least = hop.soonest + study.distance[hop.destination]
                    assert_not_sooner(min(later, default=time_s), least, hop)
                if hop.is_down:
                    assert_not_sooner(time_s, hop.soonest, hop)
            if hop.is_up:
                # Answered or not, an AP goes on only when the CS's answer could have come.
                answers = [each for _, each in downlinks if each.round == hop.round - 1]
                if study.first_hop(hop.source) in {each.destination for each in answers}:
                    least = min(each.sent_s for each in answers) + study.distance[hop.source]
                    assert_not_sooner(hop.sent_s, least, hop)


def known_frames(hop):
    """When a row shows its link to be sending: its first frame and, if it can, its last."""
    wire, settings = hop.wire, hop.wire.settings
    frames = wire.frames(hop.bytes)
    yield hop.sent_s, hop.sent_s + frames[0] * wire.byte_time
    timeout_us = settings["retry_timeout_us"]
    timeout = 2 * wire.latency if timeout_us is None else timeout_us * 1e-6
    is_plain = not (settings["jitter_us"] or "deadline_us" in settings)
    if is_plain and hop.wire_bytes > frames[0] and timeout >= 2 * wire.latency:
        end = hop.arrived_s - (timeout if hop.outcome == "lost" else wire.latency)
        yield end - frames[-1] * wire.byte_time, end


def assert_apart(spans):
    for (_, end), (start, _) in pairwise(sorted(spans)):
        assert_not_sooner(start, end, spans)


def test_no_link_sends_two_frames_at_once(study):
    for _, hops in study.runs:
        spans = defaultdict(list)
        for hop in hops:
            spans[hop.source, hop.destination] += known_frames(hop)
        for each in spans.values():
            assert_apart(each)
    # The tables do not show the tries between the first and the last.
    for each in study.booked.values():
        assert_apart(each)


def rows_of(columns):
    lists = [each.to_pylist() if isinstance(each, pa.Array) else list(each) for each in columns]
    return [tuple(None if pd.isna(x) else x for x in row) for row in zip(*lists, strict=True)]


def test_every_table_reads_back_as_written(study):
    results = cfisac_ray.load(study.results.path)
    assert {"runs.csv", "users.parquet", "samples/messages.parquet"} <= study.written.keys()
    for name, parts in study.written.items():
        if name != "nodes.csv":  # it is the same for every batch, and is kept once
            parts = [part for part in parts if len(next(iter(part.values())))]
            table = read_table(results, name)
            shared = [column for column in table if all(column in part for part in parts)]
            written = [row for part in parts for row in rows_of(part[c] for c in shared)]
            assert Counter(rows_of(table[c] for c in shared)) == Counter(written), name

    labels = [each["label"] for each in study.scenario["protocols"]]
    assert results.runs.protocol.unique().tolist() == labels
    reason = "\n".join(study.reason.splitlines())
    finished = results.runs[(results.runs.protocol == labels[2]) & (results.runs.rounds >= 4)]
    assert set(finished[finished.status == "ok"].reason) <= {reason, ""}
    with (results.path / "runs.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [row["fronthaul_time_s"] for row in csv.DictReader(file)]
    assert list(map(float, cells)) == results.runs.fronthaul_time_s.tolist()


def test_adding_an_outage_never_improves_a_summary_figure(study):
    def figures(runs):
        edited = cfisac_ray.load(study.results.path)
        edited.runs[runs.columns] = runs
        table = edited.summary
        scores = table.filter(regex=r"^(min_sinr|mean_sinr|sensing_snr)_db(_median|_p5)?$")
        gaps = table.filter(regex=r"_gap_db(_median|_p5)?$")
        assert scores.shape[1] == 9 and gaps.shape[1] == 6
        return pd.concat([scores, -gaps, -table[["zero_sinr", "zero_sensing_snr"]]], axis=1)

    runs, draw = study.results.runs.copy(), np.random.default_rng(study.scenario["seed"])
    before = figures(runs)
    for columns in (["min_sinr_db", "mean_sinr_db"], ["sensing_snr_db"]):
        # A variant's worst run is the one whose absence from a mean would flatter it.
        finite = runs[np.isfinite(runs[columns[0]])]
        worst = finite.groupby("variant")[columns[0]].idxmin()
        runs.loc[[*worst, *draw.permutation(finite.index)[:1]], columns] = -np.inf
        after = figures(runs)
        assert ((after <= before) | (before.isna() & after.isna())).all(axis=None)
        before = after
