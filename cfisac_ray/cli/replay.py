"""Runs one drop of a stored study again, and records it in detail."""

import logging
from dataclasses import replace

from cfisac_ray.analysis import Results
from cfisac_ray.api import prepare
from cfisac_ray.engine.environment import one_blas_thread
from cfisac_ray.results.folder import Scratch
from cfisac_ray.results.layout import SCENARIO_FILE
from cfisac_ray.results.store import Store
from cfisac_ray.runtime.inline import InlineBackend
from cfisac_ray.study.unit import Unit

_log = logging.getLogger("cfisac_ray")


def replayed(results: Results, number: int, drop: int, debug: bool) -> Results:
    """A temporary folder with just that drop of that variant. The plug-ins run as they are now."""
    plan, manifest = prepare(results.path / SCENARIO_FILE, {}, save_precoders=False)
    variant, record = plan.variants[number], manifest["provenance"]["variants"][number]
    stored = results.scenario["provenance"]["variants"][number]
    if record["fingerprint"] != stored.get("fingerprint"):
        _log.warning("Warning: code or data has changed, so this run may not be the stored one")
    point = replace(variant.sweep_point, sample_drops=drop + 1)
    unit = Unit(point, range(drop, drop + 1), [replace(variant, sweep_point=point)], plan.scores)
    with one_blas_thread():
        (done,) = InlineBackend(debug).run(iter([unit]))
    assert isinstance(done.shard, bytes)
    for each in manifest["provenance"]["variants"]:
        each["precoders_file"] = None
    scratch = Scratch()
    store = Store(scratch.path, None)
    store.add(record, unit.drops, done.shard)
    store.write(scratch.path, manifest)
    return Results(scratch)
