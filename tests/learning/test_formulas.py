"""`draw`, `sinr` and `sensing_snr` against what studies score, and their gradients."""

import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

import cfisac_ray
from cfisac_ray import InputError, draw, sensing_snr, sinr

URBAN = {
    "drops": 3,
    "realizations": 2,
    "network": {"aps": 5, "receive_aps": 2, "antennas": 4, "users": 3, "targets": 2},
    "channel": {"model": "umi", "pilots": {"length": 2}},
}
NAMES = (
    *("channel", "estimate", "user_channels", "steering", "sensing_gain", "large_scale_gain"),
    *("covariance", "error_covariance", "serving", "pilots", "sensing_gain_by_receiver"),
)


def scored(scenario, overrides):
    """The results, and each run's truth and precoders."""
    seen = []

    def keep(truth, precoders):
        seen.append((truth, precoders))
        return {}

    study = {**scenario, "protocols": ["local_rzf"], "scores": [keep]}
    return cfisac_ray.run(study, overrides=overrides, backend="inline"), *zip(*seen, strict=True)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"network.serving_aps": 2, "network.user_antennas": 2, "seed": 7},
        {"selection.selector": "nearest", "selection.transmit_aps": 2},
    ],
)
def test_draw_gives_what_scores_are_told(overrides):
    _, truths, _ = scored(URBAN, overrides)
    data = draw(URBAN, range(1, 3), overrides=overrides)
    assert data.channel.shape[:2] == (2, 2) and data.noise_power == truths[0].noise_power
    for at, truth in zip(np.ndindex(2, 2), truths[2:], strict=True):
        np.testing.assert_array_equal(data.positions.users[at], truth.positions.users)
        for name in NAMES:
            np.testing.assert_array_equal(getattr(data, name)[at], getattr(truth, name), name)


def test_draw_ignores_protocols_and_refuses_what_is_ambiguous():
    untrained = {"name": f"{ROOT}/examples/learned.py:Learned", "weights": "absent.npz"}
    study = {"protocols": [untrained, "mr"], "sweep": {"mr.power_split": [0.1, 0.2]}, "drops": 2}
    assert draw(study).channel.shape[:2] == (2, 1) == draw({}, range(500, 502)).steering.shape[:2]
    swept = {"sweep": {"network.users": [2, 3]}}
    assert draw(swept, range(1), overrides={"network.users": 3}).channel.shape[-2] == 3
    with pytest.raises(InputError, match=r"sweeps network\.users"):
        draw(swept)
    for drops in (5, range(0), range(-1, 2), range(0, 4, 2), range(2**32)):
        with pytest.raises(InputError, match="drops: "):
            draw({}, drops)


@pytest.fixture(scope="module")
def case():
    results, _, precoders = scored(URBAN, {})
    return results, draw(URBAN), np.reshape(precoders, (3, 2, *precoders[0].shape))


def both(data, precoders):
    return (
        sinr(data.channel, precoders, data.noise_power),
        sensing_snr(data.steering, precoders, data.sensing_gain, data.noise_power),
    )


def total(data, precoders):
    return sum((each**0.5).sum() for each in both(data, precoders))


def test_the_formulas_give_a_studys_scores(case):
    results, data, precoders = case
    of_users, of_targets = (10 * np.log10(each.ravel()) for each in both(data, precoders))
    np.testing.assert_array_equal(of_users, results.users.sinr_db)
    np.testing.assert_allclose(of_targets, results.targets.snr_db, rtol=1e-12)
    with pytest.raises(ValueError, match="must end in the axes N, M and S"):
        both(data, precoders.mT)
    with pytest.raises(ValueError, match="a column for each user"):
        both(data, precoders[..., :1])


def by_jax(data, precoders):
    jax = pytest.importorskip("jax", reason="JAX is optional, and is not installed")
    with jax.enable_x64():
        value, slopes = jax.jit(jax.value_and_grad(lambda each: total(data, each)))(precoders)
    return float(value), np.conj(np.asarray(slopes))


def by_torch(data, precoders):
    torch = pytest.importorskip("torch", reason="PyTorch is optional, and is not installed")
    tensor = torch.tensor(precoders, requires_grad=True)
    (value := total(data, tensor)).backward()
    single = total(data, tensor.to(torch.complex64))
    assert single.item() == pytest.approx(value.item(), rel=1e-4)
    return value.item(), tensor.grad.numpy()


@pytest.mark.parametrize("differentiate", [by_jax, by_torch])
def test_gradients_agree_with_finite_differences(case, differentiate):
    _, data, precoders = case
    value, slopes = differentiate(data, precoders)
    step = 1e-8 * np.exp(2j * np.pi * np.random.default_rng(1).random(precoders.shape))
    rise = (total(data, precoders + step) - total(data, precoders - step)) / 2
    assert value == pytest.approx(total(data, precoders), rel=1e-12)
    assert np.vdot(slopes, step).real == pytest.approx(rise, rel=1e-4)


def test_numpy_users_import_no_other_array_library():
    code = (
        "import sys, cfisac_ray as c; data = c.draw({}, range(1));"
        "c.sinr(data.channel, data.channel.mT, 1.0);"
        "assert not {'jax', 'torch', 'array_api_compat'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
