"""The tables and the figures' points equal the results, in the page and in the terminal."""

import numpy as np
import pytest
from report_support import Broken, Page, printed
from scipy import stats
from support import run_inline

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FORMAT, APS = "fronthaul.number_format", "network.aps"
EXTRA_FIGURES = ["paper-fig1", "paper-fig2", "paper-table1", "overhead", "tradeoff", "wire-cost"]
EXTRA_FIGURES += ["busiest-link", "book-fig6"]


def line(panel, name):
    return panel[panel.line == name]


def rows_of(text):
    """The words of each row of the first printed table."""
    return [row.split() for row in text.split("─\n")[1].split("\n\n")[0].splitlines()]


def shown(value):
    return f"{value:.2f}".replace("-", "−").replace("inf", "∞")


@pytest.fixture(scope="module")
def chain():
    fronthaul = {"topology": "chain", "loss": 0.2, "retries": 1}
    sweep = {APS: [5, 3], "mr.power_split": [0.9, 0.2]}
    scenario = {"fronthaul": fronthaul, "sweep": sweep, "report": {"figures": ["overhead"]}}
    results = run_inline("splitopt", "mr", drops=5, sample_drops=5, **scenario)
    return results, Page(results)


def test_a_sweep_has_students_intervals_and_a_flat_line(chain):
    results, page = chain
    runs = results.runs[results.runs[APS] == 3]
    sinr, sensing = page.panels("sweep-mr.power_split")
    scores = runs.groupby("mr.power_split").min_sinr_db
    drawn = line(sinr, "mr, APs = 3")
    assert drawn.x.tolist() == [0.2, 0.9] and list(drawn.y) == pytest.approx(list(scores.mean()))
    interval = stats.t.interval(0.95, 4, scores.mean(), scores.sem())
    assert pytest.approx(np.array(interval)) == drawn[["y_low", "y_high"]].to_numpy().T
    flat = runs.sensing_snr_db[runs.protocol == "splitopt"].mean()
    assert list(line(sensing, "splitopt, APs = 3").y) == pytest.approx([flat, flat])


def test_quality_shows_a_protocol_that_sends_nothing(chain):
    results, page = chain
    means = results.summary[results.summary[APS] == 3]
    expected = means[["wire_bytes", "min_sinr_db"]].sort_values("min_sinr_db").to_numpy()
    drawn = page.panels("quality")[0].sort_values("y")
    assert drawn[["x", "y"]].to_numpy() == pytest.approx(expected) and 0 in set(drawn.x)


def test_a_links_load_is_shown_in_wire_bytes(chain):
    results, page = chain
    links = results.links
    pairs = [" ".join(sorted(ends)) for ends in zip(links.source, links.destination, strict=True)]
    totals = links.assign(pair=pairs).groupby([APS, "drop", "pair"]).wire_bytes.sum()
    at_cs = totals[totals.index.get_level_values("pair").str.contains("cs")]
    by_run = totals.groupby(level=[0, 1]).max(), at_cs.groupby(level=[0, 1]).sum()
    headings = "Wire bytes, busiest link", "Wire bytes at the CS"
    for panel, heading, each in zip(page.panels("overhead-aps"), headings, by_run, strict=False):
        expected = each.groupby(level=0).mean()[[5, 3]]
        assert list(line(panel, "splitopt").y) == pytest.approx(list(expected.sort_index()))
        assert list(page.table("Scores")[heading][:2]) == [f"{x:,.0f}" for x in expected]


def test_the_terminal_and_the_page_have_one_table(chain):
    results, page = chain
    cells = page.table("Scores").replace({"± ": "±", "[−–]": "-"}, regex=True)
    parts = [rows_of(each) for each in printed(results).split("\n\n") if "─" in each]
    # Each further part of the terminal's table repeats the protocol and the two swept keys.
    rows = [
        [*x[0], *(cell for part in x[1:] for cell in part[3:])] for x in zip(*parts, strict=True)
    ]
    assert rows == [" ".join(row).split() for row in cells.to_numpy()]


def test_the_course_by_round_ends_at_the_runs_own_scores(chain):
    results, page = chain
    own = results.runs.query(f"protocol == 'splitopt' and `{APS}` == 3")
    by_round, by_bytes = (line(x, "splitopt, APs = 3").iloc[-1] for x in page.panels("rounds")[:2])
    assert (by_round.x, by_round.y) == pytest.approx((own.rounds.max(), own.min_sinr_db.mean()))
    assert by_bytes.x == pytest.approx(own.wire_bytes.mean())


@pytest.fixture(scope="module")
def coarse():
    """At two bits, most runs of stripe are outages, and a few of subspace."""
    at_floor = {"name": "subspace", "sinr_floor_db": 15}
    sweep = {FORMAT: ["bfp3", "bfp2"]}
    results = run_inline("stripe", at_floor, "centralized", drops=20, sweep=sweep)
    scores = results.runs.groupby("variant").min_sinr_db
    medians, shares = scores.apply(np.median), scores.apply(lambda x: np.isneginf(x).mean())
    assert not shares[::2].any() and shares[1] > 0.5 > shares[3] > 0
    return results, Page(results), medians, shares


def test_tables_show_every_median_with_its_share_of_outages(coarse):
    results, page, medians, shares = coarse
    table = page.table("Scores")
    assert list(table["Min. SINR (dB)"][1:4:2]) == ["−∞", "−∞"]
    assert list(table["SINR gap (dB)"][1:4:2]) == ["∞", "∞"]
    assert list(table["Min. SINR, median"]) == list(map(shown, medians))
    assert list(table["Min. SINR, outages"]) == [f"{each:.0%}" for each in shares]
    assert "compare the medians" in printed(results)


def test_one_outage_turns_a_whole_panel_to_medians(coarse):
    _, page, medians, shares = coarse
    for figure in (f"sweep-{FORMAT}", "quality"):
        median, outages, sensing = page.panels(figure)[:3]
        assert list(median.y) == pytest.approx(list(medians))
        assert list(outages.y) == pytest.approx(list(shares))
        assert set(sensing.y_name) == {"Sensing SNR (dB)"}
    assert list(page.panels(f"sweep-{FORMAT}")[0].x[:2]) == ["bfp3", "bfp2"]
    assert "share of outages" in page.panels("rounds")[2].y_name.iloc[0]


def test_a_cdf_starts_at_the_share_of_outages(coarse):
    results, page, *_ = coarse
    drawn = line(page.panels("cdf-sinr")[0], "stripe, number format = bfp2")
    assert drawn.y.iloc[0] == np.isneginf(results.users.query("variant == 1").sinr_db).mean() > 0


def test_keys_that_change_together_are_drawn_by_sweep_point():
    sweep = [{APS: [aps], "network.antennas": [24 // aps]} for aps in (2, 3, 4)]
    results = run_inline("mr", drops=1, sample_drops=0, network={"targets": 0}, sweep=sweep)
    page = Page(results)
    assert set(page.captions) == {
        "quality",
        "sweep-points",
        "cdf-sinr",
        "cdf-rate",
        "compute",
    }
    assert list(page.panels("sweep-points")[0].y) == pytest.approx(
        list(results.summary.min_sinr_db)
    )
    assert page.table("Sweep points").Settings[1] == "network.aps = 3, network.antennas = 8"


def test_fifty_variants_are_all_in_the_summary_and_figures_stay_legible():
    sweep = {"mr.power_split": np.linspace(0.1, 1, 25).tolist(), "network.users": [2, 3]}
    page = Page(run_inline("mr", drops=1, sample_drops=0, sweep=sweep))
    assert len(page.table("Scores")) == 50
    assert set(page.panels("sweep-network.users")[0].line) == {"mr"}
    assert "At mr.power_split = 0.55" in page.captions["sweep-network.users"]
    assert set(page.panels("sweep-mr.power_split")[0].line) == {"mr, users = 2", "mr, users = 3"}


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_with_no_scored_run_the_report_gives_the_reasons():
    scenario = {"network": {"antennas": 2}, "report": {"figures": EXTRA_FIGURES}}
    page = Page(run_inline(Broken, "splitopt", drops=3, sweep={"seed": [1, 2]}, **scenario))
    failed, inapplicable = page.table("Runs that were not ok").to_numpy().tolist()
    assert failed[:3] == ["Broken", "failed", "6"] and "no</b> luck" in failed[3]
    assert inapplicable[:3] == ["splitopt", "inapplicable", "6"]
    assert set(page.captions) <= {"map"}
    assert all(any(name in note for note in page.notes) for name in EXTRA_FIGURES)


def test_a_floor_that_is_missed_at_the_cap_shows():
    results = run_inline("splitopt", drops=2, max_rounds=1, sweep={"*.sinr_floor_db": [-20, 40]})
    assert set(results.runs.status) == {"not_converged"}
    assert [row[6] for row in rows_of(printed(results))] == ["100%", "0%"]


@pytest.mark.parametrize(("realizations", "column"), [(1, "net_rate_bps_hz"), (20, "se_bps_hz")])
def test_with_no_target_the_rate_that_is_printed_pays_for_the_pilots(realizations, column):
    channel = {"model": "umi", "pilots": {"length": 6, "power_dbm": 20, "coherence_samples": 12}}
    scenario = {"realizations": realizations, "network": {"targets": 0}, "channel": channel}
    results = run_inline("local_rzf", drops=3, **scenario)
    values, (row,) = results.users[column], rows_of(printed(results))
    assert (row[3], row[5]) == (f"{values.mean():.2f}", f"{np.percentile(values, 5):.2f}")
    assert float(row[3]) <= results.users.rate_bps_hz.mean() / 2 + 0.005


def test_warnings_are_shown_again_and_a_users_score_replaces_its_namesake(tmp_path):
    source = "def mine(truth, precoders):\n    return {'floor_met': 777, 'foo': -1e999}\n"
    (tmp_path / "mine.py").write_text(source)
    fronthaul = {"resource_blocks": 56}
    scenario = {"channel": {"model": "umi"}, "scores": [f"{tmp_path}/mine.py:mine"]}
    results = run_inline("mr", drops=1, sample_drops=0, fronthaul=fronthaul, **scenario)
    page, (warning,) = Page(results), results.warnings
    assert "bandwidth_mhz" in warning and warning in page.notes and warning in printed(results)
    row = page.table("Scores").iloc[0]
    assert (row.floor_met, row["foo, infinite"]) == ("777", "100%") and "Floor met" not in row


def test_escape_codes_never_reach_the_terminal(tmp_path):
    (tmp_path / "loud.py").write_text(
        "from cfisac_ray import AccessPoint\n"
        "class Loud(AccessPoint):\n"
        "    def start(self):\n"
        "        raise ValueError('\\x1b]0;title\\x07 and \\x9b2J')\n"
    )
    with pytest.warns(match="runs failed"):
        text = printed(run_inline(f"{tmp_path}/loud.py:Loud", drops=1))
    assert "title" in text and text.replace("\n", "").isprintable()
