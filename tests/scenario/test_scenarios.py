"""Reading scenarios, `--set` and sweeps."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from support import assert_same_tables, cfisac, files_of, run_inline
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import InputError, Scenario

CLEAN = 'drops = 2\n[channel]\nmodel = "umi"\n[[protocols]]\nname = "splitopt"\nsolver = "exact"\n'
MR = 'protocols = ["mr"]\n'


def run_text(folder, content, *flags, name="s.toml"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    quiet = ("--backend", "inline", "--no-report")
    return cfisac("run", folder / name, "--out", folder / "out", *quiet, *flags)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("# café\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("umi", "UMi").replace("splitopt", "SplitOpt").replace("exact", "EXACT"),
        json.dumps({"drops": 2.0, "channel": {"model": "umi"}, "protocols": ["splitopt"]}),
    ],
)
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, content):
    assert run_text(tmp_path / "a", CLEAN).exit_code == 0
    assert run_text(tmp_path / "b", content).exit_code == 0
    assert_same_tables(tmp_path / "a/out", tmp_path / "b/out")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "protocols: this key is required"),
        ("protocols = []", "protocols: "),
        ("drops = ", "not valid TOML"),
        ("name = “mr”", "use straight quotes"),
        (r'path = "C:\Users\a.mat"', "forward slashes"),
        ('protocols = ["mine.py"]', "mine.py:MyName"),
        (MR + 'scores = ["json:loads"]', "a score takes two arguments"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        ('{"drops": 1, "drops": 2}', "'drops' is given twice"),
        ("drop = 5\n" + MR, "drop: unknown key; did you mean 'drops'?"),
        ("users = 5\n" + MR, "did you mean 'network.users'?"),
        (MR + "[Network]\nusers = 3", "Network: unknown key; did you mean 'network'?"),
        (MR + "[network]\nuser = 3", "network.user: unknown key; did you mean 'users'?"),
        (MR + "[network]\ndrops = 3", "belongs at the top"),
        (MR + "[network]\nusers = 2.5", "network.users: must be a valid integer"),
        (MR + "[network]\nusers = true", "network.users: true and false"),
        (MR + "[network]\naps = 1", "no AP transmits"),
        (MR + "[network]\naps = 1000000000", "network.aps: must be less than or equal to 10000"),
        (MR + "[network]\nserving_aps = 4", "only 3 APs transmit"),
        (MR + "[fronthaul]\nloss = nan", "fronthaul.loss: must be a finite number"),
        (MR + "[fronthaul]\nloss = 30", "fronthaul.loss: must be less than or equal to 1 (got 30)"),
        (MR + '[fronthaul]\nnumber_format = "bfp1"', "bfp2 to bfp16"),
        (MR + '[channel]\nmodel = "uma"', "\"my_file.py:function\" (got 'uma')"),
        ('{"drops": 1,\n}', "remove the comma"),
        (MR + "[channel]\npower_dbm = 20", "with model = 'umi'"),
        (MR + '[channel]\nmodel = "file"', "channel.path: this key is required"),
        (MR + '[channel]\npath = "gone.npz"', "gone.npz"),
        ('protocols = ["joinopt"]', "did you mean 'jointopt'?"),
        ('protocols = ["mr", "mr"]', "two protocols are called 'mr'"),
        ('protocols = ["gone.py:Mine"]', "there is no file"),
        ('protocols = ["json:loads"]', "not a subclass of Protocol"),
        ("protocols = [3]", "protocols[0]: "),
        ('[protocols]\nname = "mr"', "[[protocols]]"),
        ("[[protocols]]\nname = 3", "protocols[0].name"),
        ('[[protocols]]\nName = "mr"', "protocols[0].name: this key is required"),
        ('[[protocols]]\nname = "jointopt"\ntradoff = 1', "jointopt.tradoff: unknown key; did you"),
        ('[[protocols]]\nname = "jointopt"\ntradeoff = inf', "jointopt.tradeoff: must be a finite"),
        ('[[protocols]]\nname = "mr"\nlabel = "a\\nb"', "printable text on one line"),
        (MR + '[sweep]\n"network.users" = 4', "needs a list of values"),
        (MR + '[sweep]\n"network.users" = [4, 0]', "network.users: must be greater"),
        (MR + '[sweep]\n"joint.tradeoff" = [1]', "no section or protocol is called 'joint'"),
        (MR + "[sweep]\nprotocols = [[]]", "cannot be swept"),
        (MR + f"[sweep]\nseed = {list(range(200))}\ndrops = {list(range(200))}", "40,000 points"),
        ("format_version = 99\n" + MR, "upgrade cfisac-ray"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, content, cause):
    result = run_text(tmp_path, content)
    assert result.exit_code == 2
    assert result.output.startswith(f"error: {tmp_path / 's.toml'}: ") and cause in result.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--set", "drops"], "write KEY=VALUE"),
        (["--set", "drops.many=3"], "drops is not a table"),
        (["--set", "splitop.solver=cvxpy"], "did you mean 'splitopt'?"),
        (["--max-actors", "0"], "at least 1"),
        (["--max-actors", "2", "--groups", "3"], "each group needs"),
        (["--address", "127.0.0.1:1"], "joins no cluster"),
    ],
)
def test_bad_flags(tmp_path, flags, cause):
    result = run_text(tmp_path, CLEAN, *flags)
    assert result.exit_code == 2 and cause in result.output


def test_a_channel_file_gives_the_sizes_and_lies_beside_its_scenario(tmp_path):
    channel = np.random.default_rng(0).normal(size=(5, 2, 3, 4)) + 0j
    np.savez(tmp_path / "h.npz", H=channel, noise_power=0.01, max_power=1)
    text = MR + '[channel]\nmodel = "file"\npath = "h.npz"\n'
    assert "holds 3" in run_text(tmp_path, text, "--set", "network.users=6").output
    assert "holds 5" in run_text(tmp_path, text, "--set", "drops=6").output
    assert run_text(tmp_path, text).exit_code == 0
    assert cfisac_ray.load(tmp_path / "out").runs.tx_aps.tolist() == [2] * 5

    before = files_of(tmp_path / "out")
    np.savez(tmp_path / "h.npz", H=2 * channel, noise_power=0.01, max_power=1)
    assert run_text(tmp_path, text).exit_code == 2 and files_of(tmp_path / "out") == before


def test_help_and_a_bad_scenario_load_no_heavy_library():
    code = (
        "import sys; from cfisac_ray.cli import main\n"
        "for line in (['--help'], ['run', 'demo', '--set', 'jointopt.x=1'], ['list']):\n"
        "    main(line, standalone_mode=False)\n"
        "heavy = {'ray', 'numba', 'cvxpy', 'pandas', 'pyarrow', 'scipy', 'matplotlib', 'h5py'}\n"
        "sys.exit(sorted(heavy & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "tradeoff = 0.6" in done.stdout and "paper-fig1" in done.stdout


def test_a_drop_depends_on_nothing_but_its_number_and_settings():
    few = run_inline("jointopt", drops=3).runs
    many = run_inline("mr", "jointopt", drops=9, batch_drops=2).runs.query("protocol != 'mr'")
    assert many.min_sinr_db[:3].tolist() == few.min_sinr_db.tolist()
    assert run_inline("jointopt", drops=3, seed=2).runs.min_sinr_db[0] != few.min_sinr_db[0]


def test_a_sweep_runs_a_protocol_only_for_the_keys_that_concern_it():
    starts = []

    class Counted(Matched):
        def start(self):
            starts.append(1)
            super().start()

    joint = {"name": "jointopt", "label": "λ=0.5 joint"}
    sweep = {"network": {"users": [4, 5]}, "λ=0.5 joint.tradeoff": np.array([0.3, 0.9])}
    runs = run_inline(Counted, joint, drops=2, sweep=sweep).runs
    assert len(starts) == 2 * 2 * 3
    assert runs["λ=0.5 joint.tradeoff"].isna().tolist() == [True] * 4 + [False] * 8
    alone = run_inline({"name": "jointopt", "tradeoff": 0.9}, drops=2, network={"users": 5}).runs
    assert runs.min_sinr_db[-2:].tolist() == alone.min_sinr_db.tolist()


def test_a_point_that_two_sweep_tables_share_runs_once():
    sweep = [{"splitopt.sinr_floor_db": [15]}, {"mr.power_split": [0.5]}]
    assert len(run_inline("splitopt", "mr", drops=1, sweep=sweep).runs) == 2


def test_several_sweep_tables_follow_one_another():
    sweep = [{"network.users": [2, 6]}, {"network.aps": [4, 7], "fronthaul.topology": ["chain"]}]
    summary = run_inline("mr", drops=1, sweep=sweep).summary
    assert summary[["network.users", "network.aps", "fronthaul.topology"]].values.tolist() == [
        [2, 4, "star"],
        [6, 4, "star"],
        [6, 4, "chain"],
        [6, 7, "chain"],
    ]


def test_set_reaches_into_swept_tables_and_knows_a_key_by_any_name():
    scenario = {
        "drops": 1,
        "protocols": ["toy_protocols:Echo"],
        "sweep": {"channel": [{"model": "paper"}, {"model": "umi"}], "Echo.size": [5, 6]},
    }
    overrides = {"channel.doppler_hz": 7, "toy_protocols:Echo.size": 20}
    results = cfisac_ray.run(scenario, overrides=overrides, backend="inline")
    variants = results.scenario["provenance"]["variants"]
    assert [each["channel"]["doppler_hz"] for each in variants] == [7, 7]
    assert results.runs.bytes_up.tolist() == [60, 60]


def test_a_table_overrides_only_the_keys_that_it_has():
    scenario = {"drops": 1, "protocols": ["mr"], "network": {"aps": 8}}
    results = cfisac_ray.run(scenario, overrides={"network": {"users": 3}}, backend="inline")
    assert (results.runs.tx_aps[0], len(results.users)) == (7, 3)


def test_an_unknown_key_is_refused_in_nested_parameters_too():
    class Inner(BaseModel):
        step: float = 1

    class Nested(Matched):
        class Parameters(BaseModel):
            inner: Inner = Inner()

    with pytest.raises(InputError, match=r"Nested\.inner\.stp: unknown key; did you mean 'step'"):
        run_inline({"name": Nested, "inner": {"stp": 2}})


def test_a_link_that_keeps_the_common_setting_has_an_empty_cell():
    fronthaul = {"loss": 1, "links": {"ap0": {"latency_us": 5}}}
    sweep = [{"seed": [1]}, {"fronthaul.links.ap0.loss": [0.0]}]
    runs = run_inline("splitopt", drops=1, fronthaul=fronthaul, sweep=sweep).runs
    assert runs["fronthaul.links.ap0.loss"].isna().tolist() == [True, False]
    assert runs.lost[0] > 0 and runs.status[1] != runs.status[0]


def test_set_ends_a_sweep_over_its_key_and_can_start_one(tmp_path):
    text = CLEAN + '[sweep]\n"network.users" = [2, 3]\n'
    flags = ["--set", "network.users=4", "--set", "sweep.splitopt.sinr_floor_db=[1, 2]"]
    assert run_text(tmp_path, text, *flags).exit_code == 0
    results = cfisac_ray.load(tmp_path / "out")
    assert results.runs["splitopt.sinr_floor_db"].tolist() == [1, 1, 2, 2]
    assert results.users.user.max() == 3


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"sweep": {"channel.model": ["umi", "paper"]}},
        {"sweep": [{"network.users": [2], "jointopt.tradeoff": [0.1]}, {"seed": [3]}]},
        {"fronthaul": {"loss": 0.2, "topology": "chain", "links": {"ap1": {"latency_us": 5}}}},
    ],
)
def test_the_resolved_scenario_runs_again_as_the_same_study(extra):
    first = cfisac_ray.run(Scenario(protocols=["jointopt"], drops=2, **extra), backend="inline")
    again = cfisac_ray.run(first.path / "scenario.json", backend="inline")
    assert_same_tables(first.path, again.path)
    assert again.scenario == first.scenario


def test_a_label_keeps_its_keys_even_if_a_section_has_its_name():
    protocol = {"name": "splitopt", "label": "time"}
    runs = run_inline(protocol, drops=1, sweep={"time.sinr_floor_db": [5, 10]}).runs
    assert runs.min_sinr_db.tolist() == pytest.approx([5, 10], abs=0.01)


def test_pandas_tables_are_read_by_the_names_of_their_columns():
    def runs(sites, users):
        channel = {"model": "umi", "ap_positions_m": sites}
        results = run_inline("mr", drops=1, channel=channel, sweep={"network.users": users})
        return results.runs.min_sinr_db.tolist()

    rows = [[-70.0, 5.0], [60.0, 10.0], [0.0, 85.0], [15.0, -95.0]]
    table = pd.DataFrame(rows, columns=["X", "Y"]).assign(site=list("abcd"))
    expected = runs(rows, [2, 3])
    assert runs(table[["site", "Y", "X"]], pd.Series([2, 3])) == expected
    assert runs(pd.DataFrame(rows), pd.Index([2, 3])) == expected
    with pytest.raises(InputError, match="ap_positions_m: name the table's columns x, y"):
        runs(pd.DataFrame(rows, columns=["lat", "lon"]), [2])


def test_a_swept_plugin_is_shown_without_its_folder(tmp_path):
    (tmp_path / "own.py").write_text(
        "from cfisac_ray.algorithms.sensing.local import Energy\nclass Own(Energy): pass"
    )
    text = MR + 'drops = 1\nchannel.model = "umi"\nsensing = { scheme = "energy", looks = 2 }\n'
    text += 'sweep = { "sensing.scheme" = ["energy", "own.py:Own"] }'
    assert run_text(tmp_path, text).exit_code == 0
    results = cfisac_ray.load(tmp_path / "out")
    for table in (results.runs, results.looks, results.summary):
        assert table["sensing.scheme"].unique().tolist() == ["energy", "own.py:Own"]


def test_the_python_api_raises_input_errors():
    with pytest.raises(InputError, match="did you mean 'demo'"):
        cfisac_ray.run("dmeo")
    with pytest.raises(InputError, match="backend"):
        cfisac_ray.run("demo", backend="dask")
