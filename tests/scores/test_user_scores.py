"""Score plug-ins: their parameters, their values by user or target, and what they are told."""

import numpy as np
import pytest
from report_support import Report
from support import ROOT, assert_same_tables, cfisac, run_inline

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.report.presets import distributions

COVERAGE = f"{ROOT / 'examples' / 'coverage_score.py'}:coverage"
SOURCE = """
import numpy as np

def scaled(truth, precoders, factor, offset=0):
    gains = factor * np.abs(truth.channel[0, :, 0]) + offset
    lit = np.abs(truth.steering[0] @ precoders[0, :, 0])
    return {"gain": gains.sum(), "users": {"gain": gains}, "targets": {"lit": lit}}
"""


def gains(truth, precoders):
    return {"by_user": truth.large_scale_gain[0], "by_target": list(truth.sensing_gain[0])}


def test_the_example_agrees_with_the_scorer_where_nothing_interferes():
    scores = [{"name": COVERAGE, "least_snr_db": 25.5}]
    alone = {"name": "mr", "power_split": 1}
    results = run_inline(alone, drops=4, network={"users": 1, "targets": 0}, scores=scores)
    assert list(10 * np.log10(results.users.snr)) == pytest.approx(list(results.users.sinr_db))
    # Three APs of unit gain and power over a noise of 0.01 give 29.5 dB.
    assert results.summary.covered_share[0] == 1
    scores[0]["least_snr_db"] = 30
    results = run_inline(alone, drops=1, network={"users": 1, "targets": 0}, scores=scores)
    assert results.summary.covered_share[0] == 0


def test_an_array_goes_to_the_table_that_its_length_fits():
    def model(sizes, rng):
        return {
            "large_scale_gain": np.tile([1.0, 2, 3], (sizes.aps, 1)) + sizes.drop,
            "steering": np.ones((sizes.aps, sizes.targets, 1)),
            "sensing_gain": np.tile([4.0, 5][: sizes.targets], (sizes.aps, 1)),
        }

    scenario = {"channel": {"model": model}, "network": {"users": 3, "antennas": 1}}
    sweep = {"network.targets": [0, 2]}
    results = run_inline("mr", drops=2, realizations=2, scores=[gains], sweep=sweep, **scenario)
    users, targets = results.users, results.targets
    assert len(users) == 24 and list(users.by_user) == list(users.user + 1 + users["drop"])
    assert list(targets.by_target) == [4, 5] * 4
    assert not {"by_user", "by_target"} & set(results.runs)


def test_with_as_many_users_as_targets_a_score_must_say_which_it_means():
    def grouped(truth, precoders):
        return {"users": {"x": [1, 2]}, "targets": {"x": [3, 4]}, "x": 5}

    scenario = {"drops": 1, "network": {"users": 2, "targets": 2}}
    run = run_inline("mr", scores=[gains], **scenario).runs.iloc[0]
    assert run.status == "failed" and '{"users": {"by_user": ...}}' in run.reason
    results = run_inline("mr", scores=[grouped], **scenario)
    tables = (results.users, results.targets, results.runs)
    assert [list(table.x) for table in tables] == [[1, 2], [3, 4], [5]]


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (
            {"x": np.ones(5)},
            "(6,) for the users or (1,) for the targets; got float64 of shape (5,)",
        ),
        ({"users": {"x": 1.0}}, "x must be a real array of shape (6,) for the users;"),
        ({"targets": {"x": np.ones(6)}}, "of shape (1,) for the targets;"),
        ({"x": np.ones(6, complex)}, "got complex128"),
        ({"x": ["1"] * 6}, "real array"),
        ({"user": {"x": np.ones(6)}}, "got object"),
        ({"user": np.ones(6)}, "'user' is taken"),
        ({"x": np.ones(6), "users": {"x": np.ones(6)}}, "'x' is taken"),
        ({3: 1.0}, "not a plain column name"),
    ],
)
def test_a_misshapen_value_fails_the_run_and_says_why(returned, cause):
    run = run_inline("mr", drops=1, scores=[lambda truth, precoders: returned]).runs.iloc[0]
    assert run.status == "failed" and cause in run.reason


def test_a_score_by_user_wins_over_a_newer_column_and_gets_its_own_cdf():
    buffer = np.zeros(6)

    def mine(truth, precoders):
        buffer[:] += 1
        return {"se_bps_hz": buffer, "odd": [-np.inf, 1, 2, 3, np.inf, np.inf]}

    results = run_inline("mr", drops=1, realizations=20, scores=[mine])
    assert list(results.users.se_bps_hz[:12]) == [1] * 6 + [2] * 6
    row = results.summary.iloc[0]
    assert row.se_bps_hz == row.hardening_rate_bps_hz and np.isnan(row.se_bps_hz_p5)
    report = Report(results, distributions)
    assert "cdf-score-se_bps_hz" in report.charts and "cdf-se_bps_hz" not in report.charts
    assert report.lines("cdf-score-odd")["mr"][1, [0, -1]] == pytest.approx([1 / 6, 4 / 6])


def test_a_score_called_located_targets_leaves_the_position_error_pooled_over_looks():
    results = run_inline(
        "mr",
        drops=3,
        channel={"model": "umi"},
        sensing={"scheme": "beam", "looks": 6},
        scores=[lambda truth, precoders: {"located_targets": 1}],
    )
    assert results.runs.looks_with_target.nunique() > 1
    looks = results.looks[results.looks.present]
    squares = (looks.estimate_x_m - looks.x_m) ** 2 + (looks.estimate_y_m - looks.y_m) ** 2
    assert results.summary.position_rmse_m[0] == pytest.approx(np.sqrt(squares.mean()))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"least_snr_db": 3}, r"scores\[0\].name: this key is required"),
        ({"name": COVERAGE, "least_snr": 3}, r"scores\[0\]: .*'least_snr'.*least_snr_db"),
        ({"name": COVERAGE, "truth": 3}, r"scores\[0\]: multiple values for argument 'truth'"),
        (lambda truth, precoders, level: {}, r"scores\[0\]: missing a required argument: 'level'"),
        (lambda truth: {}, "takes two arguments"),
        ({"name": 3}, "is not a function"),
    ],
)
def test_a_faulty_entry_is_refused_before_anything_runs(entry, message):
    with pytest.raises(InputError, match=message):
        run_inline("mr", scores=[entry])


def test_a_study_grows_only_with_the_same_code_and_parameters(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    scenario = tmp_path / "s.toml"
    text = 'protocols = ["mr"]\n[[scores]]\nname = "mine.py:scaled"\nfactor = 2\n'
    scenario.write_text(text)

    def run(folder, drops, source=scenario):
        options = {"overrides": {"drops": drops}, "backend": "inline", "report": False}
        return cfisac_ray.run(source, tmp_path / folder, **options)

    run("grown", 2)
    grown, whole = run("grown", 5), run("again", 5, tmp_path / "grown" / "scenario.json")
    assert_same_tables(grown.path, whole.path)
    assert list(grown.users.groupby("drop").gain.sum()) == pytest.approx(list(grown.runs.gain))
    assert len(grown.targets.lit.dropna()) == 5

    scenario.write_text(text.replace("2", "3"))
    with pytest.raises(InputError, match=r"scores\[0\].factor: .?2.? stored, .?3.? now"):
        run("grown", 6)
    assert list(run("tripled", 5).runs.gain) == pytest.approx(list(1.5 * grown.runs.gain))
    scenario.write_text(text)
    (tmp_path / "mine.py").write_text(SOURCE.replace("offset=0", "offset=1"))
    with pytest.raises(InputError, match="scores: its contents have changed"):
        run("grown", 6)


def test_a_parameter_that_is_an_object_is_never_taken_for_the_same(tmp_path):
    (tmp_path / "mine.py").write_text("def score(truth, precoders, rule): return {'x': rule()}")
    options = {"out": tmp_path / "out", "backend": "inline", "report": False}

    def run(value):
        entry = {"name": f"{tmp_path}/mine.py:score", "rule": lambda: value}
        return cfisac_ray.run({"drops": 1, "protocols": ["mr"], "scores": [entry]}, **options)

    assert run(1).runs.x[0] == 1
    with pytest.raises(InputError, match=r"x was 1\.0 and is now 2\.0"):
        run(2)


def test_the_truth_is_what_export_writes(tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text(
        'drops = 2\nrealizations = 2\nprotocols = ["mr"]\n'
        '[network]\naps = 6\nreceive_aps = 2\nantennas = 2\nclusters = "pilots"\n'
        '[channel]\nmodel = "book"\n[channel.pilots]\nlength = 3\npower_dbm = 20\n'
    )
    assert cfisac("export", scenario, tmp_path / "drops.npz").exit_code == 0
    file, told = np.load(tmp_path / "drops.npz"), []
    scores = [lambda truth, precoders: told.append(truth) or {}]
    cfisac_ray.run(scenario, overrides={"scores": scores}, backend="inline")
    assert len(told) == 4
    for (drop, realization), truth in zip(np.ndindex(2, 2), told, strict=True):
        pairs = [
            (truth.estimate, file["H_estimate"][drop, ..., realization]),
            (truth.covariance, file["covariance"][drop]),
            (truth.error_covariance, file["error_covariance"][drop]),
            (truth.serving, file["serving"][drop]),
            (truth.pilots, file["pilots"][drop]),
            (truth.sensing_gain_by_receiver, file["sensing_gain"][drop]),
            (truth.positions.users, file["user_positions"][drop]),
        ]
        for ours, exported in pairs:
            assert np.array_equal(ours, exported) and not ours.flags.writeable


def test_a_score_gets_all_extras_and_builds_no_covariance_unless_it_asks(monkeypatch):
    def model(sizes, rng):
        return {"H": np.ones((3, 6, 10)), "extras": {"phase": np.arange(3) + sizes.drop}}

    def mine(truth, precoders):
        assert truth.positions is None and np.array_equal(truth.estimate, truth.channel)
        return {"phases": truth.extras["phase"].sum()}

    monkeypatch.delattr("cfisac_ray.radio.matrices.scaled_identity")
    runs = run_inline("mr", drops=2, channel={"model": model}, scores=[mine]).runs
    assert list(runs.phases) == [3, 6]
