"""The scores, against a simulation of symbols and noise and against closed forms."""

import warnings

import numpy as np
import pytest

from cfisac_ray.radio import scores
from cfisac_ray.radio.drop import complex_normal
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.umi import UmiChannel

NETWORK = NetworkSettings(aps=5, receive_aps=2, antennas=4, users=3, targets=2)


def matched_precoders(drop):
    beams = np.concatenate([drop.channel[0].conj(), drop.steering], axis=1).swapaxes(1, 2)
    beams = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    return beams * np.sqrt(drop.max_power / beams.shape[-1])


def score(drop, precoders):
    return (
        scores.sinr(scores.coupling(drop.channel[0], precoders), drop.noise_power),
        scores.echo_snr(drop.steering, drop.echo_gain, precoders, drop.noise_power),
    )


def power(samples):
    return np.mean(np.abs(samples) ** 2, axis=-1)


@pytest.mark.parametrize("model", [PaperChannel(noise_power=0.2), UmiChannel(power_dbm=10)])
def test_scores_agree_with_sending_symbols_and_noise(model):
    rng, samples = np.random.default_rng(0), 100_000
    drop = model.source(NETWORK, 1).drop(1, 0)
    precoders = matched_precoders(drop)
    sinr, echo_snr = score(drop, precoders)

    symbols = 1j ** rng.integers(4, size=(precoders.shape[-1], samples))
    sent = [precoder @ symbols for precoder in precoders]
    noise = np.sqrt(drop.noise_power) * complex_normal(rng, (NETWORK.users + 1, samples))
    for user in range(NETWORK.users):
        heard = sum(h[user] @ x for h, x in zip(drop.channel[0], sent, strict=True)) + noise[user]
        wanted = np.mean(heard * symbols[user].conj()) * symbols[user]
        assert power(wanted) / power(heard - wanted) == pytest.approx(sinr[user], rel=0.03)

    for target, receiver in np.ndindex(echo_snr.shape):
        heard = noise[-1].copy()
        for ap, x in enumerate(sent):
            reflection = np.sqrt(drop.echo_gain[ap, target, receiver])
            reflection = reflection * complex_normal(rng, (samples,))
            heard += reflection * (drop.steering[ap, target].conj() @ x)
        measured = power(heard) / power(noise[-1])
        assert measured == pytest.approx(1 + echo_snr[target, receiver], rel=0.02)
    assert echo_snr.max() > 0.5


@pytest.mark.parametrize(
    "units",
    [
        {"channel_scale": 1e-7, "noise_power": 0.01e-14, "sensing_gain": 0.5e-14},
        {"max_power": 1e9, "noise_power": 0.01e9},
    ],
)
def test_scores_do_not_depend_on_units(units):
    plain, scaled = (PaperChannel(**keys).source(NETWORK, 1).drop(1, 0) for keys in ({}, units))
    expected, found = (score(drop, matched_precoders(drop)) for drop in (plain, scaled))
    for one, other in zip(expected, found, strict=True):
        np.testing.assert_allclose(other, one, rtol=1e-12)


def test_faint_interference_is_not_lost_beside_a_strong_signal():
    coupling = np.array([[1, 1e-12, 0], [0, 1, 2e-12j]])
    np.testing.assert_allclose(scores.sinr(coupling, 1e-40), [1e24, 0.25e24])


@pytest.mark.parametrize(
    "sizes",
    [(3, 6, 10, 1, 1), (1, 1, 1, 1, 1), (40, 1, 3, 1, 1), (17, 9, 5, 3, 9), (2, 1, 9, 0, 1)],
)
def test_a_drop_scores_the_same_bits_in_any_batch(sizes):
    aps, users, antennas, targets, receivers = sizes
    rng, batch = np.random.default_rng(1), 11
    arrays = (
        complex_normal(rng, (batch, aps, users, antennas)),
        complex_normal(rng, (batch, aps, antennas, users + targets)),
        complex_normal(rng, (batch, aps, targets, antennas)),
        rng.random((batch, aps, targets, receivers)),
        rng.random(batch),
    )

    def decibels(channel, precoders, steering, gain, noise):
        sinr = scores.sinr(scores.coupling(channel, precoders), noise)
        return scores.to_db(sinr), scores.to_db(scores.echo_snr(steering, gain, precoders, noise))

    together = decibels(*arrays)
    for part in (*range(batch), slice(3, 4), slice(1, None, 3)):
        for layout in "CF":
            alone = decibels(*(np.array(array[part], order=layout) for array in arrays))
            for one, whole in zip(alone, together, strict=True):
                np.testing.assert_array_equal(one, whole[part], strict=True)


def test_precoders_with_swapped_axes_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        scores.coupling(np.ones((2, 3, 4)), np.ones((4, 2, 3)))


def test_hardening_bound_of_conjugate_beams_has_its_closed_form():
    rng, antennas, noise = np.random.default_rng(2), 4, 3.0
    gain, weight = rng.uniform(0.2, 2, (2, 3, 2))
    channel = np.sqrt(gain)[..., None] * complex_normal(rng, (60_000, *gain.shape, antennas))
    precoders = (np.sqrt(weight)[..., None] * channel.conj()).swapaxes(-1, -2)
    ap_power = antennas * (weight * gain).sum(axis=1)
    expected = (antennas * (np.sqrt(weight) * gain).sum(axis=0)) ** 2 / (ap_power @ gain + noise)
    found = scores.hardening_sinr(scores.coupling(channel, precoders), noise)
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_hardening_bound_of_a_fixed_channel_is_its_sinr():
    coupling = complex_normal(np.random.default_rng(3), (3, 5))
    found = scores.hardening_sinr(np.stack([coupling] * 7), 0.1)
    np.testing.assert_allclose(found, scores.sinr(coupling, 0.1))


def test_zero_is_minus_infinity_without_a_warning():
    with warnings.catch_warnings(action="error"):
        assert scores.to_db(np.array([0, 1, 100])).tolist() == [-np.inf, 0, 20]
        assert scores.to_db(0.0) == -np.inf


@pytest.mark.parametrize("piece_entries", [1, 100])
def test_error_leakage_in_pieces_is_the_trace_and_keeps_its_bits(monkeypatch, piece_entries):
    rng = np.random.default_rng(0)
    precoders, root = complex_normal(rng, (5, 3, 4, 3)), complex_normal(rng, (3, 2, 4, 4))
    error = root @ root.conj().swapaxes(-1, -2)
    whole = scores.error_leakage(error, precoders)
    monkeypatch.setattr(scores, "PIECE_ENTRIES", piece_entries)
    in_pieces = scores.error_leakage(error, precoders)
    traces = np.einsum("rams,aumn,rans->ru", precoders.conj(), error, precoders).real
    np.testing.assert_allclose(in_pieces, traces, rtol=1e-12)
    np.testing.assert_array_equal(in_pieces, whole)


@pytest.mark.parametrize("antennas", [1, 16])
def test_the_hardening_bound_of_twenty_realizations_is_as_high_as_the_manual_says(antennas):
    """With no noise, a conjugate beam's bound is its number of antennas."""
    gain = np.random.default_rng(0).gamma(antennas, size=(5000, 20, 1, 1))
    rate = np.log2(1 + scores.hardening_sinr(gain + 0j, 0.0)).mean()
    assert rate - np.log2(1 + antennas) == pytest.approx(3 / 20, abs=0.03)
