import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from channel_file_support import bits, covariances, exported, gaussian, read
from support import cfisac, run_inline

import cfisac_ray

EARLIER_EXPORTS = Path(__file__).parent / "exports"


def export(folder, name, scenario):
    (folder / "s.json").write_text(json.dumps(scenario | {"protocols": ["mr"]}))
    return cfisac("export", folder / "s.json", folder / name)


def channel_from(folder, name, scenario):
    done = export(folder, name, scenario)
    assert done.exit_code == 0, done.output
    return {"path": str(folder / name)}


@pytest.mark.parametrize("name", ["new/OUT.NPZ", "OUT.Mat"])
@pytest.mark.parametrize(
    ("channel", "network"),
    [
        ({"model": "paper"}, {"targets": 0, "receive_aps": 0}),
        ({"model": "paper"}, {"aps": 2, "users": 1, "antennas": 1}),
        ({"model": "umi"}, {"aps": 6, "receive_aps": 3, "targets": 2}),
        ({"model": "umi", "angular_spread_deg": 10}, {}),
    ],
)
@pytest.mark.parametrize("size", [1, 3])
def test_an_export_reads_back_bit_for_bit(tmp_path, name, channel, network, size):
    scenario = {"channel": channel, "network": network, "drops": size, "realizations": size}
    path = channel_from(tmp_path, name, scenario)["path"]
    assert bits(read(path, realizations=size)) == bits(exported(scenario))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("release", ["first", "second"])
def test_the_exports_of_earlier_releases_open_whole(release, suffix):
    drops = read(EARLIER_EXPORTS / f"{release}_release.{suffix}", realizations=2)
    stored = dict(np.load(EARLIER_EXPORTS / f"{release}_release.npz"))
    assert bits(stored).items() <= bits(drops).items() and not drops.warnings


def test_an_export_holds_what_the_scores_are_computed_on(tmp_path):
    seen = []

    def keep(truth, precoders):
        seen.append(truth)
        return {"kept": 1.0}

    scenario = {"drops": 3, "channel": {"model": "umi"}}
    run_inline("mr", scores=[keep], **scenario)
    stored = scipy.io.loadmat(channel_from(tmp_path, "out.mat", scenario)["path"])
    assert np.array_equal(stored["H"], [truth.channel for truth in seen])
    assert np.array_equal(stored["steering"], [truth.steering for truth in seen])
    assert np.array_equal(stored["sensing_gain"][..., 0], [truth.sensing_gain for truth in seen])
    assert stored["noise_power"].item() == seen[0].noise_power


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
    channel = channel_from(tmp_path, name, scenario | STUDY)
    protocols = ("mr", "local_mmse", {"name": Drawing})
    expected = run_inline(*protocols, **scenario, **STUDY)
    found = run_inline(*protocols, channel=channel, **STUDY)
    assert (expected.runs.status == "ok").all(), set(expected.runs.reason)
    # A file has no bandwidth, and its powers count as watts even if they were the paper's.
    others = ["bits_per_joule", *["power_w"] * int(expected.runs.power_w.isna().all())]
    assert found.runs.drop(columns=others).equals(expected.runs.drop(columns=others))
    assert found.users.equals(expected.users)
    assert channel["path"] not in caplog.text


def test_an_exported_files_estimates_serve_unless_others_are_asked_for(tmp_path):
    channel = channel_from(tmp_path, "out.npz", BOOK | STUDY)

    def scores(seed=5, network=None, base=channel, **keys):
        study = STUDY | {"seed": seed, "network": network or {}}
        return run_inline("mr", channel=base | keys, **study).runs.min_sinr_db.tolist()

    stored, pilots = scores(), BOOK["channel"]["pilots"]
    assert scores(seed=6) == scores(seed=6, pilots=pilots, network=BOOK["network"]) == stored
    for keys in ({"pilots": {"length": 3}}, {"pilots": None, "csi_nmse_db": -3}):
        network = NO_TARGET | {"serving_aps": 2}
        drawn = scores(network=network, base=BOOK["channel"], **keys)
        assert scores(network=network, **keys) == drawn != stored
    drawn = scores(network=NO_TARGET, base={"model": "book"}, pilots=None)
    assert scores(estimate="", serving="") == drawn

    held = np.load(tmp_path / "out.npz")
    some = read(tmp_path / "out.npz", realizations=3, select={"users": [4, 1]})
    for name in ("H_estimate", "error_covariance"):
        assert np.array_equal(some[name], held[name][:, :, [4, 1]])


def changing(sizes, rng):
    extras = {"x": np.ones((sizes.aps, 1 + sizes.drop))}
    return {"variance": 1, "extras": extras}


@pytest.mark.parametrize(
    ("scenario", "name", "cause"),
    [
        ({}, "h.csv", "must end in .npz or .mat"),
        ({"drops": 10**7, "network": {"antennas": 4096}}, "h.npz", "GB of memory"),
        ({"channel": {"model": f"{__file__}:changing"}}, "h.npz", "drop 1 differs"),
    ],
)
def test_a_refused_export_writes_nothing(tmp_path, scenario, name, cause):
    done = export(tmp_path, name, scenario)
    assert done.exit_code and cause in done.output
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]


def test_no_file_is_overwritten_even_if_it_appears_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "h.npz").write_text("theirs"))
    for _ in ("it appears", "it is there"):
        assert "already exists" in export(tmp_path, "h.npz", {"drops": 1}).output
        assert (tmp_path / "h.npz").read_text() == "theirs" and len(list(tmp_path.iterdir())) == 2


def test_a_full_disk_leaves_nothing(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    assert "No space left" in export(tmp_path, "h.npz", {"drops": 1}).output
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]
