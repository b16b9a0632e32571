"""What follows from a selector's decisions: scores, links, sensing, energy and nodes' results."""

import json
import struct
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel

import cfisac_ray
from cfisac_ray import (
    BOTH,
    LISTEN,
    SLEEP,
    TRANSMIT,
    AccessPoint,
    CentralServer,
    InputError,
    Message,
    Protocol,
    SelectionAccessPoint,
    SelectionServer,
    Selector,
    Timer,
    To,
)
from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES, PULSED_SCHEMES
from tests.support import ROOT, assert_same_tables, cfisac, run_inline

EXAMPLE = f"{ROOT}/examples/weakest_rests.py:WeakestRests"
NETWORK = {"aps": 6, "receive_aps": 1, "antennas": 4, "users": 3, "targets": 2}
URBAN = {"drops": 2, "network": NETWORK, "channel": {"model": "umi"}}
ROLES = [SLEEP, TRANSMIT, LISTEN, TRANSMIT, SLEEP, TRANSMIT]


class Obeying(SelectionAccessPoint):
    def start(self):
        self.role = self.parameters.roles[self.local.index]
        self.served_users = self.parameters.serving.get(f"ap{self.local.index}")


class Scheduling(SelectionServer):
    def start(self):
        self.schedule(self.parameters.users, self.parameters.targets)


class Fixed(Selector):
    access_point, server = Obeying, Scheduling

    class Parameters(BaseModel):
        roles: list = ROLES
        serving: dict = {}
        users: list | None = None
        targets: list | None = None


def fixed(*protocols, selection=(), **scenario):
    return run_inline(
        *protocols, **URBAN | scenario, selection={"selector": Fixed, **dict(selection)}
    )


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The drops of URBAN, with every AP on both axes."""
    folder = tmp_path_factory.mktemp("whole")
    keys = "\n".join(f"{key} = {value}" for key, value in NETWORK.items())
    text = (
        f'drops = 2\nprotocols = ["mr"]\n[selection]\n[channel]\nmodel = "umi"\n[network]\n{keys}'
    )
    (folder / "s.toml").write_text(text)
    assert cfisac("export", folder / "s.toml", folder / "h.npz").exit_code == 0
    return dict(np.load(folder / "h.npz"))


def saved(results):
    (path,) = (results.path / "precoders").iterdir()
    return np.load(path)["W"]


def sinr_of(whole, precoders):
    power = np.abs(np.einsum("dakm,dams->dks", whole["H"], precoders)) ** 2
    own = np.einsum("dkk->dk", power[..., : power.shape[1]])
    return own / (power.sum(axis=-1) - own + whole["noise_power"])


def echoes_of(whole, precoders):
    """(drops, targets, receivers), over the thermal noise."""
    lit = (np.abs(whole["steering"].conj() @ precoders) ** 2).sum(axis=-1)
    return np.einsum("daq,daqr->dqr", lit, whole["sensing_gain"]) / whole["noise_power"]


def test_scores_and_saved_precoders_keep_the_original_numbers(whole):
    selection = {"users": [0, 2], "targets": [1], "serving": {"ap3": [1, 2]}}
    results = fixed("local_mmse", selection=selection, save_precoders=True)
    runs, precoders = results.runs, saved(results)
    is_sent = np.abs(precoders[0]).sum(axis=1) > 0
    assert is_sent[:, :3].tolist() == [
        [0, 0, 0],
        [1, 0, 1],
        [0, 0, 0],
        [0, 0, 1],
        [0, 0, 0],
        [1, 0, 1],
    ]
    assert results.roles.served_users[:6].tolist() == ["", "0 2", "", "2", "", "0 2"]
    sinr, echo = sinr_of(whole, precoders), echoes_of(whole, precoders)[:, 1, 2]
    np.testing.assert_allclose(results.users.rate_bps_hz, np.log2(1 + sinr).ravel())
    np.testing.assert_allclose(runs.min_sinr_db, 10 * np.log10(sinr[:, [0, 2]].min(axis=1)))
    np.testing.assert_allclose(runs.mean_rate_bps_hz, np.log2(1 + sinr).mean(axis=1))
    np.testing.assert_allclose(runs.sensing_snr_db, 10 * np.log10(echo))
    assert results.targets.dropna(subset="snr_db").target.tolist() == [1, 1]
    counts = ["tx_aps", "rx_aps", "sleeping_aps", "scheduled_users", "scheduled_targets"]
    assert runs[counts].to_numpy().tolist() == [[3, 1, 2, 2, 1]] * 2
    sampled = pd.read_parquet(results.path / "samples/precoders.parquet")
    at = tuple(sampled[["drop", "ap", "antenna", "stream"]].to_numpy().T)
    np.testing.assert_array_equal(sampled["real"], precoders[at].real)


def test_a_scheduled_user_that_no_ap_serves_is_an_outage():
    serving = {f"ap{ap}": [0, 2] for ap in range(6)}
    results = fixed({"name": "centralized", "sinr_floor_db": 0}, selection={"serving": serving})
    runs, user = results.runs, results.users[results.users.user == 1]
    assert set(runs.min_sinr_db) == set(user.sinr_db) == {-np.inf} and set(user.rate_bps_hz) == {0}
    assert set(runs.status) == {"floor_unmet"} and set(runs.floor_met) == {0}
    assert runs.sensing_bound_db.isna().all()


def test_lists_by_user_and_classes_by_ap_follow_the_new_numbers():
    floors = {"name": "centralized", "sinr_floor_db": [3, 5, 7], "sensing": "sum"}
    users = fixed(floors, selection={"users": [1, 2], "targets": [0]}).users
    np.testing.assert_allclose(users.sinr_db, [np.nan, 5, 7] * 2, atol=0.02)

    class Quiet(AccessPoint):
        def start(self):
            self.precoder = np.zeros_like(self.local.channel.T)

    results = fixed({"name": "mr", "access_points": {3: Quiet}}, save_precoders=True)
    assert np.flatnonzero(np.abs(saved(results)).sum(axis=(0, 2, 3))).tolist() == [1, 5]


@pytest.mark.parametrize(
    ("selection", "reason"),
    [
        ({"roles": [LISTEN] * 6}, "no AP transmits"),
        ({"roles": [TRANSMIT] * 6, "targets": [1]}, "no AP listens for target 1"),
        ({"users": []}, "no user is scheduled"),
        ({"users": [3]}, "users must list whole numbers under 3"),
        ({"roles": [7] * 6}, "ap0, drop 0: role must be SLEEP"),
        ({"roles": [BOTH] * 6}, "BOTH needs network.self_interference_db"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_selection_that_cannot_be_run_fails_its_drop(selection, reason):
    results = fixed("mr", selection=selection, sensing={"scheme": "energy"}, save_precoders=True)
    assert set(results.runs.status) == {"failed"} and reason in results.runs.reason[0]
    assert np.isnan(saved(results)).all()


def test_no_listener_is_needed_when_no_target_is_scheduled():
    selection = {"roles": [TRANSMIT] * 6, "targets": []}
    runs = fixed("local_mmse", selection=selection, sensing={"scheme": "energy"}).runs
    assert set(runs.status) == {"ok"} and runs.sensing_snr_db.isna().all()


def test_a_lost_order_leaves_the_ap_in_its_role():
    links = {"ap2": {"silent_from_round": 1}}
    network = NETWORK | {"receive_aps": [5]}
    results = run_inline(
        "mr",
        **URBAN | {"network": network},
        selection={"selector": EXAMPLE},
        fronthaul={"links": links},
    )
    assert set(results.roles[results.roles.ap == 2].role) == {TRANSMIT}
    # Five APs send a number and get a role, each with a header of a few bytes.
    assert (
        set(results.runs.sleeping_aps) == {1} and results.runs.selection_bytes.between(25, 80).all()
    )


def test_sleeping_aps_forward_on_a_chain_and_the_data_follows_the_served_users():
    data = {"split": "symbols", "number_format": "float32"}
    serving = {"ap1": [0], "ap3": [0, 1], "ap5": [2]}
    results = fixed(
        "mr", selection={"serving": serving}, fronthaul={"topology": "chain", "data": data}
    )
    links = results.links[results.links["drop"] == 0].set_index(["source", "destination"])
    chain = ["cs", *(f"ap{ap}" for ap in range(6))]
    down = links.loc[list(pairwise(chain))]
    stream_gbps = 24 * 32 * 28_000 / 1e9
    np.testing.assert_allclose(down.data_gbps, stream_gbps * np.array([3, 3, 3, 3, 1, 1]))
    radiated = results.runs.power_w[0] - 4 * 1.625 - 0.25 * 14 * stream_gbps
    assert 0 < radiated <= 3 / 0.4 + 1e-6

    chained, star = (
        fixed("stripe", fronthaul={"topology": x, "number_format": "float64"})
        for x in ("chain", "star")
    )
    np.testing.assert_allclose(chained.runs.min_sinr_db, star.runs.min_sinr_db, atol=1e-6)
    sent = chained.links[chained.links["drop"] == 0].set_index(["source", "destination"]).bytes
    assert sent["ap5", "ap4"] == sent["ap4", "ap3"] > 0


def test_a_link_is_the_same_whoever_else_is_chosen():
    def first_link(truth, precoders):
        assert [each[-1] for each in truth.original_numbers] == [5, 2]
        return {"now": truth.channel[-1, -1, 0].real}

    changing = {"channel": {"model": "umi", "doppler_hz": 100}, "realizations": 2}
    for time in ({}, {"slot_us": 1000}):
        one, other = (
            fixed("mr", selection=each, scores=[first_link], time=time, **changing).runs.now
            for each in ({}, {"roles": [LISTEN, *[TRANSMIT] * 5], "users": [2]})
        )
        assert one.tolist() == other.tolist() and one.notna().all()


def test_a_list_of_listeners_gives_the_numbers_of_the_same_count(whole, tmp_path):
    channel = {"model": "umi", "target_positions_m": [[0, 120], [0, 121]], "layout": "grid"}
    counted = run_inline("mr", **URBAN | {"channel": channel})
    chosen = run_inline("mr", **URBAN | {"channel": channel}, selection={}).roles
    (nearest,) = set(chosen[chosen.role == LISTEN].ap)
    listed = run_inline(
        "mr", **URBAN | {"channel": channel, "network": NETWORK | {"receive_aps": [nearest]}}
    )
    pd.testing.assert_frame_equal(counted.runs, listed.runs)

    np.savez(tmp_path / "h.npz", **whole)
    of_file = run_inline(
        "mr",
        channel={"path": str(tmp_path / "h.npz")},
        network={"receive_aps": [4, 0]},
        save_precoders=True,
    )
    echo = echoes_of(whole, saved(of_file))[..., [0, 4]].sum(axis=-1)
    np.testing.assert_allclose(of_file.targets.snr_db, 10 * np.log10(echo).ravel())


def test_full_duplex_adds_an_aps_own_power_to_its_noise(whole):
    network = NETWORK | {"receive_aps": "all", "self_interference_db": -110, "false_alarm": 0.1}
    sensing = {"scheme": "raw", "looks": 400, "search_m": 0}
    results = run_inline(
        "local_mmse",
        **URBAN | {"network": network},
        sensing=sensing,
        selection={"transmit_aps": 4},
        save_precoders=True,
    )
    precoders, runs = saved(results), results.runs
    radiated = (np.abs(precoders) ** 2).sum(axis=(2, 3))
    echo = echoes_of(whole, precoders) / (1 + 1e-11 * radiated / whole["noise_power"])[:, None]
    np.testing.assert_allclose(results.targets.snr_db, 10 * np.log10(echo.sum(axis=-1)).ravel())
    np.testing.assert_allclose(runs.scnr_db, runs.sensing_snr_db)
    np.testing.assert_allclose(runs.power_w, radiated.sum(axis=1) / 0.4 + 6 * 1.625)
    np.testing.assert_allclose(runs.bits_per_joule, runs.sum_rate_bps_hz * 20e6 / runs.power_w)
    assert runs.measured_false_alarm.mean() < 0.14
    looks = results.sensing_links[results.sensing_links.phase == "looks"]
    assert looks.source.tolist() == [f"ap{ap}" for ap in range(6)] * 2 and set(
        looks.destination
    ) == {"cs"}


def test_energy_without_a_selection_follows_its_keys():
    energy = {"amplifier_efficiency": 0.5, "antenna_w": 1, "link_w": 3, "w_per_gbps": 100}
    results = run_inline(
        "central_rzf", **URBAN, energy=energy, time={"slot_us": 500}, save_precoders=True
    )
    radiated = (np.abs(saved(results)) ** 2).sum(axis=(1, 2, 3))
    gbps = results.runs.wire_bytes * 8 / 500e-6 / 1e9
    np.testing.assert_allclose(results.runs.power_w, 2 * radiated + 6 * 7 + 100 * gbps)
    assert run_inline("mr", drops=1).runs.power_w.isna().all()


def test_sensing_uses_the_listeners_and_the_scheduled_targets():
    results = fixed(
        "local_mmse", selection={"targets": [1]}, sensing={"scheme": "beam", "looks": 2}
    )
    links = results.sensing_links
    assert set(links[links.phase == "looks"].source) == {"ap2"}
    assert set(links[links.phase == "set-up"].source) == {"ap1", "ap3", "ap5"}
    assert set(results.looks.target) == {1}
    np.testing.assert_allclose(results.runs.scnr_db, results.runs.sensing_snr_db)
    votes = fixed("mr", network=NETWORK | {"receive_aps": 2}, sensing={"scheme": "bit", "votes": 2})
    assert set(votes.sensing_runs.status) == {"inapplicable"}


def test_sensing_on_a_file_gives_the_numbers_of_its_model(whole, tmp_path):
    np.savez(tmp_path / "h.npz", **whole)
    sensing = {"scheme": "raw", "looks": 5, "clutter_db": -40}
    model = fixed("local_mmse", sensing=sensing)
    file = fixed("local_mmse", sensing=sensing, channel={"path": str(tmp_path / "h.npz")})
    pd.testing.assert_frame_equal(model.looks, file.looks)
    paper = run_inline("mr", drops=2, sensing={"scheme": "raw", "looks": 2}).runs
    np.testing.assert_allclose(paper.scnr_db, paper.sensing_snr_db)


@pytest.mark.parametrize("csi", [{"pilots": {"length": 2}}, {"csi_nmse_db": -10}])
def test_an_export_with_estimates_gives_the_numbers_of_its_model(tmp_path, csi):
    scenario = URBAN | {"protocols": ["local_mmse"], "channel": {"model": "umi", **csi}}
    scenario["selection"] = {"selector": "greedy", "transmit_aps": 3}
    (tmp_path / "s.json").write_text(json.dumps(scenario))
    assert cfisac("export", tmp_path / "s.json", tmp_path / "h.npz").exit_code == 0
    from_file = scenario | {"channel": {"path": str(tmp_path / "h.npz")}}
    model, file = (cfisac_ray.run(each, backend="inline") for each in (scenario, from_file))
    pd.testing.assert_frame_equal(model.users, file.users)


def test_sensing_on_a_function_needs_its_positions_and_its_array():
    elements = np.array([[0, 0], [0.5, 0], [0, 0.5], [0.7, 0.6]])

    def model(sizes, rng, has_positions=True):
        counts = {
            "ap": sizes.aps,
            "receiver": sizes.receivers,
            "user": sizes.users,
            "target": sizes.targets,
        }
        places = {
            f"{kind}_positions": rng.uniform(0, 99, (count, 3)) for kind, count in counts.items()
        }
        offset = places["target_positions"] - places["ap_positions"][:, None]
        ground = offset[..., :2] / np.linalg.norm(offset, axis=-1, keepdims=True)
        arrays = {"large_scale_gain": 1.0, "steering": np.exp(2j * np.pi * ground @ elements.T) / 2}
        return arrays | (places if has_positions else {})

    def run(sensing=(), **parameters):
        channel, sensing = (
            {"model": model, "parameters": parameters},
            {"scheme": "beam", "looks": 2, **dict(sensing)},
        )
        return run_inline("mr", **URBAN | {"channel": channel}, sensing=sensing).runs

    runs = run({"antenna_positions": elements.tolist()})
    np.testing.assert_allclose(runs.scnr_db, runs.sensing_snr_db)
    with pytest.raises(InputError, match="not those of a circular or a linear array"):
        run()
    with pytest.raises(InputError, match="must give ap_positions"):
        run(has_positions=False)


def test_an_uplink_hears_through_the_transmitters_alone():
    def rates(**selection):
        return fixed(
            "uplink_level4",
            selection=selection,
            realizations=20,
            uplink={"power_control": "fractional"},
        )

    few, many = rates(users=[0, 2]), rates(users=[0, 2], roles=[2, 2, 1, 2, 2, 2])
    assert set(few.links.source) == {"cs", "ap1", "ap3", "ap5"}
    assert set(few.users[few.users.user == 1].uplink_se_bps_hz) == {0}
    assert (few.runs.min_uplink_se_bps_hz > 0).all()
    assert (many.runs.uplink_bound_bps_hz > few.runs.uplink_bound_bps_hz).all()
    assert few.runs.uplink_se_bps_hz.mean() == pytest.approx(few.users.uplink_se_bps_hz.mean())
    radiated_w = (10 ** (few.users.uplink_power_dbm / 10 - 3)).sum() / len(few.runs)
    gbps = few.links.data_gbps.sum() / len(few.runs)
    assert few.runs.power_w.mean() == pytest.approx(radiated_w / 0.4 + 4 * 1.625 + 0.25 * gbps)


class Strength(Message):
    gain: float


class Yielding(SelectionAccessPoint):
    """With no CS: it sleeps if a neighbour is stronger, and drops users at random."""

    timing = "events"

    def run(self):
        own, local = self.local.large_scale_gain.sum(), self.local
        self.served_users = np.flatnonzero(self.rng.random(3) < 0.8)
        self.record(gain=own)
        if local.index == 0:
            self.result(first_gain=own)
        yield Timer(1e-3)
        heard = yield [To(each, Strength(own)) for each in local.neighbours]
        if self.role == TRANSMIT and heard.message.gain > 3 * own:
            self.role = SLEEP


def _varied(folder, selector, fronthaul, backend="inline", **more):
    scenario = URBAN | {
        "drops": 5,
        "protocols": ["central_rzf"],
        "network": NETWORK | {"receive_aps": "all", "self_interference_db": -110}
        if more.pop("duplex", 0)
        else NETWORK,
        "selection": {"selector": selector, "transmit_aps": 3},
        "sensing": {"scheme": "matched", "looks": 4},
        "fronthaul": fronthaul,
        "save_precoders": True,
    }
    return cfisac_ray.run(scenario | more, folder, backend=backend, report=False, max_actors=3)


@pytest.mark.parametrize(
    ("selector", "fronthaul", "duplex"),
    [
        ("greedy", {}, False),
        ("greedy", {"topology": "switch"}, True),
        (Yielding, {"topology": "chain", "loss": 0.1}, False),
    ],
)
def test_tables_do_not_depend_on_the_batch(tmp_path, selector, fronthaul, duplex):
    one = _varied(tmp_path / "one", selector, fronthaul, duplex=duplex, batch_drops=1)
    five = _varied(tmp_path / "five", selector, fronthaul, duplex=duplex, batch_drops=5)
    assert_same_tables(one.path, five.path)
    assert one.roles.groupby("drop").role.agg(tuple).nunique() > 1 and "failed" not in set(
        one.runs.status
    )


@pytest.mark.ray
@pytest.mark.parametrize("has_score", [False, True])
def test_ray_gives_the_same_tables(tmp_path, has_score):
    more = {
        "duplex": True,
        "batch_drops": 3,
        "scores": [lambda truth, precoders: {"one": 1}] * has_score,
    }
    inline, on_ray = (
        _varied(tmp_path / each, EXAMPLE if has_score else "greedy", {}, each, **more)
        for each in ("inline", "ray")
    )
    assert_same_tables(inline.path, on_ray.path)


class Reporting(AccessPoint):
    def start(self):
        self.precoder = np.zeros_like(self.local.channel.mT)
        if self.local.index in self.parameters.givers:
            self.result(**{self.parameters.called: self.local.channel[..., 0, :2]})


class Counting(CentralServer):
    def start(self):
        self.result(aps=self.network.aps)


class Giving(Protocol):
    access_point, server = Reporting, Counting

    class Parameters(BaseModel):
        givers: list = [0]
        called: str = "row"


class GivingStacks(Giving, stacked=True):
    pass


@pytest.mark.parametrize("protocol", [Giving, GivingStacks])
def test_results_of_nodes_are_columns_and_reach_the_scores(protocol):
    def error(truth, precoders):
        given = truth.results
        return {
            "error": abs(given["row"] - truth.channel[0, 0, :2]).max(),
            "seen": given["first_gain"],
            "true": truth.channel[0, 0, 1].imag,
        }

    runs = run_inline(
        protocol,
        **URBAN,
        realizations=4,
        selection={"selector": Yielding},
        scores=[error],
        fronthaul={"topology": "chain"},
    ).runs
    assert set(runs.error) == {0} and runs.row_1_imag.tolist() == runs.true.tolist()
    assert (
        runs.aps.tolist() == runs.tx_aps.tolist() and runs.first_gain.tolist() == runs.seen.tolist()
    )


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"givers": [0, 2]}, "both ap1 in precoding and ap5 in precoding gave the result 'row'"),
        ({"called": "power_w"}, "built-in column"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_result_needs_a_name_of_its_own(parameters, reason):
    runs = fixed({"name": Giving, **parameters}).runs
    assert (
        set(runs.status) == {"failed"}
        and reason in runs.reason[0]
        and runs.min_sinr_db.isna().all()
    )


def test_the_map_shows_the_roles_and_a_capture_replays_the_losses(tmp_path):
    keys = [
        "drops=2",
        "sweep={}",
        'protocols=["central_rzf"]',
        "selection.transmit_aps=4",
        "fronthaul.loss=0.2",
        "fronthaul.retries=4",
    ]
    settings = [word for each in keys for word in ("--set", each)]
    assert (
        cfisac("run", "roles", "--backend", "inline", "--out", tmp_path / "r", *settings).exit_code
        == 0
    )
    assert {"map.png", "energy.png", "beams.png"} <= {
        x.name for x in (tmp_path / "r/figures").iterdir()
    }
    assert cfisac("trace", tmp_path / "r", "--pcap", tmp_path / "c.pcap").exit_code == 0


def test_the_selection_counts_in_the_load_of_each_drops_first_slot():
    keys = {"time": {"slot_us": 500}, "realizations": 2, "drops": 4}
    selection = {"selector": "greedy", "transmit_aps": 3}
    results = run_inline("mr", **URBAN | keys, selection=selection, sample_drops=4)
    sent = pd.read_parquet(results.path / "samples/messages.parquet").query("phase == 'selection'")
    by_drop = sent.groupby("drop")
    assert by_drop["bytes"].sum().tolist() == results.runs.selection_bytes[::2].tolist()
    gbps = results.links.groupby(["realization", "drop"]).control_gbps.sum()
    np.testing.assert_allclose(gbps, by_drop.wire_bytes.sum() * 8 / 500e-6 / 1e9)
    assert not results.runs.control_gbps[1::2].any() and not results.runs.wire_bytes.any()


@pytest.mark.parametrize("protocol", ["central_rzf", "uplink_level2"])
def test_a_trace_and_a_capture_begin_with_the_selection(tmp_path, protocol):
    fronthaul = {"topology": "chain", "loss": 0.2, "retries": 3, "resource_blocks": 2}
    keys = {"selection": {"selector": "greedy", "transmit_aps": 3}, "realizations": 20}
    results = run_inline(protocol, **URBAN | keys, fronthaul=fronthaul, sample_drops=1)
    shown = cfisac("trace", results.path).stdout
    assert shown.splitlines()[1] == "selection, round 1" and "only the first" not in shown
    assert shown.index("MeanSnrs(") < shown.index("Order(") < shown.index("\nround 1")
    assert "Order(" in cfisac("trace", results.path, "--drop", 1, "--replay").stdout

    assert cfisac("trace", results.path, "--pcap", tmp_path / "c.pcap").exit_code == 0
    capture, at, on_wire = (tmp_path / "c.pcap").read_bytes(), 24, 0
    while at < len(capture):
        (length,) = struct.unpack_from("<I", capture, at + 8)
        at, on_wire = at + 16 + length, on_wire + length + 20  # with preamble and gap
    sent = pd.read_parquet(results.path / "samples/messages.parquet").query("phase == 'selection'")
    assert on_wire == sent.wire_bytes.sum() + results.runs.wire_bytes[0]


@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_selection_that_fails_its_drop_can_be_traced():
    class Deaf(Yielding):
        def run(self):
            self.role = TRANSMIT
            yield [To(each, Strength(1.0)) for each in self.local.neighbours]

    keys = {"selection": {"selector": Deaf}, "fronthaul": {"topology": "chain"}}
    results = run_inline("mr", **URBAN | keys)
    shown = cfisac("trace", results.path, "--drop", 1).stdout
    assert shown.count("Strength(") == 10 and "no AP listens" in shown


def test_check_passes_the_example_and_finds_a_selector_that_leaves_no_listener(tmp_path):
    assert cfisac("check", EXAMPLE, "--backend", "inline").exit_code == 0
    lines = [
        "import cfisac_ray",
        "class Deaf(cfisac_ray.SelectionAccessPoint):",
        " def start(self): self.role = 2",
    ]
    (tmp_path / "deaf.py").write_text("\n".join(lines))
    checked = cfisac("check", f"{tmp_path}/deaf.py:Deaf", "--backend", "inline")
    assert checked.exit_code and "no AP listens" in checked.output


@pytest.mark.long
def test_every_protocol_and_scheme_runs_after_a_selection():
    selection = {"users": [0, 2], "targets": [1], "serving": {"ap3": [2]}}
    for own in ({}, selection):
        runs = fixed(*BUILT_IN, selection=own, fronthaul={"topology": "chain"}).runs
        assert "failed" not in set(runs.status), set(runs.reason)
    sweep = {"sensing.scheme": [x for x in BUILT_IN_SCHEMES if x not in PULSED_SCHEMES[1:]]}
    results = fixed("mr", selection=selection, sensing={"looks": 3}, sweep=sweep)
    assert set(results.sensing_runs.status) == {"ok"}
