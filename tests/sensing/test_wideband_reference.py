"""The bounds and the joint estimator, against the fixed values of a separate model of pulses."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import reference

from cfisac_ray.algorithms.sensing import central, lists
from cfisac_ray.engine.program import make_node
from cfisac_ray.radio.antenna_arrays import element_positions
from cfisac_ray.radio.sensing import bounds
from cfisac_ray.radio.sensing.cube import RangeDoppler, projected, toward_cues
from cfisac_ray.radio.sensing.matching import match
from cfisac_ray.radio.sensing.scene import Scene, direct_paths
from cfisac_ray.radio.sensing.view import View

WAVELENGTH, SNAPSHOTS = 3e8 / 3.5e9, 32


def phasors(*shape):
    """What that model has in place of random numbers."""
    return np.exp(2j * np.pi * (np.arange(np.prod(shape)) ** 3 % 1009) / 1009).reshape(shape)


@pytest.fixture(scope="module")
def case():
    stored = json.loads(reference("wideband/expected.json").read_text())
    given, keys = stored["inputs"], stored["inputs"]["scene"]
    places = [np.array(keys[name], float) for name in ("transmitters", "receivers", "cue")]
    out, back = (np.square(each - places[2]).sum(axis=1) for each in places[:2])
    gain = WAVELENGTH**2 / (4 * np.pi) ** 3 * 4**2 * SNAPSHOTS / np.outer(out, back)
    scene = Scene(
        *places[:2],
        cues=places[2][None],
        echo_gain=gain[:, None],
        symbols=np.eye(SNAPSHOTS, dtype=complex),  # so the precoders are the signals
        knows_symbols=True,
        snapshots=SNAPSHOTS,
        search_m=keys["search_m"],
        false_alarm=keys["false_alarm"],
        _elements=element_positions("circular", 4),
        _transmit_snr=given["signal_amplitude"] ** 2,
        _span_hz=keys["span_mhz"] * 1e6,
        _wavelength_m=WAVELENGTH,
        _clutter=0,
        _residue=0,
        _spread_s=0,
        _period_m=None,
        pulses=keys["pulses"],
        pulse_s=keys["pulse_us"] * 1e-6,
        speed_mps=keys["speed_mps"],
    )
    own = {"scene": scene, "truth": np.array(given["targets"], float), "signals": phasors(3, 4, 32)}
    return SimpleNamespace(**own, **stored["expected"])


def cube(case, receiver, targets):
    """As that model's receiver makes it, which locks to the turn from one pulse to the next."""
    scene, states = case.scene, case.truth[:targets]
    points, pulses = scene.points(states), np.arange(scene.pulses)
    steering, waveforms = (each[:, receiver] for each in scene.paths(case.signals, points))
    rates = np.vecdot(scene.lengths(points)[1][:, receiver], states[:, None, 2:])
    alpha = phasors(3, 2, 3)[1 + receiver, :targets]
    echo = np.einsum("qa,qm,qal,qat->mlt", alpha, steering, scene.doppler(rates), waveforms)
    echo += direct_paths(scene, case.signals, receiver)[:, None]
    echo *= np.exp(2j * np.pi * 40 * scene.pulse_s * (pulses - pulses.mean()))[:, None]
    echo += phasors(3, 4, 8, 32)[1 + receiver]
    echo *= np.exp(-1j * np.angle(np.vdot(echo[:, :-1], echo[:, 1:])) * pulses)[:, None]
    return projected(echo, scene.beams(receiver), scene.doppler_modes())


def found(case, scheme, targets, **parameters):
    own = {"scene": case.scene, "parameters": scheme.Parameters(**parameters)}
    server = make_node(scheme.server, **own)
    sent = server.prepare({ap: SimpleNamespace(precoder=x) for ap, x in enumerate(case.signals)})
    receivers = [make_node(scheme.receiver, index=index, **own) for index in range(2)]
    for receiver in receivers if sent else ():
        receiver.receive(sent)
    reports = {r: each.listen(cube(case, r, targets)) for r, each in enumerate(receivers)}
    return np.array(sorted(server.find(reports).states.tolist()))


def test_the_scnr_and_the_bounds(case):
    view = View.of_echoes(case.scene, case.signals)
    scnr_db = 10 * np.log10(bounds.scnr(view, case.truth, 0).sum(axis=1))
    assert scnr_db == pytest.approx(case.scnr_db, abs=1e-4)
    expected = {0: case.position_and_velocity_bounds, 3: case.the_same_with_clock_ns_3}
    for clock_ns, values in expected.items():
        late = replace(view, scene=replace(case.scene, clock_m=0.3 * clock_ns))
        variances = bounds.least_variances(bounds.fisher(late, case.truth, [0, 0]))
        least = np.sqrt(variances.reshape(2, 2, 2).sum(axis=2))
        assert least == pytest.approx(np.array(values), rel=1e-4)


def test_the_cube_and_the_map(case):
    assert [list(cube(case, each, 2).shape) for each in range(2)] == case.cube_shapes
    maps = RangeDoppler(case.scene, 0, toward_cues(case.scene, case.signals))
    (powers,) = maps.powers(cube(case, 0, 2))
    assert list(powers.shape) == case.map_shape
    assert powers.max() == pytest.approx(case.map_peak, rel=1e-4)


def test_the_states_from_cubes_and_from_lists(case):
    assert found(case, central.Cube, 2) == pytest.approx(np.array(case.central_states), abs=0.01)
    fused = np.array(case.fused_lists_with_first_target_alone)
    assert found(case, lists.Lists, 1, votes=1) == pytest.approx(fused, abs=0.01)


def test_gospa_of_a_match_a_miss_and_a_false_target():
    truth = np.array([[8.0, -6], [10, 5]])
    targets, entries, gospa_m = match(truth, (truth + np.array([[1, 0], [50, 0]]))[::-1], 5)
    assert (targets.tolist(), entries.tolist()) == ([0], [1])
    assert gospa_m == pytest.approx(np.sqrt(1 + 25 / 2 + 25 / 2))
