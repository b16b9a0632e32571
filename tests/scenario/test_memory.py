"""A study fits in memory, or is refused before anything large is made."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import assert_same_tables, cfisac, run_inline
from toy_protocols import Echo

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.engine import budgets, scheduler
from cfisac_ray.radio import scores
from cfisac_ray.radio.paper import PaperDrops
from cfisac_ray.results import reader
from cfisac_ray.study import progress, samples, validation
from cfisac_ray.study.scenario import sources
from cfisac_ray.study.scenario.memory import Footprint, Load
from cfisac_ray.study.scenario.plan import make_plan

PILOTS = {"model": "book", "pilots": {"length": 4}}


def study(protocol, aps, antennas, users, **keys):
    network = {"aps": aps, "antennas": antennas, "users": users, **keys.pop("network", {})}
    return {"protocols": [protocol], "drops": 1, "network": network, **keys}


def footprint(scenario):
    """Without drawing anything."""
    (small,) = make_plan({"protocols": scenario["protocols"]}).variants
    settings = cfisac_ray.Scenario(**scenario)
    sizes = settings.network.sizes(settings.realizations)
    return Footprint(settings, sizes, [Load("", small.program, small.parameters)])


def peak_of(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "scenario",
    [
        study("mr", 20, 256, 31),
        study("mr", 6, 64, 31, realizations=40, channel={"csi_nmse_db": -10}),
        study("central_rzf", 20, 256, 31),
        study("mr", 12, 24, 15, channel=PILOTS),
        study("stripe", 20, 2, 99, max_rounds=2),
    ],
)
def test_the_estimate_is_near_the_real_peak(scenario):
    scenario = {**scenario, "sample_drops": 0}
    cfisac_ray.run({**scenario, "network": {}}, backend="inline")  # loads the libraries
    peak = peak_of(lambda: cfisac_ray.run(scenario, backend="inline"))
    assert 0.5 < peak / footprint(scenario).bytes < 1.15


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (study("centralized", 1000, 1000, 40), r"centralized needs about .* GB.*users \+ targets"),
        (study("stripe", 2000, 1, 1024), "APs × users²"),
        (study("wmmse", 2000, 1, 1024), "APs × users²"),
        (study("cordis_admm", 2000, 1, 1024), "APs × users²"),
        (study("mr", 100, 256, 40, channel={"model": "book"}), "antennas²"),
        (study("mmse", 100, 256, 40), "antennas²"),
        (study("local_rzf", 2, 4096, 1024, network={"power_limit": "average"}), "draws"),
        (study("mr", 2, 1, 400, realizations=100_000), "realizations × users"),
        (study("splitopt", 100, 1, 1, realizations=100_000), "19,800,000 messages"),
        (study("mr", 10_000, 4096, 1024), "the limit for one drop is 50,000,000"),
        (study("mr", 4, 4096, 6, sweep={"channel.model": ["paper", "book"]}), "antennas²"),
        (
            {
                "protocols": [{"name": "mr", "label": f"p{n}"} for n in range(11)],
                "sweep": {"seed": list(range(10_000))},
            },
            "10,000 points × 11 protocols",
        ),
        (
            study("mr", 4, 1, 1, description="x" * 9999, sweep={"seed": list(range(9999))}),
            "over 50 MB",
        ),
    ],
)
def test_what_cannot_fit_is_refused_before_any_drop_is_drawn(monkeypatch, scenario, cause):
    monkeypatch.delattr(PaperDrops, "drop")
    with pytest.raises(InputError, match=cause):
        make_plan(scenario)


@pytest.mark.parametrize("channel", [{}, PILOTS])
@pytest.mark.parametrize("protocol", BUILT_IN)
def test_the_sizes_that_researchers_use_are_not_refused(protocol, channel):
    footprint(study(protocol, 1001, 10, 100, channel=channel)).require_fit()
    footprint(study(protocol, 101, 10, 40, realizations=1000, channel=channel)).require_fit()


def test_each_hop_of_a_chain_counts():
    scenario = study("centralized", 2000, 1, 1, fronthaul={"topology": "chain"})
    assert make_plan({**scenario, "batch_drops": 9}).sweep_points[0].batch_size == 1


def test_a_batch_shrinks_to_what_fits():
    def size(scenario, **keys):
        return make_plan({**scenario, "drops": 10_000, **keys}).sweep_points[0].batch_size

    assert size(study("mr", 4, 10, 6), batch_drops=5000) == 5000
    assert size(study("mr", 100, 100, 99), batch_drops=5000) < 10
    assert size(study("mr", 4, 64, 6, channel=PILOTS)) < size(study("mr", 4, 64, 6)) / 5
    assert size(study(Echo, 41, 1, 1), max_rounds=10_000) == budgets.MAX_MESSAGES // 800_000
    assert size(study(Echo, 41, 8, 8), sample_drops=1000) < size(study(Echo, 41, 8, 8)) / 5


def test_scoring_in_pieces_changes_no_bit(monkeypatch):
    keys = {"drops": 3, "realizations": 5, "channel": {"csi_nmse_db": -10}}
    keys["network"] = {"aps": 7, "receive_aps": 2, "targets": 3, "power_limit": "average"}
    whole = run_inline("mr", "central_rzf", **keys)
    for entries in (1, 700, 2000):
        for module in (scores, validation):
            monkeypatch.setattr(module, "PIECE_ENTRIES", entries)
        pieces = run_inline("mr", "central_rzf", **keys)
        assert_same_tables(whole.path, pieces.path)


def test_users_by_users_is_never_held_for_a_whole_batch():
    channel = np.ones((4, 10, 1, 500, 1), complex)
    precoders = channel.swapaxes(-1, -2)
    assert peak_of(lambda: scores.reception(channel, precoders)) < 40 * 500**2 * 16 / 10
    assert scores.sinr(scores.reception(channel, precoders), 1.0) == pytest.approx(1 / 500)


def test_a_drop_whose_messages_pass_the_limit_fails_alike_in_any_batch(monkeypatch):
    monkeypatch.setattr(budgets, "MAX_MESSAGES", 100)
    keys = {"drops": 2, "realizations": 3}
    whole = run_inline({"name": Echo, "rounds": 7}, **keys)
    assert whole.runs.status.tolist() == ["ok", "ok", "failed"] * 2
    assert "messages passed the limit of 100" in whole.runs.reason[2]
    single = run_inline({"name": Echo, "rounds": 7}, batch_drops=1, **keys)
    assert_same_tables(whole.path, single.path)


def test_the_detailed_record_of_a_large_run_is_cut_and_its_scores_are_not(monkeypatch, tmp_path):
    whole = run_inline("centralized", drops=1)
    monkeypatch.setattr(scheduler, "SAMPLED_SCALARS", 300)
    monkeypatch.setattr(budgets, "SNAPSHOT_ENTRIES", 100)
    monkeypatch.setattr(samples, "SAMPLED_PRECODER_ENTRIES", 100)
    cut = cfisac_ray.run({"protocols": ["centralized"], "drops": 1}, tmp_path, backend="inline")
    assert cut.runs.equals(whole.runs) and cut.messages.equals(whole.messages)
    tables = [tmp_path / "samples" / f"{each}.parquet" for each in ("messages", "precoders")]
    assert [len(pd.read_parquet(each)) for each in tables] == [2, 0]
    assert (tmp_path / "report.html").exists()


def test_a_sweep_over_large_files_holds_one_at_a_time(monkeypatch, tmp_path):
    paths = [str(tmp_path / f"{number}.npz") for number in range(6)]
    for number, path in enumerate(paths):
        rows = np.random.default_rng(number).normal(size=(2000, 3, 4, 5, 2))
        np.savez(path, H=rows.view(complex)[..., 0])
    channel = {"path": paths[0], "axes": ["drops", "aps", "users", "antennas"], "variable": "H"}
    channel |= {"noise_power": 0.01, "max_power": 1}
    scenario = {"protocols": ["mr"], "drops": 2, "channel": channel}
    scenario["sweep"] = {"channel.path": paths}
    held = cfisac_ray.run(scenario, backend="inline")
    monkeypatch.setattr(sources, "HELD_FILE_BYTES", 0)
    in_turn = cfisac_ray.run(scenario, backend="inline")
    assert_same_tables(held.path, in_turn.path)

    tracemalloc.start()
    plan = make_plan(scenario)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 2 * rows.nbytes
    np.savez(paths[0], H=np.ones((2, 3, 4, 5), complex))
    with pytest.raises(InputError, match="changed since the study began"):
        plan.sweep_points[0].source.drop(1, 0)


def test_a_study_too_long_to_summarise_ends_without_loading_its_runs(monkeypatch, tmp_path):
    monkeypatch.setattr(reader, "MAX_SUMMARISED_RUNS", 3)
    monkeypatch.delattr(reader.Results, "runs")
    (tmp_path / "broken.py").write_text(
        "import cfisac_ray\nclass Broken(cfisac_ray.AccessPoint): pass"
    )
    for protocols, status in (('"mr"', 0), (f'"mr", "{tmp_path}/broken.py:Broken"', 1)):
        sets = ("--set", f"protocols=[{protocols}]", "--set", "drops=4", "--backend", "inline")
        for _ in range(2):
            result = cfisac("run", "demo", *sets, "--out", tmp_path / "out")
            assert result.exit_code == status and "too large to summarise" in result.output
    assert "4 runs failed" in result.output and not (tmp_path / "out" / "report.html").exists()


def test_a_piped_run_prints_progress_during_a_long_batch_and_a_short_one_does_not(
    monkeypatch, capsys
):
    run_inline("mr", drops=2)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "FIRST_PAUSE_S", 0.05)
    run_inline("mr", drops=2, scores=[lambda truth, precoders: time.sleep(0.3) or {}])
    output, errors = capsys.readouterr()
    assert not output and "study: 0 of 2 runs (0:00:0" in errors
