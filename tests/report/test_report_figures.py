"""The geometry of the drawn figures."""

import time
from itertools import combinations, cycle, product

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from report_support import Page, Silent, Torch
from support import ROOT, run_inline
from toy_protocols import Matched

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_a_thinned_cdf_stays_on_the_empirical_one_and_counts_minus_infinity():
    results = run_inline("mr", drops=2000, sample_drops=0, network={"users": 1, "antennas": 1})
    results.runs.loc[:199, "min_sinr_db"] = -np.inf
    axes = results.plot("min_sinr_db", kind="cdf", ax=Figure().subplots())
    values, share = axes.lines[0].get_data()
    assert len(values) <= 502 and (share[0], share[-1]) == (0.1, 1)
    samples = results.runs.min_sinr_db.to_numpy()
    assert share[1:] == pytest.approx([(samples <= each).mean() for each in values[1:]])


@pytest.mark.parametrize(
    "channel", [{"max_power": 4}, {"model": "umi"}, {"model": "umi", "array": "linear"}]
)
def test_a_matched_beam_peaks_at_0_db_on_the_target(channel):
    (points,) = Page(run_inline(Torch, drops=1, channel=channel)).panels("beams")
    beam, target = points[points.line == "Torch"], points[points.line == "target"]
    assert np.interp(target.x.iloc[0], beam.x, beam.y) == pytest.approx(0, abs=0.02)
    assert beam.y.median() < -5


def test_the_map_labels_each_link_of_a_chain_with_its_metered_bytes():
    results = run_inline("centralized", drops=2, fronthaul={"topology": "chain"})
    axes = Page(results).drawn["map"].axes[0]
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
    axes = Page(results).drawn["sequence"].axes[0]
    arrows = [line.get_marker() for line in axes.lines if line.get_marker() != "None"]
    assert len(arrows) == len(results.messages)
    assert 0 < arrows.count("x") == results.runs.lost.sum()


def test_a_thousand_aps_or_rounds_give_a_bounded_diagram():
    wide = run_inline("splitopt", drops=1, network={"aps": 1001, "users": 2, "antennas": 3})
    long = run_inline({"name": "stripe", "passes": 500}, drops=1)
    for results in (wide, long):
        page = Page(results)
        assert page.drawn["sequence"].get_figheight() < 5
        assert f"{len(results.messages):,} messages" in page.captions["sequence"]
        links = page.drawn["map"].axes[0].collections[0]
        assert isinstance(links, LineCollection)
        assert len(links.get_segments()) == results.runs.tx_aps[0]


def test_break_even_matches_a_count_of_frames():
    results = run_inline("jointopt", "centralized", drops=10, report={"figures": ["wire-cost"]})
    # Each round of JointOpt is two least frames of 84 bytes per AP, and one round is its start.
    centralized = results.summary.wire_bytes[1] / 3
    iterations = Page(results).table("Break-even")["Break-even iterations"]
    assert list(iterations) == [f"{centralized / 168 - 1:.1f}"]


def test_a_legend_of_long_labels_stays_inside_the_figure():
    protocols = [{"name": "mr", "label": label} for label in ("a long label " * 30, "_x", "$x^$")]
    figure = Page(run_inline(*protocols, drops=1, sample_drops=0)).drawn["quality"]
    (legend,) = figure.legends
    assert legend.get_window_extent().width < figure.bbox.width
    assert [text.get_text() for text in legend.get_texts()[1:]] == ["_x", "$x^$"]


def test_a_log_axis_has_a_few_labels_however_narrow_or_wide():
    results, rng = run_inline("mr", drops=3, sample_drops=0), np.random.default_rng(5)
    for decades, has_zero in product([0, 0.1, 0.5, 1.2, 2.1, 30], [False, True]):
        least = 10 ** rng.uniform(-9, 9)
        results.runs["lost"] = [0 if has_zero else least, least, least * 10**decades]
        axes = results.plot("lost", "drop", kind="scatter", log_y=True, ax=Figure().subplots())
        (low, high), ticks = axes.get_ylim(), axes.get_yticklabels()
        labels = {each.get_text() for each in ticks if low <= each.get_position()[1] <= high}
        assert 2 <= len(labels) <= 10, (least, decades, has_zero)


class Settling(Matched):
    def start(self):
        super().start()
        self.record(residual=[0, 0.4, 0.05][self.local.index])
        self.record(price=[1, 2, 3][self.local.index])
        time.sleep(0.02 * (self.local.index == 1))


def test_residuals_have_a_log_axis_and_the_slow_ap_shows_in_the_compute_times():
    results = run_inline(Settling, "splitopt", drops=4, batch_drops=2, realizations=2)
    drawn = Page(results).drawn
    assert [axes.get_yscale() for axes in drawn["traces-0"].axes] == ["symlog", "linear"]
    aps, servers = (line.get_xdata() for line in drawn["compute"].axes[0].lines)
    assert (len(aps), len(servers)) == (6, 1) and aps.argmax() == 1
    assert aps[1] == pytest.approx(results.timings.ap1_compute_s[:2].mean() / 4)


def test_the_variants_of_one_plug_in_differ_in_colour():
    plug_in = {"name": f"{ROOT}/examples/gram_averaging.py:GramAveraging", "label": "mine"}
    scenario = {"fronthaul": {"topology": "chain"}, "sweep": {"mine.rounds": [0, 1, 2, 3]}}
    results = run_inline(plug_in, "mr", drops=1, network={"targets": 0}, **scenario)
    lines = Page(results).drawn["cdf-sinr"].axes[0].lines
    colours = np.array([to_rgb(line.get_color()) for line in lines])
    assert len(colours) == 5
    assert min(np.linalg.norm(one - other) for one, other in combinations(colours, 2)) > 0.3


class Diverging(Matched):
    def start(self):
        super().start()
        self.record(residual=1e308, swing=(-1) ** self.local.index * 1.7e308)
        self.record(spread=[1e-320, 1e150, np.inf][self.local.index])


def test_a_trace_that_overflows_is_still_drawn():
    page = Page(run_inline(Diverging, drops=1))
    assert len(page.drawn["traces-0"].axes) == 3 and "beyond ±1e+150" in page.captions["traces-0"]


def test_figures_with_no_panel_for_outages_label_their_points():
    floors = {"centralized.sinr_floor_db": [5, 15]}
    two_bits = {"number_format": "bfp2"}
    scenario = {"sweep": floors, "fronthaul": two_bits, "report": {"figures": ["tradeoff"]}}
    results = run_inline("centralized", Silent, drops=20, **scenario)
    scores = results.runs.query("protocol == 'centralized'").groupby("variant").min_sinr_db
    medians, shares = scores.apply(np.median), scores.apply(lambda each: np.isneginf(each).mean())
    page = Page(results)
    (points,), (axes,) = page.panels("tradeoff"), page.drawn["tradeoff"].axes
    names = ["centralized (optimum), 1 point in outage", "Silent, 1 point in outage"]
    assert shares[0] > 0.5 > shares[1] > 0 and list(points.line.unique()) == names
    assert list(points.x[:2]) == pytest.approx(list(medians))
    assert [text.get_text() for text in axes.texts] == [f"{shares[1]:.0%} out"]


def test_only_a_swept_objective_of_an_optimum_is_a_frontier():
    optimum = {"name": "centralized", "sinr_floor_db": 15}
    sweep = {"centralized.solver": ["dual", "cvxpy"], "splitopt.sinr_floor_db": [5, 10]}
    scenario = {"network": {"users": 2}, "sweep": sweep, "report": {"figures": ["tradeoff"]}}
    (points,) = Page(run_inline(optimum, "splitopt", drops=1, **scenario)).panels("tradeoff")
    assert set(points.line) == {"centralized", "splitopt"}


def test_the_papers_figures_count_outages():
    protocols = ("splitopt", {"name": "jointopt", "tradeoff": 0.6})
    report = {"figures": ["paper-fig1", "paper-fig2"]}
    values = cycle([-np.inf, 1.0, 2.0, 9.0])

    def silence(truth, precoders):
        """In one drop of four. A user's score takes the place of the built-in one."""
        return dict.fromkeys(["min_sinr_db", "mean_sinr_db"], next(values))

    page = Page(run_inline(*protocols, drops=4, sample_drops=0, scores=[silence], report=report))
    for name in ("paper-fig1-left", "paper-fig1-right", "paper-fig2-left"):
        assert "25% out" in [text.get_text() for text in page.drawn[name].axes[0].texts]
    assert page.panels("paper-fig2-left")[0].y.iloc[0] == 1.5
