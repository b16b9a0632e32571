"""What the figures show equals what the tables hold, and awkward studies still get a report."""

import time
from itertools import combinations

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from report_support import Broken, Report, Torch
from scipy import stats
from support import ROOT, run_inline
from toy_protocols import Matched

from cfisac_ray.report import canvas
from cfisac_ray.report.beams import beam_patterns
from cfisac_ray.report.compute_time import compute_times
from cfisac_ray.report.network_map import network_map
from cfisac_ray.report.plot_lines import thinned_cdf
from cfisac_ray.report.presets import (
    distributions,
    overhead,
    quality_against_bytes,
    quality_by_round,
    sweep_curves,
)
from cfisac_ray.report.sequence import sequence_diagram
from cfisac_ray.report.summary import detail_tables, scores_table
from cfisac_ray.report.traces import recorded_traces
from cfisac_ray.report.wire_cost import wire_cost

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

EXTRA_FIGURES = ["paper-fig1", "paper-fig2", "paper-table1", "overhead", "tradeoff", "wire-cost"]
EXTRA_FIGURES += ["busiest-link"]


def test_quality_shows_a_protocol_that_sends_nothing():
    results = run_inline("splitopt", "mr", drops=4)
    report = Report(results, quality_against_bytes)
    lines, runs = report.lines("quality"), results.runs
    for name, own in runs.groupby("protocol"):
        expected = [own.wire_bytes.mean(), own.min_sinr_db.mean()]
        assert lines[name].ravel() == pytest.approx(expected)
    left, right = report.charts["quality"].figure.axes[0].get_xlim()
    assert left < lines["mr"][0, 0] == 0 < lines["splitopt"][0, 0] < right


def test_sweep_draws_student_intervals_and_a_flat_line():
    results = run_inline("mr", "local_rzf", drops=6, sweep={"mr.power_split": [0.9, 0.2, 0.5]})
    report = Report(results, sweep_curves)
    lines, runs = report.lines("sweep-mr.power_split"), results.runs
    by_split = runs.groupby("mr.power_split").min_sinr_db
    assert lines["mr"] == pytest.approx(np.array([[0.2, 0.5, 0.9], by_split.mean()]))
    flat = runs[runs.protocol == "local_rzf"].min_sinr_db.mean()
    assert lines["local_rzf"] == pytest.approx(np.array([[0.2, 0.9], [flat, flat]]))
    bars = report.charts["sweep-mr.power_split"].figure.axes[0].collections[0].get_segments()
    expected = np.transpose(stats.t.interval(0.95, 5, by_split.mean(), by_split.sem()))
    assert np.array(bars)[:, :, 1] == pytest.approx(expected)


def test_text_values_keep_the_sweeps_order():
    formats = ["float64", "bfp4", "float16"]
    results = run_inline("centralized", drops=2, sweep={"fronthaul.number_format": formats})
    report = Report(results, sweep_curves)
    bottom = report.charts["sweep-fronthaul.number_format"].figure.axes[-1]
    assert [text.get_text() for text in bottom.get_xticklabels()] == formats
    wide, narrow, half = report.lines("sweep-fronthaul.number_format", -1)["centralized"][1]
    assert wide > half > narrow


def test_keys_that_change_together_are_drawn_by_sweep_point():
    sweep = [{"network.aps": [aps], "network.antennas": [24 // aps]} for aps in (2, 3, 4)]
    results = run_inline("mr", drops=2, sweep=sweep)
    report = Report(results, sweep_curves)
    assert list(report.charts) == ["sweep-points"]
    assert report.lines("sweep-points")["mr"][1] == pytest.approx(results.summary.min_sinr_db)
    assert report.column("Sweep points", "Settings")[1] == "network.aps = 3, network.antennas = 8"


def test_a_point_reached_as_1_and_as_1_0_is_one_point():
    sweep = [{"mr.power_split": [0.5, 1]}, {"local_rzf.power_split": [0.2, 0.5]}]
    results = run_inline({"name": "mr", "power_split": 1.0}, "local_rzf", drops=2, sweep=sweep)
    report = Report(results, sweep_curves)
    assert report.lines("sweep-mr.power_split")["mr"][0].tolist() == [0.5, 1]
    assert len(report.lines("sweep-local_rzf.power_split")) == 2


def test_fifty_variants_are_all_in_the_summary_and_figures_stay_legible():
    sweep = {"mr.power_split": np.linspace(0.1, 1, 25).tolist(), "network.users": [2, 3]}
    report = Report(run_inline("mr", drops=1, sweep=sweep))
    assert len(report.tables["Scores"].rows) == 50
    assert list(report.lines("sweep-network.users")) == ["mr"]
    assert "At mr.power_split = 0.55" in report.charts["sweep-network.users"].caption
    assert list(report.lines("sweep-mr.power_split")) == ["mr, users = 2", "mr, users = 3"]


def test_thinned_cdf_stays_on_the_empirical_one_and_counts_minus_infinity():
    samples = np.r_[np.random.default_rng(1).normal(size=90_000), [-np.inf] * 10_000, np.nan]
    values, share = thinned_cdf(samples)
    assert len(values) <= 502
    assert (share[0], share[-1]) == (0.1, 1)
    assert share[1:] == pytest.approx([(samples <= each).sum() / 100_000 for each in values[1:]])


def test_the_hardening_bound_has_a_cdf_only_with_several_realizations():
    assert "cdf-hardening" not in Report(run_inline("mr", drops=2), distributions).charts
    results = run_inline("mr", drops=2, realizations=5)
    values, _ = Report(results, distributions).lines("cdf-hardening")["mr"]
    assert set(values) == set(results.users.hardening_rate_bps_hz)


@pytest.mark.parametrize(
    "channel", [{"max_power": 4}, {"model": "umi"}, {"model": "umi", "array": "linear"}]
)
def test_a_matched_beam_peaks_at_0_db_on_the_target(channel):
    report = Report(run_inline(Torch, drops=1, channel=channel), beam_patterns)
    (azimuth, gain), (bearing, _) = report.lines("beams").values()
    assert np.interp(bearing[0], azimuth, gain) == pytest.approx(0, abs=0.02)
    assert np.median(gain) < -5


def test_the_map_labels_each_link_of_a_chain_with_its_metered_bytes():
    results = run_inline("centralized", drops=2, fronthaul={"topology": "chain"})
    axes = Report(results, network_map).charts["map"].figure.axes[0]
    links = results.links[results.links["drop"] == 0]
    expected = [
        links[links.source.isin(ends) & links.destination.isin(ends)].wire_bytes.sum()
        for ends in (["cs", "ap0"], ["ap0", "ap1"], ["ap1", "ap2"])
    ]
    assert [text.get_text() for text in axes.texts[3:]] == [f"{each:,}" for each in expected]
    first, second, third = axes.collections[0].get_linewidths()
    assert first > second > third


def test_the_course_by_round_ends_at_the_runs_own_scores():
    results = run_inline("jointopt", "mr", drops=3)
    report = Report(results, quality_by_round, recorded_traces)
    own = results.runs[results.runs.protocol == "jointopt"]
    assert own.rounds.nunique() > 1
    assert list(report.lines("rounds")) == ["jointopt"]
    assert report.lines("rounds", 0)["jointopt"][0, -1] == own.rounds.max()
    expected = [own.wire_bytes.mean(), own.min_sinr_db.mean()]
    assert report.lines("rounds", 1)["jointopt"][:, -1] == pytest.approx(expected)
    assert report.charts["traces-0"].figure.axes[0].get_title("left") == "gamma, at cs"


def test_the_sequence_diagram_crosses_out_the_lost_messages():
    results = run_inline("splitopt", drops=1, fronthaul={"loss": 0.4})
    axes = Report(results, sequence_diagram).charts["sequence"].figure.axes[0]
    arrows = [line.get_marker() for line in axes.lines if line.get_marker() != "None"]
    assert len(arrows) == len(results.messages)
    assert 0 < arrows.count("x") == results.runs.lost.sum()


def test_a_thousand_aps_or_rounds_give_a_bounded_diagram():
    wide = run_inline("splitopt", drops=1, network={"aps": 1001, "users": 2, "antennas": 3})
    long = run_inline({"name": "stripe", "passes": 500}, drops=1)
    for results in (wide, long):
        charts = Report(results, sequence_diagram, network_map).charts
        assert charts["sequence"].figure.get_figheight() < 5
        assert f"{len(results.messages):,} messages" in charts["sequence"].caption
        links = charts["map"].figure.axes[0].collections[0]
        assert isinstance(links, LineCollection)
        assert len(links.get_segments()) == results.runs.tx_aps[0]


def test_break_even_matches_a_count_of_frames():
    results = run_inline("jointopt", "centralized", drops=10)
    report = Report(results, wire_cost)
    # Each round of JointOpt is two least frames of 84 bytes per AP, and one round is its start.
    centralized = results.summary.wire_bytes[1] / 3
    assert report.column("Break-even", "Break-even iterations") == [f"{centralized / 168 - 1:.1f}"]


def test_the_summary_has_gaps_choices_saturation_and_every_status():
    results = run_inline(
        "jointopt",
        "centralized",
        drops=3,
        channel={"noise_power": 1e-14},
        fronthaul={"number_format": "float16"},
    )
    report, summary = Report(results, scores_table, detail_tables), results.summary
    gap = summary.sinr_bound_db[1] - summary.min_sinr_db[0]
    expected = f"{gap:.2f} ± {summary.sinr_gap_db_ci[0]:.2f} to centralized"
    assert report.column("Scores", "SINR gap (dB)")[0] == expected.replace("-", "−")
    for status in ("ok", "floor_unmet", "not_converged", "inapplicable", "failed"):
        assert report.column("Scores", status) == list(map(str, summary[status]))
    details = "Fronthaul and further scores"
    assert "share" in report.column(details, "Choices")[0]
    assert summary.saturated[1] > 0
    assert float(report.column(details, "Saturated scalars")[1]) == pytest.approx(
        summary.saturated[1], rel=0.01
    )


def test_with_no_scored_run_the_report_gives_the_reasons():
    scenario = {"network": {"antennas": 2}, "report": {"figures": EXTRA_FIGURES}}
    report = Report(run_inline(Broken, "splitopt", drops=3, sweep={"seed": [1, 2]}, **scenario))
    failed, inapplicable = report.tables["Runs that were not ok"].rows
    assert failed[:3] == ("Broken", "failed", "6") and "no</b> luck" in failed[3]
    assert inapplicable[:3] == ("splitopt", "inapplicable", "6") and "jointopt" in inapplicable[3]
    assert set(report.charts) <= {"map"}
    assert all(any(name in note for note in report.notes) for name in EXTRA_FIGURES)


def test_with_no_target_and_no_samples_what_can_be_drawn_is():
    scenario = {"network": {"targets": 0}, "report": {"figures": EXTRA_FIGURES}}
    report = Report(run_inline("jointopt", "centralized", drops=1, sample_drops=0, **scenario))
    assert set(report.charts) == {"quality", "paper-table1", "cdf-sinr", "cdf-rate", "map"} | {
        "sequence",
        "compute",
    }
    titles = [axes.get_ylabel() for axes in report.charts["quality"].figure.axes]
    assert titles == ["Min. SINR (dB)", "Rate (bit/s/Hz)"]
    assert "Sensing SNR (dB)" not in report.tables["Scores"].header
    assert "drawn on a ring" in report.charts["map"].caption


def test_a_channel_file_gets_no_beam_patterns(tmp_path):
    channel = np.random.default_rng(0).normal(size=(2, 3, 2, 4)) + 0j
    np.savez(tmp_path / "h.npz", H=channel, noise_power=0.01, max_power=1.0)
    report = Report(run_inline("jointopt", channel={"path": str(tmp_path / "h.npz")}))
    assert "beams" not in report.charts and "rounds" in report.charts
    assert any("arrays behind a channel file" in note for note in report.notes)


def test_a_legend_of_long_labels_stays_inside_the_figure():
    protocols = [{"name": "mr", "label": label} for label in ("W" * 300, "_x", "$x^$")]
    figure = Report(run_inline(*protocols, drops=1), quality_against_bytes).charts["quality"].figure
    (legend,) = figure.legends
    assert legend.get_window_extent().width < figure.bbox.width
    assert [text.get_text() for text in legend.get_texts()[1:]] == ["_x", "$x^$"]


@pytest.mark.parametrize("topology", ["star", "chain"])
def test_overhead_is_in_wire_bytes(topology):
    fronthaul, sweep = {"topology": topology, "loss": 0.2, "retries": 1}, {"network.aps": [3, 5]}
    results = run_inline("splitopt", "mr", drops=3, fronthaul=fronthaul, sweep=sweep)
    links, report = results.links, Report(results, overhead)
    pairs = [" ".join(sorted(ends)) for ends in zip(links.source, links.destination, strict=True)]
    totals = links.assign(pair=pairs).groupby(["network.aps", "drop", "pair"]).wire_bytes.sum()
    at_cs = totals[totals.index.get_level_values("pair").str.contains("cs")]
    by_run = totals.groupby(level=[0, 1]).max(), at_cs.groupby(level=[0, 1]).sum()
    for panel, expected in enumerate(by_run):
        lines = report.lines("overhead-aps", panel)
        assert lines["splitopt"][1] == pytest.approx(expected.groupby(level=0).mean())
        assert not lines["mr"][1].any()


def test_a_log_axis_has_two_to_seven_labels_however_narrow_or_wide():
    rng, (_, (axes,)) = np.random.default_rng(5), canvas.panels()
    for _ in range(100):
        least, span = 10 ** rng.uniform(-9, 9), 10 ** rng.choice([0, 0.1, 0.5, 1.2, 2.1, 30])
        canvas.log_axis(axes, "y", [least, least * span, *[0] * rng.integers(2)])
        (low, high), ticks = axes.get_ylim(), axes.get_yticks()
        labels = axes.yaxis.get_major_formatter().format_ticks(
            ticks[(low <= ticks) & (ticks <= high)]
        )
        assert 2 <= len(set(labels)) <= 7


def test_a_sweep_names_its_axis_and_has_no_flat_panel_of_bytes():
    results = run_inline("splitopt", "mr", drops=2, sweep={"channel.csi_nmse_db": [-20, -10]})
    (chart,) = Report(results, sweep_curves).charts.values()
    assert [axes.get_ylabel() for axes in chart.figure.axes] == [
        "Min. SINR (dB)",
        "Sensing SNR (dB)",
    ]
    assert chart.figure.axes[-1].get_xlabel() == "NMSE of the channel estimates (dB)"


class Settling(Matched):
    def start(self):
        super().start()
        self.record(residual=[0, 0.4, 0.05][self.local.index])
        self.record(price=[1, 2, 3][self.local.index])
        time.sleep(0.02 * (self.local.index == 1))


def test_residuals_have_a_log_axis_and_the_slow_ap_shows_in_the_compute_times():
    results = run_inline(Settling, "splitopt", drops=4, batch_drops=2, realizations=2)
    charts = Report(results, recorded_traces, compute_times).charts
    assert [axes.get_yscale() for axes in charts["traces-0"].figure.axes] == ["symlog", "linear"]
    aps, servers = (line.get_xdata() for line in charts["compute"].figure.axes[0].lines)
    assert (len(aps), len(servers)) == (6, 1) and aps.argmax() == 1
    assert aps[1] == pytest.approx(results.timings.ap1_compute_s[:2].mean() / 4)


def test_the_variants_of_one_plug_in_differ_in_colour():
    plug_in = {"name": f"{ROOT}/examples/gram_averaging.py:GramAveraging", "label": "mine"}
    scenario = {"fronthaul": {"topology": "chain"}, "sweep": {"mine.rounds": [0, 1, 2, 3]}}
    results = run_inline(plug_in, "mr", drops=1, network={"targets": 0}, **scenario)
    lines = Report(results, distributions).charts["cdf-sinr"].figure.axes[0].lines
    colours = np.array([to_rgb(line.get_color()) for line in lines])
    assert len(colours) == 5
    assert min(np.linalg.norm(one - other) for one, other in combinations(colours, 2)) > 0.3
