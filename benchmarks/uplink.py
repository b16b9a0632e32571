"""The uplink's level 4, against a plain NumPy script."""

import json
import tempfile
from pathlib import Path

from benchmarks import uplink_numpy
from benchmarks.harness import ROOT, Figure, Figures, Settings, command, flags, warm_study, watched

#: It is no part of this project.
MODEL = ROOT.parent / "shared" / "reference" / "uplink" / "model.py"
SCENARIO = "uplink-fig2b"


def uplink(settings: Settings) -> Figures:
    """One drop of level 4 with 100 APs of 4 antennas, 40 users and 1,000 realizations, inline,
    against uplink_numpy.py on the same drop. Each is timed once, in CPU time."""
    if not MODEL.exists():
        print(f"  skipped: there is no {MODEL}")
        return
    realizations = settings.size(1000, 20)
    keys = {
        "drops": 1,
        "network.users": settings.size(40, 12),
        "channel.pilots.assignment": "greedy",
    }
    with tempfile.TemporaryDirectory() as folder:
        # The script draws its own realizations, so it needs only the drop's statistics.
        drop, given = Path(folder, "drop.npz"), (f"{key}={each}" for key, each in keys.items())
        command("export", SCENARIO, drop, *flags(*given, "realizations=20"))
        keys |= {"protocols": ["uplink_level4"], "realizations": realizations}
        for name in ("float32", "bfp9"):
            study = warm_study(SCENARIO, keys | {"uplink.number_format": name})
            done = watched(uplink_numpy.__file__, MODEL, drop, realizations, name)
            script = json.loads(done.output)
            differences = [abs(study["means"][key][0] - x) for key, x in script["means"].items()]
            yield Figure(f"{name}: largest difference of a mean", [max(differences)], "bit/s/Hz")
            yield Figure(f"{name}: the study", [study["cpu_s"]], "s")
            yield Figure(f"{name}: the script", [script["cpu_s"]], "s")
            ratio = study["cpu_s"] / script["cpu_s"]
            yield Figure(f"{name}: study over script", [ratio], at_most=2.5)
            yield Figure(f"{name}: peak of the study", [study["peak_gb"]], "GB", at_most=2)
