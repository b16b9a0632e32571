"""Each built-in scenario runs small and draws its figure; the paper's match the published ones."""

import tomllib

import pandas as pd
import pytest
from report_support import Report
from support import reference

import cfisac_ray
from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.report import published
from cfisac_ray.report.book import book_fig6
from cfisac_ray.report.paper import paper_fig1, paper_fig2, paper_table1
from cfisac_ray.report.plots import asked_plots
from cfisac_ray.report.presets import (
    busiest_link,
    energy,
    overhead,
    quality_against_bytes,
    sweep_curves,
    tradeoff,
)
from cfisac_ray.report.sensing import sensing
from cfisac_ray.report.uplink import uplink_bits
from cfisac_ray.report.wire_cost import wire_cost
from cfisac_ray.study.scenario.loading import built_in_scenarios

#: The part of the report that answers each scenario's question, and the figures of that part.
ANSWERS = {
    "demo": (quality_against_bytes, {"quality"}),
    "paper-fig1": (paper_fig1, {"paper-fig1-left", "paper-fig1-right"}),
    "paper-fig2": (paper_fig2, {"paper-fig2-left", "paper-fig2-right"}),
    "paper-table1": (paper_table1, {"paper-table1"}),
    "overhead-vs-aps": (overhead, {"overhead-aps"}),
    "overhead-vs-antennas": (overhead, {"overhead-antennas"}),
    "tradeoff": (tradeoff, {"tradeoff"}),
    "lossy-fronthaul": (sweep_curves, {"sweep-fronthaul.loss", "sweep-fronthaul.retries"}),
    "quantisation": (sweep_curves, {"sweep-fronthaul.number_format"}),
    "wire-cost": (wire_cost, {"wire-cost"}),
    "cordis": (quality_against_bytes, {"quality"}),
    "urban": (quality_against_bytes, {"quality"}),
    "mobility": (
        sweep_curves,
        {"sweep-channel.doppler_hz", "sweep-stripe.passes", "sweep-jointopt.max_iterations"},
    ),
    "estimation-error": (sweep_curves, {"sweep-channel.pilots.length"}),
    "sensing-vs-bytes": (sensing, {"sensing-bytes", "sensing-roc", "sensing-map"}),
    "position-vs-bytes": (sensing, {"sensing-bytes", "sensing-map", "range-doppler"}),
    "tracking": (sensing, {"sensing-bytes", "range-doppler", "sensing-track"}),
    "stripe-vs-star": (busiest_link, {"busiest-link-aps"}),
    "stragglers": (asked_plots, {"stragglers-time", "stragglers-sinr"}),
    "slot-length": (asked_plots, {"slot-length-rate", "slot-length-sinr"}),
    "subbands": (asked_plots, {"subbands-rate", "subbands-bytes"}),
    "total-load": (asked_plots, {"total-load-all", "total-load-clusters", "total-load-time"}),
    "roles": (energy, {"energy"}),
    "uplink-fig2b": (asked_plots, {"uplink-fig2b"}),
    "uplink-bits": (uplink_bits, {"uplink-bits"}),
    "book-fig6": (book_fig6, {"book-fig6-centralized", "book-fig6-distributed", "book-fig6-bytes"}),
}
SMALL_BOOK = {"realizations": 20, "network.aps": 8, "network.users": 12}
SMALL_BOOK |= {f"{name}.draws": 5 for name in ("mmse", "p_mmse", "p_rzf", "l_mmse", "lp_mmse")}
SMALL = {"wire-cost": {"drops": 3}, "book-fig6": SMALL_BOOK}
SMALL["uplink-fig2b"] = {"realizations": 20, "network.antennas": 1, "network.users": 2}
SMALL["uplink-bits"] = {"realizations": 20, "network.aps": 2, "network.antennas": 4}
SMALL["sensing-vs-bytes"] = {"sensing.looks": 20}
SMALL["position-vs-bytes"] = {"sensing.looks": 4, "sensing.search_m": 5, "channel.snapshots": 12}
SMALL["tracking"] = {"realizations": 3, "sensing.search_m": 5, "channel.snapshots": 12}


def run(name, overrides):
    return cfisac_ray.run(name, overrides=overrides, backend="inline")


def document(name):
    return tomllib.loads(built_in_scenarios()[name].read_text("utf-8"))


def differences(report, table):
    """Ours minus the published, by point: (SINR, sensing SNR)."""
    rows = report.tables[table].rows
    return {row[0]: [float(row[at].replace("−", "-")) for at in (3, 6)] for row in rows}


@pytest.mark.parametrize("name", built_in_scenarios())
def test_it_runs_small_and_answers_its_question(name):
    part, figures = ANSWERS[name]
    results = run(name, {"drops": 1} | SMALL.get(name, {}))
    assert 0 < len(results.scenario["description"]) < 90
    assert not (results.runs.status == "failed").any()
    assert set(Report(results, part).charts) == figures
    if part not in (quality_against_bytes, sensing, sweep_curves, asked_plots):
        assert results.scenario["report"]["figures"] == [part.__name__.replace("_", "-")]


def test_urban_has_every_protocol_but_the_monographs():
    left_out = set(BUILT_IN) - {entry["name"] for entry in document("urban")["protocols"]}
    assert left_out == {"mmse", "p_mmse", "p_rzf", "l_mmse", "lp_mmse"}


def test_the_demo_takes_its_sizes_from_a_channel_file():
    runs = run("demo", {"channel.path": str(reference("low_rank.npz")), "drops": 1}).runs
    assert runs.tx_aps.tolist() == [10, 10]
    assert "drops" not in document("demo")


def test_the_published_numbers_are_the_authors():
    fig1 = pd.read_csv(reference("published_fig1.csv"))
    left, right = fig1[fig1.panel == "left"], fig1[fig1.panel == "right"]
    assert list(published.FIG1_LEFT.values()) == list(left.iloc[:, 4:].itertuples(index=False))
    assert {
        (row.users, row.sinr_floor_db): (row.mean_sinr_db, row.sensing_snr_db)
        for row in right.itertuples()
    } == published.FIG1_RIGHT
    fig2 = pd.read_csv(reference("published_fig2.csv"))
    fig2 = fig2.set_index(["method", "aps", "antennas", "users", "tradeoff"]).sort_index()
    fig2 = fig2[["min_sinr_db", "sensing_snr_db", "plotted_sinr_db"]].apply(tuple, axis=1)
    assert fig2["jointopt"].to_dict() == published.FIG2_JOINTOPT
    assert fig2["centralized"].loc[[11]].to_dict() == published.FIG2_CENTRALIZED


def test_fig1_is_reproduced_for_six_users():
    overrides = {"sweep.network.users": [6], "sweep.splitopt.sinr_floor_db": [5, 15, 18]}
    found = differences(Report(run("paper-fig1", overrides), paper_fig1), "Fig. 1 in numbers")
    assert len(found) == 5
    for point, both in found.items():
        assert max(map(abs, both)) <= (0.6 if "at 18 dB" in point else 0.3), point


def test_fig2_is_met_for_four_and_six_users():
    sweep = {"network.users": [4, 6], "jointopt.tradeoff": [0.3, 0.6, 0.9]}
    results = run("paper-fig2", {"drops": 60, "sweep": sweep})
    found = differences(Report(results, paper_fig2), "Fig. 2 in numbers")
    assert len(found) == 6
    for point, both in found.items():
        assert min(both) >= -1.5, point


def test_published_values_are_not_drawn_beside_another_channel():
    results = run("paper-fig1", {"drops": 1, "channel.noise_power": 0.1, "sweep": {}})
    assert any(note.startswith("Not drawn: paper-fig1") for note in Report(results).notes)


def test_table1_has_the_papers_counts_beside_the_metered_ones():
    results = run("paper-table1", {"drops": 1})
    report, iterations = Report(results, paper_table1), results.runs.rounds[2] - 1
    table = "Table I and the meter"
    assert report.column(table, "Table I") == ["280", "4", str(7 * iterations), "–"]
    # The last answer is an empty Stop, and the start costs 6 up and 7 down.
    assert report.column(table, "Scalars") == ["280", "5", str(6 + 14 * iterations), "147"]


def test_book_fig6_has_the_monographs_curves_and_counts_statistics_apart():
    results = run("book-fig6", {"drops": 2} | SMALL_BOOK)
    report, table = Report(results, book_fig6), "Fig. 6 in numbers"
    central, local = (list(report.lines(f"book-fig6-{x}")) for x in ("centralized", "distributed"))
    assert central == ["mmse", "p_mmse", "p_rzf", "mmse (all APs)"]
    assert local == ["l_mmse", "lp_mmse", "mr", "l_mmse (all APs)"]
    users = results.users[(results.users.variant == 1) & (results.users.realization == 2)]
    assert report.column(table, "Median")[0] == f"{users.se_bps_hz.median():.2f}"
    # Each way: a type byte, an array's kind and two lengths, and 12 × 4 complex numbers in float32.
    assert report.column(table, "Bytes per realization")[6] == str(2 * (4 + 12 * 4 * 8))
    runs = results.runs[results.runs.variant == 0]
    assert report.column(table, "Bytes per drop")[6] == f"{runs.statistics_bytes.max() / 8:,.0f}"
