"""The geometry of the drawn figures."""

import time
from itertools import combinations

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from report_support import Report, Silent, Torch
from support import ROOT, run_inline
from toy_protocols import Matched

from cfisac_ray.report import canvas
from cfisac_ray.report.beams import beam_patterns
from cfisac_ray.report.compute_time import compute_times
from cfisac_ray.report.network_map import network_map
from cfisac_ray.report.paper import paper_fig1, paper_fig2
from cfisac_ray.report.plot_lines import thinned_cdf
from cfisac_ray.report.presets import (
    distributions,
    quality_against_bytes,
    tradeoff,
)
from cfisac_ray.report.sequence import sequence_diagram
from cfisac_ray.report.traces import recorded_traces
from cfisac_ray.report.wire_cost import wire_cost

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_thinned_cdf_stays_on_the_empirical_one_and_counts_minus_infinity():
    samples = np.r_[np.random.default_rng(1).normal(size=90_000), [-np.inf] * 10_000, np.nan]
    values, share = thinned_cdf(samples)
    assert len(values) <= 502
    assert (share[0], share[-1]) == (0.1, 1)
    assert share[1:] == pytest.approx([(samples <= each).sum() / 100_000 for each in values[1:]])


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


def test_a_legend_of_long_labels_stays_inside_the_figure():
    protocols = [{"name": "mr", "label": label} for label in ("W" * 300, "_x", "$x^$")]
    figure = Report(run_inline(*protocols, drops=1), quality_against_bytes).charts["quality"].figure
    (legend,) = figure.legends
    assert legend.get_window_extent().width < figure.bbox.width
    assert [text.get_text() for text in legend.get_texts()[1:]] == ["_x", "$x^$"]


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


class Diverging(Matched):
    def start(self):
        super().start()
        self.record(residual=1e308, swing=(-1) ** self.local.index * 1.7e308)
        self.record(spread=[1e-320, 1e150, np.inf][self.local.index])


def test_a_trace_that_overflows_is_still_drawn():
    results = run_inline(Diverging, drops=1)
    figure = Report(results, recorded_traces).charts["traces-0"].figure
    figure.draw_without_rendering()
    assert [axes.texts[0].get_text() for axes in figure.axes] == [
        "beyond ±1e+150, first in round 1"
    ] * 3


def test_figures_with_no_panel_for_outages_label_their_points():
    floors = {"centralized.sinr_floor_db": [5, 15]}
    two_bits = {"number_format": "bfp2"}
    results = run_inline("centralized", Silent, drops=20, sweep=floors, fronthaul=two_bits)
    scores = results.runs.query("protocol == 'centralized'").groupby("variant").min_sinr_db
    medians, shares = scores.apply(np.median), scores.apply(lambda each: np.isneginf(each).mean())
    report = Report(results, tradeoff)
    lines, (axes,) = report.lines("tradeoff"), report.charts["tradeoff"].figure.axes
    names = ["centralized (optimum), 1 point in outage", "Silent, 1 point in outage"]
    assert shares[0] > 0.5 > shares[1] > 0 and list(lines) == names
    assert lines[names[0]][0] == pytest.approx(list(medians))
    assert [text.get_text() for text in axes.texts] == [f"{shares[1]:.0%} out"]


def test_only_a_swept_objective_of_an_optimum_is_a_frontier():
    optimum = {"name": "centralized", "sinr_floor_db": 15}
    sweep = {"centralized.solver": ["dual", "cvxpy"], "splitopt.sinr_floor_db": [5, 10]}
    results = run_inline(optimum, "splitopt", drops=1, network={"users": 2}, sweep=sweep)
    assert list(Report(results, tradeoff).lines("tradeoff")) == ["centralized", "splitopt"]


def test_the_papers_figures_count_outages():
    results = run_inline("splitopt", {"name": "jointopt", "tradeoff": 0.6}, drops=4)
    runs = results.runs
    runs.loc[runs["drop"] == 0, ["min_sinr_db", "mean_sinr_db"]] = -np.inf
    charts = Report(results, paper_fig1, paper_fig2).charts
    for chart in ("paper-fig1-left", "paper-fig1-right", "paper-fig2-left"):
        assert "25% out" in [text.get_text() for text in charts[chart].figure.axes[0].texts]
    median = np.median(runs.min_sinr_db[runs.protocol == "jointopt"])
    assert charts["paper-fig2-left"].figure.axes[0].lines[0].get_ydata() == [median]
