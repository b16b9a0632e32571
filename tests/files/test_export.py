import dataclasses
import errno
import json
import os

import numpy as np
import pytest
import scipy.io
from channel_file_support import covariances, gaussian, read, unit_rows
from click.testing import CliRunner
from support import run_inline

import cfisac_ray
from cfisac_ray.cli import main
from cfisac_ray.errors import InputError
from cfisac_ray.files.export import export_drops
from cfisac_ray.files.inspection import describe
from cfisac_ray.radio.drop import Drop, Positions
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.umi import UmiChannel


def make_drop(seed, realizations=1, aps=3, users=4, antennas=5, targets=1, receivers=1):
    rng = np.random.default_rng(seed)
    return Drop(
        channel=1e-6 * gaussian(realizations, aps, users, antennas, seed=seed),
        steering=unit_rows(gaussian(aps, targets, antennas, seed=seed + 9)),
        echo_gain=1e-11 * rng.random((aps, targets, receivers)),
        large_scale_gain=1e-12 * rng.random((aps, users)),
        noise_power=4e-13,
        max_power=0.2,
        positions=Positions(*(rng.random((n, 3)) for n in (aps, receivers, users, targets))),
    )


def contents(drop):
    """All but where the drop came from."""
    return dataclasses.astuple(dataclasses.replace(drop, is_supplied=True))


@pytest.mark.parametrize("name", ["out.npz", "out.mat", "new/OUT.NPZ", "OUT.Mat"])
@pytest.mark.parametrize(
    "sizes",
    [
        {},
        {"realizations": 3, "targets": 2, "receivers": 4},
        {"targets": 0},
        {"aps": 1, "users": 1, "antennas": 1, "realizations": 2},
    ],
)
def test_an_export_reads_back_bit_for_bit(tmp_path, name, sizes):
    drops, path = [make_drop(seed, **sizes) for seed in range(3)], tmp_path / name
    export_drops(iter(drops), 2, path)
    assert list(path.parent.iterdir()) == [path]
    source = read(path, realizations=sizes.get("realizations", 1))
    assert source.available_drops == 2
    for index in range(2):
        np.testing.assert_equal(contents(source.drop(0, index)), contents(drops[index]))


MODELS = [
    (PaperChannel, {"model": "paper"}, {}),
    (PaperChannel, {"model": "paper"}, {"targets": 0, "receive_aps": 0}),
    (UmiChannel, {"model": "umi"}, {"aps": 6, "receive_aps": 3, "targets": 2}),
    (UmiChannel, {"model": "umi", "angular_spread_deg": 10}, {}),
]


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
@pytest.mark.parametrize(("model", "channel", "network"), MODELS)
def test_a_models_drops_read_back(tmp_path, name, model, channel, network):
    drawn = model(**channel).source(NetworkSettings(**network), 2)
    export_drops((drawn.drop(1, index) for index in range(3)), 3, tmp_path / name)
    stored = read(tmp_path / name, realizations=2)
    for fact in ("sizes", "equal_channel_gains", "equal_sensing_gains"):
        assert getattr(stored, fact) == getattr(drawn, fact)
    expected = drawn.drop(1, 2)
    np.testing.assert_equal(contents(stored.drop(1, 2)), contents(expected))


@pytest.mark.parametrize(("model", "channel", "network"), MODELS)
def test_an_export_gives_the_scores_of_its_model(tmp_path, model, channel, network):
    drawn, path = model(**channel).source(NetworkSettings(**network), 1), tmp_path / "out.mat"
    export_drops((drawn.drop(5, index) for index in range(3)), 3, path)
    protocols, estimates = ("splitopt", "jointopt"), {"csi_nmse_db": -25}
    expected = run_inline(*protocols, seed=5, drops=3, network=network, channel=channel | estimates)
    found = run_inline(
        *protocols, seed=5, channel={"model": "file", "path": str(path), **estimates}
    )
    assert np.isfinite(expected.runs.min_sinr_db).all()
    assert found.runs.equals(expected.runs)


def supplying(sizes, rng):
    links = (sizes.aps, sizes.users, sizes.antennas)
    channel = gaussian(sizes.realizations, *links, seed=sizes.drop)
    return {
        "H": channel,
        "H_estimate": channel + 0.1 * gaussian(*channel.shape, seed=99),
        "covariance": covariances(*links),
        "error_covariance": covariances(*links) / 50,
        "serving": np.arange(sizes.aps)[:, None] != rng.integers(sizes.aps, size=sizes.users),
        "extras": {"rank": rng.permutation(sizes.aps), "is_on": np.ones((sizes.aps, 1), bool)},
    }


class Drawing(cfisac_ray.AccessPoint):
    """Its beams depend on all that an AP can know."""

    def start(self):
        local = self.local
        spread = (local.covariance + 3 * local.error_covariance)[..., 0]
        rows = local.channel + local.draw(2)[1] + spread * (1 + local.pilots[:, None])
        beams = rows.conj().T * np.isin(np.arange(len(rows)), local.served_users)
        if local.extras:
            assert local.extras["is_on"].dtype == bool
            beams = np.roll(beams, local.extras["rank"], axis=0)
        self.precoder = np.sqrt(local.max_power) * beams / (np.linalg.norm(beams) or 1)


def exported(folder, name, scenario):
    (folder / "s.json").write_text(json.dumps(scenario | {"protocols": ["mr"]}))
    done = CliRunner().invoke(main, ["export", str(folder / "s.json"), str(folder / name)])
    assert done.exit_code == 0, done.output
    return {"model": "file", "path": str(folder / name)}


NO_TARGET = {"targets": 0, "receive_aps": 0, "antennas": 3}
BOOK = {
    "channel": {"model": "book", "pilots": {"length": 2, "assignment": "random"}},
    "network": NO_TARGET | {"clusters": "pilots"},
}
STUDY = {"seed": 5, "drops": 2, "realizations": 3}


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
@pytest.mark.parametrize(
    "scenario",
    [
        BOOK,
        {"channel": {"model": "paper", "csi_nmse_db": -10, "doppler_hz": 300}},
        {
            "channel": {"model": "umi", "angular_spread_deg": 10, "csi_nmse_db": -10},
            "network": {"serving_aps": 2, "aps": 6, "receive_aps": 2},
        },
        {"channel": {"model": f"{__file__}:supplying"}, "network": NO_TARGET},
    ],
)
def test_an_exported_study_gives_the_same_results_from_the_file_alone(
    tmp_path, caplog, name, scenario
):
    channel = exported(tmp_path, name, scenario | STUDY)
    protocols = ("mr", "local_mmse", {"name": Drawing})
    expected = run_inline(*protocols, **scenario, **STUDY)
    found = run_inline(*protocols, channel=channel, **STUDY)
    assert (expected.runs.status == "ok").all(), set(expected.runs.reason)
    assert found.runs.equals(expected.runs) and found.users.equals(expected.users)
    assert channel["path"] not in caplog.text


def test_an_exported_files_estimates_serve_unless_others_are_asked_for(tmp_path):
    channel = exported(tmp_path, "out.npz", BOOK | STUDY)
    assert "H_estimate" in describe(tmp_path / "out.npz")

    def scores(seed=5, network=None, base=channel, **keys):
        study = STUDY | {"seed": seed, "network": network or {}}
        return run_inline("mr", channel=base | keys, **study).runs.se_bps_hz.tolist()

    stored, pilots = scores(), BOOK["channel"]["pilots"]
    assert scores(seed=6) == scores(seed=6, pilots=pilots, network=BOOK["network"]) == stored
    for keys in ({"pilots": {"length": 3}}, {"pilots": None, "csi_nmse_db": -3}):
        network = NO_TARGET | {"serving_aps": 2}
        drawn = scores(network=network, base=BOOK["channel"], **keys)
        assert scores(network=network, **keys) == drawn != stored
    drawn = scores(network=NO_TARGET, base={"model": "book"}, pilots=None)
    assert scores(estimate="", serving="") == drawn

    held = np.load(tmp_path / "out.npz")
    drop = read(tmp_path / "out.npz", select={"users": [4, 1]}).drop(0, 1)
    assert np.array_equal(drop.estimate[0], held["H_estimate"][1, ..., 0][:, [4, 1]])
    assert np.array_equal(drop.error_covariance, held["error_covariance"][1][:, [4, 1]])


def test_other_programs_see_the_native_layout(tmp_path):
    drop = dataclasses.replace(make_drop(0), echo_gain=np.full((3, 1, 1), 0.5), positions=None)
    for name, load in (("h.npz", np.load), ("h.mat", scipy.io.loadmat)):
        export_drops([drop], 1, tmp_path / name)
        stored = load(tmp_path / name)
        assert np.array_equal(stored["H"], drop.channel)
        assert (stored["sensing_gain"].item(), stored["noise_power"].item()) == (0.5, 4e-13)


@pytest.mark.parametrize(
    ("drops", "count", "name", "cause"),
    [
        ([make_drop(0)], 1, "h.csv", "must end in .npz or .mat"),
        ([make_drop(0)], 0, "h.npz", "at least one"),
        ([make_drop(0)], 2, "h.npz", "there are only 1"),
        ([make_drop(0)], 10**9, "h.mat", "past the limit of 1 GiB"),
        ([make_drop(0), make_drop(1, users=1)], 2, "h.npz", "drop 1 differs"),
        ([make_drop(0), dataclasses.replace(make_drop(1), max_power=1)], 2, "h.npz", "differs"),
    ],
)
def test_a_refused_export_writes_nothing(tmp_path, drops, count, name, cause):
    with pytest.raises(InputError, match=cause):
        export_drops(drops, count, tmp_path / name)
    assert not list(tmp_path.iterdir())


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_no_file_is_overwritten_even_if_it_appears_meanwhile(tmp_path, monkeypatch, has_hard_links):
    if not has_hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    path = tmp_path / "h.npz"

    def drops():
        path.write_text("theirs")
        yield make_drop(0)

    for attempt in (drops(), [make_drop(0)]):
        with pytest.raises(InputError, match="already exists"):
            export_drops(attempt, 1, path)
        assert list(tmp_path.iterdir()) == [path] and path.read_text() == "theirs"
    export_drops([make_drop(0)], 1, tmp_path / "free.npz")
    assert read(tmp_path / "free.npz").available_drops == 1


def test_a_full_disk_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(InputError, match="No space left"):
        export_drops([make_drop(0)], 1, tmp_path / "h.npz")
    assert not list(tmp_path.iterdir())
