"""What every channel model promises, and the paper's model against the authors' own drops."""

import subprocess
import sys
import zlib

import numpy as np
import pytest
from channel_file_support import POWERS, exported, read, save
from scipy import stats
from support import reference

from cfisac_ray.radio.antenna_arrays import steering_vector
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.umi import UmiChannel
from cfisac_ray.seeding import generator

every_model = pytest.mark.parametrize(
    "model",
    [PaperChannel(channel_scale=3), UmiChannel(), UmiChannel(layout="random", array="linear")],
    ids=["paper", "umi", "umi-random"],
)


def draw(model, seed=1, index=0, realizations=1, **network):
    return model.source(NetworkSettings(**network), realizations).drop(seed, index)


def arrays(drop):
    places = vars(drop.positions).values()
    statistics = (drop.large_scale_gain, drop.fading.mean, drop.fading.variance)
    return [drop.channel, drop.steering, drop.echo_gain, *statistics, *places]


@every_model
def test_a_drop_depends_on_its_seed_and_index_alone(model):
    source = model.source(NetworkSettings(), 1)
    for index in (7, 3, 0):
        for array in arrays(source.drop(1, index)):
            array[...] = 0
    for found, fresh in zip(arrays(source.drop(1, 3)), arrays(draw(model, 1, 3)), strict=True):
        np.testing.assert_array_equal(found, fresh)
    for other in (draw(model, 2, 3), draw(model, 1, 4), draw(model, 3, 1)):
        assert not np.isin(other.channel, source.drop(1, 3).channel).any()


@every_model
def test_more_realizations_keep_the_first(model):
    one, many = (draw(model, realizations=count).channel for count in (1, 9))
    np.testing.assert_array_equal(many[:1], one)
    assert not np.isin(many[1:], one).any()


@every_model
def test_more_users_keep_the_target_and_the_first_users(model):
    few, many = (draw(model, users=count) for count in (2, 7))
    np.testing.assert_array_equal(many.positions.users[:2], few.positions.users)
    np.testing.assert_array_equal(many.steering, few.steering)
    np.testing.assert_array_equal(many.large_scale_gain[:, :2], few.large_scale_gain)


@every_model
def test_the_number_of_targets_changes_no_channel(model):
    for targets in (0, 5):
        np.testing.assert_array_equal(draw(model, targets=targets).channel, draw(model).channel)


@every_model
@pytest.mark.parametrize(
    ("aps", "receivers", "antennas", "users", "targets"),
    [(1, 0, 1, 1, 0), (2, 1, 1, 1, 1), (5, 2, 3, 4, 0), (9, 3, 2, 5, 2), (4, 1, 6, 2, 64)],
)
def test_shapes(model, aps, receivers, antennas, users, targets):
    network = {"antennas": antennas, "users": users, "targets": targets}
    drop = draw(model, realizations=2, aps=aps, receive_aps=receivers, **network)
    transmitters = aps - receivers
    assert drop.channel.shape == (2, transmitters, users, antennas)
    assert drop.steering.shape == (transmitters, targets, antennas)
    assert drop.echo_gain.shape == (transmitters, targets, max(receivers, 1))
    assert drop.large_scale_gain.shape == (transmitters, users)
    counts = [len(places) for places in vars(drop.positions).values()]
    assert counts == [transmitters, receivers, users, targets]
    assert all(np.isfinite(array).all() and array.flags.c_contiguous for array in arrays(drop))
    np.testing.assert_allclose(np.linalg.norm(drop.steering, axis=-1), 1)


@every_model
def test_targets_take_turns_to_claim_the_nearest_ap(model):
    for index in range(20):
        places = draw(model, index=index, aps=8, receive_aps=3, targets=2).positions
        assert len(np.unique(np.vstack([places.aps, places.receivers]), axis=0)) == 8
        for turn in range(3):
            free = np.vstack([places.receivers[turn:], places.aps])
            assert np.linalg.norm(free - places.targets[turn % 2], axis=1).argmin() == 0


@every_model
def test_large_scale_gain_is_the_mean_power_per_antenna(model):
    drop = draw(model, realizations=2000)
    measured = (np.abs(drop.channel) ** 2).mean(axis=(0, 3))
    np.testing.assert_allclose(measured, drop.large_scale_gain, rtol=0.03)


@every_model
def test_steering_points_at_the_target(model):
    drop = draw(model, antennas=7, targets=2)
    x, y, z = np.moveaxis(drop.positions.targets - drop.positions.aps[:, None], -1, 0)
    angles = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
    expected = steering_vector(getattr(model, "array", "circular"), 7, *angles)
    np.testing.assert_allclose(drop.steering, expected, atol=1e-12)


@pytest.mark.parametrize("array", ["circular", "linear"])
def test_steering_phases_are_the_path_differences_to_a_far_point(array):
    antennas, azimuth, zenith = 7, 0.7, 1.2
    index = np.arange(antennas)
    if array == "circular":
        ground = antennas / (4 * np.pi) * np.exp(2j * np.pi * index / antennas)
    else:
        ground = 0.5j * index
    wavelengths = 1e7
    far = wavelengths * np.sin(zenith) * np.exp(1j * azimuth)
    shorter = wavelengths - np.hypot(np.abs(far - ground), wavelengths * np.cos(zenith))
    expected = np.exp(2j * np.pi * shorter) / np.sqrt(antennas)
    np.testing.assert_allclose(steering_vector(array, antennas, azimuth, zenith), expected, 1e-5)
    assert steering_vector(array, antennas, np.zeros((4, 1)), np.ones(3)).shape == (4, 3, antennas)


def test_the_papers_geometry_and_k_factor():
    drop = draw(PaperChannel(), users=1000)
    places = drop.positions
    np.testing.assert_allclose(np.hypot(*places.aps[:, :2].T), 650)
    assert [set(rows[:, 2]) for rows in vars(places).values()] == [{10}, {10}, {1.5}, {0.5}]
    x, y = places.users[:, :2].T
    for share in ((x**2 + y**2) / 1000**2, np.arctan2(y, x) / (2 * np.pi) % 1):
        assert stats.kstest(share, "uniform").pvalue > 0.01
    np.testing.assert_allclose(np.linalg.norm(drop.channel, axis=-1), 1)
    k_factor = (np.abs(drop.fading.mean) ** 2).mean(axis=-1) / drop.fading.variance
    distance = np.linalg.norm(places.users - places.aps[:, None], axis=-1)
    np.testing.assert_allclose(k_factor, 10 / distance)
    assert (drop.noise_power, drop.max_power, *np.unique(drop.echo_gain)) == (0.01, 1, 0.5)


def test_the_papers_line_of_sight_is_not_conjugated():
    drop = draw(PaperChannel(), antennas=3)
    x, y, z = np.moveaxis(drop.positions.users - drop.positions.aps[:, None], -1, 0)
    toward_users = steering_vector("circular", 3, np.arctan2(y, x), np.arctan2(np.hypot(x, y), z))
    mean = drop.fading.mean
    np.testing.assert_allclose(mean / np.linalg.norm(mean, axis=-1, keepdims=True), toward_users)


def statistics(channel, steering):
    """What beamforming depends on, from (drops, N, K, M) and (drops, N, 1, M)."""
    return {
        "entry": np.abs(channel[..., 0]),
        "users' overlap": np.abs((channel[:, :, 0] * channel[:, :, 1].conj()).sum(axis=-1)),
        "least singular value": np.linalg.svd(channel, compute_uv=False)[..., -1],
        "overlap with the target": np.linalg.norm(channel @ steering.swapaxes(2, 3), axis=2),
    }


@pytest.mark.parametrize("name", ["full_rank.npz", "low_rank.npz"])
def test_paper_drops_are_distributed_like_the_authors(name):
    with np.load(reference(name)) as file:
        _, transmitters, users, antennas = file["H"].shape
        theirs = statistics(file["H"], file["steering"])
    network = NetworkSettings(aps=transmitters + 1, users=users, antennas=antennas)
    source = PaperChannel().source(network, 1)
    drops = [source.drop(1, index) for index in range(1000)]
    ours = statistics(
        np.stack([drop.channel[0] for drop in drops]), np.stack([drop.steering for drop in drops])
    )
    for statistic, values in theirs.items():
        assert stats.ks_2samp(values.ravel(), ours[statistic].ravel()).pvalue > 0.005, statistic


def test_the_authors_array_is_ours_at_the_radius_of_eight_elements():
    with np.load(reference("full_rank.npz")) as file:
        theirs = file["steering"].reshape(-1, 10)
    # Looking from above shrinks the radius by the sine of the zenith angle.
    ours = steering_vector("circular", 10, np.radians(np.arange(0, 360, 0.2)), np.arcsin(8 / 10))
    assert (theirs @ ours.conj().T).real.max(axis=1).min() > 0.9999


def test_drops_and_one_receiver_need_no_scipy():
    code = (
        "import sys\n"
        "from cfisac_ray.radio import detection, knowledge, paper, scores, settings, umi\n"
        "umi.UmiChannel().source(settings.NetworkSettings(), 1).drop(1, 0)\n"
        "detection.detection_probability([10.0], 1e-6)\n"
        "sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("seed", [0, 1, 2**32, 2**63 - 1])
def test_a_stream_is_numpys_own_for_its_seed_and_key(seed):
    key = (7, 3, zlib.crc32(b"fading"), 5)
    plain = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
    ours = generator(seed, 7, "fading", 3, 5)
    assert ours.random() == plain.random()
    assert ours.spawn(1)[0].random() == plain.spawn(1)[0].random()


def test_equal_gains_are_ranked_by_distance():
    drops = exported({"drops": 5, "network": {"aps": 9, "serving_aps": 2}})
    offsets = drops["ap_positions"][:, :, None] - drops["user_positions"][:, None]
    rank = np.linalg.norm(offsets, axis=-1).argsort(axis=1).argsort(axis=1)
    assert np.array_equal(drops["serving"], rank < 2)


def test_equal_gains_with_no_positions_spread_the_users_over_the_aps(tmp_path):
    path = save(tmp_path, "npz", {"large_scale_gain": np.ones((1, 4, 8)), **POWERS})
    serving = read(path, network={"antennas": 1, "serving_aps": 2})["serving"][0]
    assert serving.sum(axis=0).tolist() == [2] * 8 and serving.sum(axis=1).tolist() == [4] * 4
