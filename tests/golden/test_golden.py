"""Pins the numbers of some small studies, through the public API.

When a change is meant to move them, run this file as a script, and read the diff of the tables.
"""

import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cfisac_ray

HERE = Path(__file__).resolve().parent
STUDIES = tomllib.loads((HERE / "studies.toml").read_text())
DETAILS = ["links", "users", "targets", "messages"]
SENSING_DETAILS = ["looks", "sensing_links"]
KEYS = ["variant", "drop", "realization"]


def numbers_of(name):
    """A row for each run: its own columns, and the sums of its rows in the other tables."""
    with chdir(HERE):
        results = cfisac_ray.run(STUDIES[name], backend="inline")
    parts = [results.runs.set_index(KEYS).drop(columns="reason")]
    senses = "sensing" in STUDIES[name]
    if senses:
        parts.append(results.sensing_runs.set_index(KEYS).status.rename("sensing_status"))
    for table in DETAILS + SENSING_DETAILS * senses:
        rows = getattr(results, table).drop(columns=[*STUDIES[name].get("sweep", {})])
        by_run = rows.set_index(KEYS).select_dtypes(["number", "bool"]).groupby(KEYS)
        sums = by_run.sum(min_count=1).assign(rows=by_run.size())
        parts.append(sums.add_prefix(f"{table}."))
    table = pd.concat(parts, axis=1).replace("", None)
    return table.dropna(axis=1, how="all").reset_index()


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_keeps_its_numbers(name):
    stored, now = pd.read_csv(HERE / f"{name}.csv"), numbers_of(name)
    for column, expected in stored.items():
        if expected.dtype.kind in "fi":
            # Iterative solvers stop a little differently under another BLAS.
            slack = 5e-3 if column.endswith("_db") else 1e-12
            tolerance = 0 if expected.dtype.kind == "i" else 2e-4
            found = now[column].to_numpy(float, na_value=np.nan)
            np.testing.assert_allclose(found, expected, tolerance, slack, err_msg=column)
        else:
            assert now[column].fillna("").tolist() == expected.fillna("").tolist(), column


if __name__ == "__main__":
    for name in STUDIES:
        numbers_of(name).to_csv(HERE / f"{name}.csv", index=False, float_format="%.9g")
