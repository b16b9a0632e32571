"""Times a study. As a script, it can time the package of any checkout:

python benchmarks/warm_study.py SCENARIO OVERRIDES_AS_JSON
"""

import json
import sys
from time import perf_counter, process_time
from typing import Any, NamedTuple

import cfisac_ray


class Timed(NamedTuple):
    seconds: float  # of wall time
    cpu_s: float  # of this process
    results: cfisac_ray.Results


def timed(scenario: Any, backend: str = "inline", **options: Any) -> Timed:
    """From the scenario to the finished tables, with no report."""
    started, cpu_started = perf_counter(), process_time()
    results = cfisac_ray.run(scenario, backend=backend, **options)
    done = Timed(perf_counter() - started, process_time() - cpu_started, results)
    if results.summary.failed.any():
        raise RuntimeError(f"a run failed, so its time means nothing: {set(results.runs.reason)}")
    return done


def main(name: str, overrides: dict[str, Any]) -> None:
    """A small study goes first, so that imports and the loading of kernels are left out."""
    realizations = {"realizations": 20} if "realizations" in overrides else {}
    timed(name, overrides=overrides | {"drops": 1} | realizations)
    _, cpu_s, results = timed(name, overrides=overrides)
    summary = results.summary
    means = dict(zip(summary.protocol, summary.get("se_bps_hz", []), strict=False))
    rates = summary.filter(regex="_bps_hz$").to_dict("list")
    print(json.dumps({"cpu_s": cpu_s, "se_bps_hz": means, "means": rates}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
