"""The notebooks in examples/ run from top to bottom, and the trained network earns its claim."""

import json
import shutil

import matplotlib
import numpy as np
import pytest
from support import ROOT

NO_JAX = "JAX is optional, and is not installed"


@pytest.fixture
def run_notebook(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    (tmp_path / "learned.npz").unlink(missing_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    matplotlib.use("agg")

    def run(name, **parameters):
        names = {"__name__": "__main__"}
        for cell in json.loads((tmp_path / name).read_text(encoding="utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), names)
                names |= parameters
        assert set(names["results"].runs.status) == {"ok"}
        return names

    return run


def test_a_first_plug_in_trades_sinr_for_sensing(run_notebook):
    means = run_notebook("first_plugin.ipynb")["means"]
    assert means.min_sinr_db.is_monotonic_increasing and len(means) == 5
    assert means.sensing_snr_db.is_monotonic_decreasing


def test_a_few_steps_of_training_raise_the_score(run_notebook):
    pytest.importorskip("jax", reason=NO_JAX)
    history = run_notebook("learned.ipynb", STEPS=20, TRAINING_DROPS=8, TEST_DROPS=2)["history"]
    assert np.mean(history[-5:]) > history[0] + 1


@pytest.mark.long
def test_the_trained_network_beats_local_rzf_at_both_scores_on_unseen_drops(run_notebook):
    pytest.importorskip("jax", reason=NO_JAX)
    means = run_notebook("learned.ipynb")["means"]
    margins = means.loc["learned"].iloc[0] - means.loc["local_rzf"].max()
    assert margins.min_sinr_db > 0 and margins.sensing_snr_db > 2
