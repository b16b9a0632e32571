"""Folders that releases have written. They are never written again: later releases read them."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cfisac, files_of

import cfisac_ray
from cfisac_ray import InputError

DATA = ROOT / "tests" / "data"
#: format_1 is of the first release, and format_1_sensing of the last that wrote that format.
FORMAT_1 = ["format_1", "format_1_sensing"]
ALL = sorted(path.name for path in DATA.glob("format_*"))
TABLES = {
    "runs": "runs.csv",
    "links": "links.csv",
    "timings": "timings.csv",
    "nodes": "nodes.csv",
    "users": "users.parquet",
    "targets": "targets.parquet",
    "messages": "messages.parquet",
    "sensing_runs": "sensing/runs.parquet",
    "looks": "sensing/looks.parquet",
    "sensing_links": "sensing/links.parquet",
}


@pytest.fixture
def folder(request, tmp_path):
    return shutil.copytree(DATA / request.param, tmp_path / "drop=1" / "old")


def as_written(path):
    if path.suffix == ".csv":
        cells = pd.read_csv(path, engine="pyarrow").replace("^'", "", regex=True)
        return cells.rename(columns=lambda name: name.removeprefix("'"))
    with path.open("rb") as file:
        return pd.read_parquet(file)


@pytest.mark.parametrize("folder", ALL, indirect=True)
def test_every_stored_value_is_read_and_the_folder_is_left_alone(folder):
    before = files_of(folder)
    results = cfisac_ray.load(folder)
    for attribute, file in TABLES.items():
        if file in before:
            written, table = as_written(folder / file), getattr(results, attribute)
            read = table[list(written)].replace("", np.nan)
            assert len(read)
            pd.testing.assert_frame_equal(
                read, written.replace("", np.nan), check_dtype=False, check_exact=True
            )
    assert {"cs_wire_bytes", "failure_kind", "se_bps_hz"} <= set(results.runs)
    assert cfisac("trace", folder).exit_code == 0 and len(results.summary) > 2
    assert files_of(folder) == before
    assert cfisac("report", folder).exit_code == 0


def test_the_first_releases_folder_gains_what_it_did_not_record():
    results = cfisac_ray.load(DATA / "format_1")
    assert results.summary.scalars.tolist()[:2] == [15, 15]
    assert results.summary.floor_met.fillna(-1).tolist() == [1, 1, -1, -1]
    assert results.runs.se_bps_hz.isna().all() and results.warnings == []
    again = cfisac_ray.run(DATA / "format_1" / "scenario.json", backend="inline").runs
    wire = ["cs_wire_bytes", "busiest_link_wire_bytes"]
    assert again[wire].equals(results.runs[wire])
    assert again.min_sinr_db.to_numpy() == pytest.approx(results.runs.min_sinr_db, abs=0.01)


def test_the_summary_of_a_folder_with_sensing_slots_and_a_score_is_the_one_that_was_printed():
    summary = cfisac_ray.load(DATA / "format_1_sensing").summary
    assert summary.min_sinr_db.round(2).tolist() == [17.79, 6.56, 21.61]
    assert summary.sinr_gap_db.round(2).tolist() == [3.96, 15.19, 0.14]
    assert summary.measured_detection.tolist() == [0.875, 1, 0.875]
    assert summary.power.round(3).tolist() == [2, 2, 1.999]
    assert summary.link_load.tolist() == [7, 7, 7]  # the plug-in's, and not the built-in one


@pytest.mark.parametrize("folder", FORMAT_1, indirect=True)
def test_a_runs_csv_that_was_sorted_gives_the_same_summary_and_a_cut_one_is_named(folder):
    summary, path = cfisac_ray.load(folder).summary, folder / "runs.csv"
    runs = pd.read_csv(path, engine="pyarrow").sort_values("min_sinr_db")
    runs.to_csv(path, index=False, lineterminator="\r\n", encoding="utf-8-sig")
    pd.testing.assert_frame_equal(cfisac_ray.load(folder).summary, summary)
    runs[1:].to_csv(path, index=False)
    with pytest.raises(InputError, match=rf"runs\.csv: {len(runs) - 1} rows, where the study"):
        _ = cfisac_ray.load(folder).runs
    runs.replace({"status": {"ok": "OK"}}).to_csv(path, index=False)
    with pytest.raises(InputError, match=r"runs\.csv: 'OK' is no status"):
        _ = cfisac_ray.load(folder).summary


@pytest.mark.parametrize("folder", ["format_1"], indirect=True)
def test_old_failures_get_their_kinds_and_old_scores_their_columns(folder):
    runs = pd.read_csv(folder / "runs.csv").assign(reason="")
    runs.loc[:3, "status"] = "failed"
    runs.loc[:3, "reason"] = [
        "ap0: one step passed the time limit of 1 s (time_limit_s)",
        "not run, since a plug-in passed time_limit_s in earlier drops",
        "its actor died 3 times; running the study again tries these drops again",
        "\x1b[31mValueError",
    ]
    runs.insert(len(runs.columns) - 1, "cs_wire_bytes", 0.5)
    runs.to_csv(folder / "runs.csv", index=False)
    read = cfisac_ray.load(folder).runs
    assert read.failure_kind.tolist()[:5] == ["hang", "stopped", "host", "", ""]
    assert read.reason[3] == "ValueError" and set(read.cs_wire_bytes) == {0.5}
    runs.rename(columns={"cs_wire_bytes": "failure_kind"}).to_csv(folder / "runs.csv", index=False)
    assert set(cfisac_ray.load(folder).runs.failure_kind) == {0.5}


@pytest.mark.parametrize("folder", FORMAT_1, indirect=True)
def test_a_folder_of_format_1_is_not_built_on(folder):
    before = files_of(folder)
    with pytest.raises(InputError, match="earlier version"):
        cfisac_ray.run(folder / "scenario.json", folder, backend="inline")
    assert files_of(folder) == before


@pytest.mark.parametrize("folder", ["format_1"], indirect=True)
def test_an_unfinished_folder_of_format_1_says_what_resumes_it(folder):
    (folder / ".partial").mkdir()
    with pytest.raises(InputError, match="with the version of cfisac-ray that began it"):
        cfisac_ray.load(folder)
