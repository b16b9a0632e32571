"""The signal model, its bounds and its detectors, against the fixture and plain formulas."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from sensing_support import first_scene
from support import reference

import cfisac_ray
from cfisac_ray.algorithms.sensing import central, lists, local
from cfisac_ray.algorithms.sensing.detector import Search, detectors_of
from cfisac_ray.algorithms.sensing.exponential_sum import log_tail, threshold
from cfisac_ray.engine.program import make_node
from cfisac_ray.radio.detection import detection_probability
from cfisac_ray.radio.fading import complex_normal
from cfisac_ray.radio.sensing import bounds
from cfisac_ray.radio.sensing.draws import Echoes, RunKey, draw_targets
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.radio.sensing.view import View, whitening


def scnr_at_cue(scene, precoders):
    return bounds.scnr(View.of_echoes(scene, precoders), scene.cues[:1, :2], 0)[0]


def echo_detectors(scene, precoders):
    return list(detectors_of(View.of_echoes(scene, precoders)).values())


def fisher_at(scene, precoders, point):
    return bounds.fisher(View.of_echoes(scene, precoders), point[None, :2], [0])


def tail_by_quadrature(means, level, shifts=0):
    """P(Σ means·|n + shift|² > level), by Gil-Pelaez's formula. `shifts` are |shift|²."""

    def integrand(u):
        room = 1 - 1j * u * means
        return np.exp(np.sum(shifts * (1 / room - 1) - np.log(room)) - 1j * u * level).imag / u

    return 0.5 + quad(integrand, 0, np.inf, epsabs=1e-10, limit=500)[0] / np.pi


def random_precoders(scene):
    shape = (len(scene.transmitters), scene.antennas, len(scene.symbols))
    return complex_normal(np.random.default_rng(1), shape) / 3


@pytest.fixture(scope="module")
def fixture():
    given = SimpleNamespace(**np.load(reference("sensing/fixture.npz")))
    scene, _ = first_scene(
        network={"aps": 12, "receive_aps": 4, "antennas": 8, "users": 6, "false_alarm": 0.01},
        channel={"snapshots": 20, "radar_cross_section_m2": 0.1},
    )
    given.scene = scene.with_symbols(given.symbols)
    return given


def test_the_fixtures_scene_is_drop_0_of_the_example(fixture):
    scene = fixture.scene
    assert scene.transmitters == pytest.approx(fixture.transmitters)
    assert scene.receivers == pytest.approx(fixture.receivers)
    assert scene.echo_gain[:, 0] == pytest.approx(fixture.echo_gain, rel=1e-9, abs=0)


def test_the_fixtures_covariance_echo_scnr_and_bound(fixture):
    scene, precoders = fixture.scene, fixture.precoders
    assert scene.covariance(precoders) == pytest.approx(fixture.covariance, rel=1e-9, abs=1e-9)
    steering, waveforms = (each[0] for each in scene.paths(precoders, fixture.point[None]))
    echo = np.einsum("rm,rn,rnt->rmt", steering, fixture.amplitudes, waveforms)
    assert echo == pytest.approx(fixture.clean_echo, abs=1e-9)
    assert scnr_at_cue(scene, precoders) == pytest.approx(fixture.scnr, rel=1e-9)
    information = fisher_at(scene, precoders, fixture.point)
    assert information == pytest.approx(fixture.fisher, rel=1e-5)
    assert bounds.least_variances(information).sum() ** 0.5 == pytest.approx(fixture.bound_m, 1e-6)


def test_the_fixtures_threshold_and_detection_probabilities(fixture):
    scene, precoders = fixture.scene, fixture.precoders
    detectors = echo_detectors(scene, precoders)
    level = threshold(np.concatenate([each.means for each in detectors]), 0.01)
    assert level == pytest.approx(fixture.thresholds[0, 0], rel=1e-6)

    paths = View.of_echoes(scene, precoders).paths(fixture.point[None], 0)
    steering, waveforms = (each[0] for each in paths)
    fading, steady = [], []
    for detector, b, x, phases in zip(
        detectors, steering, waveforms, fixture.swerling0_phases, strict=True
    ):
        modes = (detector.space_filters @ b)[:, None, None] * (x @ detector.time_filters).T
        echo, root = modes[detector.weights > 0], np.sqrt(detector.means)
        covariance = np.eye(len(root)) + echo @ echo.conj().T
        fading.append(np.linalg.eigvalsh(root[:, None] * covariance * root))
        steady.append(np.abs(echo @ phases) ** 2)
    means = np.concatenate([each.means for each in detectors])
    swerling1 = np.exp(log_tail(np.concatenate(fading), level))
    assert swerling1 == pytest.approx(fixture.pd_swerling1[0], rel=1e-6)
    swerling0 = tail_by_quadrature(means, level, np.concatenate(steady))
    assert swerling0 == pytest.approx(fixture.pd_swerling0[0], rel=1e-6)


def played(scheme, fixture):
    """Its nodes, made by hand, and the receivers' unrounded reports of the fixture's echo."""
    own = {"scene": fixture.scene, "parameters": scheme.Parameters()}
    server = make_node(scheme.server, **own)
    sent = {ap: SimpleNamespace(precoder=each) for ap, each in enumerate(fixture.precoders)}
    forwarded = server.prepare(sent)
    receivers = [make_node(scheme.receiver, index=index, **own) for index in range(4)]
    for receiver in receivers:
        receiver.start()
        if forwarded:
            receiver.receive(forwarded)
    return server, receivers, {r: each.listen(fixture.echo[r]) for r, each in enumerate(receivers)}


@pytest.mark.parametrize("scheme", [central.Raw, central.Beam, central.Matched])
def test_the_fixtures_statistics_of_linear_reports(fixture, scheme):
    row = list(fixture.levels).index(scheme.__name__.lower())
    server, _, reports = played(scheme, fixture)
    estimator, white = server._estimator, server._white(reports)
    detectors = estimator.detectors[0].values()
    found = [each.statistic(white[r]) for r, each in enumerate(detectors)]
    assert found == pytest.approx(fixture.statistics[row], rel=1e-6)
    means = np.concatenate([each.means for each in detectors])
    assert threshold(means, 0.01) == pytest.approx(fixture.thresholds[row, 0], rel=1e-6)


def test_the_fixtures_positions_and_local_thresholds(fixture):
    for scheme, offset in ((central.Raw, "offset_raw"), (lists.Statistic, "offset_fused")):
        server, _, reports = played(scheme, fixture)
        assert server.decide(reports, 0)[1] == pytest.approx(getattr(fixture, offset), abs=1e-6)
    levels = list(fixture.levels)
    found = [each._threshold for each in played(local.Bit, fixture)[1]]
    assert found == pytest.approx(fixture.thresholds[levels.index("bit")], rel=1e-6)
    energies = [each.energy for each in played(local.Energy, fixture)[2].values()]
    assert energies == pytest.approx(fixture.statistics[levels.index("energy")], rel=1e-6)


@pytest.mark.parametrize("count", [1, 2, 7, 160, 5000])
@pytest.mark.parametrize("chance", [1e-100, 1e-15, 1e-3, 0.3, 0.6, 0.999])
def test_the_tail_of_equal_means_is_a_gamma_tail(count, chance):
    means, level = np.full(count, 0.3), 0.3 * stats.gamma.isf(chance, count)
    assert np.exp(log_tail(means, level)) == pytest.approx(chance, rel=1e-7, abs=0)
    assert threshold(means, chance) == pytest.approx(level, rel=1e-6)


@pytest.mark.parametrize("level", [1e-9, 0.01, 1, 1.002, 30, 1e4, 1e11, 1e30])
def test_the_tail_of_means_that_lie_far_apart(level):
    means = np.array([1, 1e-3, 1e-8])
    shares = [np.prod([m / (m - other) for other in means if other != m]) for m in means]
    exact = np.log(shares @ np.exp(level - level / means)) - level
    assert log_tail(means, level) == pytest.approx(exact, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("channel", [{"array": "circular"}, {"array": "linear"}, {"model": "book"}])
def test_with_no_clutter_the_scnr_is_the_sensing_snr(channel):
    layout = {} if "model" in channel else {"layout": "grid"}
    scenario = {
        "drops": 4,
        "protocols": ["local_rzf", "mr"],
        "network": {"aps": 7, "receive_aps": 3, "antennas": 4, "users": 3, "targets": 2},
        "channel": {"model": "umi", **layout, **channel},
        "sensing": {"scheme": "energy", "looks": 1},
    }
    runs = cfisac_ray.run(scenario, backend="inline").runs
    assert 10 ** ((runs.scnr_db - runs.sensing_snr_db) / 10).to_numpy() == pytest.approx(1, 1e-12)


def test_one_narrowband_stream_at_a_known_position_has_the_scored_detection_probability():
    scene, _ = first_scene(1, sensing={"search_m": 0, "span_mhz": 0})
    scene = replace(scene, _clutter=0.0, _residue=0.0)
    precoders = random_precoders(scene)
    detectors = echo_detectors(scene, precoders)
    snr = scnr_at_cue(scene, precoders)
    assert np.concatenate([each.means for each in detectors]) == pytest.approx(snr / (1 + snr))
    with_unit_weights = np.exp(log_tail(1 + snr, threshold(np.ones(3), 1e-3)))
    assert with_unit_weights == pytest.approx(detection_probability(snr, 1e-3), abs=1e-8)


@pytest.mark.parametrize(
    "overrides", [{}, {"sensing__span_mhz": 0}, {"channel__array": "linear"}, {"period": 150.0}]
)
def test_the_fisher_matrix_is_that_of_finite_differences(overrides):
    overrides = dict(overrides)
    period = overrides.pop("period", None)
    scene = replace(first_scene(**overrides)[0], _period_m=period)
    precoders, point = random_precoders(scene), scene.cues[0] + (4, -3, 0)

    def covariances(place):
        steering, waveforms = (each[0] for each in scene.paths(precoders, place[None]))
        columns = np.einsum("rm,rnt->rmtn", steering, waveforms).reshape(3, -1, 3)
        background = np.kron(np.eye(scene.antennas), scene.covariance(precoders))
        return background + columns @ columns.conj().swapaxes(1, 2)

    steps = 1e-4 * np.eye(3)[:2]
    slopes = [(covariances(point + step) - covariances(point - step)) / 2e-4 for step in steps]
    scaled = np.linalg.inv(covariances(point)) @ slopes
    expected = np.einsum("irab,krba->ik", scaled, scaled).real
    assert fisher_at(scene, precoders, point) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("transmitters", "strength"), [(2, 1), (9, 1), (3, 1e3)])
def test_a_cells_likelihood_is_the_ratio_of_two_gaussian_densities(transmitters, strength):
    rng = np.random.default_rng(2)
    steering, report = complex_normal(rng, (5, 2)), complex_normal(rng, (2, 4)) * strength
    waveforms = complex_normal(rng, (5, transmitters, 4)) * strength
    root = complex_normal(rng, (4, 4))
    covariance = np.eye(4) + root @ root.conj().T

    def log_density(matrix):
        energy = np.vdot(report.ravel(), np.linalg.solve(matrix, report.ravel())).real
        return -energy - np.linalg.slogdet(matrix)[1]

    quiet = np.kron(np.eye(2), covariance)
    columns = [np.kron(b, x).T for b, x in zip(steering, waveforms, strict=True)]
    expected = [log_density(quiet + a @ a.conj().T) - log_density(quiet) for a in columns]
    filters = whitening(covariance)
    found = Search(steering, waveforms @ filters).log_likelihoods(report @ filters)
    assert found == pytest.approx(expected, abs=1e-4 if strength == 1 else 1e-2)


def test_an_echo_is_the_same_whichever_receivers_are_dealt_with_it():
    scene, _ = first_scene(network__targets=2, streams=4)
    given = RunKey(1, 0, 0), scene, random_precoders(scene), SensingSettings(looks=120)
    truth = draw_targets(given[0], scene, 120)
    together, alone = Echoes(*given, [0, 1, 2], truth), Echoes(*given, [1], truth)
    for look in range(120):
        assert together.echo(look, 1).tobytes() == alone.echo(look, 1).tobytes()
