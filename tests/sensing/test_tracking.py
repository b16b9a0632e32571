"""Targets that move on from slot to slot, and cues that follow them through metered messages."""

import numpy as np
import pytest
from support import assert_same_tables

import cfisac_ray
from cfisac_ray import AccessPoint, InputError, Message, ReceiveAccessPoint, Sensing, SensingServer
from cfisac_ray.study.scenario.plan import make_plan

SLOT_S, SLOTS = 0.5, 10
TRACKED = {
    "drops": 1,
    "seed": 3,
    "realizations": SLOTS,
    "protocols": ["local_rzf"],
    "network": {"aps": 8, "receive_aps": 3, "antennas": 4, "users": 2, "false_alarm": 0.001},
    "channel": {"model": "umi", "radar_cross_section_m2": 300},
    "time": {"slot_us": SLOT_S * 1e6},
    "sensing": {"scheme": "cube", "pulses": 12, "track": True},
}
TRACKED["network"]["power_limit"] = "instantaneous"


def track(out=None, options=None, **overrides):
    overrides = {name.replace("__", "."): value for name, value in overrides.items()}
    options = options or {"backend": "inline"}
    return cfisac_ray.run(TRACKED, out, overrides=overrides, report=False, **options)


class Heard(Message):
    pass


class Listener(ReceiveAccessPoint):
    def listen(self, echo):
        return Heard()


class Stepper(SensingServer):
    """It moves the cue east by 3 m in each slot, and says how many slots it has seen."""

    slots = 0

    def receive(self, reports):
        self.slots += 1
        cues = self.scene.cues[:, :2] + np.array([3, 0])
        self.declare(True, (self.slots, len(reports)), cues=cues)


class Stepping(Sensing):
    receiver, server = Listener, Stepper


class Aimer(AccessPoint):
    """It beams straight at its cue, with a power that counts its slots."""

    slots = 0

    def start(self):
        self.slots += 1
        beam = self.local.steering.T * np.sqrt(self.local.max_power * self.slots / SLOTS)
        self.precoder = np.hstack([0 * self.local.channel.T, beam])


def aimed(truth, precoders):
    return {"aimed": float(truth.steering.real.sum())}


@pytest.mark.parametrize(
    ("scheme", "pulses", "subbands"),
    [("cube", 12, None), ("list", 12, None), ("raw", 1, None), ("cube", 12, 2)],
)
def test_a_target_is_followed_far_out_of_its_first_square(scheme, pulses, subbands):
    results = track(sensing__scheme=scheme, sensing__pulses=pulses, channel__subbands=subbands)
    looks, runs = results.looks, results.runs
    places, velocities = (looks[each].to_numpy() for each in (["x_m", "y_m"], ["vx_mps", "vy_mps"]))
    assert np.diff(places, axis=0) == pytest.approx(SLOT_S * velocities[1:])
    assert np.abs(places[-1] - places[0]).max() > 30
    assert looks.detected.all() and runs.position_rmse_m.max() < 1
    assert runs.velocity_rmse_mps[3:].max() < 1


def test_nodes_live_on_and_the_protocol_aims_at_the_cues_that_reach_it():
    given = {"protocols": [Aimer], "sensing__scheme": Stepping, "save_precoders": True, "drops": 2}
    deaf = {"ap1": {"loss": 1.0}}
    whole, lossy = track(**given), track(**given, fronthaul__links=deaf)
    assert whole.looks.estimate_x_m.tolist() == 2 * list(range(1, SLOTS + 1))
    # Each of 8 APs is sent two numbers in every slot, and the 3 empty reports take a byte each.
    sent = whole.sensing_links.query("phase == 'looks' and source == 'cs'")
    assert sent.scalars.tolist() == [2] * (2 * SLOTS * 8)
    assert whole.runs.sensing_look_bytes.tolist() == [sent.bytes[:8].sum() + 3] * 2 * SLOTS

    def beams(results):
        saved = np.load(next(results.path.glob("precoders/*.npz")))["W"]
        return saved.reshape(2, SLOTS, 5, 4, 3)[0, ..., -1]

    powers = np.square(np.abs(beams(whole))).sum(axis=-1)
    assert powers / powers[0] == pytest.approx(np.outer(range(1, SLOTS + 1), np.ones(5)))
    turned = np.abs(np.vecdot(beams(lossy)[0], beams(lossy)[-1])) / (powers[0] * powers[-1]) ** 0.5
    assert turned[1] == pytest.approx(1) and np.delete(turned, 1).max() < 1 - 1e-6
    # The sensing SNR is toward each slot's cue, from which the deaf AP's beam falls behind.
    lag = (whole.runs.sensing_snr_db - lossy.runs.sensing_snr_db)[:SLOTS]
    assert lag[0] == 0 and (np.diff(lag) > 0).all()


def test_every_subbands_nodes_live_on_and_aim_at_the_cues():
    given = {"protocols": [Aimer], "sensing__scheme": Stepping, "scores": [aimed]}
    flat, band = (track(**given, channel__subbands=each).runs for each in (None, 3))
    for name in ("sensing_snr_db", "aimed"):
        assert band[name].to_numpy() == pytest.approx(flat[name].to_numpy())


def test_a_receiver_that_missed_the_cues_does_not_listen():
    results = track(sensing__scheme=Stepping, fronthaul__links={"rx2": {"loss": 1.0}})
    reports = results.sensing_links.query("phase == 'looks' and source == 'rx2'")
    assert reports.realization.tolist() == [0]


@pytest.mark.parametrize("subbands", [None, 2])
def test_cues_that_stand_still_leave_a_protocol_as_it_is(subbands):
    """Slot by slot, it meets the same losses and keeps the same state as in one go."""
    given = {"protocols": ["splitopt"], "drops": 2, "realizations": 3, "fronthaul__loss": 0.2}
    given |= {"sensing__scheme": "energy", "sensing__pulses": 1, "sensing__looks": 1}
    given["channel__subbands"] = subbands
    turns, at_once = track(**given), track(**given, sensing__track=False)
    assert turns.messages.equals(at_once.messages)
    for name in ("min_sinr_db", "sensing_snr_db", "wire_bytes", "sensing_setup_bytes"):
        assert turns.runs[name].to_numpy() == pytest.approx(at_once.runs[name].to_numpy())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"time.slot_us": None}, "time.slot_us: sensing.track follows"),
        ({"network.power_limit": "average"}, 'set it to "instantaneous"'),
        ({"sensing.looks": 5}, "sensing.looks: under sensing.track a slot has one"),
        ({"time.slot_us": 2e6}, "sensing.search_m: a target could leave .* more than 30,"),
    ],
)
def test_what_cannot_track_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        make_plan(TRACKED, overrides)


@pytest.mark.ray
@pytest.mark.parametrize("subbands", [None, 2])
def test_ray_tracks_as_one_process_does(tmp_path, subbands):
    given = {"drops": 2, "realizations": 4, "fronthaul__loss": 0.1, "protocols": ["splitopt"]}
    given |= {"network__aps": 5, "network__receive_aps": 2, "channel__subbands": subbands}
    inline = track(tmp_path / "inline", **given)
    on_ray = track(tmp_path / "ray", {"backend": "ray", "max_actors": 3}, **given)
    assert inline.looks.detected.any()
    assert_same_tables(inline.path, on_ray.path)
